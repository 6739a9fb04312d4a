"""The rest of a list of equally spaced atoms whose probabilities fall geometrically.

The probability of the kth is taken to be c exp(-rate k) k**power (1 + c1/k + c2/k**2 + ...), which
is fitted to the end of the list. Near the end of the moment generating function, that rest is
nearly all of it. A density whose formula underflows is continued in the same form.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .atoms import Atoms
from .law import Tail
from .table import EPS, Array, Function

_FEWEST = 40  # atoms
_MOST_TERMS = 6  # inverse powers
_WORST_MISFIT = 1e-9  # of a logarithm; a tail of another form misses by more
_SUMMED = 2000  # terms, after which one that still counts varies slowly enough to be integrated
_SAMPLES = 2000  # of a density that is to be continued
_SUBNORMAL = 60.0  # e-folds before a formula underflows, in which it may already lose digits
_LEAST_LOG = -700.0  # of a float with all its digits


def _columns(u: Array, terms: int) -> Array:
    """Return the terms of the logarithm, at u times the length of the list."""
    return np.stack([u**0, u, np.log(u), *(u**-j for j in range(1, terms - 2))], axis=-1)[:, :terms]


@dataclass(frozen=True)
class Geometric:
    """Atoms `step` apart, that go on from the last of `count`, which is at `last`."""

    last: float
    step: float
    count: int
    coefficients: Array

    @property
    def rate(self) -> float:
        """The s from which the sum of exp(s x) over the atoms diverges."""
        return float(-self.coefficients[1] / self.count / self.step)

    def log_weight(self, x: Array) -> Array:
        """Return the logarithm of the probability of an atom at x."""
        u = 1 + (x - self.last) / (self.step * self.count)
        return _columns(u, self.coefficients.size) @ self.coefficients

    def mgf(self, s: float) -> float:
        """Sum exp(s x) times probability over the atoms that are not listed."""
        decay, slow = (self.rate - s) * self.step, self.coefficients.copy()
        slow[:2] = slow[0] + slow[1] + s * self.last, 0.0

        def term(j: ArrayLike) -> Array:
            further = np.asarray(j, dtype=float)
            return np.exp(_columns(1 + further / self.count, slow.size) @ slow - decay * further)

        terms = term(np.arange(1, _SUMMED + 2))
        # The midpoint rule with its first correction, and the trapezoid rule in the logarithm.
        further = np.exp(np.arange(-40, math.log(800 / decay), 0.125))
        integral = term(_SUMMED + 0.5 + further) @ further * 0.125
        return float(terms[:-1].sum() + integral + (terms[-1] - terms[-2]) / 24)


def fit_geometric(atoms: Atoms) -> Geometric | None:
    """Fit the last three quarters of the atoms; None if they are not of this form."""
    if (count := len(atoms)) < _FEWEST:
        return None
    values = atoms.values[count // 4 :]
    step = float(values[-1] - values[0]) / (values.size - 1)
    if np.ptp(np.diff(values)) > 64 * EPS * np.abs(values).max():
        return None
    k = np.unique(np.linspace(count // 4, count - 1, 200).astype(int))
    # Extended precision, where there is any, keeps the digits that a logarithm of -600 would lose.
    logs, u = np.log(atoms.weights[k].astype(np.longdouble)), (k + np.longdouble(1)) / count
    best: tuple[float, Array] | None = None
    for terms in range(2, _MOST_TERMS + 4):
        design = _columns(u, terms)
        inverse, solution = np.linalg.pinv(design.astype(float)), np.zeros(terms, np.longdouble)
        for _ in range(3):  # later passes take out the rounding of the first
            solution += inverse @ (logs - design @ solution)
        misfit = float(np.abs(logs - design @ solution).max())
        # More terms always fit a little better, so they must earn their place.
        if best is None or misfit < best[0] / 4:
            best = misfit, solution.astype(float)
        if misfit < 8 * EPS:
            break
    if best is None or best[0] > _WORST_MISFIT or best[1][1] > -1:
        return None
    return Geometric(float(values[-1]), step, count, best[1])


def past_underflow(log_pdf: Function, reach: float) -> Function:
    """Return `log_pdf`, continued if it underflows before `reach` and its tail is of this form."""
    x = np.linspace(0, reach, _SAMPLES + 1)[1:]
    logs = log_pdf(x)
    if (known := np.isfinite(logs))[-1] or not known.any():
        return log_pdf
    known &= logs > max(logs[known][-1] + _SUBNORMAL, _LEAST_LOG)
    if (rest := fit_geometric(Atoms(x[known], np.exp(logs[known])))) is None:
        return log_pdf
    return lambda y: np.where(y > rest.last, rest.log_weight(y), log_pdf(np.minimum(y, rest.last)))


def with_fitted_rate(tail: Tail, atoms: Atoms) -> Tail:
    """Return the right `tail` of a list that was cut short, with the fitted rate if it has one."""
    if math.isfinite(tail.index) or (rest := fit_geometric(atoms)) is None:
        return tail
    return Tail(rate=rest.rate)
