"""Where to cut a double integral over the triangle ``low <= inner <= outer <= high``.

The integrand breaks on the curves of its switches. Along a line those are roots. The integral over
a line is then smooth in the line's position, except where a curve touches the line, crosses
another or leaves the triangle (Saye, 2015). Every closed figure has such points, however small.

A smooth spike or ridge is found in the same way, from the curves on which `spikes` seeks one.
"""

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._budget import spend
from hjb._caching import cached
from hjb._expressions import ZERO, Node, degree, derivative, substitute, switches, variable
from hjb._numerics.breaks import breaks, opaque_parts
from hjb._numerics.extent import LevelSet, extent, level_sets
from hjb._numerics.roots import TooManyRoots, roots
from hjb._numerics.scan import Scan
from hjb._numerics.spikes import NARROW, candidates, spikes

_LEVEL = "#level"
_MOST = 1000  # levels of one switch, and points of one pair of curves
_REACH = 1e4  # units, beyond which a function of the user's may well fail
_SHARES = NARROW * 0.5 ** np.arange(38.0)[::-1]  # what is narrower than these is a break
_AROUND = np.array([-1.0, 0.0, 1.0])
#: In widths. A skirt that ends just inside a long piece would fall between that one's points.
_SKIRTS = np.array([-30.0, -6.0, -1.0, 0.0, 1.0, 6.0, 30.0])


class Marks(NamedTuple):
    """Positions on some lines. At those that are not `sharp`, a smooth feature is narrow."""

    rows: NDArray
    positions: NDArray
    sharp: NDArray


def marks(
    trees: Sequence[Node], name: str, lo: float, hi: float, unit: float, most: int = _MOST
) -> tuple[Marks, float]:
    """Return in order the breaks of some trees along `name`, and points around narrow spikes.

    `unit` is as for `Triangle`. The second result is where the marks end: `hi`, unless there are
    more than `most` breaks.
    """
    found = breaks(trees, name, lo, hi, centre=lo, length=unit, most=most)
    narrow = [
        spike.position + spike.width * _SKIRTS
        for spike in spikes(trees, name, lo, hi, centre=lo, length=unit, most=_MOST)
        if spike.width < NARROW * max(spike.position - lo, unit)
    ]
    x = np.union1d(found.points, [x for x in np.ravel(narrow) if lo < x < hi])
    return Marks(np.zeros(len(x), int), x, np.isin(x, found.points)), found.within[1]


class _Curve(NamedTuple):
    """Where the integrand breaks; or, if `measure` is given, where its part `node` may peak."""

    where: LevelSet
    node: Node | None = None
    measure: Node | None = None


class Triangle:
    """The features of some trees on a triangle.

    Parameters
    ----------
    names : (str, str, str)
        Of the outer variable, the inner one, and the rest: outer less inner.
    unit : float
        The scale on which quadrature starts beside `low`. Further out it is the distance from it.
    """

    def __init__(
        self,
        trees: Sequence[Node],
        names: Sequence[str],
        low: float,
        high: float,
        unit: float,
        most: int = _MOST,
    ) -> None:
        self._most = most
        #: For a variable with more than `most` breaks, the value at which its `lines` end.
        self.incomplete: dict[str, float] = {}
        self._trees, self._low, self._high, self._unit = trees, low, high, unit
        self._names = self._outer, self._inner, self._rest = tuple(names)
        self._nodes = [
            node
            for node in dict.fromkeys(node for tree in trees for node in tree.program.nodes)
            if len(node.names) > 1
        ]
        # Bounds are sharpest in the variables that the trees are written in.
        written = any(self._outer in tree.names for tree in trees)
        self._plane = self._names[:2] if written else self._names[1:]
        self._box = {name: self._range(name) for name in self._plane}
        self._lines: dict[str, Marks] = {}
        self._sampled = min(high, low + _REACH * unit)
        #: Each comes with the variable that is fixed on its lines.
        self._scans = [
            (fixed, Scan(partial(self._sample, node, fixed), low, self._sampled, unit))
            for node in opaque_parts(trees)
            for fixed in self._names[:2]
            if len(node.names) > 1
        ]

    @cached
    def curved(self) -> bool:
        """Whether any feature may lie elsewhere than on `lines`."""
        if any(curve.node is None for curve in self._curves) or any(
            s.rough for _, s in self._scans
        ):
            return True
        if not self._curves:
            return False
        # A ridge that has no points runs from the apex to the far side.
        low, high = np.array([[self._low], [self._high]])
        return (
            len(self.points[0]) + len(self.cuts(self._inner, self._outer, high, low, high)[0]) > 0
        )

    def lines(self, name: str) -> Marks:
        """Return the values of one variable at which the trees have a feature, in order."""
        if name not in self._lines:
            found, end = marks(self._trees, name, *self._range(name), self._unit, self._most)
            self._lines[name] = found
            if end < self._range(name)[1]:
                self.incomplete[name] = end
        return self._lines[name]

    @np.errstate(all="ignore")
    def cuts(self, along: str, fixed: str, values: NDArray, lo: NDArray, hi: NDArray) -> Marks:
        """Return the features other than `lines` from `lo` to `hi`, on a line for each value."""
        found = [(np.zeros(0, int), np.zeros(0), np.zeros(0, bool))]
        lo, hi = np.broadcast_arrays(lo, hi, values)[:2]
        for where, node, _ in self._curves:
            if node is None:
                on_line = LevelSet(self._in(where.node, along, fixed), where.levels)
                rows, x = _passages(on_line, along, lo, hi, {fixed: values})
                found.append((rows, x, np.ones(len(x), bool)))
        for node in self._steep:
            for locator, measure in candidates(self._in(node, along, fixed), along):
                for where in level_sets(locator, [0.0]):
                    rows, x = _passages(where, along, lo, hi, {fixed: values})
                    at = {along: x, fixed: values[rows]}
                    width = _width(
                        self._in(node, along, fixed), measure, at, (hi - lo)[rows], along
                    )
                    marks = x[:, None] + width[:, None] * _AROUND
                    found.append((rows.repeat(3), marks.ravel(), np.zeros(marks.size, bool)))
        for scan in (scan for name, scan in self._scans if name == fixed):
            rows, shares = scan.cuts(values)
            x = self._place(fixed, values[rows], shares)[along]
            found.append((rows, x, np.zeros(len(x), bool)))
        rows, x, sharp = map(np.concatenate, zip(*found, strict=True))
        inside = (x > lo[rows]) & (x < hi[rows])
        return Marks(rows[inside], x[inside], sharp[inside])

    @cached
    @np.errstate(all="ignore")
    def points(self) -> tuple[NDArray, NDArray, NDArray]:
        """The outer and inner variables where curves turn, cross or end, and whether they break."""
        found = [np.zeros((3, 0))]
        if self._curves or self._scans:
            found += [self._marked(*pair) for pair in self._pairs()]
            corner, span = np.array([self._low]), np.array([self._high])
            _, x, sharp = self.cuts(self._outer, self._inner, corner, corner, span)
            found.append(np.array([x, np.full(len(x), self._low), sharp]))
            _, x, sharp = self.cuts(self._outer, self._rest, np.zeros(1), corner, span)
            found.append(np.array([x, x, sharp]))
        for fixed, scan in self._scans:
            outer, inner, _ = self._place(fixed, *scan.tips).values()
            found.append(np.array([outer, inner, 0 * outer]))
        outer, inner, sharp = np.hstack(found)
        inside = (outer > self._low) & (outer < self._high) & (inner >= self._low)
        inside &= inner <= outer + 1e-12 * np.abs(outer)
        return outer[inside], inner[inside], sharp[inside] > 0

    def _range(self, name: str) -> tuple[float, float]:
        return (0.0, self._high - self._low) if name == self._rest else (self._low, self._high)

    def _place(self, fixed: str, line: NDArray, share: NDArray) -> dict[str, NDArray]:
        """Return the variables at a share of the way along the lines of a scan."""
        if fixed == self._outer:
            outer, inner = line, self._low + (line - self._low) * share
        else:
            unit = self._unit + line - self._low
            reach = np.arcsinh(np.maximum(self._sampled - line, 0) / unit)
            outer, inner = line + unit * np.sinh(reach * share), line
        return dict(zip(self._names, (outer, inner, outer - inner), strict=True))

    def _sample(self, node: Node, fixed: str, line: NDArray, share: NDArray) -> NDArray:
        return node.evaluate(self._place(fixed, line, share))

    def _in(self, node: Node, *names: str) -> Node:
        """Return a node in two of the variables."""
        (third,) = set(self._names).difference(names)
        outer, inner, rest = map(variable, self._names)
        value = dict(zip(self._names, (inner + rest, outer - rest, outer - inner), strict=True))
        return node.cached((third, self._names), lambda: substitute(node, {third: value[third]}))

    @cached
    @np.errstate(all="ignore")
    def _steep(self) -> list[Node]:
        """The smooth parts that bounds on their slopes do not show to be wide everywhere."""
        (a, b), shares = self._plane, np.linspace(0, 1, 17)
        reach = self._unit * np.sinh(shares * np.arcsinh((self._high - self._low) / self._unit))
        first, second = self._box[a][0] + reach[:, None], self._box[b][0] + reach
        boxes = {a: (first[:-1], first[1:]), b: (second[:-1], second[1:])}
        allowed = 1 / (NARROW * np.maximum(self._unit, np.maximum(reach[1:, None], reach[1:])))

        def wide(node: Node, name: str) -> bool:
            for _, measure in candidates(self._in(node, a, b), name):
                fall, rise = derivative(measure, name).bound(boxes)
                return not (np.maximum(-fall, rise) > allowed).any()
            return True

        return [n for n in self._nodes if not n.opaque and not (wide(n, a) and wide(n, b))]

    @cached
    @np.errstate(all="ignore")
    def _curves(self) -> list[_Curve]:
        levels: dict[Node, NDArray] = {}
        for switch in (s for tree in self._trees for s in switches(tree) if len(s.node.names) > 1):
            least, greatest = self._in(switch.node, *self._plane).bound(self._box)
            whole = np.arange(-_MOST, _MOST) + np.round(np.clip(0, least, greatest))
            own = whole if switch.levels is None else np.asarray(switch.levels, float)
            for node, more in level_sets(switch.node, own[(own >= least) & (own <= greatest)]):
                levels[node] = np.union1d(levels.get(node, more), more)
        curves = [_Curve(LevelSet(*item)) for item in levels.items()]
        for node, name in itertools.product(self._steep, self._plane):
            flat = self._in(node, *self._plane)
            for locator, measure in candidates(flat, name):
                curves += [_Curve(where, flat, measure) for where in level_sets(locator, [0.0])]
        keys = [(c.where.node, c.where.levels.tobytes(), c.measure) for c in curves]
        return list(dict(zip(keys, curves, strict=True)).values())

    def _pairs(self) -> Iterator[tuple[_Curve, _Curve]]:
        """Yield the pairs of curves whose common points matter."""
        (a, b), zero = self._plane, np.zeros(1)
        lines = [(variable(name), self.lines(name).positions) for name in self._names]
        lines = [_Curve(LevelSet(*line)) for line in lines if len(line[1])]  # type: ignore[misc]
        for k, curve in enumerate(self._curves):
            node = self._in(curve.where.node, a, b)
            da, db = derivative(node, a), derivative(node, b)
            slopes = (db, da) if a == self._outer else (da - db, db)
            if degree(node, [a, b]) > 1:
                for turn in (where for slope in slopes for where in level_sets(slope, zero)):
                    yield curve, _Curve(turn)
            for other in [*self._curves[:k], *lines]:
                yield curve, other  # type: ignore[misc]

    def _marked(self, *curves: _Curve) -> NDArray:
        """Return the common points of two curves; for smooth ones, those around a narrow part."""
        first, second = (
            LevelSet(self._in(c.where.node, *self._plane), c.where.levels) for c in curves
        )
        if first.node is second.node:
            return np.zeros((3, 0))
        if max(degree(one.node, self._plane) for one in (first, second)) <= 1:
            a, b = _corners(first, second, self._plane)
        else:
            lo, hi = extent([first, second], self._box, self._finest)
            wide = (hi - lo > 1e-9 * np.abs(hi)).all(axis=1)
            a, b = np.vstack([lo / 2 + hi / 2, lo[wide], hi[wide]]).T
        outer, inner = (a, b) if self._plane[0] == self._outer else (a + b, a)
        nearest = np.argsort(np.where(inner >= self._low, outer, np.inf))[:_MOST]
        a, b, outer, inner = a[nearest], b[nearest], outer[nearest], inner[nearest]
        span = np.maximum(outer - self._low, self._unit)
        at = dict(zip(self._plane, (a, b), strict=True))
        widths = [_width(n, m, at, span, *self._plane) for _, n, m in curves if n and m]
        if not widths:
            return np.array([outer, inner, np.ones(len(a))])
        around = np.max(widths, axis=0) * _AROUND[:, None]
        return np.array([outer + around, inner + around, 0 * around]).reshape(3, -1)

    @property
    def _finest(self) -> float:
        """Where the triangle is far longer than its unit, figures of any size are as likely."""
        return self._unit * (1e-3 if self._high - self._low > 4 * self._unit else 1)


def _passages(
    where: LevelSet, name: str, lo: NDArray, hi: NDArray, at: dict[str, NDArray]
) -> tuple[NDArray, NDArray]:
    """Return the rows and the positions at which some lines cross a level set."""
    node, levels = where
    if name not in node.names or derivative(node, name) is ZERO:
        return np.zeros(0, int), np.zeros(0)
    least, greatest = np.broadcast_arrays(*node.bound({**at, name: (lo, hi)}), lo)[:2]
    rows, level = np.nonzero((least[:, None] <= levels) & (levels <= greatest[:, None]))
    if not len(rows):
        return rows, np.zeros(0)
    spend(300 + len(rows) if degree(node, [name]) <= 1 else 3000 + 15 * len(rows))
    at = {**{key: value[rows] for key, value in at.items()}, _LEVEL: levels[level]}
    try:
        k, x = roots(node - variable(_LEVEL), name, lo[rows], hi[rows], at, most=_MOST)
    except TooManyRoots:
        return rows[:0], np.zeros(0)  # so many show in any samples
    return rows[k], x


def _corners(first: LevelSet, second: LevelSet, names: Sequence[str]) -> NDArray:
    """Return where two families of straight lines cross."""
    origin = dict.fromkeys(names, 0.0)
    (a, b), (c, d) = (
        [derivative(one.node, name).evaluate(origin) for name in names] for one in (first, second)
    )
    if abs(a * d - b * c) <= 1e-14 * abs(a * d):
        return np.zeros((2, 0))
    u, v = np.meshgrid(*(one.levels - one.node.evaluate(origin) for one in (first, second)))
    return np.array([d * u - b * v, a * v - c * u]).reshape(2, -1) / (a * d - b * c)


def _width(
    node: Node, measure: Node, at: dict[str, NDArray], span: NDArray, *names: str
) -> NDArray:
    """Return the least distance along `names` over which `measure` changes by 1.

    It is NaN where that is not narrow beside `span`, or where the node has underflowed.
    """
    distances = span[:, None] * _SHARES
    centre = {name: value[:, None] for name, value in at.items()}
    marked = np.zeros(distances.shape, bool)
    for name, sign in itertools.product(names, (-1, 1)):
        moved = {**centre, name: centre[name] + sign * distances}
        marked |= np.abs(measure.evaluate(moved) - measure.evaluate(centre)) >= 1
    narrow = marked.any(axis=1) & ~marked[:, 0] & np.isfinite(measure.evaluate(at))
    if node.kind == "exp":
        narrow &= node.evaluate(at) > 0
    return np.where(narrow, span * _SHARES[marked.argmax(axis=1)], np.nan)
