"""Read a control statement into its process and the terms of its objective."""

import dataclasses
import inspect
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import ZERO, Coefficient, substitute
from hjb._expressions.parser import slope_of
from hjb._statements import intensity, keys
from hjb._statements.boundaries import Edge
from hjb._statements.criteria import Criterion, check_criterion, read_criterion
from hjb._statements.dates import MOST_AT_ONCE, Calendar
from hjb._statements.integers import check_integers, is_integer
from hjb._statements.process import Coordinate, End, Event, LevyJumps, Process
from hjb._statements.recursion import VALUE, built_ins, without_linear_value
from hjb._statements.regimes import regime_generator
from hjb._statements.scope import Scope

MAX_STATES = 3
MAX_CHOICES = 1000
#: Of a point, an end, a drift, a volatility and the horizon's inverse, which the schemes square.
MAX_SIZE = 1e150
#: Of both sides. They are sampled in all combinations, so one with choices counts as half.
MAX_CONTROLS = 10
#: The name of the action by which the opponent stops.
OPPONENT = "opponent"


@dataclass(frozen=True)
class Decision:
    """A control or a ``choose`` variable: `values` are its two bounds, or else its choices.

    They may use the decisions declared before it. `unit` is its likely size, if it has no bound.
    Its `role` is ``"ours"``, ``"opponent"``, or ``"tangent"`` (see `recursion`).
    """

    name: str
    key: str
    values: tuple[Coefficient, ...]
    discrete: bool
    unit: float = 1.0
    role: str = "ours"


@dataclass(frozen=True)
class Push:
    """A singular control. `direction` has a coefficient for each state that it moves."""

    name: str
    key: str
    direction: Mapping[str, Coefficient]
    payoff: Coefficient
    regime: int | None


@dataclass(frozen=True)
class Move:
    """An impulse, or one of ``events``. `to` has a coefficient for each state that it moves.

    It is open, or happens, only at its `times`; None means always.
    """

    name: str
    key: str
    choose: tuple[Decision, ...]
    to: Mapping[str, Coefficient]
    payoff: Coefficient
    regime: int | None
    next: int | Coefficient | None
    times: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Terms:
    """The objective and the actions. `sign` is 1 to maximise and -1 to minimise.

    `controls` holds ours, then the opponent's, then the tangents.
    """

    sign: float
    discount: Coefficient
    running: Coefficient
    horizon: float
    terminal: Coefficient
    stop: Coefficient | None
    controls: tuple[Decision, ...]
    singular: tuple[Push, ...]
    impulses: tuple[Move, ...]
    opponent_stop: Coefficient | None = None
    guess: Coefficient | None = None
    criterion: Criterion = None
    stop_times: tuple[float, ...] | None = None
    events: tuple[Move, ...] = ()

    @cached_property
    def dates(self) -> NDArray:
        """The sorted times at which a dated action is open or an event happens."""
        lists = [self.stop_times, *(move.times for move in (*self.impulses, *self.events))]
        return np.unique([t for times in lists for t in times or ()])

    @property
    def action_times(self) -> tuple[tuple[float, ...] | None, ...]:
        """For each of `action_names`, the only times at which it is open; None for always."""
        stop = () if self.stop is None else (self.stop_times,)
        always = [None] * (len(self.singular) + (self.opponent_stop is not None))
        return (*stop, *always, *(move.times for move in self.impulses))

    def of_role(self, role: str) -> tuple[Decision, ...]:
        """Return the controls with this `Decision.role`."""
        return tuple(control for control in self.controls if control.role == role)

    @property
    def stops(self) -> dict[int, Coefficient]:
        """The payoff of each side's stopping, by its position in `action_names`."""
        theirs = (self.stop is not None) + len(self.singular)
        pairs = (0, self.stop), (theirs, self.opponent_stop)
        return {index: payoff for index, payoff in pairs if payoff is not None}

    @property
    def is_plain(self) -> bool:
        """Whether there is no opponent, and no coefficient uses the value or its slope."""
        return self.opponent_stop is None and self.controls == self.of_role("ours")

    @property
    def undiscounted(self) -> bool:
        """Whether nothing discounts, or only an opponent's penalty that scales with the value."""
        idle = {control.name: ZERO for control in self.of_role("opponent")}
        return self.discount.is_zero or substitute(self.discount.tree, idle) is ZERO

    @property
    def chosen_names(self) -> tuple[str, ...]:
        """The `decision_names` that a user sees: all but the tangents."""
        return tuple(n for n in self.decision_names if self.decision(n).role != "tangent")

    @property
    def action_names(self) -> tuple[str, ...]:
        """The actions besides continuing: our stop, pushes, the opponent's stop, impulses."""
        names = [push.name for push in self.singular]
        names += [OPPONENT] * (self.opponent_stop is not None)
        names += [move.name for move in self.impulses]
        return ("stop", *names) if self.stop is not None else tuple(names)

    @property
    def decisions(self) -> tuple[Decision, ...]:
        """The controls, then the ``choose`` variables. Impulses may share a variable's name."""
        return (*self.controls, *(decision for move in self.impulses for decision in move.choose))

    @property
    def decision_names(self) -> tuple[str, ...]:
        """The distinct names of the `decisions`."""
        return tuple(dict.fromkeys(decision.name for decision in self.decisions))

    def label(self, name: str) -> str:
        """Return a decision's name for a plot, which says if it is the opponent's."""
        return f"{name} (opponent)" if self.decision(name).role == "opponent" else name

    def decision(self, name: str) -> Decision:
        """Return the first decision of this name."""
        return next(decision for decision in self.decisions if decision.name == name)


def read_control(problem: Any, scope: Scope) -> tuple[Process, Terms]:
    """Check every key of a `ControlProblem`."""
    reader = _Reader(problem, scope)
    jumps = [e for entry in _entries(problem.jumps, "jumps") for e in reader.jump(*entry)]
    process = Process(
        states=tuple(reader.state(name, spec) for name, spec in reader.states.items()),
        regimes=scope.regimes,
        generator=regime_generator(problem.regimes, scope),
        jumps=tuple(jump for jump in jumps if isinstance(jump, Event)),
        densities=tuple(jump for jump in jumps if isinstance(jump, LevyJumps)),
        correlation=reader.correlation(problem.correlation),
        boundaries=tuple(reader.edge(*e) for e in _entries(problem.boundaries, "boundaries")),
    )
    if problem.terminal is not None and math.isinf(reader.horizon):
        raise InputError("terminal needs a finite horizon. Add horizon, or remove terminal.")
    terminal = 0 if problem.terminal is None else problem.terminal
    stop, ended = problem.stop, reader.opponent.get("stop")
    discount = reader.recursive(problem.discount, "discount")
    running = reader.recursive(problem.running, "running")
    if VALUE in running.uses & reader.built_in:
        running, discount = without_linear_value(running, discount, process.names)
    guess = keys.table(problem.solver, "solver").get("guess")
    if guess is not None and not (reader.built_in or reader.opponent):
        raise InputError(
            "solver.guess is for coefficients that use value or derivative. Remove it."
        )
    controls = reader.decisions(reader.controls, "controls")
    controls += reader.opposing_controls() + reader.tangents(process, running, discount)
    terms = Terms(
        sign=1.0 if keys.choice(problem.sense, "sense", ("min", "max")) == "max" else -1.0,
        discount=discount,
        running=running,
        horizon=reader.horizon,
        terminal=scope.coefficient(terminal, "terminal", reader.place),
        stop=None if stop is None else scope.coefficient(stop, "stop", reader.place),
        controls=controls,
        singular=tuple(reader.push(*entry) for entry in _entries(problem.singular, "singular")),
        impulses=tuple(reader.move(*entry) for entry in _entries(problem.impulses, "impulses")),
        opponent_stop=(
            None if ended is None else scope.coefficient(ended, "opponent.stop", reader.place)
        ),
        guess=None if guess is None else scope.coefficient(guess, "solver.guess", reader.place),
        criterion=read_criterion(problem.criterion, scope, reader.place),
        stop_times=reader.calendar.read(problem.stop_times, "stop_times"),
        events=tuple(reader.event(*entry) for entry in _entries(problem.events, "events")),
    )
    if terms.stop_times is not None and stop is None:
        raise InputError("stop_times needs the payoff of stopping. Add stop, or remove it.")
    for t, count in Counter(t for m in terms.impulses for t in m.times or ()).most_common(1):
        if count > MOST_AT_ONCE:
            raise InputError(
                f"impulses: {count} are open at t = {t:g}, but at most {MOST_AT_ONCE} may share a "
                "date. State alternatives as one impulse with a choose variable."
            )
    check_criterion(process, terms)
    if ended is not None and terms.action_names.count(OPPONENT) > 1:
        raise InputError(f"'{OPPONENT}' names the opponent's stopping here. Rename the action.")
    if ended is not None and any(terms.action_times):
        raise InputError(
            "Not supported: opponent.stop, with stop_times or an impulse that has times. State the "
            "dates in the payoff instead, as in where(t == 0.5, payoff, -inf)."
        )
    if process.boundaries and terms.criterion is not None:
        raise InputError(
            "Not supported: boundaries, with a criterion. State them as ends of a box."
        )
    if process.boundaries and process.integers:
        raise InputError(
            "Not supported: boundaries, with a state that takes whole numbers. State those numbers "
            "as regimes, on which a boundary's parameters may depend."
        )
    check_integers(process, terms)
    return process, terms


def _entries(spec: Any, key: str) -> list[tuple[Any, str]]:
    return [(entry, f"{key}[{i}]") for i, entry in enumerate(keys.items(spec, key))]


def _signature(spec: Any) -> str:
    try:
        return " ".join(inspect.signature(spec).parameters) if callable(spec) else str(spec)
    except (TypeError, ValueError):
        return ""


class _Reader:
    def __init__(self, problem: Any, scope: Scope) -> None:
        self.scope = scope
        self.states = keys.named(problem.states, "states")
        self.controls = keys.named(problem.controls, "controls")
        given = {} if problem.opponent is None else problem.opponent
        self.opponent = keys.table(given, "opponent", ("controls", "stop"))
        self.opposing = keys.named(self.opponent.get("controls") or {}, "opponent.controls")
        if not 1 <= len(self.states) <= MAX_STATES:
            raise InputError(
                f"states has {len(self.states)} entries, but grids reach only 1 to {MAX_STATES} "
                "states. Remove one by a change of variables, or model it as regimes."
            )
        specs = [*self.controls.values(), *self.opposing.values()]
        if sum(0.5 if isinstance(spec, Mapping) else 1 for spec in specs) > MAX_CONTROLS:
            key = "opponent.controls" if len(self.opposing) > len(self.controls) else "controls"
            raise InputError(
                f"{key} has too many entries: a problem may have {MAX_CONTROLS} controls in all, "
                f"and this has {len(specs)}. Put the best value of some into the coefficients."
            )
        for table, names in (("states", self.states), ("controls", self.controls)):
            for name in names:
                scope.declare(name, f"{table}.{name}")
        for name in self.opposing:
            scope.declare(name, f"opponent.controls.{name}")
        moves = [spec for spec, _ in _entries(problem.impulses, "impulses")]
        tables = [move.get("choose") for move in moves if isinstance(move, Mapping)]
        self.taken = {*scope.declared, *(n for t in tables if isinstance(t, Mapping) for n in t)}
        #: The built-in variables that the coefficients have named.
        self.built_in: set[str] = set()
        horizon = math.inf if problem.horizon is None else problem.horizon
        self.horizon = scope.number(horizon, "horizon", infinite=True, above=0)
        if self.horizon < 1 / MAX_SIZE:
            raise InputError(f"horizon is below {1 / MAX_SIZE:g}. Choose a smaller unit of time.")
        self.place = (*self.states, *(("t",) if math.isfinite(self.horizon) else ()))
        self.moving = (*self.place, *self.controls, *self.opposing)
        self.chosen: set[str] = set()
        self.calendar = Calendar(scope, self.horizon)

    def recursive(self, spec: Any, key: str) -> Coefficient:
        """Return a coefficient that may use the value and its slopes."""
        extra = built_ins(spec, key, list(self.states), self.taken)
        self.built_in.update(extra)
        return self.scope.coefficient(spec, key, (*self.moving, *extra))

    def opposing_controls(self) -> tuple[Decision, ...]:
        found: list[Decision] = []
        for name, spec in self.opposing.items():
            earlier = [*self.controls, *(decision.name for decision in found)]
            decision = self.decision(name, spec, f"opponent.controls.{name}", earlier)
            found.append(dataclasses.replace(decision, role="opponent"))
        return tuple(found)

    def tangents(
        self, process: Process, running: Coefficient, discount: Coefficient
    ) -> tuple[Decision, ...]:
        """Return a decision for each built-in variable that Newton's method needs."""
        slopes = self.built_in - {VALUE}
        named = running.uses.union(discount.uses, *(jump.rate.uses for jump in process.jumps))
        used = self.built_in & named.union(*(state.drift.uses for state in process.states))
        # A coefficient that uses a slope is differentiated, with the factor that it multiplies.
        used |= {slope_of(s.name) for s in process.states if s.drift.uses & slopes}
        if discount.uses & slopes:
            if VALUE in self.taken:
                raise InputError("discount uses a derivative, so rename your own name 'value'.")
            used.add(VALUE)
        zero = Coefficient(0.0, "solver.guess")
        return tuple(Decision(n, n, (zero, zero), False, role="tangent") for n in sorted(used))

    def state(self, name: str, spec: Any) -> Coordinate:
        key = f"states.{name}"
        keys.table(
            spec, key, ("domain", "drift", "volatility", "lower", "upper", "integer"), ("domain",)
        )
        ends = keys.items(spec["domain"], f"{key}.domain", 2)
        lo, hi = (self.scope.number(end, f"{key}.domain", infinite=True) for end in ends)
        if not lo < hi:
            raise InputError(f"{key}.domain is [{lo:g}, {hi:g}]. Put the lower end first.")
        if any(MAX_SIZE < abs(end) < math.inf for end in (lo, hi)):
            raise InputError(f"{key}.domain has an end beyond {MAX_SIZE:g}. Write inf for no end.")
        drift = self.recursive(spec.get("drift", 0), f"{key}.drift")
        volatility = self.scope.coefficient(
            spec.get("volatility", 0), f"{key}.volatility", self.moving
        )
        for constant in (c for c in (drift, volatility) if not c.uses):
            size = constant.evaluate({})
            constant.require(
                abs(size) <= MAX_SIZE, size, {}, f"a finite number, within ±{MAX_SIZE:g}"
            )
        if is_integer(spec, key, lo, hi):
            ends = [End("natural", f"{key}.{side}") for side in ("lower", "upper")]
            return Coordinate(name, lo, hi, drift, volatility, ends[0], ends[1], True)
        lower = self.end(spec.get("lower"), f"{key}.lower", lo)
        upper = self.end(spec.get("upper"), f"{key}.upper", hi)
        return Coordinate(name, lo, hi, drift, volatility, lower, upper)

    def end(self, spec: Any, key: str, position: float) -> End:
        if spec is None or (spec == "constrained" and math.isinf(position)):
            return End("natural", key)
        if spec == "constrained":
            return End("constrained", key)
        if not isinstance(spec, Mapping) or len(keys.table(spec, key, ("value", "slope"))) != 1:
            raise InputError(f'{key} must be {{ value = .. }}, {{ slope = .. }} or "constrained".')
        ((kind, data),) = spec.items()
        return End(kind, key, self.scope.coefficient(data, f"{key}.{kind}", self.place))

    def decisions(self, specs: Mapping[str, Any], table: str) -> tuple[Decision, ...]:
        names = list(specs)
        return tuple(
            self.decision(name, specs[name], f"{table}.{name}", names[:k])
            for k, name in enumerate(names)
        )

    def decision(self, name: str, spec: Any, key: str, earlier: Sequence[str]) -> Decision:
        discrete = isinstance(spec, Mapping)
        if discrete:
            keys.table(spec, key, ("choices",), ("choices",))
            given = keys.items(spec["choices"], f"{key}.choices")
            if not 1 <= len(given) <= MAX_CHOICES:
                raise InputError(f"{key}.choices must hold 1 to {MAX_CHOICES} values.")
        else:
            given = keys.items(spec, key, 2)
        values = tuple(self.bound(value, key, earlier) for value in given)
        if not any(value.uses for value in values):
            numbers = [self.scope.number(value, key, infinite=True) for value in given]
            if not discrete and not (numbers[0] <= numbers[1] and numbers[0] < math.inf):
                raise InputError(
                    f"{key} is [{numbers[0]:g}, {numbers[1]:g}]. Put the lower bound first."
                )
        return Decision(name, key, values, discrete)

    def bound(self, spec: Any, key: str, earlier: Sequence[str]) -> Coefficient:
        # A function that names no arguments is of the place alone.
        named = set(re.findall(r"\w+", unicodedata.normalize("NFKC", _signature(spec))))
        return self.scope.coefficient(spec, key, (*self.place, *(n for n in earlier if n in named)))

    def correlation(self, spec: Any) -> dict[tuple[int, int], Coefficient]:
        if spec is None:
            return {}
        count, key = len(self.states), "correlation"
        rows = [keys.items(row, f"a row of {key}", count) for row in keys.items(spec, key, count)]
        matrix = [[self.scope.coefficient(c, key, self.moving) for c in row] for row in rows]
        for regime in range(max(1, len(self.scope.regimes))):
            # Entries that vary are compared at one arbitrary point here, and on the grid later.
            point = {name: np.float64(0.3 + 0.1 * i) for i, name in enumerate(self.moving)}
            values = np.array(
                [[c.evaluate({**point, "regime": regime}) for c in r] for r in matrix]
            )
            if not np.allclose(values, values.T, equal_nan=True) or (values.diagonal() != 1).any():
                raise InputError(f"{key} must be symmetric, with 1 on its diagonal.")
            fixed = all(c.uses <= {"regime"} for row in matrix for c in row)
            if fixed and not (np.isfinite(values).all() and np.linalg.eigvalsh(values)[0] > -1e-12):
                raise InputError(
                    f"{key} is not positive semi-definite, so no Brownian motions have it. "
                    "Bring the entries off the diagonal closer to 0."
                )
        pairs = itertools.combinations(range(count), 2)
        return {(i, j): matrix[i][j] for i, j in pairs if not matrix[i][j].is_zero}

    def by_state(self, spec: Any, key: str, variables: Sequence[str]) -> dict[str, Coefficient]:
        given = keys.table(keys.named({} if spec is None else spec, key), key, self.states)
        return {n: self.scope.coefficient(c, f"{key}.{n}", variables) for n, c in given.items()}

    def regime(self, spec: Mapping[str, Any], key: str, part: str) -> int | None:
        name = spec.get(part)
        return None if name is None else self.scope.regime_index(name, f"{key}.{part}")

    def jump(self, spec: Any, key: str) -> Sequence[Event | LevyJumps]:
        keys.table(spec, key, ("rate", "size", "to", "regime", "next", "payoff", *intensity.KEYS))
        size = spec.get("size")
        sized = size is not None or spec.get("intensity") is not None
        if sized and "size" in self.moving:
            raise InputError(f"{key}: 'size' is the jump's size here. Rename the state or control.")
        variables = (*self.moving, "size") if sized else self.moving
        density = intensity.read_intensity(self.scope, spec, key, self.moving, least=-math.inf)
        to = self.by_state(spec.get("to"), f"{key}.to", variables)
        only, then = self.regime(spec, key, "regime"), self.regime(spec, key, "next")
        given = spec.get("payoff")
        payoff = (
            None if given is None else self.scope.coefficient(given, f"{key}.payoff", variables)
        )
        if not to and then is None and payoff is None:
            raise InputError(
                f'{key}.to is missing. Say where it lands, as in {{ x = "x - size" }}.'
            )
        if density is not None:
            return [LevyJumps(key, density, to, only, then, payoff)]
        if spec.get("rate") is None:
            raise InputError(f"{key}.rate is missing. Add it, or a Levy density as intensity.")
        rate = self.recursive(spec["rate"], f"{key}.rate")
        if not rate.uses:
            self.scope.number(spec["rate"], f"{key}.rate", least=0)
        laws = self.scope.laws_by_regime({"values": [0]} if size is None else size, f"{key}.size")
        if only is not None or len(set(map(id, laws))) == 1:
            return [Event(key, rate, laws[only or 0], to, only, then, payoff)]
        return [Event(key, rate, law, to, regime, then, payoff) for regime, law in enumerate(laws)]

    def name(self, spec: Mapping[str, Any], key: str) -> str:
        name = spec.get("name", key)
        if not isinstance(name, str) or name in ("", "stop", "continue"):
            raise InputError(f"{key}.name must be a word other than 'stop' and 'continue'.")
        return name

    def push(self, spec: Any, key: str) -> Push:
        keys.table(spec, key, ("direction", "payoff", "name", "regime"), ("direction",))
        direction = self.by_state(spec["direction"], f"{key}.direction", self.place)
        direction = {name: c for name, c in direction.items() if not c.is_zero}
        if not direction:
            raise InputError(f"{key}.direction must move a state, as in {{ x = -1 }}.")
        payoff = self.scope.coefficient(spec.get("payoff", 0), f"{key}.payoff", self.place)
        return Push(self.name(spec, key), key, direction, payoff, self.regime(spec, key, "regime"))

    def edge(self, spec: Any, key: str) -> Edge:
        keys.table(spec, key, ("outside", "value", "push", "payoff"), ("outside",))
        given = {part for part in ("value", "push", "payoff") if spec.get(part) is not None}
        if given not in ({"value"}, {"push"}, {"push", "payoff"}):
            raise InputError(
                f"{key} needs either value, which ends the process, or push and perhaps payoff, "
                "which turn it back."
            )
        outside = self.scope.coefficient(spec["outside"], f"{key}.outside", self.place)
        if "value" in given:
            edge = Edge(
                key, outside, self.scope.coefficient(spec["value"], f"{key}.value", self.place)
            )
        else:
            push = self.by_state(spec["push"], f"{key}.push", self.place)
            if not (push := {name: c for name, c in push.items() if not c.is_zero}):
                raise InputError(f"{key}.push must move a state, as in {{ m = 1 }}.")
            payoff = spec["payoff"] if "payoff" in given else 0
            edge = Edge(
                key,
                outside,
                None,
                push,
                self.scope.coefficient(payoff, f"{key}.payoff", self.place),
            )
        if edge.level.names.isdisjoint(self.states):
            raise InputError(f'{key}.outside must use a state, as in "x + y < 0".')
        for part in (part for part in (edge.paid, *edge.push.values()) if not part.uses):
            part()  # refuses a constant that is not finite
        return edge

    def event(self, spec: Any, key: str) -> Move:
        keys.table(spec, key, ("times", "to", "payoff", "regime", "next"), ("times",))
        keys.items(spec["times"], f"{key}.times")
        return self.move(spec, key)

    def move(self, spec: Any, key: str) -> Move:
        keys.table(spec, key, ("choose", "to", "payoff", "name", "regime", "next", "times"))
        times = self.calendar.read(spec.get("times"), f"{key}.times")
        choose = keys.named(spec.get("choose") or {}, f"{key}.choose")
        for name in choose.keys() - self.chosen:
            self.scope.declare(name, f"{key}.choose.{name}")
        self.chosen.update(choose)
        variables = (*self.place, *choose)
        to = self.by_state(spec.get("to"), f"{key}.to", variables)
        then = self.regime(spec, key, "next")
        if not to and then is None and not (times and "payoff" in spec):
            raise InputError(f"{key} changes nothing. Give it 'to', or 'next' for a new regime.")
        return Move(
            name=self.name(spec, key),
            key=key,
            choose=self.decisions(choose, f"{key}.choose"),
            to=to,
            payoff=self.scope.coefficient(spec.get("payoff", 0), f"{key}.payoff", variables),
            regime=self.regime(spec, key, "regime"),
            next=then,
            times=times,
        )
