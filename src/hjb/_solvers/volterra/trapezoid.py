"""The product trapezoidal rule on a grid of the user's own.

The solution is taken as linear between nodes and the kernel is integrated against it accurately,
so a singular kernel is no obstacle. A derivative is integrated by the trapezoidal rule. With a
convolution kernel and equal steps the system is Toeplitz, and is solved in O(n log n).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from grids._convolution import convolution_weights, series_solve
from hjb._errors import InputError, SolveError
from hjb._numerics.arrays import EPS, Array
from hjb._solvers.volterra.equation import Equation
from hjb._solvers.volterra.quadrature import moments
from hjb._statements import keys

_MOST_GENERAL_NODES = 20_000  # the work grows as their square


def read_grid(spec: Any, equation: Equation) -> Array:
    """Return the nodes, if they rise from one end of the domain to the other."""
    if isinstance(spec, Mapping):
        spec = keys.table(spec, "grid", ("x",), ("x",))["x"]
    try:
        nodes = np.array(spec, dtype=float)
    except (TypeError, ValueError):
        nodes = np.zeros(0)
    if nodes.ndim != 1 or len(nodes) < 2 or not (np.diff(nodes) > 0).all():
        raise InputError("grid.x must be a list of two or more increasing numbers.")
    ends = np.array([equation.low, equation.high])
    if not abs(nodes[[0, -1]] - ends).max() <= 1e-12 * abs(ends).max():
        raise InputError(
            f"grid.x must run from {ends[0]:g} to {ends[1]:g}, the ends of the domain."
        )
    nodes[[0, -1]] = ends
    return nodes


def solve_on(equation: Equation, nodes: Array) -> Array:
    """Return the discrete solution, indexed by node and unknown."""
    uneven = np.ptp(np.diff(nodes)) > 8 * EPS * abs(nodes[[0, -1]]).max()
    toeplitz = equation.convolution and equation.constant_coefficient and not uneven
    try:
        values = _toeplitz(equation, nodes) if toeplitz else _by_rows(equation, nodes)
    except np.linalg.LinAlgError:
        raise SolveError("The discrete equations are singular on this grid. Refine it.") from None
    if not np.isfinite(values).all():
        raise SolveError("The value is infinite, or too large for floating point, on this grid.")
    return values


def _by_rows(equation: Equation, nodes: Array) -> Array:
    n, d = len(nodes), equation.size
    if n > _MOST_GENERAL_NODES:
        raise InputError(
            f"grid.x has {n} nodes. Above {_MOST_GENERAL_NODES} the steps must be equal, the "
            "kernel a function of lag alone and the coefficient constant."
        )
    forcing, coefficient = equation.forcing(nodes), equation.coefficient(nodes)
    y = np.zeros((n, d))
    y[0] = forcing[0] if equation.initial is None else equation.initial
    slope = forcing[0] + coefficient[0] @ y[0]
    rows = max(1, 50_000 // n)
    for first in range(1, n, rows):
        x = nodes[first : first + rows]
        edges = nodes[: first + len(x)]
        cells = moments(equation, x, np.zeros(len(x)), edges, 2, order=20 if n < 300 else 8).weights
        weights = np.zeros((len(x), d, len(edges), d))
        weights[:, :, :-1] += (cells[:, :, :, 0] - cells[:, :, :, 1]) / 2
        weights[:, :, 1:] += (cells[:, :, :, 0] + cells[:, :, :, 1]) / 2
        for i, row in enumerate(weights, first):
            known = forcing[i] + row[:, :i].reshape(d, -1) @ y[:i].ravel()
            own = row[:, i] + coefficient[i]
            if equation.initial is None:
                y[i] = np.linalg.solve(np.eye(d) - own, known)
            else:
                half = (nodes[i] - nodes[i - 1]) / 2
                y[i] = np.linalg.solve(np.eye(d) - half * own, y[i - 1] + half * (slope + known))
                slope = known + own @ y[i]
    return y


def _toeplitz(equation: Equation, nodes: Array) -> Array:
    n, d = len(nodes) - 1, equation.size
    step = (nodes[-1] - nodes[0]) / n
    mass, moment = _cells(equation, step, n)
    forcing = equation.forcing(nodes)
    first = forcing[0] if equation.initial is None else equation.initial
    # The unknowns are the values after the first, which meets only the far end of a cell.
    right = forcing[1:] + np.einsum("nij,j->ni", moment, first)
    column = -convolution_weights(mass, moment)[0]
    if equation.initial is None:
        column[0] += np.eye(d)
    else:
        coefficient = equation.coefficient(nodes[:1])[0]
        column[0] -= coefficient
        # Summing the steps avoids differences of nearly equal numbers.
        column = step * (np.cumsum(column, axis=0) - column / 2)
        column[0] += np.eye(d)
        start = first + step / 2 * (forcing[0] + coefficient @ first)
        right = start + step * (np.cumsum(right, axis=0) - right / 2)
    if d == 1:
        column, right = column[:, 0, 0], right[:, 0]
    rest = series_solve(column, right, tilt=-_growth(column, right))
    return np.concatenate([first[None], rest.reshape(n, d)])


def _cells(equation: Equation, step: float, n: int) -> tuple[Array, Array]:
    """Return the kernel's mass and first moment on each of n cells of the lag."""
    d = equation.size
    lag = np.arange(2 * n + 1) * (step / 2)
    values = equation.kernel(lag, lag, lag)
    near, middle, far = values[:, :-1:2], values[:, 1::2], values[:, 2::2]
    mass, moment = step / 6 * (near + 4 * middle + far), step / 6 * (2 * middle + far)
    # Simpson's rule is exact to rounding where the third differences vanish; elsewhere, adapt.
    bend = near - 2 * middle + far
    change = abs(np.diff(bend, axis=1, append=np.inf if n == 1 else bend[:, -2:-1]))
    hard = ~(change <= 1e-11 * np.nanmax(abs(middle), axis=1, keepdims=True)).all(axis=0)
    hard[:2] = True
    hard[np.minimum(equation.lag_cuts / step, n - 1).astype(int)] = True
    cells = np.flatnonzero(hard)
    for some in np.array_split(cells, len(cells) // 20_000 + 1):
        found = moments(equation, 0.0, step * (some + 1.0), np.array([0, step]), 2).weights
        total, tilt = (found[:, :, 0, k].reshape(-1, d * d).T for k in (0, 1))
        mass[:, some], moment[:, some] = total, (total - tilt) / 2
    return mass.T.reshape(n, d, d), moment.T.reshape(n, d, d)


def _growth(column: Array, right: Array) -> float:
    """Return the rate per step at which the solution may grow, or 0 if that is mild.

    FFT rounding is relative to the largest term, so growth has to be divided out beforehand. The
    series is safely invertible within the largest circle around which it does not wind.
    """
    n = len(column)
    stride = max(1, n // 2048)
    blocks = np.arange(0, n, stride)
    coarse, index = np.add.reduceat(column, blocks), blocks.astype(float)
    sizes = np.maximum.reduceat(abs(right).reshape(n, -1).max(axis=1), blocks)
    half = len(sizes) // 2
    rates = [0.0]
    if half and sizes[:half].max() > 0:
        rates.append(2 * np.log(sizes.max() / sizes[:half].max()))

    def winds(folds: float) -> bool:
        damped = coarse * np.exp(-folds / n * index).reshape((-1,) + (1,) * (column.ndim - 1))
        around = np.fft.rfft(damped, 8 * len(damped), axis=0)
        angle = np.unwrap(np.angle(around if column.ndim == 1 else np.linalg.det(around)))
        return abs(angle[-1] - angle[0]) > 1.5

    if winds(3.0):
        low, high = 3.0, 1024.0
        while high - low > 1:
            middle = (low + high) / 2
            low, high = (middle, high) if winds(middle) else (low, middle)
        rates.append(high)
    return max(rates) / n if max(rates) > 3 else 0.0
