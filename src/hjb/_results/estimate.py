"""Numbers with their errors."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import pandas as pd


class Estimate(NDArrayOperatorsMixin):
    """A number or an array, with an estimate of its absolute error.

    It can be used as an array. Arithmetic gives plain arrays, since errors of related numbers
    cannot be combined without knowing how they are related.

    Attributes
    ----------
    value, error : ndarray
        Of one shape; NumPy floats for a single number. NaN marks the choice of an action that is
        not taken, and nothing else.
    """

    __slots__ = ("error", "value")

    def __init__(self, value: ArrayLike, error: ArrayLike = 0.0) -> None:
        values, errors = np.array(value, dtype=float), np.array(error, dtype=float)
        if errors.shape != values.shape:
            errors = np.broadcast_to(errors, values.shape).copy()
        self.value: Any = values[()]
        self.error: Any = errors[()]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `value` and `error`."""
        return np.shape(self.value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray:
        return np.array(self.value, dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, Estimate) for out in options.get("out", ())):
            del options["out"]  # `e += 1` rebinds the name and leaves the estimate as it was
        plain = [x.value if isinstance(x, Estimate) else x for x in inputs]
        return getattr(ufunc, method)(*plain, **options)

    def __float__(self) -> float:
        return float(np.asarray(self.value).item())

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(self.value[index], self.error[index])

    def __iter__(self) -> Iterator["Estimate"]:
        return (self[i] for i in range(len(self)))

    def __format__(self, spec: str) -> str:
        return format(float(self), spec) if spec else str(self)

    def __str__(self) -> str:
        if not self.shape:
            return format_number(self.value, self.error)
        parts = [str(self[i]) for i in range(min(len(self), 12))]
        return f"[{', '.join(parts)}{', ...' if len(self) > 12 else ''}]"

    def __repr__(self) -> str:
        return f"Estimate({self})"

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with the columns ``value`` and ``error``."""
        import pandas as pd

        return pd.DataFrame({"value": np.ravel(self.value), "error": np.ravel(self.error)})


def format_number(value: float, error: float) -> str:
    """Return ``value ± error``, with the digits that the error supports and one more."""
    if math.isnan(value):
        return "none"
    if error == 0 or math.isinf(value):
        return f"{value:.15g}"
    if not math.isfinite(error):
        return f"{value:.10g} ± inf"
    digits = math.floor(math.log10(abs(value) or error)) - math.floor(math.log10(error)) + 2
    return f"{value:.{min(max(digits, 2), 16)}g} ± {error:.1e}"
