"""What is asked of a solver: the ``[solver]`` and ``[report]`` tables."""

import math
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hjb._errors import InputError
from hjb._statements import keys
from hjb._statements.scope import Scope

SMALLEST_TOL = 1e-14
MAX_POINTS = 100_000
_WORK_FOR_AN_AIM, _WORK_FOR_A_DEMAND = 20e6, 90e6  # about 20 s and 90 s
_ACCEPTABLE = 1e-3  # or ten times the default tolerance, if that is more


@dataclass(frozen=True)
class Settings:
    """How a problem is to be solved.

    A value is good enough when its error is at most ``atol + tol * abs(value)``. `window` maps a
    state to the range where that must hold; `grid` is an expert's own grid, as given.
    Where the tolerance is missed, a relative error up to `acceptable` still makes an answer: that
    is 0 unless the tolerance is the default. `method` is a name, or a user's own `hjb.Method`.
    `start` is the `Solution._start` of a solve at nearby parameters, which a method may begin from.
    """

    tol: float
    atol: float = 0.0
    method: Any = None
    window: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    grid: Any = None
    time_limit: float = math.inf
    acceptable: float = 0.0
    most_work: float = math.inf
    penalty: float | None = None
    start: Any = field(default=None, compare=False, repr=False)

    @property
    def work(self) -> float:
        """The work that a solve may take, in the units of `hjb._budget`."""
        if self.grid is not None:
            return math.inf
        return min(_WORK_FOR_AN_AIM if self.acceptable else _WORK_FOR_A_DEMAND, self.most_work)


@dataclass(frozen=True)
class Report:
    """One entry of ``[report]``.

    `at` holds 1-D arrays of one length (of names, for ``regime``, unless it is a single name);
    `options` holds the other keys as written.
    """

    name: str
    of: str
    at: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)


def read_settings(spec: Any, scope: Scope, tol: float, methods: Collection[str]) -> Settings:
    """Return the settings of a ``[solver]`` table, with `tol` as the default."""
    own = ("guess",) if methods else ()  # a control problem reads it with its coefficients
    keys.table(spec, "solver", ("tol", "atol", "method", "penalty", "time_limit", *own))
    method, penalty = spec.get("method"), spec.get("penalty")
    for key in ("method", "penalty"):
        if spec.get(key) is not None and not methods:
            raise InputError(
                f"solver.{key}: this kind of problem has no choice of method. Remove it."
            )
    if method is not None and not callable(getattr(method, "solve", None)):
        method = keys.choice(method, "solver.method", methods)
    if penalty is not None:
        if method not in (None, "penalty"):
            raise InputError('solver.penalty needs method = "penalty". Remove one of the two.')
        method, penalty = "penalty", scope.number(penalty, "solver.penalty", infinite=True, above=0)
    return Settings(
        tol=scope.number(spec.get("tol", tol), "solver.tol", least=SMALLEST_TOL, most=0.5),
        atol=scope.number(spec.get("atol", 0.0), "solver.atol", least=0),
        method=method,
        penalty=penalty,
        time_limit=scope.number(
            spec.get("time_limit", math.inf), "solver.time_limit", infinite=True, above=0
        ),
        acceptable=0.0 if "tol" in spec else max(_ACCEPTABLE, 10 * tol),
    )


def read_report(
    name: str,
    spec: Any,
    scope: Scope,
    quantities: Mapping[str, Collection[str]],
    coordinates: Collection[str],
) -> Report:
    """Return one report, given each quantity's options and the names that ``at`` may hold."""
    key = f"report.{name}"
    of = keys.choice(keys.table(spec, key, None, ("of",))["of"], f"{key}.of", quantities)
    keys.table(spec, key, ("of", "at", *quantities[of]))
    given = keys.table(spec.get("at", {}), f"{key}.at")
    given = {unicodedata.normalize("NFKC", n): points for n, points in given.items()}
    keys.table(given, f"{key}.at", coordinates)
    at: dict[str, Any] = {}
    for axis, points in given.items():
        where = f"{key}.at.{axis}"
        listed = np.ndim(points) > 0 if isinstance(points, np.ndarray) else type(points) is tuple
        entries = keys.items(points, where) if listed else [points]
        if not 1 <= len(entries) <= MAX_POINTS:
            raise InputError(f"{where} must hold 1 to {MAX_POINTS} points.")
        if axis == "regime":
            for entry in entries:
                if entry != "stationary":
                    scope.regime_index(entry, where)
            at[axis] = np.array(entries) if listed else points
        else:
            at[axis] = np.array([scope.number(entry, where, infinite=True) for entry in entries])
    lengths = {len(points) for points in at.values() if not isinstance(points, str)}
    if len(lengths - {1}) > 1:
        raise InputError(f"{key}.at: lists pair up element by element, so give them one length.")
    for axis, points in at.items():
        if not isinstance(points, str):
            at[axis] = np.broadcast_to(points, max(lengths))
    return Report(name, of, at, {k: v for k, v in spec.items() if k not in ("of", "at")})


def report_table(reports: Sequence[Report]) -> dict[str, Any]:
    """Return reports as ``[report]`` would state them."""
    return {
        r.name: {
            "of": r.of,
            "at": {k: np.asarray(x).tolist() for k, x in r.at.items()},
            **r.options,
        }
        for r in reports
    }
