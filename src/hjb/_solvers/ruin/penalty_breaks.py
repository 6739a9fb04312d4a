"""Where a penalty has features, in the plane of the surplus before ruin and the deficit.

A claim z that ruins lies on the line before + deficit = z. The integral of the penalty along that
line is smooth in z, except where the line passes a corner or touches a curve of the penalty.
"""

import math

import numpy as np

from hjb._expressions import Node, substitute
from hjb._numerics import Triangle
from hjb._numerics.arrays import EPS, Array
from hjb._statements.ruin_questions import TIE

from .chain import Chain
from .tables import distinct

FAR = 1e30  # in typical amounts: the largest claim that is integrated over
_MOST_BREAKS = 300  # of one variable; each is a panel's edge, or a cut in every integral
_MOST_CORNERS = 100  # that become edges: a third of the largest dense mesh
_CLAIM = "#claim"
#: Relative. A point this far from a step is beside it: beyond a tie, and off the step's edge.
BESIDE = 20 * TIE
_ABRUPT = 1e3  # times the next change, from which a change over one `BESIDE` is a step
_MOST_PROBED = 10_000  # of the heaviest atoms


def step_at(values: Array) -> Array:
    """The first of three values in a row, less the limit of the others; 0 unless it steps."""
    on, near, further = values
    smooth = _ABRUPT * (np.abs(further - near) + EPS * np.abs(near))
    return np.where(np.abs(on - near) > smooth, on - 2 * near + further, 0.0)


@np.errstate(all="ignore")
def _stepping_atoms(tree: Node, chain: Chain) -> Array:
    """The atoms of the claims at which a function that is known only by its values steps."""
    each = [atoms for jumps in chain.claims if (atoms := jumps.tail.atoms) is not None]
    if not (each and tree.opaque and len(tree.names) > 1):
        return np.zeros(0)
    z = np.concatenate([atoms.values[np.argsort(-atoms.weights)[:_MOST_PROBED]] for atoms in each])
    before = z - z * ((np.arange(8)[:, None] + 1 / math.e) / 8)
    claims = z * (1 + BESIDE * np.outer(np.arange(3), [-1, 1]))[..., None, None]
    values = tree.evaluate({"before": before + 0 * claims, "deficit": claims - before})
    return z[step_at(values).any(axis=(0, 1))]


class Breaks:
    """The marks at a fixed surplus `before` ruin, a fixed `deficit` and a fixed `claim`.

    A figure with slanted or curved sides has its corners and its extremes among them.
    """

    def __init__(self, tree: Node, chain: Chain) -> None:
        self.before = self.deficit = self.claim = np.zeros(0)
        #: For a variable with too many breaks, the value up to which they are marked.
        self.incomplete: dict[str, float] = {}
        #: The largest claim that a figure calls for.
        self.reach = 0.0
        self.curved = False
        if not (tree.names - {"regime"} and chain.claims):
            return
        regimes = np.unique(chain.terms.visible[chain.states])
        trees = list(dict.fromkeys(substitute(tree, {"regime": regime}) for regime in regimes))
        for jumps in chain.claims:
            jumps.tail.cover(FAR * chain.scale)
        self._end = min(max(jumps.tail.end for jumps in chain.claims), FAR * chain.scale)
        # An atom may lie on a step at the very end.
        self._triangle = triangle = Triangle(
            trees, (_CLAIM, "before", "deficit"), 0.0, 1.01 * self._end, chain.scale, _MOST_BREAKS
        )
        claims, corners, _ = triangle.points
        claims = np.concatenate([claims, *(_stepping_atoms(tree, chain) for tree in trees)])
        # A narrow panel costs digits under diffusion, which smooths a figure's corners anyway.
        # The loads are right without them, so a crowd of corners is left out too.
        edged = not chain.layered and len(corners) <= _MOST_CORNERS
        before = np.append(triangle.lines("before").positions, corners if edged else ())
        self.before, self.deficit, self.claim = (
            distinct(part[part > 0], 1e-11)
            for part in (before, triangle.lines("deficit").positions, claims)
        )
        self.incomplete, self.curved = triangle.incomplete, triangle.curved
        self.reach = float(self.claim.max(initial=0))

    def given_claim(self, z: Array, lo: Array, hi: Array) -> Array:
        """A row for each claim: the surpluses between `lo` and `hi` that lie on a curve."""
        return self._table("before", _CLAIM, z, lo, hi)

    def given_before(self, x: Array) -> Array:
        """A row for each surplus: the claims that end on a curve."""
        return self._table(_CLAIM, "before", x, x, np.full(len(x), self._end))

    def _table(self, along: str, fixed: str, values: Array, lo: Array, hi: Array) -> Array:
        """The rows are filled up with `lo`."""
        if not self.curved:
            return np.zeros((len(values), 0))
        rows, marks, _ = self._triangle.cuts(along, fixed, values, lo, hi)
        order, counts = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=len(values))
        table = np.repeat(lo[:, None], counts.max(initial=0), axis=1)
        table[np.arange(table.shape[1]) < counts[:, None]] = marks[order]
        return table
