"""The kinds of term in a problem. A method is chosen only if it supports all of them."""

import math

from hjb._expressions import Coefficient
from hjb._solvers.control.equation.dates import between_dates
from hjb._statements.control import ControlProblem
from hjb._statements.criteria import Average, MeanVariance

#: What `discrete.Scheme` turns into equations, and so every method on grids supports.
GRID_TERMS = frozenset(
    {
        "controls",
        "several controls",
        "stopping",
        "singular controls",
        "impulses",
        "choose variables",
        "jumps",
        "varying jump rates",
        "regime changes",
        "computed regimes",
        "no noise",
    }
)
#: What `discrete.isaacs` and `discrete.opposition` add to those, for the package's own iterations.
GAME_TERMS = frozenset({"an opponent", "value or derivative in a coefficient"})
#: What is left of boundaries that no chart turns into plain ends.
BOUNDARY_TERMS = frozenset({"boundaries", "oblique reflection"})
#: Every problem has one of each pair.
FRAMES = frozenset({"one state", "several states", "no horizon", "horizon"})


def needs(problem: ControlProblem) -> frozenset[str]:
    """Return the names, among `GRID_TERMS` and `FRAMES`, of what the problem holds.

    "dates" stands for the events, and for every action that is open at dates only.
    """
    process, terms = problem.process, between_dates(problem).terms
    place = {*process.names, "t"}
    following = [jump.next for jump in process.jumps] + [move.next for move in terms.impulses]
    holds = {
        "one state" if len(process.states) == 1 else "several states": True,
        "whole numbers": process.integers,
        "jump payoffs": any(jump.payoff for jump in process.jumps),
        "computed regimes": any(isinstance(regime, Coefficient) for regime in following),
        "horizon" if math.isfinite(terms.horizon) else "no horizon": True,
        "controls": terms.of_role("ours"),
        "several controls": len(terms.of_role("ours")) > 1,
        "stopping": terms.stop is not None,
        "an opponent": terms.of_role("opponent") or terms.opponent_stop is not None,
        "value or derivative in a coefficient": terms.of_role("tangent"),
        "singular controls": terms.singular,
        "impulses": terms.impulses,
        "choose variables": any(move.choose for move in terms.impulses),
        "dates": len(problem.terms.dates),
        "boundaries": process.boundaries,
        "oblique reflection": process.slants,
        "jumps": process.jumps,
        "varying jump rates": any(jump.rate.uses & place for jump in process.jumps),
        "regime changes": process.generator.any(),
        "a long-run average": isinstance(terms.criterion, Average),
        "mean-variance": isinstance(terms.criterion, MeanVariance),
        "no noise": all(state.volatility.is_zero for state in process.states),
    }
    return frozenset(name for name, held in holds.items() if held)
