"""Points at which the surplus rests under coefficients that hold there and not just above.

A polynomial on a panel gives the limit of the value from above a point. At a point of rest that is
not the value if a rate steps there. And if the drift leads away, as interest alone does from 0, the
limit is approached only as a small power of the distance. So each such point is widened to a narrow
panel, a *hold*, on which the coefficients are those of the point itself. The few paths that land in
a hold, and not on its point, are counted as error.
"""

from dataclasses import dataclass

import numpy as np

from hjb._expressions import Node, tied, variable
from hjb._numerics.arrays import EPS, Array, Index
from hjb._statements.ruin_questions import TIE

from .chain import Chain
from .profile import Profile

#: Relative: ten times the distances within which a mesh merges breaks, and their images by atoms.
_WIDTH, _WIDTH_FOR_ATOMS = 1e-10, 1e-8
_STEP = 1e-6  # the least relative change that is taken for a step, and not for a slope


@dataclass(frozen=True)
class Holds:
    """The holds from `points` to `ends`. The other arrays are by hold and state.

    The `drift` and the `factors` of the profiles are those on the point, and NaN in a state where
    they stay as they are. At an `idle` point nothing ever happens.
    """

    points: Array
    ends: Array
    drift: Array
    factors: dict[Profile, Array]
    idle: Array

    def on(self, edges: Array) -> tuple[Index, Index]:
        """The panels of a mesh that lie in holds, and the hold of each."""
        middles = (edges[:-1, None] + edges[1:, None]) / 2
        panels, holds = np.nonzero((middles > self.points) & (middles < self.ends))
        return panels, holds

    def multiplier(self, profile: Profile, edges: Array, knots: Array, size: int) -> Array:
        """`Profile.multiplier`, with the holds."""
        matrices = profile.multiplier(edges, knots, size)
        if len(self.points):
            panels, holds = self.on(edges)
            own = self.factors[profile][holds][..., None, None]
            matrices[panels] = np.where(np.isnan(own), matrices[panels], own * np.eye(size))
        return matrices


_NONE = Holds(np.zeros(0), np.zeros(0), np.zeros((0, 1)), {}, np.zeros((0, 1)))


def _widths(chain: Chain, points: Array, stepping: Array, x: Array) -> Array:
    """The widths of holds that take in no other break, and no other point that is asked for."""
    column, unit = points[:, None], chain.lengths(0.0).min()
    gaps = np.append(x, chain.drift.breaks) - column
    widths = _WIDTH * points + 4 * EPS * unit
    if chain.stepwise:
        # Paths keep to a lattice, so a hold can be wide enough for any mesh to see its images.
        gaps = np.hstack([gaps, (x - column + _WIDTH * (x + column + unit)) % chain.span])
        gaps[gaps <= 2 * _WIDTH * (x.max() + column + unit)] = np.inf
        widths = np.full(len(points), chain.span / 2)
    elif any(jumps.tail.atoms is not None for jumps in chain.jumps):
        widths[stepping] = _WIDTH_FOR_ATOMS * (points + x.max() + unit)[stepping]
    return np.minimum(widths, np.where(gaps > _WIDTH * column, gaps / 2, np.inf).min(axis=1))


@np.errstate(all="ignore")
def find_holds(chain: Chain, x: Array, maximum: float) -> Holds:
    """The holds that the values at `x` need."""
    if chain.drift.steady or (chain.first_diffusion.all() and not chain.profile):
        return _NONE
    terms, states = chain.terms, chain.states
    points = np.append(0.0, chain.drift.breaks[chain.drift.breaks < maximum])
    column, step = points[:, None], _WIDTH * (points + chain.lengths(0.0).min())

    def on_points(tree: Node) -> Array:
        # Rounding may have moved a break off its step. A function that is not traced hides which.
        slack = {"x": TIE * variable("x")}
        at = column * (1 + TIE * tree.opaque)
        return tied(tree, slack).evaluate({"x": at, "regime": terms.visible[states]}) + 0 * column

    paid = terms.dividend_rate[states] * (column * (1 + TIE) >= terms.dividend_level[states])
    drift = on_points(terms.premium.tree) - paid + terms.interest[states] * column
    below, near, further = (
        chain.drift(np.abs(points + k * step), checked=False).T for k in (-1, 1, 2)
    )
    drift[np.abs(drift) * step[:, None] <= 8 * EPS * column * np.abs(further - near)] = 0.0
    factors = {
        p: np.hstack([on_points(t)[:, :1] for t in p.trees]) / p.units for p in chain.profiles
    }
    noise = chain.diffusion * factors[chain.profile] if chain.profile else chain.diffusion
    abrupt, linear = further < (1 + _STEP) * near, further > 1.9 * near
    asked = (np.abs(x - column) <= 4 * EPS * column).any(axis=1)[:, None]
    # A drift that grows as a root lets a path leave at once, and one from below carries it through.
    leaves = (noise == 0) & (near > 0) & ((below <= 0) | (column == 0))
    leaves &= np.where(drift == 0, abrupt | (linear & asked), abrupt & (drift < 0) & (column > 0))
    rests = (noise == 0) & (drift == 0) & (leaves | ((near <= 0) & (further >= (1 + _STEP) * near)))
    differs, idle = (
        np.zeros(drift.shape, dtype=bool),
        rests & (chain.fixed_generator.diagonal() == 0),
    )
    for jumps in chain.jumps:
        factor = factors[jumps.profile] if jumps.profile else 1.0
        above = jumps.factor(points + step, checked=False).T
        differs |= np.abs(above - factor) > _STEP * factor
        idle &= factor * jumps.rates.sum(axis=1) == 0
    held = leaves | (rests & differs)
    if not (kept := held.any(axis=1)).any():
        return _NONE
    stepping = (held & (differs | abrupt)).any(axis=1)
    ends = points + _widths(chain, points, stepping, x)
    return Holds(
        points[kept],
        ends[kept],
        np.where(leaves, drift, np.nan)[kept],
        {profile: np.where(held, own, np.nan)[kept] for profile, own in factors.items()},
        (idle & held)[kept],
    )
