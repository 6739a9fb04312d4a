"""`ControlProblem`, and the entries it is written with."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from hjb._errors import InputError
from hjb._statements import keys
from hjb._statements.control_questions import QUESTIONS, read_question
from hjb._statements.control_terms import MAX_SIZE, Terms, read_control
from hjb._statements.criteria import require_criterion
from hjb._statements.problem import Problem
from hjb._statements.process import Coordinate, Process
from hjb._statements.requests import Report
from hjb._statements.scope import Scope


@dataclass(frozen=True)
class Value(keys.Entry):
    """An end where the process stops and `value` is paid; at an infinite end, the limit."""

    value: Any


@dataclass(frozen=True)
class Slope(keys.Entry):
    """An end where the state is pushed back, and the value has this `slope`."""

    slope: Any


@dataclass(frozen=True)
class State(keys.Entry):
    """A state with ``dX = drift dt + volatility dW``.

    Parameters
    ----------
    domain : (float, float)
        Either end may be infinite.
    drift, volatility : coefficient, optional
    lower, upper : Value, Slope or "constrained", optional
        Leave out an end that is infinite or cannot be crossed.
    integer : bool, optional
        Whether it takes whole numbers only. It then moves only by jumps, impulses and events.
    """

    domain: Any
    drift: Any = 0
    volatility: Any = 0
    lower: Any = None
    upper: Any = None
    integer: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Jump(keys.Entry):
    """Jumps that come at `rate`, have a `size` drawn from a law, and move the states `to`.

    They happen only in `regime`, lead to the regime `next` and pay `payoff`, where those are given.
    In place of `rate` and `size`, `intensity` is a Levy density in ``size`` on the range `sizes`.
    If it is `compensated`, the drift loses the mean move of all its jumps.
    """

    rate: Any = None
    size: Any = None
    to: Mapping[str, Any] | None = None
    regime: str | None = None
    next: str | None = None
    payoff: Any = None
    intensity: Any = None
    sizes: Any = None
    compensated: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Singular(keys.Entry):
    """The right to push the states along `direction`, for `payoff` per unit moved."""

    direction: Mapping[str, Any]
    payoff: Any = 0
    name: str | None = None
    regime: str | None = None


@dataclass(frozen=True, kw_only=True)
class Impulse(keys.Entry):
    """The right to `choose` some amounts, move the states `to`, and receive `payoff`.

    It is open only in `regime`, leads to the regime `next`, and can be taken only once at each of
    its `times`, where those are given.
    """

    choose: Mapping[str, Any] | None = None
    to: Mapping[str, Any] | None = None
    payoff: Any = 0
    name: str | None = None
    regime: str | None = None
    next: str | None = None
    times: Sequence[Any] | None = None


@dataclass(frozen=True, kw_only=True)
class Event(keys.Entry):
    """What happens at `times` whatever one does: the states move `to`, and `payoff` is paid.

    It happens only in `regime` and leads to the regime `next`, where those are given.
    """

    times: Sequence[Any]
    to: Mapping[str, Any] | None = None
    payoff: Any = 0
    regime: str | None = None
    next: str | None = None


@dataclass(frozen=True, kw_only=True)
class Boundary(keys.Entry):
    """The edge of the points where `outside` holds, which are no part of the domain.

    On reaching it the process ends, and is paid `value` where it lands. Or else it is pushed back
    along `push`, for `payoff` per unit. Where two overlap, the first listed holds.
    """

    outside: Any
    value: Any = None
    push: Mapping[str, Any] | None = None
    payoff: Any = None


@dataclass(frozen=True, kw_only=True)
class Opponent(keys.Entry):
    """A player with the opposite aim, who has `controls`, or may end the game for `stop`.

    It chooses knowing our controls. If both sides stop at once, our ``stop`` is paid.
    """

    controls: Mapping[str, Any] | None = None
    stop: Any = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ControlProblem(Problem):
    """The best expected discounted sum of payoffs from a controlled process.

    A coefficient is a number, an expression, or a NumPy function that names the states, controls
    and parameters it needs (and ``t``, with a horizon). See `Problem` for the common keys.
    `running`, `discount`, a drift and a jump's rate may also use ``value`` and ``derivative(x)``.

    Parameters
    ----------
    sense : {"min", "max"}
    states : mapping of State
        One to three.
    controls : mapping, optional
        ``(lo, hi)``, which may be infinite or depend on the states, or ``{"choices": [...]}``.
    discount, running : coefficient, optional
        The discount rate, and the payoff per unit time.
    horizon, terminal : optional
        A finite horizon, and the payoff at it.
    stop : coefficient, optional
        The payoff of stopping.
    stop_times : sequence of float, optional
        The only times at which one may stop.
    criterion : "average" or mapping, optional
        The long-run average, or ``{"type": "mean-variance", "aversion": coefficient}``.
    correlation : matrix, optional
        Of the states' Brownian motions.
    regimes : Regimes, optional
    jumps, singular, impulses, events : sequence of Jump, Singular, Impulse and Event, optional
    boundaries : sequence of Boundary, optional
        Edges of the domain that are no ends of a state.
    opponent : Opponent, optional
    """

    kind: ClassVar[str] = "control"
    _methods: ClassVar[tuple[str, ...]] = ("collocation", "policy-iteration", "penalty")
    _quantities: ClassVar[Mapping[str, Collection[str]]] = {
        "value": (),
        "control": ("name",),
        "derivative": ("along", "order"),
        "thresholds": ("action", "along", "within"),
        "switches": ("name",),
        **QUESTIONS,
        "average": (),
        "mean": (),
        "variance": (),
    }

    sense: str
    states: Mapping[str, Any]
    controls: Mapping[str, Any] = field(default_factory=dict)
    discount: Any = 0
    running: Any = 0
    horizon: Any = None
    terminal: Any = None
    stop: Any = None
    stop_times: Sequence[Any] | None = None
    criterion: Any = None
    correlation: Any = None
    regimes: Any = None
    jumps: Sequence[Any] = ()
    singular: Sequence[Any] = ()
    impulses: Sequence[Any] = ()
    opponent: Any = None
    events: Sequence[Any] = ()
    boundaries: Sequence[Any] = ()

    process: Process = field(init=False)
    terms: Terms = field(init=False)

    def _check(self, scope: Scope) -> None:
        process, terms = read_control(self, scope)
        self._set(process=process, terms=terms)

    @property
    def _is_cut(self) -> bool:
        return any(entry.intensity.is_cut for entry in self.process.densities)

    def _coordinates(self) -> Collection[str]:
        return (*self.process.names, "t", "regime")

    def _default_tol(self) -> float:
        return 1e-6 if len(self.process.states) == 1 else 1e-3

    def _check_report(self, report: Report) -> None:
        key, names = f"report.{report.name}", self.process.names
        require_criterion(self.terms.criterion, report.of, key)
        if report.of == "average" and report.at:
            raise InputError(f"{key}.at: the average is the same from every start. Remove it.")
        try:
            needed, optional = self._check_options(report.of, report.options)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
        keys.table(report.at, f"{key}.at", (*needed, *optional), needed)
        if report.of == "atoms" and report.at.keys() & set(names):
            keys.table(report.at, f"{key}.at", None, names)
        elif report.of == "atoms":
            self._check_one_regime(report.at.get("regime"))
        if report.of == "control":
            name = keys.table(report.options, key, None, ("name",))["name"]
            keys.choice(keys.identifier(name, key), f"{key}.name", self.terms.chosen_names)
        if report.of == "derivative":
            self._check_derivative(key, **report.options)
        self._check_points(report.at, f"{key}.at.")

    def _threshold_state(self) -> Coordinate | None:
        """Return the only state, or the only one that is not a whole number, if there is such."""
        states = self.process.states
        states = states if len(states) == 1 else tuple(s for s in states if not s.integer)
        return states[0] if len(states) == 1 else None

    def _check_options(
        self, of: str, options: Mapping[str, Any]
    ) -> tuple[Sequence[str], Sequence[str]]:
        """Check the options of a quantity. Return the coordinates that it needs, and may have."""
        names = self.process.names
        if of in QUESTIONS:
            read_question(self, of, options)
        if of == "atoms" and len(names) > 1 and not self.process.all_whole:
            raise InputError(
                "atoms need one state, or whole numbers alone. Ask for an expectation or long_run."
            )
        if of == "switches" and len(names) > 1:
            raise InputError("switches need one state. Plot the control.")
        if of == "switches":
            if self.process.integers:
                raise InputError("switches need a continuous state. Report the control instead.")
            controls = [c.name for c in self.terms.controls if c.name in self.terms.chosen_names]
            name = keys.table(options, "", None, ("name",))["name"]
            keys.choice(keys.identifier(name, "name"), "name", controls)
        if of == "thresholds":
            if options.get("action") is not None:
                keys.choice(options["action"], "action", self.terms.action_names)
            axis, _ = self._check_line(options.get("along"), options.get("within"))
            return names[:axis] + names[axis + 1 :], ("t", "regime")
        return {
            "switches": ((), ("t", "regime")),
            "density": (names, ("regime",)),
            "atoms": ((), (*names, "regime")),
            "long_run": ((), ()),
            "average": ((), ()),
        }.get(of, (names, ("t", "regime")))

    def _check_one_regime(self, regime: Any) -> None:
        if regime is not None and not isinstance(regime, str):
            raise InputError("regime must be one name, unless the points of the atoms are given.")

    def _check_line(self, along: Any, within: Any) -> tuple[int, tuple[float, float]]:
        """Return the index of the state `along`, and the range `within` which it is followed."""
        names, only = self.process.names, self._threshold_state()
        if only is None and self.process.integers:
            raise InputError(
                "thresholds need one state, or one continuous state beside whole numbers. Use "
                "action(), or plot the regions."
            )
        if only is None and (along is None or within is None):
            raise InputError(
                "With several states, thresholds lie on a line. Give along, the state that it "
                "follows, and within, the range of that state."
            )
        if only is not None:
            along, names = only.name if along is None else along, (only.name,)
        axis = self.process.names.index(
            keys.choice(keys.identifier(along, "along"), "along", names)
        )
        state = self.process.states[axis]
        if within is None:
            return axis, (state.lo, state.hi)
        lo, hi = (self.scope.number(end, "within") for end in keys.items(within, "within", 2))
        if not state.lo <= lo < hi <= state.hi:
            raise InputError(
                f"within is [{lo:g}, {hi:g}], but must be a range inside the domain "
                f"[{state.lo:g}, {state.hi:g}] of {state.name}, with the lower end first."
            )
        return axis, (lo, hi)

    def _check_derivative(self, key: str, along: Any = None, order: Any = 1) -> tuple[Any, int]:
        """Return the index of the state `along`, and `order` as a whole number.

        For a mixed derivative, the index is a pair.
        """
        names = self.process.names
        if isinstance(along, list | tuple):
            given = self.scope.number(order, f"{key}.order")
            if len(along) not in (1, 2) or given not in (1, len(along)):
                raise InputError(f"{key}.along must list one or two states, which set the order.")
            axes = tuple(self._check_derivative(key, str(name))[0] for name in along)
            return (axes[0] if axes[0] == axes[-1] else axes), len(axes)
        along = names[0] if along is None and len(names) == 1 else along
        along = keys.identifier(along, f"{key}.along") if isinstance(along, str) else along
        count = self.scope.number(order, f"{key}.order")
        if count not in (1, 2):
            raise InputError(f"{key}.order must be 1 or 2.")
        axis = names.index(keys.choice(along, f"{key}.along", names))
        if self.process.states[axis].integer:
            raise InputError(
                f"{key}: {along} takes whole numbers, so the value has no derivative along it. "
                "Take the difference of two values."
            )
        return axis, int(count)

    def _check_points(self, at: Mapping[str, Any], prefix: str = "") -> None:
        """Refuse points outside the domain or the horizon. `at` holds arrays."""
        ranges = {state.name: (state.lo, state.hi) for state in self.process.states}
        ranges["t"] = (0.0, self.terms.horizon)
        for name, (lo, hi) in ranges.items():
            points = at.get(name)
            if points is not None:
                bad = points[~((points >= lo) & (points <= hi) & (abs(points) < float("inf")))]
                if bad.size:
                    raise InputError(
                        f"{prefix}{name} is {bad[0]:g}, but must be a finite number within the "
                        f"{'horizon' if name == 't' else 'domain'} [{lo:g}, {hi:g}]."
                    )
                if (abs(points) > MAX_SIZE).any():
                    raise InputError(
                        f"{prefix}{name} is beyond {MAX_SIZE:g}. Choose a larger unit."
                    )
        for state in self.process.integers if prefix != "window." else ():
            if state.name in at and (bad := at[state.name][at[state.name] % 1 != 0]).size:
                raise InputError(f"{prefix}{state.name} is {bad[0]:g}, but must be a whole number.")
        if isinstance(at.get("regime"), str):
            self.scope.regime_index(at["regime"], f"{prefix}regime")
