"""A probability at thousands of points, from interpolants of its logarithm that are kept.

Each point of a mesh's solution costs an adjoint solve. A function that reads the solution as data
asks for very many, again and again, so it is served from a few points on each piece.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hjb._numerics.arrays import EPS, Array
from hjb._numerics.polynomials import legendre, lobatto, lobatto_to_legendre
from hjb._statements.requests import Settings

from .adapt import Answer

MANY = 1000  # points, beyond which one mesh does not take them all
_NODES = 17  # on a piece that spans a factor of 2: enough for a smooth logarithm to 1e-12
_LEBESGUE = 3.0  # the factor by which interpolation at these nodes can magnify errors
#: The error over the last four coefficients. Those of a step fall as 1/n, so this covers one.
_SAFETY = 10.0
_HALVINGS = 12  # of a rough piece, before its points are solved for directly


class _Piece(NamedTuple):
    """The logarithm's coefficients and the relative error; or none, and the error of 0."""

    coefficients: Array | None
    error: float


class Curve:
    """The values of one task as a function of the surplus. `solve` finds them at some points."""

    def __init__(
        self, solve: Callable[[Array, Settings], Answer], scale: float, settings: Settings
    ) -> None:
        self._solve, self._scale, self._settings = solve, scale, settings
        #: By their ends. None marks a piece that is too rough.
        self._pieces: dict[tuple[float, float], _Piece | None] = {}

    def _fitted(self, found: Answer, rows: slice) -> _Piece | None:
        value, error = found.value[rows], found.error[rows]
        tol, atol = self._settings.tol, self._settings.atol
        most = 2 * float((np.abs(value) + error).max())
        if most <= atol or (found.good[rows].all() and (np.abs(value) <= error).all()):
            return _Piece(None, most)
        if not (value > error).all():
            return None
        logs = np.log(value)
        coefficients = lobatto_to_legendre(_NODES) @ logs
        uncertainty = _LEBESGUE * (error / value + _NODES * EPS * np.abs(logs)).max()
        uncertainty += _SAFETY * np.abs(coefficients[-4:]).sum()
        return _Piece(coefficients, uncertainty) if uncertainty <= tol + atol / most else None

    def _add(self, ends: list[tuple[float, float]]) -> None:
        lo, hi = np.array(ends).T[..., None]
        x = lo + (hi - lo) * lobatto(_NODES).nodes
        tol, atol = np.array([self._settings.tol, self._settings.atol]) / (4 * _LEBESGUE)
        found = self._solve(x.ravel(), replace(self._settings, tol=tol, atol=atol))
        for k, piece in enumerate(ends):
            self._pieces[piece] = self._fitted(found, slice(k * _NODES, (k + 1) * _NODES))

    def read(self, x: Array) -> Answer:
        """The values at `x`. Those that are not `good` are left to be solved for."""
        answer, left = Answer.unknown(len(x)), np.arange(len(x))
        hi = self._scale * 2.0 ** np.ceil(np.log2(np.maximum(x / self._scale, 1)))
        lo, extends = np.where(hi > self._scale, hi / 2, 0.0), len(x) > MANY
        for depth in range(_HALVINGS):
            _, first, owner, counts = np.unique_all(lo)
            ends = list(zip(lo[first].tolist(), hi[first].tolist(), strict=True))
            crowded = [pair for pair, n in zip(ends, counts, strict=True) if n > 2 * _NODES]
            if extends and (new := [pair for pair in crowded if pair not in self._pieces]):
                self._add(new)
                # A kink spoils one half of its piece. Where they spoil all, halving is no use.
                extends = not depth or 4 * sum(self._pieces[p] is not None for p in new) >= len(new)
            for k, pair in enumerate(ends):
                if (piece := self._pieces.get(pair)) is not None:
                    rows = left[owner == k]
                    t, value = (x[rows] - pair[0]) / (pair[1] - pair[0]), np.ones(len(rows))
                    if piece.coefficients is not None:
                        answer.value[rows] = value = np.exp(
                            piece.coefficients @ legendre(t, _NODES)
                        )
                    answer.error[rows], answer.good[rows] = piece.error * value, True
            rough = np.array([self._pieces.get(pair, True) is None for pair in ends])[owner]
            left, lo, hi = left[rough], lo[rough], hi[rough]
            if not len(left):
                break
            middle = (lo + hi) / 2
            lo, hi = np.where(x[left] > middle, [middle, hi], [lo, middle])
        return answer
