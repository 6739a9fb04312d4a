"""Games against an opponent, and equations whose coefficients use the value."""

from problems._games import callable_put, recursive_utility, robust_reinsurance

MODELS = (robust_reinsurance.MODEL, callable_put.MODEL, recursive_utility.MODEL)
