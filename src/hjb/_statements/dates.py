"""The lists of times at which an action is open or an event happens."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._statements import keys
from hjb._statements.scope import Scope

MOST_DATES = 1000  # each takes several time steps of every march
#: Impulses that share a date. They may come in any order, so the work doubles with each.
MOST_AT_ONCE = 5
#: Times closer than this share of the horizon are one date, so that 3 * 0.1 is 0.3.
SAME_DATE = 1e-10
#: A policy's argument at a date: bit k is set if action k is an impulse that has been taken at it.
USED = "#used"


def snapped(t: NDArray, dates: NDArray, horizon: float) -> NDArray:
    """Return the times, with each within rounding of one of the sorted `dates` put on it."""
    if not len(dates):
        return t
    near = dates[np.searchsorted((dates[1:] + dates[:-1]) / 2, t)]
    return np.where(np.abs(t - near) <= SAME_DATE * horizon, near, t)


def is_open(times: tuple[float, ...] | None, index: int, values: Mapping[str, Any]) -> Any:
    """Return where action `index` may be taken. A dated one needs `USED` among the `values`."""
    if times is None or USED not in values:
        return times is None
    return np.isin(values["t"], times) & (values[USED] >> index & 1 == 0)


class Calendar:
    """Reads the lists of times of one problem."""

    def __init__(self, scope: Scope, horizon: float) -> None:
        self._scope, self._horizon = scope, horizon
        self._known = np.array([0.0, horizon])

    def read(self, spec: Any, key: str) -> tuple[float, ...] | None:
        """Return the times in order, or None if `spec` is None."""
        if spec is None:
            return None
        horizon, given = self._horizon, keys.items(spec, key)
        if math.isinf(horizon):
            raise InputError(f"{key} needs a finite horizon. Add horizon, or remove it.")
        if not 1 <= len(given) <= MOST_DATES:
            raise InputError(f"{key} holds {len(given)} times, but must hold 1 to {MOST_DATES}.")
        times = np.sort([self._scope.number(t, key) for t in given])
        times = snapped(times, self._known, horizon)
        if len(outside := times[(times < 0) | (times > horizon)]):
            raise InputError(
                f"{key} holds {outside[0]:.12g}, but times must lie within the horizon "
                f"[0, {horizon:.12g}]."
            )
        if len(twice := times[1:][np.diff(times) <= SAME_DATE * horizon]):
            raise InputError(f"{key} holds {twice[0]:g} twice. List each time once.")
        self._known = np.union1d(self._known, times)
        if len(self._known) > MOST_DATES + 2:
            raise InputError(f"{key} brings the problem to over {MOST_DATES} dates. Use fewer.")
        return tuple(times.tolist())
