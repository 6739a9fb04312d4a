"""Values that diverge because a jump lacks the moment that a payoff needs.

A payoff that grows like size**p has no mean under a tail of index p or less, and one that grows
like ``exp(a size)`` has none under a tail that decays at a rate below a.
"""

import math
from collections.abc import Iterator

import numpy as np

from hjb._expressions import Node, substitute, variable
from hjb._expressions.growth import NOTHING, growth
from hjb._solvers.control.infinity.far_field import Z, mixes
from hjb._statements.control import ControlProblem
from hjb._statements.process import Event


def missing_moment(problem: ControlProblem, jump: Event, point: dict[str, float]) -> str | None:
    """Return why a payoff has no mean after one jump, if it has none."""
    process, terms = problem.process, problem.terms
    if jump.regime is not None and not mixes(problem):
        return None
    regime = jump.regime or 0
    start = {**point, "t": (0.0, terms.horizon), "regime": regime}
    ranges = {}
    for control in terms.controls:
        ends = np.array([c.tree.bound(start) for c in control.values], float)
        ranges[control.name] = ends.min(), ends.max()
    # A drift that can be bought without bound or risk could undo any jump.
    riskless = {
        name
        for state in process.states
        if state.name in jump.to
        for name in state.drift.uses - state.volatility.uses
    }
    undone = any(
        math.isinf(hi - lo) and (lo < 0 or terms.sign < 0)
        for name, (lo, hi) in ranges.items()
        if name in riskless & terms.running.uses
    )
    some = {
        name: float(np.clip(lo / 2 + hi / 2 if math.isfinite(hi - lo) else 1.0, lo, hi))
        for name, (lo, hi) in ranges.items()
    }
    for way, tail in ((-1, jump.size._left), (1, jump.size._right)):
        if math.isfinite(jump.size.support[way > 0]) or math.isinf(tail.rate):
            continue
        landing = {
            name: substitute(to.tree, {"size": way * variable(Z)}) for name, to in jump.to.items()
        }
        for sign, choice in ((1, some), (-1, ranges)):
            at = {**start, **choice}
            if not jump.rate.tree.bound(at)[0] > 0 or (sign < 0 and undone):
                continue
            for key, payoff in _landing_payoffs(problem, landing, at, sign):
                shape = growth(substitute(terms.sign * payoff, landing), Z, at)
                p, a = shape.exponent[0] if shape.exponent else (0.0, 0.0)
                heavy = a > 0 and (p > 1 or (p == 1 and a > tail.rate) or math.isfinite(tail.index))
                power = (
                    not shape.exponent
                    and shape.logs >= 0
                    and shape.power >= tail.index + 1e-12 * (not jump.size._closed_form)
                )
                if shape.sign == sign and (heavy or power):
                    return (
                        f"the sizes of {jump.key} have so heavy a tail that {key} has no mean "
                        "after one of them. Bound the payoff, or cap the sizes"
                    )
    return None


def _landing_payoffs(
    problem: ControlProblem, landing: dict[str, Node], at: dict, sign: int
) -> Iterator[tuple[str, Node]]:
    """Yield the payoffs that follow a huge jump: gains that can be had, or unavoidable losses."""
    terms = problem.terms
    for state in problem.process.states:
        far = growth(landing[state.name], Z, at) if state.name in landing else NOTHING
        end, edge = (state.lower, state.lo) if far.sign < 0 else (state.upper, state.hi)
        if far.trend > 0 and far.sign and math.isfinite(edge):
            # Stopping forestalls the jump, but no other action is sure to.
            if end.data is not None and (sign > 0 or not terms.action_names):
                yield end.key, end.data.tree * (1 if end.kind == "value" else variable(state.name))
            return
        motion = (
            growth(substitute(c.tree, landing), Z, at) for c in (state.drift, state.volatility)
        )
        if far.trend > 0 and any(part.compare(far) > 0 for part in motion):
            return  # it comes back too fast to tell
    if sign > 0 or not terms.action_names:
        yield from (("running", terms.running.tree), ("terminal", terms.terminal.tree))
    if sign > 0 and terms.stop is not None:
        yield "stop", terms.stop.tree
