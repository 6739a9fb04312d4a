"""A discrete operator, in the form that a Markov chain gives it: weights on differences."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Links(NamedTuple):
    """Weights from each of `rows` (n,) to its `columns` (m, n). No row occurs twice."""

    rows: NDArray
    columns: NDArray
    weights: NDArray


class Block(NamedTuple):
    """Weights ``scale[i] * matrix[i, j]``, for a matrix that is reused; `total` sums its rows."""

    matrix: Any
    total: NDArray
    scale: NDArray


@dataclass
class Operator:
    """The equations ``sum_j w_ij (v_j - v_i) - kill_i v_i + source_i = 0``.

    Residuals are taken in this difference form, which keeps rounding from acting as a false
    discount on fine grids. `bands` maps an offset ``j - i`` to its weights, indexed by ``i``.
    """

    kill: NDArray
    source: NDArray
    bands: dict[int, NDArray] = field(default_factory=dict)
    links: list[Links] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)

    @classmethod
    def empty(cls, size: int) -> "Operator":
        """Return equations with no terms."""
        return cls(np.zeros(size), np.zeros(size))

    def add_band(self, offset: int, weights: Any, nodes: Any = slice(None)) -> None:
        """Add `weights` from `nodes` to the nodes `offset` further on."""
        if offset not in self.bands:
            self.bands[offset] = np.zeros(len(self.kill))
        self.bands[offset][nodes] += weights

    def add(self, other: "Operator", share: NDArray) -> None:
        """Add `other`, each of its rows times `share`."""
        self.kill += share * other.kill
        self.source += share * other.source
        for offset, weights in other.bands.items():
            self.add_band(offset, share * weights)
        self._add_distant(other.links, other.blocks, share)

    def _add_distant(self, links: list[Links], blocks: list[Block], share: NDArray) -> None:
        self.blocks += [block._replace(scale=block.scale * share) for block in blocks]
        for rows, columns, weights in links:
            (used,) = np.nonzero(share[rows])
            if len(used) < len(rows):
                rows, columns, weights = rows[used], columns[:, used], weights[:, used]
            if len(used):
                self.links.append(Links(rows, columns, weights * share[rows]))

    def scale(self, share: NDArray) -> None:
        """Multiply each row by its `share`, in place."""
        for part in (self.kill, self.source, *self.bands.values()):
            part *= share
        links, blocks, self.links, self.blocks = self.links, self.blocks, [], []
        self._add_distant(links, blocks, share)

    def with_values(self, nodes: ArrayLike, values: ArrayLike) -> "Operator":
        """Return a copy whose rows at `nodes` say that the solution has these `values`."""
        free, nodes = np.ones(len(self.kill)), np.asarray(nodes)
        free[nodes] = 0.0
        result = Operator.empty(len(free))
        result.add(self, free)
        result.kill[nodes], result.source[nodes] = 1.0, values
        return result

    def outflow(self) -> NDArray:
        """Return each row's total weight on nodes."""
        total = sum(self.bands.values(), np.zeros(len(self.kill)))
        for block in self.blocks:
            total += block.scale * block.total
        for rows, _, weights in self.links:
            total[rows] += weights.sum(axis=0)
        return total

    def residual(self, v: NDArray) -> NDArray:
        """Return the left-hand sides at `v`."""
        result = self.source - self.kill * v
        for offset, weights in self.bands.items():
            if offset > 0:
                result[:-offset] += weights[:-offset] * (v[offset:] - v[:-offset])
            else:
                result[-offset:] += weights[-offset:] * (v[:offset] - v[-offset:])
        for rows, columns, weights in self.links:
            result[rows] += np.einsum("ij,ij->j", weights, v[columns] - v[rows])
        for matrix, total, scale in self.blocks:
            result += scale * (matrix @ v - total * v)
        return result

    def diagonal(self) -> NDArray:
        """Return the diagonal of `matrix`, before links from a node to itself.

        It is raised in the last bit, so that a policy that never ends gives huge values rather
        than a singular matrix. Steps are taken from the exact residual, so no bias remains.
        """
        return self.outflow() * (1 + 4e-16) + self.kill

    def distant(self, beyond: int = 0) -> list[Links]:
        """Return the links, and the bands further out than `beyond` as links."""
        links = []
        for offset, weights in self.bands.items():
            if abs(offset) > beyond:
                (rows,) = np.nonzero(weights)
                links.append(Links(rows, rows[None] + offset, weights[None, rows]))
        return links + self.links

    def entries(self) -> tuple[NDArray, NDArray, NDArray]:
        """Return the rows, columns and weights of all links, bands and blocks."""
        parts = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for rows, columns, weights in self.distant():
            parts.append((np.tile(rows, len(columns)), columns.ravel(), weights.ravel()))
        for block, _, scale in self.blocks:
            matrix = block if isinstance(block, np.ndarray) else block.tocsr()
            rows, columns = matrix.nonzero()
            parts.append((rows, columns, scale[rows] * matrix[rows, columns]))
        rows, columns, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
        return rows, columns, weights

    def matrix(self) -> Any:
        """Return the sparse matrix ``M`` for which ``residual(v) = source - M v``."""
        from scipy import sparse

        rows, columns, weights = self.entries()
        size, every = len(self.kill), np.arange(len(self.kill))
        where = (np.concatenate([rows, every]), np.concatenate([columns, every]))
        return sparse.csc_array((np.concatenate([-weights, self.diagonal()]), where), (size, size))

    def generator(self) -> Any:
        """Return the sparse matrix ``A`` for which ``residual(v) = A v + source``."""
        from scipy import sparse

        rows, columns, weights = self.entries()
        between = sparse.csr_array((weights, (rows, columns)), (len(self.kill),) * 2)
        return (between - sparse.diags_array(self.outflow() + self.kill)).tocsr()
