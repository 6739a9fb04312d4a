"""Control models with two states."""

from problems._states import ellipse, heston_put, random_cost, regulator, running_maximum, two_lines

MODELS = (
    two_lines.MODEL,
    random_cost.MODEL,
    heston_put.MODEL,
    regulator.MODEL,
    ellipse.MODEL,
    running_maximum.DRAWDOWN,
    running_maximum.RUSSIAN_OPTION,
)
