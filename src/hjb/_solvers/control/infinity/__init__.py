"""What a control problem does toward the ends that no grid reaches, read from its growth there."""
