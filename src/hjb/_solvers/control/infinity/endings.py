"""Whether an undiscounted process reaches an end that pays, by Feller's boundary classification."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from hjb._expressions import ONE, Coefficient, derivative, substitute, variable
from hjb._expressions import operations as ops
from hjb._expressions.growth import Unknown
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.infinity.conditions import with_end
from hjb._solvers.control.infinity.far_field import FarField
from hjb._statements.control import ControlProblem


@np.errstate(all="ignore")
def without_unreached_values(problem: ControlProblem, point: Mapping[str, float]) -> ControlProblem:
    """Return the problem without the values of finite ends that are neared but never reached."""
    if problem.process.jumps or problem.terms.controls or not problem.terms.discount.is_zero:
        return problem
    for (axis, state), side in itertools.product(enumerate(problem.process.states), (-1, 1)):
        field = FarField(problem, axis, side, point)
        if field.end.kind != "value" or math.isinf(field.edge) or not state.volatility.uses:
            continue
        with contextlib.suppress(Unknown):
            # Each halving of the distance then takes no less time, so their sum diverges.
            slow = all(field.pace(field.moderate, j).trend <= 0 for j in field.regimes)
            if slow and not (problem.terms.singular or problem.terms.impulses):
                problem = with_end(problem, field, "natural")
    return problem


@np.errstate(all="ignore")
def with_sure_ending(problem: ControlProblem, fields: Sequence[FarField]) -> ControlProblem:
    """Return a simpler problem of the same value, if only the exit pays and it is certain.

    A process that always comes back from infinity (Feller's test) leaves through the other end,
    though it may take longer than any cut or any floating-point number could show.
    """
    process, terms = problem.process, problem.terms
    exit_only = terms.discount.is_zero and terms.running.is_zero and math.isinf(terms.horizon)
    if (
        not exit_only
        or terms.controls
        or terms.action_names
        or process.boundaries
        or len(process.states) + len(fields) != 2
    ):
        return problem
    (field,), (state,) = fields, process.states
    exit_ = state.upper if field.side < 0 else state.lower
    if field.end.kind != "natural" or exit_.kind != "value" or not exit_.data or exit_.data.uses:
        return problem
    with contextlib.suppress(Unknown):
        if _inward_jumps(field) and field.recurrent(field.moderate) and _noisy(field):
            plain = dataclasses.replace(
                state,
                drift=Coefficient(0.0, "drift"),
                volatility=Coefficient(1.0, "volatility"),
                lower=exit_,
                upper=exit_,
            )
            return restated(
                problem, process=dataclasses.replace(process, states=(plain,), jumps=())
            )
    return problem


def _inward_jumps(field: FarField) -> bool:
    name = field.state.name
    for jump in field.problem.process.jumps:
        to = jump.to[name].tree if name in jump.to else variable(name)
        move = field.side * substitute(to, {name: 0.0})
        if derivative(to, name) is not ONE or move.names - {"size"}:
            return False
        if not move.bound({"size": jump.size.support})[1] <= 0:
            return False
    return True


def _noisy(field: FarField) -> bool:
    """Return whether noise leads everywhere, and either it or a jump through the other end."""
    state, jumps = field.state, field.problem.process.jumps
    edge = state.hi if field.side < 0 else state.lo
    steps = np.geomspace(1e-9, 1e30, 400) * (abs(field.start[state.name] - edge) or 1.0)
    jumps_out = any(
        j.to and j.regime is None and not j.rate.uses and not j.rate.is_zero for j in jumps
    )
    x = np.sort(edge + field.side * np.append(steps, [] if jumps_out else 0))
    at = {state.name: (x[:-1, None], x[1:, None]), "regime": np.array(field.regimes)}
    return math.isfinite(edge) and bool(
        np.all(ops.absolute(state.volatility.tree).bound(at)[0] > 0)
    )
