"""Collocation on one panel, given the integral over everything before it.

Four series are carried along together: the solution; a second one of lower degree, collocated at
other points; and the responses to rounding and quadrature errors of one sign and of random signs.
The last three make the error estimate, and show any growth that the equation gives to errors.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from hjb._budget import spend
from hjb._numerics.arrays import EPS, Array
from hjb._numerics.polynomials import gauss_panel, legendre_vander
from hjb._solvers.volterra.equation import Equation
from hjb._solvers.volterra.poles import integral_beside, power_mass, unbounded

TERMS, _FEWER = 16, 14  # of the two solutions; both even, so that neither has a middle node
_FOLDS = 10  # of growth over one panel: collocation damps an equation that grows much faster
SOLUTION, BIAS, SCATTER, SECOND = range(4)
_MAIN, _OTHER, _ENDS = slice(0, TERMS), slice(TERMS, -2), slice(-2, None)
_OUTERMOST = {1: [-2, 0, 1], -1: [-1, TERMS - 1, TERMS - 2]}  # points, from the left and right end
_NARROWEST_POLE = 1e-100  # of the domain: a kernel like 1/x**2 must not overflow
_STRONG_POLE = 1e-3  # the share of the mass of s**-0.75 in the first 2**-40 of a panel
_FINEST_POLE = 1e-11  # relative: to go below this would take a hundred more panels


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
    least = max(2.0**12 * EPS * abs(x), 1e-250)
    if equation.diagonal.singular and not equation.exact_lag:
        # The shells toward the singularity need room as well.
        wanted = 2.0**20 * float(equation.least_lag(np.array(x)))
        return max(least, min(wanted, 1e-2 * (equation.high - equation.low)))
    return least


def offsets(equation: Equation, left: float, width: float) -> Array:
    """Return a panel's points: two sets for collocation, and one just inside each end."""
    x = max(abs(left), abs(left + width))
    inset = max(width * 2.0 ** (-20 if equation.diagonal.singular else -40), 64 * EPS * abs(x))
    first = max(inset, least_width(equation, left) / 256)
    return np.append(width * _nodes(), [min(first, width / 256), width - min(inset, width / 256)])


@cache
def _nodes() -> Array:
    return np.concatenate([gauss_panel(TERMS).nodes, gauss_panel(_FEWER).nodes])


@cache
def _values(terms: int, size: int) -> Array:
    """Return the matrix from a series to its values at its own collocation points."""
    return np.kron(legendre_vander(gauss_panel(terms).nodes, terms), np.eye(size))


def _at_ends(u: Array) -> Array:
    """Return the Legendre polynomials just inside the ends."""
    k = np.arange(TERMS)
    step = np.array([[u[0]], [1 - u[1]]]) * (k * (k + 1))
    if step.max() > 1e-8:
        return legendre_vander(u, TERMS)
    return (1 - step) * np.stack([(-1.0) ** k, np.ones(TERMS)])


class _Collocation:
    """The discrete equations on a panel: ``y = sides``, or ``y' = sides``, at its points."""

    def __init__(
        self, equation: Equation, left: float, width: float, points: Array, integrals: Integrals
    ) -> None:
        self.d, self.width = equation.size, width
        self.differential = equation.initial is not None
        #: What turns an error in the sides into one in y.
        self.span = width if self.differential else 1.0
        self.at_ends = _at_ends(points[_ENDS] / width)
        self.forcing = equation.forcing(left + points)
        self.own, self.own_noise = integrals.own, integrals.own_noise
        self.known = integrals.past.copy()
        self.known[..., SOLUTION] += self.forcing
        self.known[..., SECOND] += self.forcing
        self._layer = None
        #: Point, then the entries of `Equation.local_terms`.
        self.local = self.forcing
        if self.differential:
            coefficient = equation.coefficient(left + points)
            self.local = np.hstack([self.forcing, coefficient.reshape(len(points), -1)])
            values = np.concatenate([_basis_at_nodes(), self.at_ends])
            self.own = self.own + coefficient[:, :, None, :] * values[:, None, :, None]
            self.own_noise = self.own_noise + EPS * abs(coefficient)
        else:
            self._layer = self._thin_layer()

    def _thin_layer(self) -> Array | None:
        """Return the kernel's mean lag over the width, if the kernel is far thinner than that.

        No collocation point then sees the past, and a renewal equation would lose its memory.
        """
        mass = self.own[-1, :, 0]
        largest = abs(mass).max()
        if not (largest > 0.3 and abs(mass - self.own[TERMS // 2, :, 0]).max() < 1e-3 * largest):
            return None
        layer = (mass - self.own[-1, :, 1]) / 2 @ np.linalg.pinv(mass)
        return layer if 0 < np.trace(layer) < self.d / 60 else None

    def _rows(self, values: Array, rows: slice, terms: int) -> Array:
        """Return what is equated with y at one set of collocation points."""
        inner = values[rows].reshape(terms, -1)
        if self.differential:
            inner = self.width * gauss_panel(terms).integral @ inner
        elif self._layer is not None:
            # Galerkin's method would feel the layer at the left end, as an upwind flux.
            missed = (
                values[-2].ravel() - self.at_ends[0, :terms] @ gauss_panel(terms).to_series @ inner
            )
            flux = (self._layer @ missed.reshape(self.d, -1)).ravel()
            inner = inner + np.outer(
                gauss_panel(terms).to_ends[0] / gauss_panel(terms).weights, flux
            )
        return inner.reshape(terms * self.d, -1)

    def solve(self, rows: slice, terms: int, known: Array, start: Array) -> Array:
        """Return a series for each column of `known` (point, equation, column)."""
        matrix = _values(terms, self.d) - self._rows(self.own[:, :, :terms], rows, terms)
        right = self._rows(known, rows, terms)
        if self.differential:
            right = right + np.tile(start, (terms, 1))
        return np.linalg.solve(matrix, right).reshape(terms, self.d, -1)

    def gaps(self, series: Array, noise: Array) -> Array:
        """Return the misfit at both ends, which shows a kink outside the collocation points."""
        sides = self.known[..., SOLUTION] + self.own.reshape(*noise.shape, -1) @ series.ravel()
        gaps = abs(sides[_ENDS] - self.at_ends @ gauss_panel(TERMS).to_series @ sides[_MAIN])
        gaps = np.maximum(gaps - 8 * (noise[_ENDS] + noise[_MAIN].max(axis=0)), 0)
        return gaps * self.span / (1 + self.span * abs(self.own[-1, :, 0].diagonal()))

    def grows_too_fast(self) -> bool:
        """Tell whether the equation grows faster than the panel can follow, and would be damped."""
        feedback = (_fastest_growth() @ self.own[-1]) * (
            self.span / _FOLDS if self.differential else 1
        )
        return 1 < abs(feedback).sum() < np.inf and np.linalg.eigvals(feedback).real.max() > 1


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
    spend(350 + 30 * equation.size**2)
    d, system = equation.size, _Collocation(equation, left, width, points, integrals)
    series = np.zeros((TERMS, d, 4))
    series[:_FEWER, :, SECOND:] = system.solve(
        _OTHER, _FEWER, system.known[..., SECOND:], start[:, SECOND:]
    )
    size = abs(series[..., SECOND]).sum(axis=0)
    # Rounding x itself moves the forcing by its slope.
    # A break or a curve in the kernel moves the integral in the same way.
    piecewise = not equation.convolution and (len(equation.breaks) > 0 or equation.curved)
    given = system.known[..., SOLUTION] if piecewise else system.forcing
    moved = np.ptp(given[_MAIN], axis=0) * (max(abs(left), abs(left + width)) / width)
    noise = EPS * (abs(system.forcing) + moved) + integrals.past_noise + system.own_noise @ size
    # The last column is this panel's own scatter, kept apart to measure the level of its noise.
    known, first = system.known.copy(), start.copy()
    known[..., BIAS] += noise
    known[..., -1] = np.copysign(2 * noise, rng.random(noise.shape) - 0.5)
    first[:, BIAS] += EPS * abs(first[:, SOLUTION])
    first[:, -1] = 0
    solved = system.solve(_MAIN, TERMS, known, first)
    series[..., :SECOND] = solved[..., :SECOND]
    series[..., SCATTER] += solved[..., -1]

    floor = 2 * abs(solved[..., -1]).max(axis=0) + 4 * EPS * size + 1e-290
    typical = equation.typical
    typical = typical * (equation.high - equation.low) if system.differential else typical
    relaxed = np.where(typical > 0, np.minimum(size, typical), size) * (accuracy.reach / width)
    aim = accuracy.relative * np.maximum(size, relaxed) + accuracy.absolute + 1e-290
    terms, gaps = abs(series[..., SOLUTION]), system.gaps(series[..., SOLUTION], noise)
    tail = terms[-2:].max(axis=0)
    gap = 0.1 * (gaps[1] if after_break and width < accuracy.reach else gaps.max(axis=0))
    # Terms that have stopped falling at the level of rounding are noise, which narrowing keeps.
    allowed = aim + np.where(terms[5:].max(axis=0) < 10 * tail, 20, 1) * floor
    # But a narrower panel does lower the rounding that this one magnifies, so that is refused.
    plain = system.span * noise.max(axis=0) + 4 * EPS * size
    excess = max(
        (tail / allowed).max(),
        (gap / np.minimum(allowed, aim + 20 * plain)).max(),
        np.where(floor > 1e-9 * size + 1e4 * plain + 1e-280, 100.0, 0.0).max(),
        np.inf if system.grows_too_fast() else 0.0,
    )

    miss = np.maximum(tail, gap)
    slow = (miss > 8 * floor) & (miss > 1e-3 * terms[7:9].max(axis=0))
    misfit = np.where(slow, np.maximum(miss, 0.1 * np.minimum(gaps[0], size)), 0.0)
    # Where convergence is slow the two solutions share most of their error.
    # So they do if the tail of a spike reaches past an end, but not to a collocation point.
    spike_tail = (gap > 30 * tail) & (gap > 8 * floor)
    shared = 1.5 * (slow | spike_tail) * miss
    if shared.any() and (excess <= 1 or width < 2 * least_width(equation, left)):
        added, uncertainty = _add_poles(equation, system, left, points, integrals, series)
        if system.differential:
            # The end value is now right, if it was the pole that slowed convergence.
            shared *= miss > 10 * added
            wanted = max(accuracy.relative, _FINEST_POLE) * np.maximum(size, typical)
            if width > _NARROWEST_POLE * (equation.high - equation.low):
                excess = max(excess, (uncertainty / (wanted + accuracy.absolute + 1e-290)).max())
        else:
            misfit = np.maximum(misfit, 0.1 * added)
    if left == equation.low and not (system.differential or equation.convolution):
        hidden, uncertainty = _under_kernel_pole(system, size)
        misfit = np.maximum(misfit, 0.1 * hidden)
        if width > _NARROWEST_POLE * (equation.high - equation.low):
            wanted = max(accuracy.relative, _FINEST_POLE) * np.maximum(size, typical)
            excess = max(excess, (uncertainty / (wanted + accuracy.absolute + 1e-290)).max())
    series[0, :, BIAS] += shared
    if after_break and left != equation.low:
        # A jump's position is known only to a few roundings.
        jump = abs(system.at_ends[0] @ series[..., SOLUTION] - start[:, SOLUTION])
        if system.differential:
            jump = width * (abs(given[-2]) + abs(system.own[-2, :, 0]) @ size)
        series[0, :, BIAS] += 4 * EPS * abs(left) / width * jump
    degree = int(np.flatnonzero(np.append(True, (terms > allowed).any(axis=1)))[-1])
    return Panel(series, size, excess if np.isfinite(series).all() else np.nan, degree, misfit)


def _under_kernel_pole(system: _Collocation, size: Array) -> tuple[Array, Array]:
    """Return how far y may move, unseen, under a pole of the kernel at the lower end.

    Under s**-0.95 most of the kernel's mass m lies below the first point. There y changes by a
    factor of up to exp(m), and collocation makes that 1/(1 - m). Also return the effect on later
    integrals, if a narrower panel would lower it.
    """
    whole = system.own[-1]
    # The last two polynomials have opposite signs at the left end, and the same at the right.
    pole = abs(whole[:, -1]) * (whole[:, -1] * whole[:, -2] < 0)
    mass = abs(whole[:, 0]).sum(axis=1)
    # The share of the mass that is there for the point just inside the left end. It is 1 for a
    # kernel like 1/x, which looks the same on every scale and moves y no more near 0.
    early = abs(system.own[-2, :, 0]).sum(axis=1) / (mass + 1e-300)
    strong = (early > _STRONG_POLE) & (abs(early - 1) > 1e-6)
    pole *= strong[:, None] & (pole > _STRONG_POLE * mass[:, None])
    most = min(mass.max(), 50)
    hidden = pole.any(axis=0) * size.max() * (1 + most) * np.expm1(most)
    return hidden, (early < 0.9) * (pole @ hidden)


def _add_poles(
    equation: Equation,
    system: _Collocation,
    left: float,
    points: Array,
    integrals: Integrals,
    series: Array,
) -> tuple[Array, Array]:
    """Add to `series` the mass that poles at the panel's ends hide, and its error.

    Return the size of what was added, and the part of the error that a narrower panel would lower.
    """
    d, width = system.d, system.width
    size = abs(series[..., SOLUTION]).sum(axis=0)
    kernel = abs(integrals.past[..., SOLUTION]) + abs(integrals.own[:, :, 0]) @ size
    uncertainty, poles = np.zeros(d), []
    for sign, rows in _OUTERMOST.items():
        distances = points[rows] if sign > 0 else width - points[rows]
        if unbounded(system.local[rows], distances).any():
            poles.append(sign)
        if system.differential:  # the kernel's integral is known only at the points
            mass = power_mass(kernel[rows], distances)
            uncertainty += np.where(unbounded(kernel[rows], distances), mass, 0.0)
    uncertainty *= np.exp(np.minimum(uncertainty / (size + 1e-290), 50))
    added = np.zeros(d)
    if poles:
        exact, error = np.sum(
            [
                integral_beside(
                    equation.local_terms, end, sign * width / len(poles), equation.room(end, sign)
                )
                for sign in poles
                for end in [left if sign > 0 else left + width]
            ],
            axis=0,
        )
        rules = {SOLUTION: (_MAIN, TERMS), SECOND: (_OTHER, _FEWER)}
        missed = {
            column: exact - width * gauss_panel(terms).weights @ system.local[rows]
            for column, (rows, terms) in rules.items()
        }
        if system.differential:
            added, more = _add_to_derivative(system, series, missed, error)
            uncertainty += more
        else:
            for column, mass in missed.items():
                series[0, :, column] += mass / width
            # The mass is now spread over the panel, and not at its end.
            added = abs(missed[SOLUTION]) / width
            series[:2, :, BIAS] += [error / width, 3 * added]
    series[0, :, BIAS] += uncertainty
    return added, uncertainty


def _add_to_derivative(
    system: _Collocation, series: Array, missed: dict[int, Array], error: Array
) -> tuple[Array, Array]:
    """Move y by the `missed` integrals of the local terms; return by how much, and the error."""
    d = system.d

    def effect(masses: Array, y: Array) -> Array:
        return masses[:d] + masses[d:].reshape(d, d) @ y

    y = series[0, :, SOLUTION].copy()
    added = effect(abs(missed[SOLUTION]), abs(y))
    for column, masses in missed.items():
        series[0, :, column] += effect(masses, y)
    # That is right to first order in the coefficient's integral.
    lost = abs(missed[SOLUTION][d:]).reshape(d, d)
    whole = lost + (
        system.width * gauss_panel(TERMS).weights @ abs(system.local[_MAIN, d:])
    ).reshape(d, d)
    change = abs(series[1:, :, SOLUTION]).sum(axis=0)
    uncertainty = 2 * (lost @ change + whole @ added) * np.exp(min(whole.sum(), 50))
    series[0, :, BIAS] += effect(error, abs(y) + added)
    # Inside the panel y is still out by what was added, but not at its right end.
    series[[0, -1], :, BIAS] += [added, -added]
    return added, uncertainty


@cache
def _basis_at_nodes() -> Array:
    return legendre_vander(_nodes(), TERMS)


@cache
def _fastest_growth() -> Array:
    """Return the series of the fastest growth that a panel can follow, scaled to end at 1."""
    return gauss_panel(TERMS).to_series @ np.exp(_FOLDS * (gauss_panel(TERMS).nodes - 1))
