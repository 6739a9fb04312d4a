"""Values and their errors from one system, by dual-weighted residuals (Becker and Rannacher).

The system is solved twice, the second time without each panel's highest modes. The difference in
a wanted value is exactly the coarse solution's residual weighted by the solution of the adjoint
system. Its terms say where the error arises, and are added without letting them cancel. The same
weights give the effect of rounding, of the cut, and of errors in the laws and the penalty.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hjb._caching import cached
from hjb._errors import SolveError
from hjb._numerics.arrays import EPS, Array
from hjb._numerics.polynomials import derivative, signs

from .data_error import inherited_error
from .deflation import Deflation
from .krylov import shifted_solutions
from .linear import Matrix, Solver
from .profile import ripple
from .saturation import saturation
from .system import System
from .task import Outcome

DROPPED = 2  # modes that the coarse solution lacks
_MOST_SWEPT = 30  # wanted values, beyond which a factorisation for each shift is cheaper
_BACKWARD = 1e5  # roundings, by which an equation in a basin may be out
_PASSES = 24  # of rescaling, which span the range of floating point
_SAFETY = 3.0  # covers convergence as slow as first order in the degree
#: Further factors: for kinks that are not all on edges, and for steps that no drift smooths.
_FOR_KINKS, _FOR_STEPS = 1.6, 10.0
#: The value at the cut, over that at a quarter of the way with 0 at the cut. For a solution that
#: falls as x**-p it is 1 / (4**p - 1), so this covers p down to 0.024.
_CUT_RATIO = 30.0
_SEEN_WAVES = 1.5  # on a panel: beyond about two, both degrees lose a ripple alike


@dataclass(frozen=True)
class Solved:
    """The solution at one shift, which may be complex. `terms` add up to fine less coarse."""

    value: Any
    terms: Any
    rounding: Array
    primal: Any
    dual: Any


class SolvedOnLine(NamedTuple):
    """The parts of `Solved` that an inversion adds up, with a leading axis for the shift."""

    value: Array
    terms: Array
    rounding: Array


class Estimator:
    """Solves a `System` at any shift of the discount rate."""

    def __init__(self, system: System) -> None:
        self.system, self._deflation = system, Deflation(system)
        modes = np.arange(len(system.loads)) % system.size
        self._kept = np.flatnonzero(modes < system.size - DROPPED)
        self._units: Array | None = None
        tails = [jumps.tail for jumps in system.task.chain.jumps]
        self._smooth = all(tail.smooth for tail in tails) and not system.task.chain.profiles
        # With no drift to smooth the steps that atoms cause, convergence is slow and uneven.
        steps = system.task.rests and any(tail.atoms for tail in tails)
        self._safety = _SAFETY * (_FOR_STEPS if steps else 1 if self._smooth else _FOR_KINKS)

    @cached
    def _coarse(self) -> Matrix:
        return self._deflation.matrix.restricted(self._kept)

    @cached
    def _magnitudes(self) -> Any:
        return abs(self._deflation.matrix.data)

    def _solver(self, matrix: Matrix, shift: complex, rows: Any) -> Solver:
        if self._units is None:
            return matrix.factor(shift)
        units = self._units[rows, None]
        solve = matrix.scaled(units[:, 0]).factor(shift)
        return lambda b, adjoint: (
            solve(b * units, True) / units if adjoint else solve(b / units, False) * units
        )

    def _panel_units(self, primal: Any) -> Array:
        """For each unknown, the largest value from its panel on, relative to the largest of all."""
        system = self.system
        sizes = np.abs(system.by_panel(primal)).max(axis=(1, 2, 3))
        sizes = np.maximum.accumulate(sizes[::-1])[::-1]
        sizes = np.maximum(sizes / max(sizes[0], 1e-300), 1e-270)
        counts = np.full(len(sizes), system.shape[1] * system.size)
        counts[-1] += system.size
        return sizes.repeat(counts)

    def _rescaled(self, primal: Any) -> bool:
        """Measure each panel in its own unit, if the wanted values are lost among larger ones."""
        units, wanted = self._panel_units(primal), self.system.outputs.any(axis=1)
        present = units / (1.0 if self._units is None else self._units)
        if not primal.any() or present[wanted].min(initial=1.0) > 1e-9:
            return False
        self._units = units
        return True

    def _rescaled_in_basins(self, primal: Any, shift: complex) -> bool:
        """Measure a basin's unknowns by their own sizes, unless each equation already holds.

        The tiny rates out of a basin survive only a componentwise backward error, and this scaling
        gives that (Skeel, 1979). Each pass reaches about 16 digits further down the sides.
        """
        system, deflation = self.system, self._deflation
        if not len(deflation.constants):
            return False
        residual = np.abs(system.loads - deflation.matrix.times(primal) - shift * primal)
        wrong, noise = (
            system.by_panel(part).sum(axis=(1, 2, 3))
            for part in (residual, self._noise(primal, shift))
        )
        if (wrong <= _BACKWARD * noise + 1e-290)[deflation.panels].all():
            return False
        sizes = np.abs(primal).max(axis=1, keepdims=True) / np.abs(primal).max()
        levels, sizes[deflation.constants] = sizes[deflation.constants, 0], 0
        units = np.ones(len(sizes)) if self._units is None else self._units.copy()
        own = system.by_panel(sizes).max(axis=(1, 2, 3))[deflation.panels]
        system.by_panel(units)[deflation.panels] = own[:, None, None, None]
        units[deflation.constants] = levels
        self._units = np.maximum(units, 1e-270)
        return True

    def solve(self, shift: complex) -> Solved:
        """Solve the fine, coarse and adjoint systems."""
        system, deflation, loads = self.system, self._deflation, self.system.loads
        matrix = deflation.matrix
        for _ in range(_PASSES if len(deflation.constants) else 5):
            solve = self._solver(matrix, shift, slice(None))
            primal = solve(loads, False)
            primal += solve(loads - matrix.times(primal) - shift * primal, False)
            dual = solve(deflation.outputs, True)
            del solve
            if not (np.isfinite(primal).all() and np.isfinite(dual).all()):
                raise SolveError("The solution overflows: the value is infinite, or too large.")
            unsettled = self._rescaled(deflation.values(primal))
            if not (unsettled := unsettled or self._rescaled_in_basins(primal, shift)):
                break
        coarse = np.zeros_like(primal)
        coarse[self._kept] = self._solver(self._coarse, shift, self._kept)(loads[self._kept], False)
        terms = system.by_panel(dual * (loads - matrix.times(coarse)))[:, :, -DROPPED:]
        residual = np.abs(loads - matrix.times(primal) - shift * primal)
        value = system.offsets + (deflation.outputs * primal).sum(axis=0)
        rounding = (np.abs(dual) * (residual + self._noise(primal, shift))).sum(axis=0)
        if unsettled and len(deflation.constants):
            rounding += np.abs(value) + self.size(deflation.values(primal))
        return Solved(value, terms, rounding, deflation.values(primal), dual)

    def sweep(self, shifts: Array, pole: complex, envelope: Array, tol: float) -> SolvedOnLine:
        """Solve for one load at complex shifts near `pole`. No solution exceeds `envelope`."""
        system, matrix, kept = self.system, self.system.matrix, self._kept
        units = self._panel_units(envelope)
        units = np.maximum(units, units[system.outputs.any(axis=1)].min(initial=1.0))[:, None]
        accuracy = float(np.clip(1e-3 * tol, 1e-12, 1e-8))
        found = []
        if system.outputs.shape[1] <= _MOST_SWEPT:
            fine = matrix.scaled(units[:, 0]).factor(pole)
            coarse = self._coarse.scaled(units[kept, 0]).factor(pole)
            found = [
                shifted_solutions(inverse, pole, loads, shifts, accuracy)
                for inverse, loads in (
                    (lambda b: fine(b, False), system.loads / units),
                    (lambda b: coarse(b, False), (system.loads / units)[kept]),
                    (lambda b: fine(b, True), system.outputs * units / units.min() ** 0.5),
                )
            ]
        if len(parts := [part for part in found if part is not None]) < 3:
            each = ((one.value, one.terms, one.rounding) for one in map(self.solve, shifts))
            return SolvedOnLine(*map(np.array, zip(*each, strict=True)))
        primal, dual = parts[0][..., 0] * units, parts[2] * (units.min() ** 0.5 / units[..., None])
        rough = np.zeros_like(primal)
        rough[kept] = parts[1][..., 0] * units[kept]
        residual = system.loads - matrix.times(primal) - shifts * primal
        # The adjoint corrects each value, so that what Krylov's method leaves is of second order.
        value = system.offsets + primal.T @ system.outputs + np.einsum("nsk,ns->sk", dual, residual)
        noise = self._noise(primal, shifts) + 1e3 * accuracy * np.abs(residual)
        terms = dual * (system.loads - matrix.times(rough))[..., None]
        terms = terms[: -system.size].reshape(*system.shape, *value.shape)[:, :, -DROPPED:]
        return SolvedOnLine(
            value, np.moveaxis(terms, 3, 0), np.einsum("nsk,ns->sk", abs(dual), noise)
        )

    def _noise(self, primal: Any, shift: Any) -> Array:
        """The rounding in each equation."""
        sizes = np.abs(primal)
        return EPS * (self._magnitudes @ sizes + np.abs(shift) * sizes + np.abs(self.system.loads))

    def local(self, terms: Array) -> Array:
        """Each panel's share of the error of discretisation."""
        return self._safety * np.abs(terms).sum(axis=(1, 2))

    def cut(self, solved: Solved) -> Array:
        """The error from not knowing the value beyond the last edge."""
        system, edges = self.system, self.system.edges
        if edges[-1] >= system.task.maximum:
            return np.zeros(len(solved.value))
        sizes = np.abs(system.by_panel(solved.primal)).sum(axis=2)
        if system.power:
            unknown = self._off_the_power(solved.primal, *system.power)
        elif system.closed:
            panel = min(np.searchsorted(edges, edges[-1] / 2), len(sizes) - 1)
            unknown = 2 * (sizes[panel:].max(axis=(0, 1)) + np.abs(solved.primal[-system.size]))
        else:
            unknown = _CUT_RATIO * sizes[np.searchsorted(edges, edges[-1] / 4, side="right") - 1]
        if not (system.closed or system.power) and (
            potentials := system.task.metastability.potentials
        ):
            # Losses further out can make it far more than the mesh suggests.
            chance = max(potential.ruin(edges[-1]) for potential in potentials)
            unknown = np.maximum(unknown, 3 * chance * self.size(solved.primal))
        reached = np.abs(system.outside.T @ solved.dual)
        error = (reached.reshape(2, system.shape[1], -1) * unknown).sum(axis=(0, 1))
        chain = system.task.chain
        if system.closed and len(chain.claims) < len(chain.jumps) and chain.roughness > 0.5:
            # The flux balance fixes the mean beyond the cut, but not the steps about that mean.
            modes = 2 * np.abs(system.by_panel(solved.primal)[panel:]).max(axis=(0, 1))
            modes[0] = unknown
            error = np.maximum(error, (np.abs(system.reaching(solved.dual)) * modes).sum((0, 1, 2)))
        return error

    def _off_the_power(self, primal: Array, least: float, most: float) -> Array:
        """By state, how far the value beyond the last edge may be from the power that gives it.

        The power is known only between two bounds. And a term that falls as x**-a, such as ruin by
        one claim of a heavy tail, shows as a misfit further in, which is 4**a - 1 times larger.
        """
        system, edges, task = self.system, self.system.edges, self.system.task
        inner = int(edges.searchsorted(edges[-2] / 3.5)) - 1
        earlier, last = (signs(system.size) @ system.by_panel(primal)[k] for k in (inner, -1))
        span, step = np.log(edges[-2] / edges[inner]), np.log(edges[-1] / edges[-2])
        misfit = np.abs(last - earlier * np.exp(-span * (least + most) / 2)) / span
        index = min([1.0, *(jumps.tail.law.tail_index for jumps in task.chain.jumps)])
        ratio = _CUT_RATIO if task.penalty.constant is None else _SAFETY / (4**index - 1)
        return step * (np.abs(last) * (most - least) + ratio * misfit)

    def size(self, primal: Array) -> float:
        """The size of the solution where it is largest."""
        return max(float(np.abs(primal).max()), self.system.task.penalty.typical)

    def data_error(self, solved: Solved) -> Array:
        """The error inherited from the laws and the penalty, and from ruin that is neglected."""
        neglected = self.system.task.metastability.neglected
        error = inherited_error(self.system, solved.primal, solved.dual)
        return error + neglected * self.size(solved.primal) if neglected else error

    def visits(self, solved: Solved) -> Array:
        """The expected number of events on each panel, on the paths that make up each value."""
        system = self.system
        primal, dual = (
            np.abs(system.by_panel(part)[:, :, 0]) for part in (solved.primal, solved.dual)
        )
        stays = (dual * primal).sum(axis=1) / (np.abs(solved.value) + 1e-300)
        return system.task.chain.event_rate * stays

    @cached
    def _rippling(self) -> list[tuple[Array, int]]:
        """The `ripple` of the drift and of the diffusion, with the derivative each multiplies."""
        system, chain = self.system, self.system.task.chain
        mesh = system.edges, chain.drift.knots, system.size
        found = [(ripple(chain.drift, *mesh), 1)] if chain.drift.curved else []
        if chain.profile:
            found.append((chain.diffusion * ripple(chain.profile, *mesh), 2))
        return found

    def ripples(self, solved: Solved) -> Array:
        """Each panel's error from coefficients, or a solution, that oscillate many times on it."""
        system = self.system
        errors = np.zeros((len(system.widths), len(solved.value)))
        for amount, order in self._rippling:
            slope = np.linalg.matrix_power(derivative(system.size), order)
            sizes = np.abs(slope @ system.by_panel(solved.primal)).sum(axis=2)
            weights = np.abs(system.by_panel(solved.dual)).sum(axis=2)
            for _ in range(order):
                sizes /= system.widths[:, None, None]
            errors += _SAFETY * (amount[..., None] * sizes * weights).sum(axis=1)
        for length, share in system.task.waves:
            jump = max(length, system.task.chain.scale)
            kept = share ** (np.maximum(system.edges[:-1, None], system.task.x) / jump)
            errors += self._steps(solved, length, jump, kept, _SEEN_WAVES * length)
        return errors

    def staircase(self, solved: Solved) -> Array:
        """Each panel's error from a lattice's steps, which no polynomial sees if it holds many."""
        system, chain = self.system, self.system.task.chain
        if not (chain.atomic and chain.span and chain.roughness > 0.5):
            return np.zeros((len(system.widths), len(solved.value)))
        longest = max(jumps.tail.end for jumps in chain.jumps)
        kept = chain.roughness ** (system.edges[:-1, None] / longest)
        return self._steps(solved, chain.span, longest, kept, 1.01 * chain.span)

    def _steps(self, solved: Solved, span: float, jump: float, kept: Array, seen: float) -> Array:
        """The error from steps `span` apart, on the panels that are wider than `seen`.

        `jump` is the size of the jumps, and `kept` the share of the steps' height that is left.
        """
        system, widths = self.system, self.system.widths[:, None]
        heights = span / widths * (widths > seen)
        change = 2 * np.abs(system.by_panel(solved.primal)[:, :, 1])
        visits = np.abs(system.by_panel(solved.dual)[:, :, 0]) * system.task.chain.activity[:, None]
        errors = (visits * change).sum(axis=1) * heights * np.minimum(jump / widths, 1) * kept
        # However often the steps are visited, smoothing them moves a value by about one at most.
        step = (change.max(axis=1) * heights * (kept > 0)).max(axis=0) * kept.max(axis=0)
        return errors * np.minimum(2 * step / (errors.sum(axis=0) + 1e-290), 1)

    def stationary(self) -> Outcome:
        """The outcome with no horizon."""
        solved = self.solve(0.0)
        fixed = solved.rounding + self.data_error(solved) + 50 * EPS * np.abs(solved.value)
        terms, by_panel = solved.terms, self.system.by_panel
        if self._smooth:
            terms = terms * saturation(by_panel(solved.primal), by_panel(solved.dual))
        local = self.local(terms) + self.staircase(solved) + self.ripples(solved)
        outcome = Outcome(solved.value, local, self.cut(solved), fixed, self.size(solved.primal))
        system, holds = self.system, self.system.task.holds
        if len(holds.points):
            # The jump terms are differences of the values that a jump passes, even if it pays 0.
            held = np.isclose(system.task.x[:, None], holds.points, 1e-11, 0).any(axis=1)
            outcome = replace(outcome, summands=outcome.size * (held | holds.idle.any()))
        if system.task.penalty.constant is not None:
            return outcome
        read = np.abs(system.outputs * solved.primal).sum(axis=0) * system.task.rests
        read += outcome.summands + np.abs(system.arrivals[:, 0] @ solved.dual)
        return replace(outcome, summands=read)
