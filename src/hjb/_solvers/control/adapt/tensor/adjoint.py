"""Place nodes where they matter to the answers, by adjoint-weighted residuals.

An error in the equation at a node reaches a wanted point in proportion to the discounted time
that the optimal process spends at the node. That time solves the adjoint of a coarse solve. Times
the local truncation error, it says where each axis needs its nodes, and which axis needs most.
For an error ``sum(e h**2)`` and a fixed number of cells, the best density of nodes is ``e**(1/3)``.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from grids import middles, second_differences
from hjb._solvers.control.adapt.tensor.discretisation import Stage, TensorField
from hjb._solvers.control.adapt.tensor.layout import CELLS, Line
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.equation.points import Points

#: The largest share of an axis's nodes that the estimated errors place. The rest follow the time
#: spent and the distance from the wanted points, since a coarse solve can miss features.
_BY_ERROR = 0.6


class Influence(NamedTuple):
    """How much each node matters to the relative errors at the wanted points.

    `visits` is the expected discounted number of visits, `mass` the share of time, and `errors`
    holds for each axis the error caused, per squared width of cell.
    """

    visits: NDArray
    mass: NDArray
    errors: list[NDArray]


def influence(field: TensorField, stages: Sequence[Stage], at: Points, sizes: NDArray) -> Influence:
    """Return the influence on the points `at`, whose values have the given `sizes`."""
    mesh, count = field.mesh, len(sizes)
    # A point where the policy acts at once would say nothing of the boundary beside it.
    at = field.around(at)
    sizes = np.tile(np.maximum(sizes, 1e-200), len(at["t"]) // count)
    index, weights = field.grid.weights([at[name] for name in mesh.process.names], 1)
    index = index + at["regime"] * mesh.per_layer
    starts = np.zeros((len(stages) + 2, mesh.size))
    np.add.at(starts, (field.nearest(at)[0] + 2, index), weights * count / len(sizes) / sizes)
    own = np.bincount(index.ravel(), weights.ravel(), mesh.size)
    visits, spent = np.zeros(mesh.size), np.empty((len(stages), mesh.size))
    for k, stage in reversed(list(enumerate(stages))):
        found = np.abs(stage.visits(starts[k + 2]))
        found[np.isnan(found)] = 0.0
        spent[k] = found * stage.holding_time
        starts[k + 1] += stage.forward(spent[k] * stage.onward)
        visits += found
    errors = [(spent * _truncation(stages, mesh, k)).sum(axis=0) for k in range(len(mesh.axes))]
    time = spent.sum(axis=0)
    mass = 0.1 * own / own.sum() + (time / time.sum() if time.any() else 0.0)
    return Influence(visits, mass, errors)


def _truncation(stages: Sequence[Stage], mesh: Mesh, axis: int) -> NDArray:
    """Return each stage's leading local error along an axis, per squared width."""
    x = mesh.axes[axis]
    v = np.array([stage.v for stage in stages]).reshape(-1, *mesh.shape).swapaxes(axis + 2, -1)
    second = second_differences(x, v)
    third = np.diff(second) / np.diff(x[1:-1])
    fourth = 2 * np.diff(third) / (x[3:-1] - x[1:-3])
    nearest = np.clip(np.arange(len(x)) - 2, 0, len(x) - 5)

    def at_nodes(values: NDArray) -> NDArray:
        return np.abs(values).swapaxes(axis + 2, -1).take(nearest, axis + 2).reshape(len(v), -1)

    b = np.abs([stage.motion.drift[axis] for stage in stages])
    a = np.array([stage.motion.diffusion[axis] for stage in stages])
    return a * at_nodes(fourth) / 12 + b * at_nodes(third[..., 1:] + third[..., :-1]) / 8


def marginal(mesh: Mesh, values: NDArray, axis: int) -> NDArray:
    """Return the sums of `values` over everything but one axis."""
    others = tuple(k for k in range(len(mesh.shape)) if k != axis + 1)
    return values.reshape(mesh.shape).sum(axis=others)


def respaced(lines: Sequence[Line], mesh: Mesh, found: Influence) -> list[Line]:
    """Return the lines with the spacing that `found` calls for."""
    shapes, needs, lengths = [], [], []
    for k, (line, x) in enumerate(zip(lines, mesh.axes, strict=True)):
        edges = np.concatenate([x[:1], middles(x), x[-1:]])
        widths, mass = np.diff(edges), marginal(mesh, found.mass, k)
        low, high = np.interp([0.2, 0.8], np.append(0, np.cumsum(mass)) / mass.sum(), edges)
        length = max((high - low) / 2, line.length / 10, 1e-9 * abs(low))
        plain = np.cbrt(_smoothed(mass) / widths) / np.cbrt(length + line.distance(x)) ** 2
        needed = np.cbrt(_smoothed(marginal(mesh, found.errors[k], k)) / widths)
        need = float(needed @ widths)
        plain /= plain @ widths
        shapes.append((plain, needed / need if need > 0 else plain))
        needs.append(need**1.5)
        lengths.append(length)
    # A need below the number of cells means that the base grid already meets the tolerance.
    shares = np.maximum(needs, max(max(needs) / 4, 2 * CELLS[len(lines)]))
    counts = CELLS[len(lines)] * shares / np.exp(np.log(shares).mean())
    result = []
    for k, (line, x) in enumerate(zip(lines, mesh.axes, strict=True)):
        trust = _BY_ERROR * min(needs[k] / shares[k], 1.0)
        density = counts[k] * ((1 - trust) * shapes[k][0] + trust * shapes[k][1])
        spacing = 1 / np.maximum(density, 1 / (x[-1] - x[0]))
        result.append(dataclasses.replace(line, length=lengths[k], at=x, spacing=spacing))
    return result


def _smoothed(values: NDArray) -> NDArray:
    return np.convolve(
        np.concatenate([values[:1], values, values[-1:]]), [0.25, 0.5, 0.25], "valid"
    )
