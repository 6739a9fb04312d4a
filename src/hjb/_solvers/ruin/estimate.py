"""Values and their errors from one system, by dual-weighted residuals.

The system is solved twice, the second time without each panel's highest modes. The difference in
a wanted value is exactly the coarse solution's residual weighted by the solution of the adjoint
system. Its terms say which panel is to blame, and are added without letting them cancel. The same
weights give the effect of rounding, of the cut, and of errors in the laws and the penalty.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hjb._errors import SolveError

from .legendre import EPS, Array
from .linear import Matrix
from .system import System
from .task import Outcome

DROPPED = 2  # modes that the coarse solution lacks
_SAFETY = 3.0  # covers convergence as slow as first order in the degree
_BEYOND = 30.0  # the value at the cut, over that at a quarter of the way with 0 at the cut


@dataclass(frozen=True)
class Solved:
    """The solution at one shift, which may be complex. `terms` add up to fine less coarse."""

    value: Any
    terms: Any
    rounding: Array
    primal: Any
    dual: Any


class Estimator:
    """Solves a `System` at any shift of the discount rate."""

    def __init__(self, system: System) -> None:
        self.system = system
        modes = np.arange(len(system.loads)) % system.size
        self._kept = np.flatnonzero(modes < system.size - DROPPED)

    @cached_property
    def _coarse(self) -> Matrix:
        return self.system.matrix.restricted(self._kept)

    @cached_property
    def _magnitudes(self) -> Any:
        return abs(self.system.matrix.data)

    def solve(self, shift: complex) -> Solved:
        """Solve the fine, coarse and adjoint systems."""
        system, matrix, loads = self.system, self.system.matrix, self.system.loads
        solve = matrix.factor(shift)
        primal = solve(loads, False)
        primal += solve(loads - matrix.times(primal) - shift * primal, False)
        dual = solve(system.outputs, True)
        if not (np.isfinite(primal).all() and np.isfinite(dual).all()):
            raise SolveError("The solution overflows: the value is infinite, or too large to hold.")
        del solve
        coarse = np.zeros_like(primal)
        coarse[self._kept] = self._coarse.factor(shift)(loads[self._kept], False)
        terms = system.by_panel(dual * (loads - matrix.times(coarse)))[:, :, -DROPPED:]
        residual = np.abs(loads - matrix.times(primal) - shift * primal)
        noise = EPS * (self._magnitudes @ np.abs(primal) + np.abs(shift * primal) + np.abs(loads))
        value = system.offsets + (system.outputs * primal).sum(axis=0)
        rounding = (np.abs(dual) * (residual + noise)).sum(axis=0)
        return Solved(value, terms, rounding, primal, dual)

    def local(self, terms: Array) -> Array:
        """Each panel's share of the error of discretisation."""
        return _SAFETY * np.abs(terms).sum(axis=(1, 2))

    def cut(self, solved: Solved) -> Array:
        """The error from not knowing the value beyond the last edge."""
        system, edges = self.system, self.system.edges
        if edges[-1] >= system.task.maximum:
            return np.zeros(len(solved.value))
        sizes = np.abs(system.by_panel(solved.primal)).sum(axis=2)
        if system.closed:
            panel = min(np.searchsorted(edges, edges[-1] / 2), len(sizes) - 1)
            unknown = 2 * (sizes[panel:].max(axis=(0, 1)) + np.abs(solved.primal[-system.size]))
            unknown = np.broadcast_to(unknown, sizes.shape[1:])
        else:
            unknown = _BEYOND * sizes[np.searchsorted(edges, edges[-1] / 4, side="right") - 1]
        reached = np.abs(system.outside.T @ solved.dual)
        return (reached * np.tile(unknown, (2, 1))).sum(axis=0)

    def data_error(self, solved: Solved) -> Array:
        """The error inherited from the survival functions and the integrals of the penalty."""
        system, task, edges = self.system, self.system.task, self.system.edges
        primal = system.by_panel(solved.primal)
        change = 2 * np.abs(primal[:, :, 1:]).sum(axis=2)
        first = np.abs(np.tensordot((-1.0) ** np.arange(system.size), primal[0], (0, 1)))
        first = first + abs(task.penalty.constant or 0.0) * (first > 0)
        source = np.zeros(change.shape) + system.load_errors[..., None]
        balance = np.zeros(change.shape[-1])
        for jumps in task.chain.jumps:
            # An error in a survival function acts on the changes of the solution that a jump spans.
            gaps = edges[:-1, None] - edges[1:]
            gaps = gaps.T if jumps.up else gaps
            doubt, near = jumps.tail.doubt_above, np.maximum(gaps, 0)
            spans = np.abs(doubt(near) - doubt(near + system.widths[:, None]))
            spans = np.triu(spans) if jumps.up else np.tril(spans)
            acting = np.tensordot(spans, change, 1)
            if not jumps.up:
                acting += np.abs(np.diff(doubt(edges)))[:, None, None] * first
            source += jumps.rates @ (acting / system.widths[:, None, None])
            if system.closed:
                past = np.tensordot(doubt(edges[-1] - edges), np.concatenate([[first], change]), 1)
                balance += task.chain.class_laws[0] @ jumps.rates @ past
        weights = np.abs(system.by_panel(solved.dual)).sum(axis=2)
        return (weights * source).sum(axis=(0, 1)) + np.abs(solved.dual[-system.size]) * balance

    def stationary(self) -> Outcome:
        """The outcome with no horizon."""
        solved = self.solve(0.0)
        fixed = solved.rounding + self.data_error(solved) + 50 * EPS * np.abs(solved.value)
        size = float(np.abs(solved.primal).max())
        return Outcome(solved.value, self.local(solved.terms), self.cut(solved), fixed, size)
