"""Locate, between the nodes, where the action changes.

Such a feature is the root of something that is smooth on one side of it, found from a polynomial
through the nodes of that side. With a node on it, the estimate has the same expansion in the
spacing as the value has, and can be extrapolated.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._solvers.control.adapt.one_state.level import AxisField
from hjb._solvers.control.discrete.actions import CONTINUE, GradientConstraint
from hjb._solvers.control.discrete.evaluation import TIE
from hjb._solvers.control.equation.landings import landing_rule
from hjb._solvers.control.equation.layers import decay_length

_SKIPPED = 2  # nodes beside a threshold, which a fit to the Hamiltonian leaves out


class Feature(NamedTuple):
    """A point between the actions labelled `left` and `right`, which are equal for a control's.

    `width` is that of its cell. `uncertainty` is its rounding; or the cell, if no root was found.
    """

    regime: int
    left: int
    right: int
    position: float
    width: float
    uncertainty: float = 0.0
    #: A singular control reflects a diffusion half-way between two nodes, so a knot right on its
    #: barrier would leave a tie. The knot belongs half a cell to this side.
    offset_side: int = 0

    @property
    def kind(self) -> tuple[int, bool, bool]:
        """What stays the same from grid to grid. Equally good actions may stand in for another."""
        return self.regime, self.left == CONTINUE, self.right == CONTINUE

    @property
    def changes_action(self) -> bool:
        """Whether it lies between two actions, rather than two branches of a control."""
        return self.left != self.right


class Place:
    """The cell from node `cell` to the next, in one regime, and fits on either side of it."""

    def __init__(self, field: AxisField, regime: int, cell: int) -> None:
        self.field, self.regime, self.cell, self.x = field, regime, cell, field.x
        self.middle, self.width = (
            (self.x[cell] + self.x[cell + 1]) / 2,
            self.x[cell + 1] - self.x[cell],
        )
        self.offset = regime * len(self.x)
        self.offset_side = 0
        self.rounding = 0.0  # in the position of the last root found

    def nodes(self, side: int, count: int, skip: int = 0) -> NDArray:
        """Return up to `count` nodes on `side` that share one action and one smooth piece."""
        labels, first = self.field.labels[self.regime], self.cell + (side > 0)
        run = first + side * np.arange(count + skip)
        run = run[(run > 0) & (run < len(self.x) - 1)]
        stops = (labels[run] != labels[first]) | (
            self.field.special[run] & (np.abs(run - first) > 2)
        )
        return run[skip : stops.argmax() if stops.any() else None]

    def fit(self, x: NDArray, y: NDArray) -> NDArray | None:
        """Return the polynomial through the points, in cell widths from the middle."""
        if len(x) < 3 or not np.isfinite(y).all():
            return None
        return np.linalg.solve(np.vander((x - self.middle) / self.width), y)

    def root(self, polynomial: NDArray | None, double: bool = False) -> float | None:
        """Return the polynomial's root near the cell; its turning point if the root is `double`."""
        if polynomial is None or not polynomial.any():
            return None
        polynomial = polynomial / np.abs(polynomial).max()
        polynomial[np.abs(polynomial) < 1e-30] = 0.0
        roots = np.roots(np.polyder(polynomial) if double else polynomial)
        roots = roots.real[(roots.imag == 0) & (np.abs(roots) < 2.5)]
        return (
            float(self.middle + self.width * roots[np.abs(roots).argmin()]) if len(roots) else None
        )

    def corner(self) -> float | None:
        """Return where the values of the two sides meet, if they do so at an angle."""
        v = self.field.v[self.regime]
        sides = [self.nodes(side, 4, 1) for side in (-1, 1)]
        count = min(map(len, sides))
        left, right = (self.fit(self.x[s[:count]], v[s[:count]]) for s in sides)
        if left is None or right is None:
            return None
        gap = left - right
        bend = max(np.abs(left[:-2]).sum(), np.abs(right[:-2]).sum())
        sharp = abs(gap[-2]) > 4 * bend + 1e-9 * abs(left[-1])
        return self.root(gap) if sharp else None

    def _undecided(self) -> float:
        """Return how far into the action's region continuing is as good, for all rounding tells."""
        labels, size = self.field.labels[self.regime], np.abs(self.field.v[self.regime])
        if (labels[self.cell] == CONTINUE) == (labels[self.cell + 1] == CONTINUE):
            return 0.0
        run = self.nodes(1 if labels[self.cell] == CONTINUE else -1, len(self.x))
        tied = self.field.gains[0, self.offset + run] > -TIE * size[run]
        count = int(np.append(tied, False).argmin())
        return abs(self.x[run[count - 1]] - self.middle) if count > 2 else 0.0

    def feature(self, position: float | None) -> Feature:
        labels = self.field.labels[self.regime]
        uncertainty = self.rounding if position is not None else 1.5 * self.width
        at = self.middle if position is None else position
        uncertainty = max(uncertainty, self._undecided()) if position is not None else uncertainty
        return Feature(
            self.regime,
            int(labels[self.cell]),
            int(labels[self.cell + 1]),
            at,
            self.width,
            uncertainty,
            self.offset_side,
        )


def action_features(
    field: AxisField, fixed: NDArray, believed: Callable[[Feature], bool] = lambda _: True
) -> list[Feature]:
    """Return the changes of action away from the ends. `fixed` are the kinks of the data.

    Only those are located that are `believed` when placed in the middle of their cell.
    """
    left, right = field.labels[:, 1:-2], field.labels[:, 2:-1]
    edges = (left == CONTINUE) != (right == CONTINUE)
    found = []
    for j, i in np.argwhere(left != right):
        place = Place(field, int(j), int(i) + 1)
        if not believed(place.feature(None)):
            continue
        if edges[j, i]:
            found.append(place.feature(_boundary(place, fixed) if edges.sum() < 200 else None))
        elif (corner := place.corner()) is not None:
            # Without a corner, two actions may just be equally good, as when they commute.
            found.append(place.feature(corner))
    return [f for f in found if field.x[0] < f.position < field.x[-1]]


def _boundary(place: Place, fixed: NDArray) -> float | None:
    labels, x = place.field.labels[place.regime], place.x
    pair = labels[place.cell : place.cell + 2]
    on_kink = [float(point) for point in x[place.cell : place.cell + 2] if point in fixed]
    side = 1 if pair[1] == CONTINUE else -1  # toward continuing
    position = next(
        (root for root in _fits(place, side, int(pair.max())) if root is not None), None
    )
    # Smooth fit does not hold at a kink of the data: the root is then beyond it, or absent.
    acting = float(x[place.cell + (side < 0)])
    if acting in on_kink and (position is None or side * (position - acting) < 1e-6 * place.width):
        return acting
    return on_kink[0] if on_kink and position is None else position


def _layer(place: Place, node: int) -> float:
    """Return the width over which noise holds out against the drift and the rate of leaving.

    Short jumps count as noise.
    """
    generator, own = place.field.scheme.generator, place.offset + node
    drift, diffusion = (part[0][own] for part in generator.motion[:2])
    bands = [weights[own] for offset, weights in generator.rows.bands.items() if abs(offset) <= 2]
    leaving = generator.rate[own] * max(1 - sum(bands), 0.0)  # the rows are divided by that rate
    mean, spread = _short_jumps(place, node)
    if not diffusion + spread:
        return 0.0
    return float(decay_length(diffusion + spread, -abs(drift + mean), leaving))


def _short_jumps(place: Place, node: int) -> tuple[float, float]:
    """Return the drift and the diffusion of the jumps that end too near for a fit to see.

    Those that the scheme itself has turned into motion are left out.
    """
    generator, own = place.field.scheme.generator, np.array([place.offset + node])
    (name,), x, reach = generator.mesh.process.names, place.x[node], _SKIPPED * place.width
    mean = spread = 0.0
    for term in generator.jumps:
        if name in term.jump.to and term.jump.next is None:
            at = generator.values(None, own)
            landing, chance = landing_rule(term.jump, at, {name: [x - reach, x + reach]}, 4)
            step = np.where(np.abs(landing[name] - x) < reach, landing[name] - x, 0.0)
            rate, known = float(np.ravel(term.rate(at))[0]), term.transition(at, 4)
            mean += rate * (np.sum(chance * step) - np.sum(known.mean))
            spread += rate * (np.sum(chance * step**2) / 2 - np.sum(known.spread))
    return mean, max(spread, 0.0)


def _fits(place: Place, side: int, label: int) -> Iterator[float | None]:
    """Yield estimates of a boundary of the continuation region, the most apt first."""
    field, x, scheme = place.field, place.x, place.field.scheme
    k = int(np.argmax(scheme.labels == label))
    action, generator = scheme.actions[k], scheme.generator
    free = place.nodes(side, 5)
    at, gap, double = x[free], field.gains[k, place.offset + free], True
    if isinstance(action, GradientConstraint):
        up = action.rows.bands.get(1)
        way = 1 if up is not None and up[place.offset + place.cell + (side < 0)] > 0 else -1
        at, gap = (at + x[free + way]) / 2, gap / np.abs(x[free + way] - at)
        # Pushing toward the region needs V'' = 0 at its edge; pushing away needs only V'.
        double = way == side
    node = place.cell + (side > 0)
    drift, diffusion = (part[0][place.offset + node] for part in generator.motion[:2])
    # Noise moves a threshold by about the width of its layer. No fit sees one within half a cell.
    layer = _layer(place, node)
    unseen = place.rounding = 2 * layer if 2 * layer < place.width else 0.0
    if (
        grids.added_diffusion(drift, diffusion, x[node] - x[node - 1], x[node + 1] - x[node]) > 0
        or not diffusion
    ):
        place.rounding = min(2 * layer, 1.5 * place.width)
        yield place.corner()
        barrier = double and isinstance(action, GradientConstraint)
        if side * drift <= 0 or barrier:
            # The one-sided difference is inexact in the last few nodes, but the Hamiltonian
            # beyond them is not, and it vanishes at the boundary: twice, if the state rests there.
            taken = place.nodes(-side, 5, _SKIPPED)
            excess = (field.gains[0] * generator.rate)[place.offset + taken]
            hamiltonian = place.fit(x[taken], excess)
            yield place.root(hamiltonian, barrier and side * drift <= 0)
            yield place.root(hamiltonian)
    elif isinstance(action, GradientConstraint) and double:
        place.offset_side = -side
    polynomial = place.fit(at, gap)
    if polynomial is not None:
        noise = (
            2e-14
            * abs(field.v[place.regime, node])
            / (place.width if isinstance(action, GradientConstraint) else 1)
        )
        place.rounding = unseen + (
            place.width * noise / max(abs(polynomial[-3 if double else -2]), noise, 1e-300)
        )
    yield place.root(polynomial, double)
    yield place.root(polynomial)
