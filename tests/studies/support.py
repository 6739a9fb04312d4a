import hjb


def classical(claim, premium="c"):
    """Its probability of ruin from 0 is the mean claim over the premium."""
    return hjb.RuinProblem(
        premium=premium,
        claims=[{"rate": 1, "size": "claim"}],
        laws={"claim": claim},
        parameters={"c": 10},
        report={"ruin": {"of": "ruin_probability", "at": {"x": 0}}},
    )
