"""Collocation on one panel, given the integral over everything before it.

Four series are carried along together: the solution; a second one of lower degree, collocated at
other points; and the responses to rounding and quadrature errors of one sign and of random signs.
The last three make the error estimate, and show any growth that the equation gives to errors.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from hjb._solvers.volterra.basis import EPS, Array, basis, polynomials
from hjb._solvers.volterra.equation import Equation

TERMS, _FEWER = 16, 14
_FOLDS = 10
SOLUTION, BIAS, SCATTER, SECOND = range(4)
_MAIN, _OTHER, _ENDS = slice(0, TERMS), slice(TERMS, -2), slice(-2, None)


@dataclass(frozen=True)
class Accuracy:
    """What a panel's polynomial must achieve."""

    relative: float
    reach: float
    """A narrower panel may be worse in proportion, since it adds little to later integrals."""
    absolute: float = 0.0


@dataclass(frozen=True)
class Integrals:
    """What the kernel contributes at a panel's points."""

    past: Array
    """Point, equation, series."""
    past_noise: Array
    own: Array
    """Point, equation, polynomial, unknown."""
    own_noise: Array


@dataclass(frozen=True)
class Panel:
    """A solved panel."""

    series: Array
    """Polynomial, unknown, series."""
    size: Array
    excess: float
    """The misfit over what is allowed."""
    degree: int
    """The degree from which terms are negligible."""
    misfit: Array
    """How far the polynomial may be from the solution, if it converges only slowly; else 0."""


def least_width(equation: Equation, x: float) -> float:
    """Return the width of the narrowest panel whose points rounding leaves apart."""
    rounded = equation.diagonal.singular and not equation.exact_lag
    return max(2.0 ** (25 if rounded else 12) * EPS * abs(x), 1e-250)


def offsets(equation: Equation, width: float, x: float) -> Array:
    """Return a panel's points: two sets for collocation, and one just inside each end."""
    inset = max(width * 2.0 ** (-20 if equation.diagonal.singular else -40), 64 * EPS * abs(x))
    first = max(inset, least_width(equation, x) / 256)
    return np.append(width * _nodes(), [min(first, width / 256), width - min(inset, width / 256)])


@cache
def _nodes() -> Array:
    return np.concatenate([basis(TERMS).nodes, basis(_FEWER).nodes])


@cache
def _values(terms: int, size: int) -> Array:
    """Return the matrix from a series to its values at its own collocation points."""
    return np.kron(polynomials(basis(terms).nodes, terms), np.eye(size))


def _at_ends(u: Array) -> Array:
    """Return the Legendre polynomials just inside the ends."""
    k = np.arange(TERMS)
    step = np.array([[u[0]], [1 - u[1]]]) * (k * (k + 1))
    if step.max() > 1e-8:
        return polynomials(u, TERMS)
    return (1 - step) * np.stack([(-1.0) ** k, np.ones(TERMS)])


def solve_panel(
    equation: Equation,
    left: float,
    width: float,
    points: Array,
    integrals: Integrals,
    start: Array,
    accuracy: Accuracy,
    rng: np.random.Generator,
    after_break: bool = False,
) -> Panel:
    """Solve on the panel. ``start`` (unknown, series) is where the last one ended."""
    d, x = equation.size, left + points
    forcing, own, own_noise = equation.forcing(x), integrals.own, integrals.own_noise
    differential = equation.initial is not None
    at_ends = _at_ends(points[_ENDS] / width)
    if differential:
        coefficient = equation.coefficient(x)
        values = np.concatenate([_basis_at_nodes(), at_ends])
        own = own + coefficient[:, :, None, :] * values[:, None, :, None]
        own_noise = own_noise + EPS * abs(coefficient)
    right = integrals.past.copy()
    right[..., SOLUTION] += forcing
    right[..., SECOND] += forcing
    given = np.zeros((TERMS, d, 4))

    def inverse(rows: slice, terms: int) -> Array:
        matrix = own[rows, :, :terms].reshape(terms, -1)
        if differential:
            matrix = width * basis(terms).integral @ matrix
        return _values(terms, d) - matrix.reshape(terms * d, terms * d)

    def solved(matrix: Array, sides: Array, first: Array) -> Array:
        terms = len(sides)
        if differential:
            sides = first + width * np.tensordot(basis(terms).integral, sides, 1)
        return np.linalg.solve(matrix, sides.reshape(terms * d, -1)).reshape(sides.shape)

    second = solved(inverse(_OTHER, _FEWER), right[_OTHER, :, SECOND:], start[:, SECOND:])
    given[:_FEWER, :, SECOND:] = second
    size = abs(second[..., 0]).sum(axis=0)
    # Rounding x itself moves the forcing by its slope.
    moved = np.ptp(forcing[_MAIN], axis=0) * (max(abs(left), abs(left + width)) / width)
    if after_break and left != equation.low:
        # A jump's position is known only to a few roundings.
        jump = abs(at_ends[0] @ given[..., SECOND] - start[:, SOLUTION])
        if differential:
            jump = abs(forcing[-2]) + abs(coefficient[-2]) @ size
        moved = moved + 4 * abs(left) / width * jump
    noise = EPS * (abs(forcing) + moved) + integrals.past_noise + own_noise @ size
    signs = np.copysign(2.0, rng.random((TERMS, d)) - 0.5)
    right[_MAIN, :, BIAS] += noise[_MAIN]
    right[_MAIN, :, SECOND] = signs * noise[_MAIN]
    first = start.copy()
    first[:, SECOND] = 0
    first[:, BIAS] += EPS * abs(first[:, SOLUTION])
    main = solved(inverse(_MAIN, TERMS), right[_MAIN], first)
    given[..., :SECOND] = main[..., :SECOND]
    given[..., SCATTER] += main[..., SECOND]

    series = abs(given[..., SOLUTION])
    floor = 2 * abs(main[..., SECOND]).max(axis=0) + 4 * EPS * size + 1e-290
    tail = series[-2:].max(axis=0)
    # The equation at the ends shows a kink that lies outside the outermost collocation point.
    sides = right[..., SOLUTION] + own.reshape(len(x), d, -1) @ given[..., SOLUTION].ravel()
    gaps = abs(sides[_ENDS] - at_ends @ basis(TERMS).to_series @ sides[_MAIN])
    gaps = np.maximum(gaps - 8 * (noise[_ENDS] + noise[_MAIN].max(axis=0)), 0)
    span = width if differential else 1.0
    gaps *= span / (1 + span * abs(own[-1, :, 0]).sum(axis=-1))
    narrow = width < accuracy.reach
    miss = np.maximum(tail, 0.1 * (gaps[1] if narrow and after_break else gaps.max(axis=0)))
    typical = equation.features.typical[:d] * (
        (equation.high - equation.low) if differential else 1
    )
    lenient = np.where(typical > 0, np.minimum(size, typical), size) * (accuracy.reach / width)
    allowed = accuracy.relative * np.maximum(size, lenient) + accuracy.absolute + floor
    # Terms that have stopped falling at the level of rounding are noise, which narrowing keeps.
    level = series[5:].max(axis=0)
    allowed = np.where(level < 10 * tail, np.maximum(allowed, 20 * floor), allowed)
    excess = float((miss / allowed).max())
    slow = (miss > 8 * floor) & (miss > 1e-3 * series[7:9].max(axis=0))
    misfit = np.where(slow, np.maximum(miss, 0.1 * np.minimum(gaps[0], size)), 0.0)
    if slow.any():
        given[0, :, BIAS] += np.where(slow, miss * np.minimum(1 + 30 * miss / size, 2), 0.0)
    # On a panel far wider than the equation's own growth, collocation damps what should explode.
    feedback = (_growing() @ own[-1]) * (width / _FOLDS if differential else 1)
    if 1 < abs(feedback).sum() < np.inf and np.linalg.eigvals(feedback).real.max() > 1:
        excess = np.inf
    degree = int(np.flatnonzero(np.append(True, (series > allowed).any(axis=1)))[-1])
    return Panel(given, size, excess if np.isfinite(given).all() else np.nan, degree, misfit)


@cache
def _basis_at_nodes() -> Array:
    return polynomials(_nodes(), TERMS)


@cache
def _growing() -> Array:
    """Return the series of the fastest growth that a panel can follow, scaled to end at 1."""
    return basis(TERMS).to_series @ np.exp(_FOLDS * (basis(TERMS).nodes - 1))
