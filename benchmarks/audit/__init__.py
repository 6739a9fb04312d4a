"""Random problems with known answers: each module has ``draw(rng) -> Case``."""
