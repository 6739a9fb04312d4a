"""The places where the model has a length of its own that is far below the range of the grid.

A window may be a million times wider than the distance over which anything happens, as when a large
number stands for infinity. Cells that suit the window then step over all of it, on every grid
alike. Such a length is the distance that the state travels from an end, from 0, from a zero of the
drift or from a peak or trough of the running payoff. Or it is the distance at which two terms
balance from an end that is never met. In the same way, a finite end may be so remote that the
window itself is such a place.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import derivative
from hjb._numerics import TooManyRoots, roots
from hjb._solvers.control.adapt.one_state import survey
from hjb._solvers.control.equation.balances import balances, extreme_cases
from hjb._solvers.control.equation.data import moderate
from hjb._statements.control import ControlProblem

_SMALL = 1e-2  # of a range: a shorter length lies well within one of the first grid's 32 cells
_DIGITS = 1e-7  # of the distance from 0: the least length, which leaves 9 digits within it
_MOST_CENTRES = 5  # more are a pattern, which the grid resolves as a whole
_PROBES = 3  # to a decade


class Scale(NamedTuple):
    """Within a few times `length` of the point `at`, the value may change its shape."""

    at: float
    length: float

    def around(self, x: NDArray) -> NDArray:
        """Return the length at `x`, which grows with the distance."""
        return np.maximum(self.length, np.abs(x - self.at))

    def probes(self, lo: float, hi: float) -> NDArray:
        """Return points of a range at every order of distance, down to the length."""
        far = max(hi - self.at, self.at - lo, self.length)
        count = 2 + round(_PROBES * math.log10(far / self.length))
        x = self.at + np.outer([-1, 1], np.geomspace(self.length / 2, far, count)).ravel()
        return x[(x > lo) & (x < hi)]


def small_scales(
    problem: ControlProblem, window: tuple[float, float], singular: tuple[bool, bool]
) -> list[Scale]:
    """Return the scales within reach of the window that are small beside it, and its own."""
    (state,), (lo, hi) = problem.process.states, window
    width, found = hi - lo, []
    ends = [(state.lo, -1, singular[0]), (state.hi, 1, singular[1])]
    inner = np.union1d(_centres(problem, max(lo - width, state.lo), min(hi + width, state.hi)), 0)
    for at, side, skipped in [
        *ends,
        *((x, 0, not state.lo < x < state.hi) for x in inner.tolist()),
    ]:
        if skipped or not lo - width < at < hi + width:
            continue
        usable = (x for x in _lengths(problem, at, side, width) if x > _DIGITS * abs(at))
        if (length := min(usable, default=math.inf)) < _SMALL * width:
            found.append(Scale(at, length))
    return [*found, *_of_window(problem, lo, hi)]


def _of_window(problem: ControlProblem, lo: float, hi: float) -> Iterator[Scale]:
    """Yield the window's own scale, if that is small beside the distance to a finite end."""
    (state,) = problem.process.states
    gap = max((abs(end - lo) for end in (state.lo, state.hi) if math.isfinite(end)), default=0.0)
    if hi - lo < _SMALL * gap:
        # Under a long-run average, the window is where the process settles.
        settles = problem.terms.criterion is not None and hi > lo
        travel = 0.0 if settles else survey.travel(problem, np.array([lo, hi])).max()
        if (length := max(hi - lo, float(travel), _DIGITS * abs(lo))) < _SMALL * gap:
            yield Scale((lo + hi) / 2, length)


@np.errstate(all="ignore")
def _centres(problem: ControlProblem, lo: float, hi: float) -> list[float]:
    """Return where the drift, or the slope of the running payoff, changes sign, if seldom."""
    (state,), found = problem.process.states, []
    at = moderate(problem, {state.name: (lo + hi) / 2})
    for tree in (state.drift.tree, derivative(problem.terms.running.tree, state.name)):
        if state.name in tree.names and not tree.opaque:
            with contextlib.suppress(TooManyRoots):
                found += roots(tree, state.name, lo, hi, at, most=_MOST_CENTRES)[1].tolist()
    return found


def _lengths(problem: ControlProblem, at: float, side: int, width: float) -> Iterator[float]:
    """Yield the lengths at the end on one `side`, or at an inner point if that is 0."""
    (state,), x, point = problem.process.states, np.array([at]), {"t": np.float64(0.0)}
    cases = list(extreme_cases(problem, {**point, state.name: x}))
    travels = [float(survey.travel(problem, x, case)[0]) for case in cases]
    yield from travels
    if side and math.isinf(min(travels)):
        edge = at - side * _SMALL * width
        yield from np.abs(balances(problem, state, side, (edge, edge), point, math.nan) - at)
        # Moderate controls may just cancel the drift, and so form no layer where the best ones do.
        yield from (survey.layer_width(problem, at, side, case) for case in cases)
