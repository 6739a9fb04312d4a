"""Solve a scheme with its second-order corrections, even where they are not monotone.

Howard's iteration is sure to converge only for monotone matrices. Where it fails with the
corrections inside the matrix, they are deferred: ``M v[k + 1] = f + C v[k]``, with M monotone.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids import CrossStencil
from hjb._solvers.control.discrete.algebra import SingularPolicy, Unsettled
from hjb._solvers.control.discrete.effort import ROUNDING, SearchEffort
from hjb._solvers.control.discrete.evaluation import Diverged, policy_rows
from hjb._solvers.control.discrete.generator import Generator
from hjb._solvers.control.discrete.iteration import DiscreteSolution, iterate
from hjb._solvers.control.discrete.oblique import use_oblique
from hjb._solvers.control.discrete.scheme import Scheme
from hjb._solvers.control.methods.tensor.interpolation import guard_impulses

_MOST_CORRECTIONS = 5
_MOST_LAGGED_SOLVES = 12
_MOST_RESETS = 3
_CLOSE = 0.01  # of the value: a guess this near gives controls that lose about its square
_MEAN_STEP = 3.0  # tolerances of the iteration, which is at most a tenth of the value's tolerance
_TIE = 1e-6  # of the tolerance: a gain this small adds up to little over all the visits to a node


def brief_searches(tol: float) -> SearchEffort:
    """Return the effort for several states: tolerances are modest, and each iteration searches."""
    return replace(SearchEffort.within(tol), precision=max(ROUNDING, 1e-3 * tol), brief=True)


def upwind_plainly(scheme: Scheme, labels: NDArray) -> None:
    """Keep the second-order upwind correction from reading nodes where `labels` has a push.

    A push copies a ripple from the edge of its region, and the correction's negative weight feeds
    it back, so that policies cycle or gain without bound. The second derivative across that edge
    is 0 at the optimum, so leaving it out keeps the order. Slanted pushes are left alone: they
    enclose narrow bands, which would be of first order throughout.
    """
    pushes = enumerate(scheme.terms.singular, 1 + (scheme.terms.stop is not None))
    acting = np.isin(labels, [label for label, push in pushes if len(push.direction) == 1])
    for generator in scheme.generators if acting.any() else ():
        for direction in generator.stencil.directions:
            direction.smooth &= ~direction.widened(acting, 1)
        generator.assemble()


def _step_with_lagged_controls(
    scheme: Scheme, guess: NDArray, scale: NDArray, options: Mapping[str, Any]
) -> DiscreteSolution | None:
    """Return a time step under the controls that suit `guess`, if that is close enough.

    The guess is right to second order in the step, so what its controls lose is of fourth order,
    and the comparison of grids covers it.
    """
    if len(scheme.actions) > 2 or scheme.generator.search is None:
        return None
    v, mesh = guess, scheme.mesh
    for iteration in range(1, _MOST_LAGGED_SOLVES):
        with np.errstate(all="ignore"):
            scheme.generator.improve(v, options["thorough"] and iteration == 1)
            gains = np.array(
                [np.where(a.open, a.rows.residual(v), -np.inf) for a in scheme.actions]
            )
        taken = gains.argmax(axis=0)
        rows = policy_rows(scheme, taken)
        if not np.isfinite(best := gains.max(axis=0)).all() or (rows.kill <= 0).any():
            return None
        step = options["factor"](rows, mesh)(best)
        v = v + step
        if (np.abs(step) <= _CLOSE * scale).all():
            labels = scheme.labels[taken]
            return DiscreteSolution(v, taken, labels, gains, scheme.choices(taken), iteration, 0.0)
    return None


def _reset_vast_controls(scheme: Scheme, found: DiscreteSolution, least: NDArray) -> bool:
    """Reset vast controls to their median size where that gains `least`. Return whether it did.

    A vast drift makes neighbouring values equal to rounding, so the search sees no slope, and no
    reason to reduce it.
    """
    generator, search = scheme.generator, scheme.generator.search
    if search is None:
        return False
    before, excessive = list(search.choice), np.zeros(scheme.mesh.size, dtype=bool)
    for k, (choice, bounds) in enumerate(zip(before, search.ranges, strict=True)):
        usual = np.median(np.abs(choice))
        vast = np.isinf(bounds.hi - bounds.lo) & (np.abs(choice) > 1e5 * usual) & (usual > 0)
        search.choice[k] = np.where(vast, bounds.nearest(np.sign(choice) * usual), choice)
        excessive |= vast & (found.taken == 0)
    if not excessive.any():
        search.choice = before
        return False
    generator.assemble()
    better = excessive & generator.open & (generator.rows.residual(found.v) > least)
    search.choice = [np.where(better, *pair) for pair in zip(search.choice, before, strict=True)]
    generator.assemble()
    return bool(better.any())


class _EarlyEnd:
    """Ends an iteration once it changes the value little on the mean.

    The last iterations settle the decisions at a few nodes, and each costs as much as the first.
    While the steps at least halve, those that are left add up to less than the last, `left`.
    """

    def __init__(self, scale: NDArray, tol: float) -> None:
        self._scale, self._tol, self._before = scale, tol, 0.0
        self.left: NDArray | None = None

    def __call__(self, step: NDArray) -> bool:
        relative = np.abs(step) / self._scale
        mean, before, self._before = relative.mean(), self._before, float(relative.mean())
        done = mean <= min(_MEAN_STEP * self._tol, before / 4) and relative.max() <= _CLOSE
        self.left = np.abs(step) if done else None
        return bool(done)


class DeferredCorrection:
    """Stands in for `iterate`.

    The corrections are first tried inside the matrix. If the iteration does not settle, it solves
    the monotone scheme again and again, each time with the corrections of the last solution.

    Attributes
    ----------
    unsettled : ndarray
        How far the last result may be from the corrected scheme's solution.
    carried : ndarray
        In a march: the effect on it of ending the iterations of all the steps so far early.
    """

    unsettled: Any = 0.0
    carried: Any = 0.0

    def _carry(self, scheme: Scheme, found: DiscreteSolution, left: Any, factor: Any) -> None:
        """Pass the error of the later values through this step's equations, and add its own."""
        if np.any(self.carried):
            assert scheme.time_term is not None
            own = [(k, a) for k, a in enumerate(scheme.actions) if isinstance(a, Generator)]
            held = sum((found.taken == k) * scheme.time_term[0] / a.rate for k, a in own)
            solve = factor(policy_rows(scheme, found.taken), scheme.mesh)
            self.carried = np.abs(solve(held * self.carried))
        self.carried = self.carried + (0.0 if left is None else left)

    def __call__(self, scheme: Scheme, guess: NDArray, **options: Any) -> DiscreteSolution:
        """Return the solution of `scheme`. The option ``factor`` must be a `Krylov`."""
        tol, scale = options["tol"], np.maximum(scheme.mesh.nearby(guess), options["floor"])
        # Instant actions tie over whole regions, where a loose solve would keep swapping them.
        instant = scheme.terms.singular or scheme.terms.impulses
        options["factor"].aim(scale, 0.0 if instant else tol)
        options["tie"] = _TIE * tol
        use_oblique(scheme, guess)
        guard_impulses(scheme)
        if scheme.time_term is not None and (
            found := _step_with_lagged_controls(scheme, guess, scale, options)
        ):
            self.unsettled = 0.3 * tol * np.abs(found.v)
            found.missed = scheme.generator.gap / scheme.time_term[0]
            return found
        searches = [action.search for action in scheme.actions if action.search is not None]
        incumbents = [[c.copy() for c in search.choice] for search in searches]
        early = _EarlyEnd(scale, tol)
        # Without a horizon a free boundary can creep on for long, by steps that say little.
        safe = scheme.terms.is_plain and (scheme.time_term or not scheme.terms.action_names)
        try:
            found = iterate(scheme, guess, **options, enough=early if safe else None)
        except (Diverged, Unsettled, SingularPolicy):
            for search, choice in zip(searches, incumbents, strict=True):
                search.choice = choice
            scheme.freeze(guess)
            found = iterate(scheme, guess, **options)
        for _ in range(_MOST_RESETS):
            if not _reset_vast_controls(scheme, found, 0.01 * tol * scale):
                break
            found = iterate(scheme, found.v, **{**options, "labels": found.labels})
        self.unsettled = 0.3 * tol * np.abs(found.v)
        total, change = found.iterations, np.inf
        for _ in range(_MOST_CORRECTIONS if scheme.stencil.frozen is not None else 0):
            before = found
            for generator in scheme.generators:
                assert isinstance(generator.stencil, CrossStencil)
                generator.stencil.restrict(before.v)
            scheme.freeze(before.v)
            again = {**options, "labels": before.labels, "thorough": False}
            found = iterate(scheme, before.v, **again)
            total, self.unsettled = total + found.iterations, 3 * np.abs(found.v - before.v)
            previous, change = change, float(np.quantile(self.unsettled / scale, 0.7))
            if change <= tol or change > 0.9 * previous:
                break
        found.iterations = total
        if scheme.time_term is not None:
            self._carry(scheme, found, early.left, options["factor"])
        elif early.left is not None:
            self.unsettled = self.unsettled + early.left
        return found
