"""What becomes of an answer that misses its tolerance: the one rule for every kind of problem."""

from typing import Any

from hjb._errors import SolveError, warn
from hjb._statements.requests import Settings


def fall_short(settings: Settings, why: str, best: str, error: float, partial: Any) -> None:
    """Warn if the default tolerance was only an aim and the answer will do; else raise.

    Parameters
    ----------
    why : str
        A clause, such as "the finest grid is reached".
    best : str
        The least accurate number, such as "the value at x = 1 is 0.31 ± 2.0e-03"; or nothing.
    error : float
        Its error, relative to what the tolerance is relative to.
    partial : Solution or Estimate, optional
    """
    missed = f"tolerance {settings.tol:g} was not reached, since {why}."
    shown = f" At best, {best}." if best else " There is no estimate yet."
    if error <= settings.acceptable:
        warn(f"The default {missed}{shown} The stated errors hold.")
        return
    raise SolveError(
        f"The {missed}{shown} Loosen solver.tol, set solver.atol, or narrow the window.", partial
    )
