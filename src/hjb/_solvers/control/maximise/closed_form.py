"""The best controls in closed form, where the Hamiltonian's tree shows one.

Three shapes cover most models. A strictly concave quadratic has its peak in a box on one of the
box's faces, where a linear system gives it. If the derivative in one control is ``B + A u**q``, as
for power and logarithmic utility and power costs, the peak is at ``u = (-B / A)**(1 / q)``. And
``(a + b u) exp(c u)``, a price times a rate of sales that falls with it, peaks at ``-a/b - 1/c``,
as in Avellaneda and Stoikov (2008). All are global maxima. A quadratic in one control that is not
concave peaks at a bound. In any other case there is no answer here, and the search takes over.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import ZERO, Node, Program, degree, derivative, substitute, terms, variable
from hjb._expressions.scaling import homogeneity
from hjb._expressions.tree import rewrite

#: Takes the tree's other variables, and the bounds (control, point). Returns the best controls,
#: which may be infinite or NaN, and where the function is strictly concave.
Peak = Callable[[Mapping[str, Any], NDArray, NDArray], tuple[NDArray, NDArray]]

_MOST_COUPLED = 3  # controls in one quadratic, whose box then has 27 faces
_LEAST_MINOR = 1e-9  # of the Hessian scaled to a unit diagonal: below it, a solve loses its digits


def closed_form(tree: Node, names: Sequence[str]) -> Peak | None:
    """Return the function that maximises `tree` over the controls `names`, if there is one."""
    if degree(tree, names) == 2:
        return _quadratic(tree, names) if len(names) <= _MOST_COUPLED else None
    return (_exponential(tree, names[0]) or _power(tree, names[0])) if len(names) == 1 else None


def turns_once(tree: Node, name: str) -> bool:
    """Return whether a tree's shape shows that it has at most one turn in a control."""
    return degree(tree, [name]) <= 2 or _exponential(tree, name) is not None


def _exponential(tree: Node, name: str) -> Peak | None:
    found = [node for node in tree.program.nodes if node.kind == "exp" and name in node.names]
    if len(found) != 1 or degree(found[0].args[0], [name]) > 1:
        return None
    plain = rewrite(tree, lambda node, _: variable("#exp") if node is found[0] else None)
    if degree(plain, ["#exp"]) > 1 or degree(plain, [name]) > 1:
        return None
    if name in substitute(plain, {"#exp": 0.0}).names:
        return None
    line = derivative(plain, "#exp")
    parts = line, derivative(line, name), derivative(found[0].args[0], name)
    program = Program([substitute(part, {name: 0.0}) for part in parts])

    def peak(at: Mapping[str, Any], lo: NDArray, hi: NDArray) -> tuple[NDArray, NDArray]:
        _, a, b, c = np.broadcast_arrays(lo[0], *program.evaluate(at))
        # Where the rate is 0, as at the end of a range of whole numbers, any control will do.
        best = np.where(b * c < 0, -a / b - 1 / c, np.where((a == 0) & (b == 0), 0.0, np.nan))
        return np.clip(best, lo, hi), np.isfinite(best)

    return peak


def _quadratic(tree: Node, names: Sequence[str]) -> Peak:
    origin = dict.fromkeys(names, 0.0)
    slopes = [derivative(tree, name) for name in names]
    bends = [-derivative(slope, name) for slope in slopes for name in names]
    return partial(_quadratic_peak, Program([substitute(p, origin) for p in (*slopes, *bends)]))


def _quadratic_peak(
    program: Program, at: Mapping[str, Any], lo: NDArray, hi: NDArray
) -> tuple[NDArray, NDArray]:
    count, parts = len(lo), np.array(np.broadcast_arrays(lo[0], *program.evaluate(at))[1:])
    slope, bend = parts[:count], parts[count:]
    if count > 1:
        best = _peak_in_box(slope, bend.reshape(count, count, -1), lo, hi)
        return best, ~np.isnan(best[0])
    rise = slope - np.nan_to_num(bend * (lo + hi) / 2)  # the mean slope between the bounds
    end = np.where((slope == 0) & (bend == 0), 0.0, np.where(rise > 0, hi, lo))
    best = np.clip(np.where(bend > 0, slope / bend, end), lo, hi)
    return np.where(np.isfinite(slope + bend), best, np.nan), bend[0] > 0


def _peak_in_box(slope: NDArray, bend: NDArray, lo: NDArray, hi: NDArray) -> NDArray:
    """Maximise ``slope u - u bend u / 2``. Points run along the last axis."""
    count = len(slope)
    unit = 1 / np.sqrt(np.diagonal(bend).T)
    g, matrix = (slope * unit).T, (bend * unit * unit[:, None]).transpose(2, 0, 1)
    concave = np.isfinite(matrix.sum(axis=(1, 2)) + g.sum(axis=1))
    matrix[~concave] = np.eye(count)
    for size in range(2, count + 1):
        concave &= np.linalg.det(matrix[:, :size, :size]) > _LEAST_MINOR
    matrix[~concave] = np.eye(count)
    best, height = np.full(lo.shape, np.nan), np.where(concave, -np.inf, np.inf)
    options = [
        [None, *(end[k] for end in (lo, hi) if np.isfinite(end[k]).any())] for k in range(count)
    ]
    for face in itertools.product(*options):
        free = [k for k, end in enumerate(face) if end is None]
        u = np.array([np.zeros(len(g)) if end is None else end for end in face])
        load = (g - np.einsum("pab,bp->pa", matrix, u / unit))[:, free, None]
        u[free] = np.linalg.solve(matrix[:, free][:, :, free], load)[:, :, 0].T * unit[free]
        u = np.clip(u, lo, hi)
        reached = (u * (slope - np.einsum("abp,bp->ap", bend, u) / 2)).sum(axis=0)
        best, height = np.where(reached > height, u, best), np.fmax(reached, height)
    return best


def _power(tree: Node, name: str) -> Peak | None:
    slopes = [derivative(term, name) for term in terms(tree, [name])]
    curved = sum((slope for slope in slopes if name in slope.names), ZERO)
    power = homogeneity(curved, {name: 1.0})
    if curved is ZERO or not power:
        return None
    linear = sum((slope for slope in slopes if name not in slope.names), ZERO)
    return partial(_power_peak, Program([linear, substitute(curved, {name: 1.0})]), power)


def _power_peak(
    program: Program, power: float, at: Mapping[str, Any], lo: NDArray, hi: NDArray
) -> tuple[NDArray, NDArray]:
    b, a = program.evaluate(at)
    # If the two terms have one sign, the function only rises, or only falls.
    best = np.where(a * b < 0, np.abs(b / a) ** (1 / power), np.where(a > 0, np.inf, 0.0))
    usable = (a * power < 0) & (lo >= 0) & np.isfinite(a + b)
    return np.where(usable, np.clip(best, lo, hi), np.nan), usable[0]
