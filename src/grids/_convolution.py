"""Discrete convolutions on a uniform grid, as arithmetic on truncated power series.

A lower-triangular Toeplitz matrix is the power series of its first column, so multiplying by it
or solving with it takes O(n log n) by FFT. A series is an array whose first axis counts terms:
shape ``(n,)`` for numbers, ``(n, d, d)`` for matrices and ``(n, d)`` for vectors.

FFT rounding is absolute: about 1e-16 of the largest term. Where terms grow or decay
geometrically, `series_solve` can level them first with ``tilt``.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

_DIRECT = 256  # below this many terms a direct product is both faster and more accurate


def series_product(a: ArrayLike, b: ArrayLike, terms: int | None = None) -> Array:
    """Multiply two power series.

    Parameters
    ----------
    a, b : array_like
        Coefficients. If ``a`` holds matrices, ``b`` holds matrices or vectors.
    terms : int, optional
        How many coefficients to return; by default as many as the longer series has.
    """
    left, right = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    n = max(len(left), len(right)) if terms is None else terms
    left, right = left[:n], right[:n]
    if left.ndim == right.ndim == 1 and min(len(left), len(right)) <= _DIRECT:
        return _padded(np.convolve(left, right), n)
    from scipy import fft

    size = fft.next_fast_len(len(left) + len(right) - 1, real=True)
    spectrum = _times(fft.rfft(left, size, axis=0), fft.rfft(right, size, axis=0))
    return _padded(fft.irfft(spectrum, size, axis=0), n)


def series_inverse(a: ArrayLike, terms: int | None = None) -> Array:
    """Invert a power series by Newton's iteration, in O(n log n).

    Parameters
    ----------
    a : array_like
        Coefficients, numbers or square matrices. The first must be invertible.
    terms : int, optional
        How many coefficients to return; by default as many as ``a`` has.
    """
    from scipy import fft

    series = np.asarray(a, dtype=float)
    n = len(series) if terms is None else terms
    series = _padded(series, n)
    inverse = np.empty_like(series)
    try:
        inverse[0] = np.linalg.inv(np.atleast_2d(series[0])).reshape(series.shape[1:])
    except np.linalg.LinAlgError:
        raise np.linalg.LinAlgError("the first term of the power series is singular") from None
    lengths = [n]
    while lengths[-1] > 1:
        lengths.append((lengths[-1] + 1) // 2)
    known = 1
    for goal in lengths[-2::-1]:
        if series.ndim == 1 and goal <= _DIRECT:
            defect = np.convolve(series[:goal], inverse[:known])[known:goal]
            update = np.convolve(inverse[:known], defect)
        else:
            # Wrap-around only spoils the terms below `known`, which are 1, 0, 0, .. anyway.
            size = fft.next_fast_len(goal, real=True)
            spectrum = fft.rfft(inverse[:known], size, axis=0)
            whole = _times(fft.rfft(series[:goal], size, axis=0), spectrum)
            defect = fft.irfft(whole, size, axis=0)[known:goal]
            update = fft.irfft(_times(spectrum, fft.rfft(defect, size, axis=0)), size, axis=0)
        inverse[known:goal] = -update[: goal - known]
        known = goal
    return inverse


def series_solve(a: ArrayLike, b: ArrayLike, *, tilt: float = 0.0) -> Array:
    """Solve ``sum(a[i - j] @ y[j] for j <= i) = b[i]``, a lower-triangular Toeplitz system.

    Parameters
    ----------
    a, b : array_like
        The first column and the right side.
    tilt : float, optional
        The solution's rate of decay per term (negative for growth). The system is solved for
        ``y[i] * exp(tilt * i)``, so small terms keep their relative accuracy, provided that
        the tilted ``a`` and ``b`` do not grow.
    """
    column, right = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    n = len(right)
    inverse = series_inverse(_tilted(column[:n], tilt), n)
    return _tilted(series_product(inverse, _tilted(right, tilt), n), -tilt)


def convolution_weights(mass: ArrayLike, moment: ArrayLike) -> tuple[Array, Array]:
    """Return product-trapezoid weights for the convolution of a kernel with a grid function.

    The rule is exact for piecewise linear ``y``, however rough the kernel ``k`` is::

        integral of k(x[i] - s) y(s) from x[0] to x[i]
            = series_product(weights, y)[i] - excess[i] * y[0]

    Parameters
    ----------
    mass, moment : array_like
        For each cell ``j h <= t < (j + 1) h``, the integrals of ``k(t)`` and of
        ``k(t) (t / h - j)``. With n cells the result serves n nodes.

    Returns
    -------
    weights, excess : ndarray
    """
    far = np.asarray(moment, dtype=float)
    excess = np.asarray(mass, dtype=float) - far
    weights = excess.copy()
    weights[1:] += far[:-1]
    return weights, excess


def _times(a: NDArray[np.complex128], b: NDArray[np.complex128]) -> NDArray[np.complex128]:
    if a.ndim == 3:
        return a @ b if b.ndim == 3 else (a @ b[..., None])[..., 0]
    return a.reshape(a.shape + (1,) * (b.ndim - 1)) * b


def _padded(series: Array, n: int) -> Array:
    if len(series) >= n:
        return series[:n]
    return np.concatenate([series, np.zeros((n - len(series), *series.shape[1:]))])


def _tilted(series: Array, tilt: float) -> Array:
    if tilt == 0:
        return series
    # In two halves, so that a tiny term times a huge factor does not overflow on the way.
    half = np.exp(np.minimum(0.5 * tilt * np.arange(len(series)), 700.0))
    half = half.reshape((-1,) + (1,) * (series.ndim - 1))
    return series * half * half
