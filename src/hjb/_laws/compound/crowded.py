"""The table of a total of so many claims that its bulk is far from 0, from windows around it."""

from __future__ import annotations

import math

import numpy as np

from ..atoms import Atoms, as_decimals
from ..density import Density, Outline
from ..discrete import Discrete
from ..lattice import common_unit
from ..measure import Measure
from ..sums import Parts, with_far_tail
from ..table import Array
from .random_sum import RandomSum
from .tilting import Chernoff
from .windows import LATTICE_SIZES, Windows

_CROWDED = 2000  # claims, from which a lattice that starts at 0 has too few cells in the bulk
_RAREST, _RAREST_HEAVY = 1e-18, 1e-12  # where the table ends
_AIM = 1e-7  # relative, of a tail probability
_FINE = 2**13  # nodes that meet it, unless the tail is very heavy
_MOST_ATOMS = 2**19


def is_crowded(total: RandomSum, longest: int) -> bool:
    """Tell whether a total needs this table: its atoms do not fit a lattice of `longest` from 0."""
    atoms, count = total.size._atoms, total.count
    if count.mean() <= _CROWDED or count.log_chances(np.arange(2.0)).max() > math.log(_RAREST):
        return False
    if not len(atoms) or count.cumulant(np.log([atoms.mass]))[0] < math.log(_RAREST):
        return True
    unit = common_unit(atoms.values, longest) or 0.0
    return len(atoms) > 1 and count.isf(_RAREST) * atoms.heads(1)[-1] > unit * longest / 2


def crowded(total: RandomSum) -> Parts:
    """Return the parts of the law of a `total` of positive claims."""
    size, count, windows = total.size, total.count, Windows(total, _AIM)

    def read(x: Array, upper: bool) -> tuple[Array, Array]:
        value, error = windows.partial(x, 0, upper, _FINE)
        for nodes in (4 * _FINE, 16 * _FINE):
            if not windows.could_improve():
                break
            # A comb that is too fine for these lattices stays in the error.
            if (k := np.flatnonzero((error > 0.01 * _AIM * value) & (error > _RAREST))).size:
                finer, its_error = windows.partial(x[k], 0, upper, nodes)
                better = its_error < error[k] / 10
                value[k[better]], error[k[better]] = finer[better], its_error[better]
                if not better.any():
                    break
        return value, error

    # A heavy tail soon is one large claim and the usual amount of the others.
    tails = 0.75, 0.5, 0.25, _RAREST if size.mgf_limit else _RAREST_HEAVY
    low, centre, high, end = (windows.quantile(tail, _FINE // 4)[0] for tail in tails)
    claims, reach = Measure.below(size, centre, capped=True)
    start = Chernoff(claims, count, reach).quantile(math.log(_RAREST), upper=False)
    unit = None if size._continuous else common_unit(size.atoms[0], _MOST_ATOMS)
    if unit is not None and (end - start) / unit < _MOST_ATOMS:
        x = as_decimals(unit * np.arange(math.floor(start / unit), math.ceil(end / unit) + 1))
        k, nodes = int(x.searchsorted(centre)), LATTICE_SIZES[-1]
        below, _ = windows.partial(x[: k + 1] + unit / 2, 0, False, nodes)
        above, error = windows.partial(x[k:] + unit / 2, 0, True, nodes)
        masses = np.append(np.diff(below, prepend=0.0), -np.diff(above))
        return [(1.0, Discrete(Atoms(x, masses), error=2 * float(error.max())))]
    outline = Outline(start, end, centre, min(high - centre, centre - low), np.empty(0))
    density = Density.from_tails(
        lambda x: read(x, False)[0], lambda x: read(x, True)[0], outline, grain=_RAREST
    )
    # Each panel has the error of the readings at its ends and inside, and what it misses of them.
    inside = density.edges[:-1] + 0.437 * np.diff(density.edges)
    x = np.sort(np.append(density.edges, inside))
    values, errors = read(x, True)
    errors += np.abs(density.tail(x) + values[-1] - values)
    local = 2 * np.max([errors[:-1:2], errors[1::2], errors[2::2]], axis=0) + 10 * _RAREST
    density = Density(density.edges, density.series, error=float(local.max()), local_error=local)
    usual = count.others().mean() * float(size.limited_mean(end))
    shift = usual * (size.sf(end - usual) * count.mean() <= 2 * values[-1])
    return with_far_tail(density, 1.0, size, shift, count.mean(), usual)
