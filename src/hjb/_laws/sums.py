"""Sums of independent laws."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from hjb._caching import cached
from hjb._numerics.polynomials import gauss

from .atoms import Atoms, decimal_sum
from .density import Density, Outline
from .discrete import Discrete
from .families import Gamma, Norm
from .lattice import aligned, convolved
from .law import Law, Tail
from .measure import Measure
from .mix import Mix, Shifted, Tabulated, continuous_part, joined_notes, law_mix
from .phase_type import PhaseType
from .table import Array, Function

_MOST_PAIRS = 5_000_000
_MOST_PRODUCTS = 1e9  # of a direct convolution, which then costs about as much as those pairs
_MOST_SHIFTS, _LARGEST = 400, 120
_MOST_PANELS = 7000
_FLOOR, _GRAIN = 1e-40, 1e-17
_LEVELS = np.geomspace(0.5, 1e-30, 60)  # tail probabilities, between which errors are summed

Parts = list[tuple[float, Law]]


def law_sum(laws: Sequence[Law]) -> Law:
    """Return the law of the sum of independent draws from `laws`."""
    with np.errstate(all="ignore"):
        # A sample is added last, because the result is approximate and would pass that on.
        return reduce(_add, sorted(laws, key=lambda law: len(law._atoms) > _MOST_SHIFTS))


def _add(first: Law, second: Law) -> Law:
    if isinstance(first, Gamma) and isinstance(second, Gamma) and first.scale == second.scale:
        return Gamma(first.shape + second.shape, first.loc + second.loc, first.scale)
    if type(first) is Norm and type(second) is Norm:
        return Norm(loc=first.loc + second.loc, scale=math.hypot(first.scale, second.scale))
    a, b = first.phase_type, second.phase_type
    if a is not None and b is not None and len(a[0]) + len(b[0]) <= 60:
        handover = np.outer(-a[1].sum(axis=1), b[0])
        generator = np.block([[a[1], handover], [np.zeros(handover.T.shape), b[1]]])
        law = PhaseType(np.append(a[0], np.zeros(len(b[0]))), generator)
        if law.error < 1e-11:
            return law
    for mix, other in ((first, second), (second, first)):
        # Each part has fewer panels than the mixture, and may have a formula.
        if type(mix) is Mix and len(mix._parts) <= 4 and type(other) is not Mix:
            weights, parts = zip(*mix._parts, strict=True)
            return law_mix([_add(part, other) for part in parts], weights)
    return Sum(first, second)


class Total(Mix):
    """A sum or compound: a mixture of tables, whose mean is known exactly."""

    def _inherited_mean_error(self) -> float:
        """Return what the far tails of the terms add to the error of the mean."""
        raise NotImplementedError

    def _find_floor(self) -> float:
        # One part may go on for ever, while the table of the others ends at its noise.
        return max(min(Law._find_floor(self), self.error or 1.0), super()._find_floor())

    def _without_atoms(self) -> tuple[float, Law]:
        share, smooth = super()._without_atoms()
        return share, _ContinuousTotal(self, share, smooth)

    @cached
    def _mismatch(self) -> tuple[float, float]:
        """What the table lacks of the mean, and the stop-loss premium of the part at fault.

        That part answers for what the table's own errors do not explain. Under a heavy tail,
        rounding in tiny probabilities is multiplied by vast amounts, so the fault lies far out.
        Otherwise it is spread over the whole.
        """
        if min(self._indices) <= 1:
            return 0.0, 1.0
        x = np.array([self.support[0]])
        if self._right.rate == 0 or math.isinf(x[0]):
            x[0] = self.isf(1e-6 * self.sf(0.0) if self._right.rate == 0 else 0.5)
        beyond = float(super()._excess(x, 1)[0])
        return self.mean() - float(super()._limited(x, 1)[0]) - beyond, beyond or 1.0

    @cached
    def _summed_errors(self) -> tuple[Array, Array]:
        """Points along a heavy tail, and the integral of the error of `sf` from each on."""
        start = self.support[0]
        if not self.error or self._right.rate or self._right.index <= 1 or math.isinf(start):
            return np.zeros(1), np.zeros(1)
        x = np.append(start, self.isf(self._above_least * _LEVELS))
        x = np.unique(x[np.isfinite(x)])
        return x, np.append(np.cumsum(self._error_within(x[:-1], x[1:])[::-1])[::-1], 0.0)

    def _correction(self, x: Array, excess: Array) -> tuple[Array, Array]:
        """Return the part of the mismatch that lies above x, and the error of adding it.

        `excess` is the table's stop loss. If the errors of `sf` sum to at most A above x and B
        below it, the share A / (A + B) is put above. That leaves an error of 2 A B / (A + B).
        """
        (lacking, beyond), (points, summed) = self._mismatch, self._summed_errors
        explained, share = min(max(lacking, -summed[0]), summed[0]), np.minimum(excess / beyond, 1)
        rest = lacking - explained
        part, error = rest * share, abs(rest) * np.minimum(share, 1 - share)
        if not summed[0]:
            return part, error
        x = np.clip(x, points[0], points[-1])
        after = points.searchsorted(x)
        above = summed[after] + self._error_within(x, points[after])
        share = np.clip(above / summed[0], 0.0, 1.0)
        return part + explained * share, error + 2 * summed[0] * share * (1 - share)

    def _excess(self, x: Array, order: int) -> Array:
        values = super()._excess(x, order)
        if order == 1:
            values = np.maximum(values + self._correction(x, values)[0], 0.0)
        return values

    def _limited(self, x: Array, order: float) -> Array:
        values = super()._limited(x, order)
        if order == 1 and self.error and self._mismatch[0]:
            values += self._mismatch[0] - self._correction(x, super()._excess(x, 1))[0]
        return values

    def _far_error(self, x: Array) -> Array:
        error = np.full(x.size, self._inherited_mean_error())
        if self.error and min(self._indices) > 1:
            error += self._correction(x, super()._excess(x, 1))[1]
        return error


class _ContinuousTotal(Total):
    """A total given that it misses its atoms, with the total's own tail and mean."""

    def __init__(self, total: Total, share: float, smooth: Law) -> None:
        super().__init__([(1.0, smooth)])
        self._total, self._share, self.breaks = total, share, total.breaks
        if math.isinf(total.support[1]):  # a table ends where the total does not
            self.support, self._right = (self.support[0], math.inf), total._right

    def _inherited_mean_error(self) -> float:
        return self._total._inherited_mean_error() / self._share

    def _moment(self, order: float) -> float:
        # Taking the atoms from the mean would leave nothing but rounding of a small share.
        if order != 1 or self._share < 1e-3:
            return super()._moment(order)
        return (self._total.mean() - float(self._total._atoms.heads(1)[-1])) / self._share


class Sum(Total):
    """Atoms and densities of two laws, each convolved with each."""

    def __init__(self, first: Law, second: Law) -> None:
        self._terms = first, second
        parts = _atoms_plus_atoms(first._atoms, second._atoms)
        smooth = [continuous_part(law) if law._continuous else None for law in self._terms]
        for law, other in zip(self._terms, smooth[::-1], strict=True):
            if other is not None and len(law._atoms):
                parts += [(other[0] * w, part) for w, part in _shifts(law._atoms, other[1])]
        if smooth[0] is not None and smooth[1] is not None:
            (share, one), (other_share, another) = smooth[0], smooth[1]
            parts += [(share * other_share * w, part) for w, part in _densities(one, another)]
        super().__init__(parts)
        low, high = decimal_sum(first.support, second.support).tolist()
        self.support = low, high
        self._left = Tail.heaviest([first._left, second._left])
        self._right = Tail.heaviest([first._right, second._right])
        self.notes, self._label = joined_notes(self._terms), f"{first._label} + {second._label}"

    @property
    def error(self) -> float:
        """The terms' errors and the convolution's."""
        # A shifted part has no error but its term's.
        own = self._average(lambda law: 0.0 if isinstance(law, Shifted) else law.error)
        return own + sum(law.error for law in self._terms)

    @property
    def _moment_error(self) -> float:
        return sum(law._moment_error for law in self._terms)

    def _inherited_mean_error(self) -> float:
        return sum(law.mean_error for law in self._terms)

    def _moment(self, order: float) -> float:
        if order % 1:
            return super()._moment(order)
        (first, second), k = self._terms, int(order)
        return sum(math.comb(k, j) * first.moment(j) * second.moment(k - j) for j in range(k + 1))

    def _mgf(self, s: Array) -> Array:
        return self._terms[0].mgf(s) * self._terms[1].mgf(s)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draw n independent values."""
        return self._terms[0].sample(rng, n) + self._terms[1].sample(rng, n)


def split_heaviest(atoms: Atoms, count: int) -> tuple[Atoms, Atoms]:
    """Return the `count` heaviest atoms, and the others."""
    order = np.argsort(-atoms.weights, kind="stable")
    heavy, light = (Atoms(atoms.values[i], atoms.weights[i]) for i in np.split(order, [count]))
    return heavy, light


def _atoms_plus_atoms(a: Atoms, b: Atoms) -> Parts:
    if not len(a) or not len(b):
        return []
    if len(a) * len(b) <= _MOST_PAIRS:
        return [(a.mass * b.mass, Discrete(a.plus(b)))]
    spans = float(np.ptp(a.values)) + 1, float(np.ptp(b.values)) + 1
    if spans[0] * spans[1] <= _MOST_PRODUCTS and not any((z.values % 1).any() for z in (a, b)):
        # Whole numbers, such as counts, have far fewer sums than pairs.
        rows = [np.bincount((z.values - z.values[0]).astype(int), z.weights) for z in (a, b)]
        weights = np.convolve(rows[0], rows[1])
        values = a.values[0] + b.values[0] + np.arange(weights.size)
        return [(a.mass * b.mass, Discrete(Atoms(values, weights)))]
    # The heaviest pairs stay atoms. The countless light ones become a density.
    count = max(1000, 1_000_000 // min(len(a), len(b)))
    (a_heavy, a_light), (b_heavy, b_light) = split_heaviest(a, count), split_heaviest(b, count)
    parts: Parts = [(a_heavy.mass * b_heavy.mass, Discrete(a_heavy.plus(b_heavy)))]
    for x, y in ((a_light, b), (b_light, a_heavy)):
        if len(x):
            measures = [Measure(z, origin=z.values[0]) for z in (x, y)]
            length = 1.001 * (np.ptp(x.values) + np.ptp(y.values))
            density = convolved(
                measures, lambda cells, nodes: cells * nodes[1], length, lambda _: 0
            )
            parts.append((x.mass * y.mass, Tabulated(density)))
    return parts


def _shifts(atoms: Atoms, law: Law) -> Parts:
    """Convolve `atoms` with a law that has none."""
    # The largest values of a sample are far apart, so they would make the lattice coarse.
    first = 0 if len(atoms) <= _MOST_SHIFTS or law._left.rate == 0 else len(atoms) - _LARGEST
    bulk, rest = (Atoms(atoms.values[k], atoms.weights[k]) for k in np.s_[:first, first:])
    return [(rest.mass, Shifted(law, rest)), *(_on_lattices(bulk, law) if first else [])]


def _on_lattices(atoms: Atoms, law: Law) -> Parts:
    start, top = float(law._density.edges[0]), float(atoms.values[-1])
    measures = [Measure(Atoms(), law._density, start), Measure(atoms, origin=atoms.values[0])]
    origin = start + atoms.values[0]
    length = aligned(top + law.isf(1e-3) - origin, law.breaks - start)
    density = convolved(
        measures, lambda cells, nodes: cells * nodes[1], length, lambda x: law.sf(origin + x - top)
    )
    mean = float(atoms.heads(1)[-1]) / atoms.mass
    return with_far_tail(density, atoms.mass, law, mean, atoms.mass)


def with_far_tail(
    density: Density, mass: float, law: Law, shift: float, weight: float, usual: float = 0.0
) -> Parts:
    """Continue a table that should have `mass` by `weight` times the tail of a shifted law.

    `usual` is the size of the terms that the shift stands for, where those are random.
    """
    end, tail = float(density.edges[-1]), None
    beyond = weight * float(law.sf(end - shift))
    top = law.support[1] + shift
    if beyond > 1e-30 * mass and top > end:
        indices, breaks = (math.inf, law._right.index), law.breaks + shift
        outline = Outline(end, top, end, abs(end) / 2, breaks[breaks > end], indices)
        tail = Density.from_tails(law._cdf, lambda x: law._sf(x - shift), outline, _FLOOR * beyond)
        # The shift is the asymptote's first correction, and bounds those that are left out.
        x = tail.edges[:-1]
        local = np.abs(law.sf(x - shift) - law.sf(x - shift + usual))
        tail = Density(tail.edges, tail.series, tail.far, float(local.max()), local)
    # The mass is known exactly, and keeping to it leaves the other parts' weights exact.
    mass -= beyond if tail else 0.0
    density.error += (scaling := abs(density.mass - mass))
    if density.local_error is not None and density.mass > 0:
        # Scaling takes the surplus mass evenly from everywhere, but it may all lie further out:
        # at a join of two lattices, or in the continued tail.
        own = density.local_error
        further = (
            np.maximum.accumulate(own[::-1])[::-1] - own + (weight * tail.error if tail else 0)
        )
        share = density.tail(density.edges[:-1]) / density.mass
        density.local_error = own + scaling * share + np.minimum(scaling * (1 - share), further)
    noise = 0.0 if density.local_error is None else float(density.local_error[-1]) / 2
    floor = noise if beyond < noise and top > end else 0.0
    parts: Parts = [(mass, Tabulated(density, floor=floor))] if density.mass > 0 else []
    if tail is not None:
        parts.append((beyond, Tabulated(tail, (end, top), None, (Tail(), law._right))))
    return parts


def _densities(first: Law, second: Law) -> Parts:
    """Convolve two laws without atoms; on lattices if either is itself a lattice's long table."""
    laws = first, second
    if max(law._density.edges.size for law in laws) <= _MOST_PANELS:
        return [(1.0, _convolution(first, second))]
    measures = [Measure(Atoms(), law._density, float(law.quantile(1e-18))) for law in laws]
    origin = sum(measure.origin for measure in measures)
    length = sum(law.isf(1e-3) for law in laws) - origin
    # Far out, the sum is one large term and the usual amount of the other.
    usual = [float(law.limited_mean(law.isf(1e-9))) for law in laws]
    far = Mix(
        [(1.0, Shifted(law, Atoms([by], [1]))) for law, by in zip(laws, usual[::-1], strict=True)]
    )
    density = convolved(
        measures, lambda cells, nodes: cells * nodes[1], length, lambda x: 2 * far.sf(origin + x)
    )
    return with_far_tail(density, 1.0, far, 0.0, 2.0)


def _convolution(first: Law, second: Law) -> Law:
    """Tabulate the sum of two laws without atoms, by Gauss quadrature between both their panels."""
    outlines = [first._outline(), second._outline()]
    if outlines[0].spread > outlines[1].spread:
        # Subtracting the narrow variable from the wide one is what rounding does least harm to.
        first, second = second, first
    density = first._density
    own, other = _significant_edges(first, False), _significant_edges(second, True)
    nodes, weights = gauss(10)

    def smoothed(f: Function, outside: Function) -> Function:
        def values(x: Array) -> Array:
            if x.size > 512:
                return np.concatenate([values(x[i : i + 512]) for i in range(0, x.size, 512)])
            cuts = np.hstack([np.tile(own, (x.size, 1)), x[:, None] - other])
            # A pole's innermost panels are too narrow for f to vary over, and count as one atom.
            start = density.edges[0] + 1e-16 * np.clip(x - lo, 0, spread) * math.isfinite(lo)
            cuts = np.sort(np.clip(cuts, np.maximum(start, own[0])[:, None], own[-1]), axis=1)
            # Past this point the second law is at the start of its range, and f is constant.
            stop = np.clip(x - second.support[0], own[0], own[-1])
            row, column = np.nonzero((np.diff(cuts) > 0) & (cuts[:, :-1] < stop[:, None]))
            left, width = cuts[row, column], cuts[row, column + 1] - cuts[row, column]
            y = left + width * nodes[:, None]
            terms = density.pdf(y.ravel()) * f((x[row] - y).ravel())
            total = 1.0 * np.bincount(row, weights @ terms.reshape(y.shape) * width, x.size)
            total += density.head(start) * f(x - start)
            return total + outside(np.minimum(x - second.support[0], np.maximum(x, own[-1])))

        return values

    lo, hi = first.support[0] + second.support[0], first.support[1] + second.support[1]
    breaks = np.unique(np.add.outer(first.breaks, second.breaks))
    left = Tail.heaviest([first._left, second._left])
    right = Tail.heaviest([first._right, second._right])
    centre, spread = sum(o.centre for o in outlines), max(o.spread for o in outlines)
    table = Density.from_tails(
        smoothed(second._cdf, np.zeros_like),
        smoothed(second._sf, first._sf),
        Outline(lo, hi, centre, spread, breaks, (left.index, right.index)),
        _FLOOR,
        _GRAIN,
    )
    table.error += abs(table.mass - 1)
    return Tabulated(table, (lo, hi), breaks, (left, right))


def _significant_edges(law: Law, integrated: bool) -> Array:
    """Leave out the panels that hold too little of the density, or of the `integrated` one."""
    density = law._density
    edges, below = density.edges, density.head(density.edges)
    bounded = math.isfinite(law.support[0])
    if bounded and integrated:
        below = below * (edges - edges[0]) / law._outline().spread
    low = np.flatnonzero(below < (1e-2 * _GRAIN if bounded else 1e-15 * _FLOOR))
    high = np.flatnonzero(density.tail(edges) < 1e-15 * _FLOOR)
    kept = edges[low[-1] if low.size else 0 : high[0] + 1 if high.size else None]
    return np.union1d(kept, edges[:1]) if bounded and integrated else kept
