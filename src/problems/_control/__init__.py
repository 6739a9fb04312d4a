"""Control problems with one state."""

from . import (
    american_put,
    borrowing_limit,
    browne_investment,
    capital_injections,
    claims_excess_of_loss,
    dividend_band,
    dividend_barrier,
    dividends_and_reinsurance,
    dynamic_excess_of_loss,
    dynamic_proportional,
    exercise_dates,
    firm_cash,
    lump_dividends,
    market_maker,
    merton,
    new_business,
    perpetual_put,
    proportional_reinsurance,
    technology_investment,
    utility_reinsurance,
)
from .diffusion_limit import diffusion_limit

__all__ = ["MODELS", "diffusion_limit"]

MODELS = (
    proportional_reinsurance.MODEL,
    technology_investment.MODEL,
    new_business.SHARES,
    new_business.POLICIES,
    browne_investment.MODEL,
    dynamic_proportional.MODEL,
    dynamic_excess_of_loss.MODEL,
    claims_excess_of_loss.MODEL,
    utility_reinsurance.MODEL,
    dividend_barrier.BROWNIAN,
    dividend_barrier.EXPONENTIAL,
    dividends_and_reinsurance.MODEL,
    lump_dividends.MODEL,
    capital_injections.MODEL,
    dividend_band.MODEL,
    firm_cash.MODEL,
    merton.MODEL,
    borrowing_limit.MODEL,
    perpetual_put.MODEL,
    american_put.MODEL,
    exercise_dates.BERMUDAN,
    exercise_dates.SWING,
    market_maker.MODEL,
)
