"""Sample an equation on equal panels, and make sure that the samples miss nothing.

Whatever the tolerance, a polynomial must describe each coefficient nearly to rounding: the faint
tail of a narrow spike may be all that a probe sees of it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hjb._numerics.arrays import EPS, Array
from hjb._solvers.volterra.equation import GENERIC, Equation
from hjb._solvers.volterra.smooth.tables import ORDER, probes, tables

_RESOLVED = 1e-13  # relative: the rounding of an interpolant of this degree, with a margin
#: A panel follows this many e-folds of the equation's own response, and so of its errors.
_FOLDS = 24
#: The lengths of the lines along which a kernel in x and s is probed, as shares of the domain.
_LINES = np.append(GENERIC[:3], 1.0)[:, None, None]
#: Gauss's rule has twice the degree of the polynomial whose misfit is measured.
_SHARE = 0.05


class Samples(NamedTuple):
    """The equation at every panel's points, for y given at every panel's nodes."""

    width: float
    forcing: Array
    """Panel, equation, point."""
    forcing_noise: Array
    operator: Array
    """Panel, equation, point; panel, unknown, node."""
    operator_noise: Array
    """Panel, equation, point; panel, unknown. For an unknown of size 1."""


def sample(equation: Equation, count: int) -> Samples | None:
    """Return the samples on `count` panels, or None if those cannot resolve the equation."""
    d, table, low = equation.size, tables(), equation.low
    width, rows = (equation.high - low) / count, len(table.points)
    where, interpolation = probes(count)
    apart = width * where
    x = np.minimum(low + apart, equation.high)
    # Rounding moves a point by this share of a panel, and a coefficient by its slope.
    resolution = EPS * max(abs(low), abs(equation.high)) / width
    values = equation.along(x, apart)
    misfit, size = _misfits(values, interpolation)
    if not _resolved(values, misfit, size, resolution):
        return None
    if not equation.convolution:
        lines = _lines(equation, apart)
        if not _resolved(lines, *_misfits(lines, interpolation), 4 * resolution):
            return None
    own = _own(equation, count, width, resolution)
    if own is None or (whole := _with_past(own, equation, count, width, resolution)) is None:
        return None
    operator, noise, largest = whole
    feedback = largest * (width / _FOLDS)
    if equation.initial is not None:
        entries = slice(d, d + d * d)
        feedback = (feedback + size[entries].max(axis=1)) * (width / _FOLDS)
        each = np.arange(count)
        coefficient = values[entries, :, :rows].reshape(d, d, count, rows).transpose(2, 0, 3, 1)
        operator[each, :, :, each] += coefficient[..., None] * table.to_points.T[:, None]
        noise[each, :, :, each] += misfit[entries].T.reshape(count, d, 1, d)
    if not (feedback[0] if d == 1 else abs(np.linalg.eigvals(feedback.reshape(d, d))).max()) <= 1:
        return None
    forcing_noise = (misfit + EPS * size)[:d].T
    return Samples(width, values[:d, :, :rows].swapaxes(0, 1), forcing_noise, operator, noise)


def _lines(equation: Equation, apart: Array) -> Array:
    """Return a kernel in x and s on lines that leave the diagonal: along s, then along x."""
    low, high = equation.low, equation.high
    lag, length = np.broadcast_arrays(_LINES * apart, _LINES * (high - low))
    x = np.concatenate([low + length, high - length + lag]).clip(low, high)
    s = np.concatenate([low + length - lag, high - length]).clip(low, x)
    return equation.kernel(x, s, np.concatenate([lag, lag]))


def _misfits(values: Array, interpolation: Array) -> tuple[Array, Array]:
    """Return how far each row of probes is from the polynomial through its nodes, and its size."""
    flat = values.reshape(-1, values.shape[-1])
    misfit = abs(flat[:, :ORDER] @ interpolation - flat).max(axis=1)
    return misfit.reshape(values.shape[:-1]), abs(values[..., :ORDER]).max(axis=-1)


def _resolved(values: Array, misfit: Array, size: Array, resolution: float) -> bool:
    allowed = _RESOLVED * size + 1e-300
    if (misfit < allowed).all():
        return True
    return bool((misfit < allowed + 32 * resolution * np.ptp(values[..., :ORDER], axis=-1)).all())


class _Integrals(NamedTuple):
    weights: Array
    noise: Array
    largest: Array
    """The size of each entry of the kernel."""


def _own(equation: Equation, count: int, width: float, resolution: float) -> _Integrals | None:
    """Integrate from the start of each panel to its points; for a convolution, on one panel."""
    table = tables()
    if equation.convolution:
        lag = width * table.lag[None]
        kernel = equation.kernel(lag, lag, lag)
    else:
        each = np.arange(count)
        kernel = _general(equation, width, each, each, table.s, table.lag)
    weights = (kernel[..., None, :ORDER] @ table.product)[..., 0, :]
    return _checked(kernel, width * weights, equation.size, width, resolution, 0.0)


def _with_past(
    own: _Integrals, equation: Equation, count: int, width: float, resolution: float
) -> _Integrals | None:
    """Join the integrals over earlier panels to each panel's own."""
    if count == 1:
        return _Integrals(own.weights[:, :, :, None], own.noise[:, :, :, None], own.largest)
    d, table, each = equation.size, tables(), np.arange(count)
    later, earlier = np.nonzero(each[:, None] > each)
    if equation.convolution:
        lag = width * (each[1:, None, None] + table.past_lag)
        kernel, block = equation.kernel(lag, lag, lag), later - earlier - 1
    else:
        kernel = _general(equation, width, later, earlier, table.samples, table.past_lag)
        block = np.arange(len(later))
    weights = kernel[..., :ORDER] * (width * table.weights)
    if (past := _checked(kernel, weights, d, width, resolution, own.largest)) is None:
        return None
    operator = np.zeros((count, d, len(table.points), count, d, ORDER))
    noise = np.zeros(operator.shape[:-1])
    operator[each, :, :, each], operator[later, :, :, earlier] = own.weights, past.weights[block]
    noise[each, :, :, each], noise[later, :, :, earlier] = own.noise, past.noise[block]
    return _Integrals(operator, noise, past.largest)


def _checked(
    kernel: Array, weights: Array, d: int, width: float, resolution: float, least: Array | float
) -> _Integrals | None:
    """Return the integrals, if a polynomial describes the kernel along each of them."""
    miss = abs(tables().roughness @ kernel.swapaxes(2, 3)).sum(axis=2)
    largest = np.maximum(abs(kernel).reshape(d * d, -1).max(axis=1), least)
    allowed = (_RESOLVED + 32 * resolution) * largest + 1e-300
    if not (miss < allowed[:, None, None]).all():
        return None
    return _Integrals(
        weights.reshape(d, d, *weights.shape[1:]).transpose(2, 0, 3, 1, 4),
        (_SHARE * width * miss).reshape(d, d, *miss.shape[1:]).transpose(2, 0, 3, 1),
        largest,
    )


def _general(
    equation: Equation, width: float, later: Array, earlier: Array, s: Array, lag: Array
) -> Array:
    """Return a kernel in x and s for pairs of panels: entry, pair, point, sample."""
    later, earlier = later[:, None, None], earlier[:, None, None]
    x = np.minimum(equation.low + width * (later + tables().points[:, None]), equation.high)
    s = np.minimum(equation.low + width * (earlier + s), x)
    return equation.kernel(x, s, width * (later - earlier + lag))
