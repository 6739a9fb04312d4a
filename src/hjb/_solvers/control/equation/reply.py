"""The opponent's best reply: the controls that minimise the Hamiltonian, given ours.

The opponent maximises the Hamiltonian of the opposite aim, part by part. A part that is quadratic
or linear in a single control has a closed form. Any other is searched for on its tree.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._budget import spend
from hjb._errors import InputError
from hjb._expressions import ONE, ZERO, Node, Program, calculus, degree, derivative, polynomial
from hjb._solvers.control.equation.hamiltonian import Hamiltonian, Part, jump_name, separate_parts
from hjb._solvers.control.maximise.ranges import Range
from hjb._solvers.control.maximise.search import Search, SearchOptions
from hjb._statements.control_terms import Terms
from hjb._statements.process import Process

_CALL_WORK, _TRIAL_WORK = 60.0, 0.02  # of a part's tree: for each call, and for each choice tried
_OPTIONS = SearchOptions(scan=9, block=20_000)


class Reply:
    """The reply of the opponent of `terms`.

    Attributes
    ----------
    hamiltonian : Hamiltonian
        The opponent's own. Its value, derivatives and jumps have the opposite sign to ours.
    separable : bool
        Whether no term holds controls of both sides. The order of choosing cannot matter then.
    steers : bool
        Whether the opponent moves a jump's landing. No tree shows that, so `best` does not apply.
    axes : list of int
        The states whose motion the opponent controls.
    """

    def __init__(self, process: Process, terms: Terms) -> None:
        self.controls = terms.of_role("opponent")
        names, ours = [c.name for c in self.controls], {c.name for c in terms.of_role("ours")}
        own = dataclasses.replace(terms, sign=-terms.sign, controls=self.controls)
        self.hamiltonian = Hamiltonian.of(process, own)
        self.parts = separate_parts(self.hamiltonian.tree, names)
        self.steers, shared = False, False
        for k, jump in enumerate(process.jumps):
            landing = {name for to in jump.to.values() for name in to.uses}
            if landing & ours:
                ours.add(jump_name(k))
            if landing.intersection(names):
                self.steers, shared = True, shared or bool((landing | jump.rate.uses) & ours)
        self.separable = not shared and all(ours.isdisjoint(p.tree.names) for p in self.parts)
        if self.steers and not self.separable:
            raise InputError(
                "Not supported: an opponent who moves where a jump lands, together with a term "
                "that holds controls of both sides. Let the opponent change the jump's rate."
            )
        self.axes = [
            k
            for k, state in enumerate(process.states)
            if not (state.drift.uses | state.volatility.uses).isdisjoint(names)
        ]

    def best(
        self,
        at: Mapping[str, Any],
        ranges: Sequence[Range],
        choice: Sequence[NDArray],
        nodes: NDArray,
        noise: NDArray,
    ) -> list[NDArray]:
        """Return the best controls for the variables `at`, whose last axis runs over `nodes`.

        `ranges`, the incumbent `choice` and the `noise` of the Hamiltonian are over all nodes.
        """
        best = [c[nodes] for c in choice]
        for part in self.parts:
            k = part.positions[0]
            smooth = len(part.names) == 1 and not self.controls[k].discrete
            if smooth and degree(part.tree, part.names) <= 2:
                best[k] = _vertex(part, at, ranges[k], best[k], nodes)
            elif smooth and (peak := _concave_peak(part, at, ranges[k], best[k], nodes)):
                (best[k],) = peak
            else:
                start = [best[k] for k in part.positions]
                found = self._searched(part, at, start, noise[nodes])
                for k, own in zip(part.positions, found, strict=True):
                    best[k] = own
        return best

    def is_certain(self, at: Mapping[str, Any], ranges: Sequence[Range]) -> bool:
        """Return whether `best` finds the global optimum, so that it needs no branch and bound."""
        return all(
            len(part.names) == 1 and _is_concave(part, at, ranges[part.positions[0]])
            for part in self.hamiltonian.hard
        )

    def _searched(
        self, part: Part, at: Mapping[str, Any], start: list[NDArray], noise: NDArray
    ) -> list[NDArray]:
        controls = [self.controls[k] for k in part.positions]
        used = {
            "regime",
            *part.tree.names,
            *(n for c in controls for v in c.values for n in v.uses),
        }
        used -= set(part.names)
        shape = np.broadcast_shapes(noise.shape, *(np.shape(at[name]) for name in used))
        flat = {name: np.broadcast_to(at[name], shape).ravel() for name in used}
        search = Search(controls, flat, _OPTIONS)
        search.choice = [np.broadcast_to(c, shape).flatten() for c in start]

        def objective(choice: Sequence[NDArray], which: NDArray) -> NDArray:
            values = {name: v[which] for name, v in flat.items()}
            found = part.tree.evaluate(values | dict(zip(part.names, choice, strict=True)))
            spend(_CALL_WORK + _TRIAL_WORK * found.size)
            return np.fmax(found, -np.inf)

        search.improve(objective, np.broadcast_to(noise, shape).ravel(), thorough=False)
        return [c.reshape(shape) for c in search.choice]


def _vertex(
    part: Part, at: Mapping[str, Any], bounds: Range, start: NDArray, nodes: NDArray
) -> NDArray:
    """Return where ``slope * w + bend * w**2`` is largest within the bounds."""
    (name,) = part.names
    program = part.tree.cached(
        ("vertex", name), lambda: Program([*polynomial(part.tree, name), ZERO][1:3])
    )
    slope, bend = program.evaluate(at)
    best = np.minimum(np.maximum(-0.5 * slope / bend, bounds.lo[nodes]), bounds.hi[nodes])
    if not (concave := (bend < 0) & (np.abs(best) < np.inf)).all():
        # A bound is best. An infinite one is neared step by step, as in any search.
        lo, hi = bounds.scan(start, nodes, 2)[[0, -1]]
        rise = slope + bend * (lo + hi)
        end = np.where(rise > 0, hi, np.where((rise < 0) | (bend > 0), lo, start))
        best = np.where(concave, best, end)
    return best


#: A step this small, relative to the control, ends Newton's method: the next is near rounding.
_LAST_STEP = 1e-7
_MOST_STEPS = 40
#: Edges of slices, each so narrow that interval arithmetic shows a sign despite cancelling terms.
_SLICES = np.geomspace(1e-60, 1e60, 3000)
_TO_BOUND = (
    0.99  # the share of the way to a bound that a step may go, if the slope is infinite there
)


def _is_concave(part: Part, at: Mapping[str, Any], bounds: Range) -> bool:
    """Return whether a part in one control is a sum of terms that are each surely concave."""
    (name,), ends = part.names, (float(bounds.lo.min()), float(bounds.hi.max()))

    def curvatures() -> list[Node] | None:
        found = []
        for term in (t for t in calculus.terms(part.tree, [name]) if degree(t, [name]) > 1):
            split = term.kind == "multiply" and name not in term.args[0].names
            factor, shape = term.args if split else (ONE, term)
            if (
                shape.names != {name}
                or shape.opaque
                or not (sign := _bend_sign(shape, name, *ends))
            ):
                return None
            found.append(sign * factor)
        return found

    trees = part.tree.cached(("curvatures", *ends), curvatures)
    return trees is not None and all(np.all(tree.evaluate(at) <= 0) for tree in trees)


def _bend_sign(shape: Node, name: str, lo: float, hi: float) -> int:
    """Return the sign of a second derivative between `lo` and `hi`, or 0 if it may change."""
    edges = np.concatenate([-_SLICES[::-1], _SLICES])
    edges = np.unique(np.clip(edges, lo or edges[len(_SLICES)], hi or edges[len(_SLICES) - 1]))
    least, most = derivative(derivative(shape, name), name).bound({name: (edges[:-1], edges[1:])})
    return int(np.all(least >= 0)) - int(np.all(most <= 0))


def _concave_peak(
    part: Part, at: Mapping[str, Any], bounds: Range, start: NDArray, nodes: NDArray
) -> list[NDArray]:
    """Return the peak of a smooth and strictly concave part by Newton's method, or else nothing.

    That is the usual case of a penalty by relative entropy on a jump's rate.
    """
    (name,), lo, hi = part.names, bounds.lo[nodes], bounds.hi[nodes]
    slope = derivative(part.tree, name)
    bend = derivative(slope, name)
    if not _is_concave(part, at, bounds):
        return []
    program = part.tree.cached(("newton", name), lambda: Program([slope, bend]))
    # A step may end on a bound only where the slope is finite, and so can lead back.
    reach = [np.where(np.isfinite(slope.evaluate({**at, name: b})), 1, _TO_BOUND) for b in (lo, hi)]
    w = start
    for _ in range(_MOST_STEPS):
        first, second = program.evaluate({**at, name: w})
        spend(_CALL_WORK + _TRIAL_WORK * np.size(first))
        step = np.clip(-first / second, reach[0] * (lo - w), reach[1] * (hi - w))
        w = np.clip(w + np.where(np.isfinite(step), step, 0.0), lo, hi)
        if not (np.abs(step) > _LAST_STEP * (np.abs(w) + _LAST_STEP * bounds.unit[nodes])).any():
            return [w] if (second < 0).all() else []
    return []
