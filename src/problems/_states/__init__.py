"""Control models with two states."""

from problems._states import heston_put, random_cost, regulator, two_lines

MODELS = (two_lines.MODEL, random_cost.MODEL, heston_put.MODEL, regulator.MODEL)
