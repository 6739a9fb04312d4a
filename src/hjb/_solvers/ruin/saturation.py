"""The saturation factor: the fine solution's error over the coarse one's, for smooth laws.

The error on a panel goes as the product of the first coefficients that the solution and the
adjoint lack, so two more modes lower it as much as those fall over two modes.
"""

import numpy as np

from hjb._numerics.arrays import Array

#: The margin on the predicted share, and its least value: for steady coefficients, and for others.
_STEADY, _UNSTEADY = (1.7, 1e-3), (7.0, 0.1)
_SLOWEST = 0.75  # the ratio of errors of first order, at six modes and at eight


def saturation(primal: Array, dual: Array) -> Array:
    """The fine error over fine less coarse. Axes are panel, state, mode and load, as in `dual`."""
    (fall, steady), (dual_fall, dual_steady) = _trend(primal), _trend(dual)
    fall = fall * dual_fall
    shares = [np.maximum(margin * fall, least) for margin, least in (_STEADY, _UNSTEADY)]
    # If the fine error is q times the coarse one, their difference is only 1 - q times that.
    ratio = np.minimum(shares[0], _SLOWEST)
    share = np.minimum(np.where(steady & dual_steady, *shares), 1)
    return np.maximum(share, ratio / (1 - ratio))[:, :, None]


def _trend(coefficients: Array) -> tuple[Array, Array]:
    """The fall over two modes, and whether the last signs keep to a pattern.

    Where they do not, the coefficients are passing through 0, and will rise again.
    """
    last = coefficients[:, :, -4:].transpose(2, 0, 1, 3)
    a, b, c, d = np.abs(last) + 1e-300
    # A part that falls more slowly than the rest shows first in the very last coefficient.
    fall = np.maximum(np.minimum(c + d, a + b) / (a + b), (np.minimum(d, c) / c) ** 2)
    positive = last > 0
    return fall, (positive[2:] == positive[:2]).all(axis=0)
