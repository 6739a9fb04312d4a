"""The error that values inherit from the survival functions, the coefficients and the penalty.

An error in a survival function acts on the changes of the solution that a jump spans. Arrays here
are by panel and state, with a last axis for the load.
"""

import numpy as np

from hjb._numerics.arrays import Array
from hjb._numerics.polynomials import signs

from .chain import Jumps
from .jumps import THIN
from .system import System


class _Variation:
    """How large a solution is on each panel, and how much it changes there."""

    def __init__(self, system: System, primal: Array) -> None:
        self.system, self.primal = system, system.by_panel(primal)
        sizes = np.abs(self.primal)
        self.change = 2 * sizes[:, :, 1:].sum(axis=2)
        self.height = sizes[:, :, 0] + self.change / 2
        first = np.abs(signs(system.size) @ self.primal[0])
        self.paid = abs(system.task.penalty.constant or 0.0) * (first > 0)
        # The step at 0 acts like the change over a panel of no width below it.
        steps = np.concatenate([(first + self.paid)[None], self.change])
        self.changes = steps.reshape(len(steps), -1)

    def acting(self, jumps: Jumps) -> Array:
        """The integral over each panel of the error in the expected change at a jump."""
        edges, widths = self.system.edges, self.system.widths
        gaps = edges[:-1] - edges[1:, None] if jumps.up else edges[:-1, None] - edges
        near, panels = np.maximum(gaps, 0), np.arange(len(widths))[:, None]
        ends = jumps.tail.integrated_error(np.array([near, near + widths[:, None]]))
        spans = np.abs(ends[0] - ends[1])
        if jumps.up:
            return ((spans * (panels <= panels.T)) @ self.changes[1:]).reshape(self.change.shape)
        columns = np.arange(len(edges))
        spans *= columns <= panels + 1
        acting = np.zeros(self.change.shape)
        if self.system.task.chain.layered:
            # A thin layer is integrated by parts the other way, so only its area and top count.
            thin = edges[1:].searchsorted(THIN * widths)
            rows = thin.nonzero()[0]
            top = thin[rows] - 1
            area = (self.height * widths[:, None, None]).cumsum(axis=0)[top]
            felt = np.abs(self.primal[top].sum(axis=2)) + self.paid
            felt += 2 * self.system.size**2 * area / widths[rows, None, None]
            acting[rows] = np.maximum(spans[rows, 0], spans[rows, top + 1])[:, None, None] * felt
            spans[rows] *= columns > thin[rows, None]
        return acting + (spans @ self.changes).reshape(acting.shape)

    def past(self, jumps: Jumps) -> Array:
        """The error in the flux of value through the last edge."""
        edges = self.system.edges
        uncertainty = jumps.tail.integrated_error(edges[-1] - edges)
        by_changes = (uncertainty @ self.changes).reshape(self.paid.shape)
        if not self.system.task.chain.layered:
            return by_changes
        by_values = (
            np.tensordot(np.abs(np.diff(uncertainty)), self.height, 1) + uncertainty[0] * self.paid
        )
        return np.minimum(by_changes, 2 * by_values)


def _landing_in_holds(system: System, height: Array) -> Array:
    """The error from paths that land in a hold, charged to the panel above, where as many land."""
    holds, source = system.task.holds, np.zeros(height.shape)
    above = system.edges.searchsorted(holds.ends * (1 - 1e-11))
    for panel, width in zip(above, holds.ends - holds.points, strict=True):
        if panel < len(height):
            rate = system.task.chain.event_rate * width / system.widths[panel]
            source[panel] += rate * (height[panel - 1] + height[panel])
    return source


def inherited_error(system: System, primal: Array, dual: Array) -> Array:
    """The error of each wanted value, given the solution and the adjoint's."""
    chain, solution = system.task.chain, _Variation(system, primal)
    source = chain.drift.uncertainty(system.edges)[..., None] * solution.change
    if chain.profile:
        error = chain.diffusion * chain.drift.variation(chain.profile, system.edges)
        source += (error * system.size**2 / system.widths[:, None])[..., None] * solution.change
    balance = system.balance_error
    for jumps in chain.jumps:
        source += system.greatest(jumps)[..., None] * (jumps.rates @ solution.acting(jumps))
        if jumps.profile:
            reach = jumps.tail.law.limited_mean(system.edges[1:])[:, None] * jumps.rates.sum(axis=1)
            error = reach * chain.drift.variation(jumps.profile, system.edges)
            source += error[..., None] * solution.change
        if system.closed:
            balance += chain.class_laws[0] @ jumps.rates @ solution.past(jumps)
    source = source / system.widths[:, None, None] + system.load_errors[..., None]
    if len(system.task.holds.points) and not chain.stepwise:
        source += _landing_in_holds(system, solution.height)
    weights = np.abs(system.by_panel(dual)).sum(axis=2)
    direct = np.abs(dual[-system.size]) * balance + system.offset_errors
    return (weights * source).sum(axis=(0, 1)) + direct
