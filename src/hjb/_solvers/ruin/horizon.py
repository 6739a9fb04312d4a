"""Ruin within a horizon, by inverting the Laplace transform in time.

The transform of the probability is the discounted one, over the discount rate. It is inverted on
a vertical line by the trapezoidal rule with Euler summation (Abate and Whitt, 1995). That needs
no decay in the left half plane, which a drift denies. The result is a fixed combination of
stationary solutions, so their error terms combine in the same way.
"""

import numpy as np
import scipy

from .estimate import Estimator, Swept
from .legendre import EPS, Array
from .ripple import ripple
from .task import Outcome, Task

_MOST_TERMS = 400
_BATCH = 10.0  # the length of line that one pole serves, over twice its distance from the axis
_WORK = 2.5e9  # solves times squared unknowns, over all the meshes


class Inversion:
    """The line and the number of terms, which adapt as the meshes do."""

    def __init__(self, task: Task, tol: float, atol: float) -> None:
        self.horizon, self.tol, self.atol = task.horizon, tol, atol
        self._ripple = ripple(task.chain, task.horizon, float(task.x.max()))
        #: The work that is left.
        self.budget = _WORK
        # A longer period needs more terms, but magnifies rounding less.
        self.period = 1 if tol > 5e-7 else 2 if tol > 5e-11 else 3
        self.damping = np.log(300 / tol)
        self.terms = 2 * int(1.1 * np.log(1 / tol) + 2)

    def _weights(self, terms: int) -> tuple[Array, Array]:
        """The shifts, and the weights of the discounted probabilities at them."""
        k = np.arange(self.period * terms + 1)
        shifts = (self.damping / 2 + 1j * np.pi * k) / (self.period * self.horizon)
        beyond = -(-k // self.period) - (terms - terms // 2)
        taper = np.where(
            beyond > 0, scipy.special.bdtrc(np.maximum(beyond - 1, 0), terms // 2, 0.5), 1.0
        )
        taper[0] = 0.5
        growth = np.exp(self.damping / (2 * self.period)) / (self.period * self.horizon)
        phase = np.exp(1j * np.pi * (k % (2 * self.period)) / self.period)
        return shifts, growth * taper * phase / shifts

    def _bounds(self, estimator: Estimator) -> tuple[Array, Array, Array, Array]:
        """Bounds on aliasing, the cut and the data, each from the best of a few real rates.

        The solution at the last rate comes fourth. It bounds those on the line of inversion.
        """
        bounds, span = [], 2 * self.period
        rates = np.append(1 / span, self.damping / span * np.array([0.15, 0.4, 0.7]))
        for rate in rates:
            solved = estimator.solve(rate / self.horizon)
            ratio = np.exp(span * rate - self.damping)
            alias = np.abs(solved.value) * ratio / (1 - ratio)
            data = estimator.data_error(solved) + estimator.staircase(solved).sum(axis=0)
            parts = [alias, estimator.cut(solved), data]
            bounds.append(np.exp(rate) * np.array(parts))
        alias, cut, data = np.min(bounds, axis=0)
        return alias, cut, data, solved.primal

    def _extended(self, estimator: Estimator, parts: list[Swept], envelope: Array) -> Swept:
        """Add to `parts` the shifts that they lack, in batches that each share a pole."""
        shifts = self._weights(self.terms)[0]
        width = max(int(_BATCH * self.damping / np.pi), 8)
        for start in range(sum(len(part.value) for part in parts), len(shifts), width):
            batch = shifts[start : start + width]
            # A real pole is cheaper, and is as near to the first shifts as a complex one.
            pole = batch.mean() + np.ptp(batch.imag) / 3 + batch[0].real / 2
            pole = pole if start else 0.6 * abs(batch[-1])
            parts.append(estimator.sweep(batch, pole, envelope, self.tol))
            self.budget -= len(batch) * (estimator.system.matrix.data.size + 2e4)
        return Swept(*map(np.concatenate, zip(*parts, strict=True)))

    def _sum(self, values: Array, terms: int) -> Array:
        weights = self._weights(terms)[1]
        return (weights @ values[: len(weights)]).real

    def _unseen(self, values: Array) -> Array | float:
        """The size of a ripple whose frequency is beyond the terms that are compared."""
        frequency, size = self._ripple
        if frequency * self.horizon < 0.6 * np.pi * self.terms:
            return 0.0
        shifts, weights = self._weights(self.terms)
        return 3 * size * np.abs(((weights * shifts) @ values).real) / frequency

    def outcome(self, estimator: Estimator) -> Outcome:
        """The outcome on one mesh."""
        parts: list[Swept] = []
        while True:
            if not parts:
                alias, cut, data, envelope = self._bounds(estimator)
            values, terms, noise = self._extended(estimator, parts, envelope)
            weights, value = self._weights(self.terms)[1], self._sum(values, self.terms)
            shorter = [self._sum(values, int(share * self.terms)) for share in (0.7, 0.8, 0.9)]
            series = 3 * np.abs(value - shorter).max(axis=0) + self._unseen(values)
            local = estimator.local(np.tensordot(weights, terms, 1).real)
            noise += 4 * EPS * np.abs(values)
            rounding = np.hypot.reduce(np.abs(weights)[:, None] * noise, axis=0)
            allowed = self.atol + self.tol * np.abs(value) + 1e-300
            # Nothing is gained by making these much smaller than the errors that remain.
            enough = np.maximum(0.2 * allowed, np.maximum(0.1 * local.sum(axis=0), rounding))
            if (alias > enough).any() and self.damping < 600 * self.period:
                self.damping += 2 + 1.5 * np.log((alias / enough).max())
                self.damping, parts = min(self.damping, 600 * self.period), []
            elif (series > enough).any() and self.terms < _MOST_TERMS and self.budget > 0:
                self.terms = 2 * int(0.7 * self.terms)
            else:
                fixed, size = rounding + data, float(np.abs(envelope).max())
                # Too few terms or too little damping count against the mesh until that is good.
                return Outcome(value, local, cut, fixed + alias + series, size)
