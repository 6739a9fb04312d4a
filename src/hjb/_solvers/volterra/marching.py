"""March across the domain, choosing each panel as wide as its polynomial allows.

This is piecewise polynomial collocation (Brunner, 2004) with the step control of an ODE solver. A
panel of n terms whose misfit is e times what is allowed would just pass at e**(-1/n) of its width.
A panel that fails is solved again, narrower.
"""

from __future__ import annotations

import numpy as np

from hjb._errors import SolveError
from hjb._numerics.arrays import Array
from hjb._results import progress
from hjb._solvers.volterra import history
from hjb._solvers.volterra.equation import Equation
from hjb._solvers.volterra.mesh import Mesh
from hjb._solvers.volterra.panel import (
    SECOND,
    SOLUTION,
    TERMS,
    Accuracy,
    Integrals,
    Panel,
    least_width,
    offsets,
    solve_panel,
)

_LONGEST_RUN = 2**14  # equal panels in one FFT scheme: their weights take 70 MB


class March:
    """One pass from the lower end to the upper."""

    def __init__(self, equation: Equation, accuracy: Accuracy) -> None:
        self.equation, self.accuracy = equation, accuracy
        self.mesh = Mesh(equation.low, equation.size)
        self._rng = np.random.default_rng(0)

    def run(self, marks: Array) -> None:
        """Fill the mesh, with an edge at each mark, or raise `SolveError`."""
        equation = self.equation
        width = (equation.high - equation.low) / 4
        breaks = equation.breaks
        extra = np.append(equation.narrow, marks)
        room = np.array([least_width(equation, point) for point in extra])
        extra = extra[
            breaks.searchsorted(extra - room, "right") == breaks.searchsorted(extra + room)
        ]
        for stop in np.union1d(breaks, extra):
            clear = least_width(equation, stop) / 16
            if self.mesh.edges[-1] + clear < stop < equation.high - clear:
                width = self._reach(stop, width)
        self._reach(equation.high, width)

    def _reach(self, stop: float, width: float) -> float:
        """Add panels up to `stop`, starting with `width`; return the width to go on with."""
        mesh, equation = self.mesh, self.equation
        first = settled = mesh.count
        rejections, last = 0, None
        fresh = not first or mesh.edges[-1] in equation.breaks
        if fresh:
            # After a break, y has a layer as thin as the kernel, which a wide panel would miss.
            cuts = equation.lag_cuts
            width = min(width, 16 * cuts[cuts > 0].min(initial=equation.diagonal.lag))
        while (left := mesh.edges[-1]) < stop:
            least = least_width(equation, left)
            width = max(width, least)
            parts = np.ceil((stop - left) / width / 1.05)
            right = stop if parts <= 1 else left + (width if parts > 3 else (stop - left) / parts)
            points = offsets(equation, left, right - left)
            integrals = history.direct(equation, mesh, right, points)
            panel = self._solve(right, points, integrals, fresh and mesh.count == first)
            tried = right - left
            if not panel.excess <= 1 and width > least:
                rejections += 1
                shrink = np.clip(0.8 * np.nan_to_num(panel.excess, nan=1e99) ** (-1 / 12), 0.2, 0.7)
                width = tried * (1 / 16 if rejections > 2 else shrink)
                continue
            self._accept(right, panel)
            growth = 0.9 * max(panel.excess, 1e-9) ** (-1 / TERMS)
            if last is not None and not rejections:
                # Beside a singularity each panel can be wider than the last by a steady factor.
                growth *= np.clip(tried * growth / last[0] / last[1], 1, 2)
            last = tried, 0.9 * max(panel.excess, 1e-9) ** (-1 / TERMS)
            growth = max(growth, 1.0, min(2.0 ** ((13 - panel.degree) / 4), 8))
            width = max(tried * growth, width if right == stop else 0)
            rejections = 0
            if equation.convolution and mesh.count >= settled + 12:
                recent = np.diff(mesh.edges[-13:])
                if recent.max() < 3 * recent.min() and stop - right > 32 * recent.max():
                    self._run(stop, 0.8 * recent.min())
                    settled = mesh.count
        return width

    def _run(self, stop: float, width: float) -> None:
        """Add equal panels, by the fast method, for as long as that width suits."""
        mesh, start = self.mesh, self.mesh.edges[-1]
        parts = int(np.ceil((stop - start) / width))
        # A width whose multiples are exact keeps the panels truly equal.
        resolution = 2 * np.spacing(max(abs(start), abs(stop)))
        width = np.floor((stop - start) / (parts + 0.5) / resolution) * resolution
        if width < 2**20 * resolution:
            return
        count, easy = min(parts, _LONGEST_RUN), 0
        points = offsets(self.equation, max(abs(start), abs(stop)), width)
        run = history.Run(self.equation, mesh, width, count, points)
        for i in range(count):
            right = start + (i + 1) * width
            panel = self._solve(right, points, run.integrals(), False)
            if not panel.excess <= 1:
                return
            self._accept(right, panel)
            easy = easy + 1 if panel.degree < 7 else 0
            if easy > 16 + i // 2:
                return

    def _solve(self, right: float, points: Array, integrals: Integrals, fresh: bool) -> Panel:
        equation, left = self.equation, self.mesh.edges[-1]
        start = np.zeros((equation.size, 4))
        if self.mesh.count:
            start = self.mesh.series[-1].sum(axis=0)
        elif equation.initial is not None:
            start[:, SOLUTION] = start[:, SECOND] = equation.initial
        try:
            return solve_panel(
                equation,
                left,
                right - left,
                points,
                integrals,
                start,
                self.accuracy,
                self._rng,
                fresh,
            )
        except np.linalg.LinAlgError:
            return Panel(start, start, np.inf, TERMS, start)

    def _accept(self, right: float, panel: Panel) -> None:
        equation = self.equation
        if not np.isfinite(panel.excess) or panel.size.max() > 1e300:
            raise SolveError(
                f"The value is infinite, or too large for floating point, beyond x = "
                f"{self.mesh.edges[-1]:.6g}. Shorten the domain, or check the kernel and forcing."
            )
        self.mesh.add(right, panel)
        if self.mesh.count % 128 == 0:
            progress.report("panels", (right - equation.low) / (equation.high - equation.low))
