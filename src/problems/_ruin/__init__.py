"""Ruin models: the classical one, and those of Nie Gaoqin's monograph."""

from . import (
    common_shock,
    cox_diffusion,
    cox_interest,
    cramer_lundberg,
    delayed_by_claims,
    erlang_dividends,
    erlang_interest,
    random_premiums,
)

MODELS = (
    cramer_lundberg.MODEL,
    random_premiums.MODEL,
    erlang_interest.MODEL,
    erlang_dividends.MODEL,
    cox_interest.MODEL,
    cox_diffusion.MODEL,
    common_shock.MODEL,
    delayed_by_claims.MODEL,
)
