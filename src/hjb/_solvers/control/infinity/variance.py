"""Whether the final payoff has a variance that a cut can stand for, as mean-variance needs."""

import contextlib
import dataclasses
from collections.abc import Mapping

import numpy as np

from hjb._errors import SolveError
from hjb._expressions import Coefficient
from hjb._expressions.growth import Unknown
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.infinity.conditions import loses_mass
from hjb._solvers.control.infinity.divergence import refuse_infinite
from hjb._solvers.control.infinity.endless import free_drift
from hjb._solvers.control.infinity.far_field import far_fields
from hjb._solvers.control.infinity.shapes import toward
from hjb._statements.control import ControlProblem
from hjb._statements.process import End


@np.errstate(all="ignore")
def refuse_infinite_variance(
    problem: ControlProblem, wanted: Mapping[str, tuple[float, float]], point: dict[str, float]
) -> None:
    """Raise `SolveError` if the mean or the variance is infinite, or is lost at infinity."""
    for field in far_fields(problem, wanted):
        with contextlib.suppress(Unknown):
            if reason := free_drift(field):
                raise SolveError(f"The value is infinite: {reason}.")
    second = _second_moment(problem)
    fields = far_fields(second, wanted)
    refuse_infinite(second, fields, point, "variance")
    for field in fields:
        with contextlib.suppress(Unknown):
            if np.isinf(field.edge) and field.end.kind == "natural" and loses_mass(field):
                raise SolveError(
                    f"The variance may be infinite: {toward(field)}, the state moves so fast that "
                    "rare distant paths carry a share of it. Bound terminal, or slow the state."
                )


def _second_moment(problem: ControlProblem) -> ControlProblem:
    """Return the problem in which the square of the final payoff is a loss."""
    process, terms = problem.process, problem.terms

    def loss(payoff: Coefficient) -> Coefficient:
        return Coefficient.of(-terms.sign * payoff.tree**2, payoff.key)

    def end_of(end: End) -> End:
        return dataclasses.replace(end, data=loss(end.data)) if end.data else end

    states = tuple(
        dataclasses.replace(s, lower=end_of(s.lower), upper=end_of(s.upper)) for s in process.states
    )
    return restated(
        problem,
        process=dataclasses.replace(process, states=states),
        terms=dataclasses.replace(terms, terminal=loss(terms.terminal)),
    )
