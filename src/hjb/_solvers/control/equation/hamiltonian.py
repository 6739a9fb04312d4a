"""The Hamiltonian as a tree, split into parts that share no control.

It is ``f - r V + b . grad V + tr(a Hess V) + sum(rate * J)``, signed so that more is better. The
value, its derivatives and each jump's expected change J are variables, named in `Hamiltonian`.
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import ZERO, Node, derivative, switches, terms, variable
from hjb._expressions import operations as ops
from hjb._expressions.scaling import cancelled
from hjb._solvers.control.maximise.branch import Box, maximise
from hjb._solvers.control.maximise.closed_form import Peak, closed_form, turns_once
from hjb._solvers.control.maximise.pieces import Pieces
from hjb._solvers.control.maximise.ranges import Range
from hjb._statements.control_terms import Terms
from hjb._statements.process import Process, landings_of

VALUE = "#value"
#: The largest radius of a Gershgorin disc, on a diagonal of -1, that counts as clearly concave.
_NEGLIGIBLE = 1e-9  # relative change of a covariance: the best controls lose about its square
_MOST_COUPLING = 0.95


def slope_name(axis: int) -> str:
    """Return the variable of the value's derivative along an axis."""
    return f"#slope{axis}"


def bend_name(i: int, j: int) -> str:
    """Return the variable of a second derivative."""
    return f"#bend{i}{j}"


def jump_name(index: int) -> str:
    """Return the variable of the expected change of value at a jump."""
    return f"#jump{index}"


def squared(tree: Node) -> Node:
    """Return the square, without a root or an absolute value that would hide a polynomial."""
    match tree.kind:
        case "sqrt":
            return tree.args[0]
        case "abs" | "negative":
            return squared(tree.args[0])
        case "multiply" | "divide" if tree.op:
            return tree.op(*map(squared, tree.args))
        case "power" if not tree.args[1].names:
            return tree.args[0] ** (2 * tree.args[1])
    return ops.square(tree)


class Part(NamedTuple):
    """The terms that hold the controls at `positions`, and no others."""

    tree: Node
    positions: list[int]
    names: list[str]

    @property
    def pieces(self) -> Pieces:
        """Its smooth pieces."""
        return self.tree.cached(("pieces", *self.names), lambda: Pieces(self.tree, self.names))

    @property
    def kinked(self) -> bool:
        """Whether several controls can cross a kink, on which a search along each would stall."""
        return len(self.names) > 1 and any(
            s.node.names & set(self.names) for s in switches(self.tree)
        )


class Hamiltonian:
    """The parts of the Hamiltonian, by what it takes to be sure of their maximum.

    Attributes
    ----------
    tree : Node
    hard : list of Part
        Those that `improve` searches by branch and bound. A quadratic in one control needs none,
        and nor do choices, which are all tried.
    unread : list of int
        The controls that no tree bounds: they move a landing, or enter an opaque function alone.
    """

    def __init__(self, process: Process, own: Terms) -> None:
        tree = own.sign * own.running.tree - own.discount.tree * variable(VALUE)
        noise = [state.volatility.tree for state in process.states]
        for k, state in enumerate(process.states):
            tree += state.drift.tree * variable(slope_name(k))
            tree += squared(noise[k]) * (0.5 * variable(bend_name(k, k)))
        for k, jump in enumerate(process.jumps):
            tree += jump.rate.tree * variable(jump_name(k))
        # A correlation is often a covariance over the volatilities, which hides a polynomial.
        plain, self._neglected = tree, list[Node]()
        for (i, j), rho in process.correlation.items():
            covariance, neglected = cancelled(rho.tree * noise[i] * noise[j])
            tree += rho.tree * noise[i] * noise[j] * variable(bend_name(i, j))
            plain += covariance * variable(bend_name(i, j))
            self._neglected += neglected
        self.tree, self.hard, self.unread = tree, list[Part](), list[int]()
        names = [control.name for control in own.controls]
        steering = {name for jump in process.jumps for to in landings_of(jump) for name in to.uses}
        self._names, self._peaks = names, list[tuple[list[int], Peak]]()
        parts = separate_parts(plain, names)
        if not any(c.discrete or c.name in steering for c in own.controls):
            peaks = [(part.positions, closed_form(part.tree, part.names)) for part in parts]
            known = [(positions, peak) for positions, peak in peaks if peak is not None]
            self._peaks = known if len(known) == len(peaks) else []
        for part in parts if self.explicit else separate_parts(tree, names):
            free = [k for k in part.positions if not own.controls[k].discrete]
            if steering & {names[k] for k in free} or (len(free) == 1 and part.tree.opaque):
                self.unread += free
            elif steering.isdisjoint(part.names) and (
                len(free) > 1 or (free and not turns_once(part.tree, names[free[0]]))
            ):
                self.hard.append(part)
        self.unread += [
            k
            for k, c in enumerate(own.controls)
            if c.name in steering and not c.discrete and k not in self.unread
        ]

    @property
    def explicit(self) -> bool:
        """Whether every part has a closed form, which `best` evaluates."""
        return bool(self._peaks)

    @np.errstate(all="ignore")
    def best(
        self, at: Mapping[str, Any], ranges: Sequence[Range], choice: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Return the best controls (control, point), and where the Hamiltonian is strictly concave.

        They are NaN where no closed form holds, and go no further from `choice` than a search may.
        """
        lo, hi = np.array([[r.lo, r.hi] for r in ranges]).swapaxes(0, 1)
        best, concave = choice.copy(), np.ones(choice.shape[1], bool)
        for positions, peak in self._peaks:
            best[positions], strict = peak(at, lo[positions], hi[positions])
            concave &= strict
        best = np.array(
            [r.within_step(*pair) for r, *pair in zip(ranges, choice, best, strict=True)]
        )
        for ratio in self._neglected:
            size = np.abs(ratio.evaluate({**at, **dict(zip(self._names, best, strict=True))}))
            best = np.where(size < _NEGLIGIBLE, best, np.nan)
        return best, concave

    @classmethod
    def of(cls, process: Process, own: Terms) -> "Hamiltonian":
        """Return the one of a problem. It is kept while the problem's trees stay the same."""
        moving = [c for state in process.states for c in (state.drift, state.volatility)]
        moving += [*process.correlation.values(), *(jump.rate for jump in process.jumps)]
        landings = (to.uses for jump in process.jumps for to in landings_of(jump))
        controls = ((control.name, control.discrete) for control in own.controls)
        trees = [c.tree for c in (own.running, own.discount, *moving)]
        key = "Hamiltonian", own.sign, *trees, *process.correlation, *landings, *controls
        # The cache must live on a tree of this problem, and not on a number that others share.
        return max(trees, key=lambda tree: len(tree.program.nodes)).cached(
            key, lambda: cls(process, own)
        )

    def improve(
        self,
        at: Mapping[str, Any],
        ranges: Sequence[Range],
        choice: Sequence[NDArray],
        enough: NDArray,
        points: NDArray,
        bound: bool = True,
    ) -> tuple[list[NDArray], NDArray]:
        """Return better choices at some `points`, and a bound on the gain that may be left.

        `at`, `ranges`, `choice` and `enough` are over all points. Without `bound` the search is
        local, and only on kinks.
        """
        best, gap = [c[points] for c in choice], np.zeros(len(points))
        for part in (part for part in self.hard if bound or part.kinked):
            own = [ranges[k] for k in part.positions]
            (unproven,) = np.nonzero(~_concave(part, at, own, points))
            if not len(some := points[unproven]):
                continue
            lo, hi, unit = np.array([[r.lo[some], r.hi[some], r.unit[some]] for r in own]).swapaxes(
                0, 1
            )
            choices = {k: r.choices[:, some] for k, r in enumerate(own) if r.choices is not None}
            box = Box(lo, hi, unit, choices)
            start = np.array([choice[k][some] for k in part.positions])
            peak = maximise(part.pieces, _rows(at, some), box, start, enough[some], bound)
            # A control's error is the root of the gain that is left, so far smaller gains count.
            better = peak.gain > 1e-4 * enough[some]
            for k, found in zip(part.positions, peak.choice, strict=True):
                best[k][unproven[better]] = found[better]
            gap[unproven] += peak.gap
        return best, gap


def _rows(at: Mapping[str, Any], points: NDArray) -> dict[str, Any]:
    return {name: v[points] if np.ndim(v) else v for name, v in at.items()}


@np.errstate(all="ignore")
def _concave(part: Part, at: Mapping[str, Any], own: Sequence[Range], points: NDArray) -> NDArray:
    """Return where a smooth part is concave, so that its local peak is the best."""
    if part.kinked or any(r.choices is not None for r in own):
        return np.zeros(len(points), bool)
    box = _rows(at, points)
    box |= {name: (r.lo[points], r.hi[points]) for name, r in zip(part.names, own, strict=True)}
    bends = np.empty((2, len(points), len(own), len(own)))
    for (i, a), (j, b) in itertools.product(enumerate(part.names), repeat=2):
        bends[0, :, i, j], bends[1, :, i, j] = derivative(derivative(part.tree, a), b).bound(box)
    top = np.diagonal(bends[1], axis1=1, axis2=2)
    if len(own) == 1:
        return top[:, 0] <= 0
    # Gershgorin's discs, once the diagonal is scaled to -1. The margin keeps off narrow ridges,
    # along which a search by one control at a time would crawl.
    scale = 1 / np.sqrt(-top)
    coupling = np.abs(bends).max(axis=0) * scale[:, :, None] * scale[:, None]
    coupling[:, range(len(own)), range(len(own))] = 0.0
    return (top < 0).all(axis=1) & (coupling.sum(axis=2) < _MOST_COUPLING).all(axis=1)


def separate_parts(tree: Node, names: Sequence[str]) -> list[Part]:
    """Return the terms of `tree` that use `names`, in groups that share none of them."""
    groups: dict[frozenset[str], Node] = {}
    for term in terms(tree, names):
        joined = [key for key in groups if key & term.names]
        key = functools.reduce(frozenset.union, joined, term.names.intersection(names))
        groups[key] = sum((groups.pop(other) for other in joined), ZERO) + term
    positions = [[k for k, name in enumerate(names) if name in key] for key in groups]
    pairs = zip(groups.values(), positions, strict=True)
    return [Part(part, own, [names[k] for k in own]) for part, own in pairs]
