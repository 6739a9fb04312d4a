"""Models with infinitely many small jumps, and with an invested surplus."""

from . import gamma_ruin, invested_surplus, variance_gamma

MODELS = (gamma_ruin.MODEL, invested_surplus.MODEL, variance_gamma.MODEL)
