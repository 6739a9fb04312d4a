"""Long-run averages, and time-consistent mean-variance."""

from problems._criteria import mean_variance_reinsurance, sustainable_harvest

MODELS = (sustainable_harvest.MODEL, mean_variance_reinsurance.MODEL)
