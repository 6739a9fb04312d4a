"""Checks on states that take whole numbers only."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import Node
from hjb._expressions.operations import is_test
from hjb._expressions.parser import slope_of
from hjb._statements.process import Coordinate, Event, Process

if TYPE_CHECKING:
    from hjb._statements.control_terms import Decision, Move, Terms

#: Combinations of whole numbers and regimes: alone, and beside a continuous state, where each has a
#: grid of its own. Both keep a solve within about a gigabyte.
MOST_ALONE, MOST_BESIDE = 250_000, 600
_LARGEST = 1e15  # below which floating point holds every whole number
_MOST_SIZES = 20_000  # of a law that moves a whole number
_SAMPLES, _SAMPLED_RANGE = 4000, 200  # of the arguments of a move, and of an infinite range
_ROUNDED = ("floor", "ceil", "sign", "round", "rint")
_CLOSED = ("add", "subtract", "multiply", "negative", "min", "max", "abs", "square")


def most_points(process: Process) -> int:
    """Return how many combinations of whole numbers and regimes a problem may have."""
    return MOST_ALONE if len(process.integers) == len(process.states) else MOST_BESIDE


def is_integer(spec: Mapping[str, Any], key: str, lo: float, hi: float) -> bool:
    """Return whether a state's table declares whole numbers, and check it if so."""
    integer = spec.get("integer", False)
    if not isinstance(integer, bool | np.bool_):
        raise InputError(f"{key}.integer must be true or false, not {integer!r:.60}.")
    for part in ("drift", "volatility", "lower", "upper") if integer else ():
        if spec.get(part) not in (None, 0, "constrained"):
            raise InputError(
                f"{key}.{part} does not apply to whole numbers. They move only by jumps, impulses "
                "and events, and a jump that would leave the domain does not happen. Remove it."
            )
    if integer and any(math.isfinite(x) and (x % 1 or abs(x) > _LARGEST) for x in (lo, hi)):
        raise InputError(
            f"{key}.domain is [{lo:g}, {hi:g}], but its ends must be infinite or whole numbers "
            f"below {_LARGEST:g}."
        )
    return bool(integer)


def check_integers(process: Process, terms: "Terms") -> None:
    """Refuse too many whole numbers, and anything that could move one to a fraction."""
    bounded = [s for s in process.integers if math.isfinite(s.hi - s.lo)]
    count = process.regime_count * math.prod(s.hi - s.lo + 1 for s in bounded)
    if count > most_points(process):
        raise InputError(
            f"{' and '.join(f'states.{s.name}.domain' for s in bounded)}: {count:.6g} combinations "
            f"of whole numbers and regimes are too many. The limit is {MOST_ALONE:,} alone, and "
            f"{MOST_BESIDE} beside a continuous state. An infinite end is cut where it is not felt."
        )
    for state in process.integers:
        if slope_of(state.name) in terms.decision_names:
            raise InputError(
                f"{slope_of(state.name)} does not exist: {state.name} takes whole numbers."
            )
        for push in terms.singular:
            if state.name in push.direction:
                raise InputError(
                    f"{push.key}.direction.{state.name}: a singular control cannot move whole "
                    "numbers. State it as an impulse."
                )
        if any(state is process.states[k] for pair in process.correlation for k in pair):
            raise InputError(
                f"correlation: {state.name} has no noise, so give it 0 off the diagonal."
            )
        for entry in (entry for entry in process.densities if state.name in entry.to):
            raise InputError(
                f"{entry.key}.intensity cannot move the whole number {state.name}. Give that jump "
                "a rate and a discrete law of sizes."
            )
        for jump in process.jumps:
            _check_move(process, state, jump, terms.controls)
        for move in (*terms.impulses, *terms.events):
            _check_move(process, state, move, move.choose)


def _check_move(
    process: Process,
    state: Coordinate,
    move: "Event | Move",
    decisions: tuple["Decision", ...],
) -> None:
    if (to := move.to.get(state.name)) is None:
        return
    rng = np.random.default_rng(0)
    at: dict[str, NDArray] = {"regime": rng.integers(process.regime_count, size=_SAMPLES)}
    for other in process.integers:
        top = min(other.hi, _SAMPLED_RANGE / 2)
        lo = other.lo if math.isfinite(other.lo) else top - _SAMPLED_RANGE
        hi = other.hi if math.isfinite(other.hi) else lo + _SAMPLED_RANGE
        at[other.name] = rng.integers(int(lo), int(hi) + 1, _SAMPLES).astype(float)
    if times := getattr(move, "times", None):
        at["t"] = rng.choice(times, _SAMPLES)
    if isinstance(move, Event) and "size" in to.uses and "size" not in process.names:
        sizes, chances = move.size.atoms
        if len(sizes) > _MOST_SIZES or abs(chances.sum() - 1) > 1e-13:
            raise InputError(
                f"{move.key}.size moves the whole number {state.name}, so it must be a discrete "
                f"law with at most {_MOST_SIZES:,} values that count."
            )
        at["size"] = np.resize(sizes[np.argsort(-chances)], _SAMPLES)
    for decision in decisions:
        if decision.discrete and all(c.uses <= at.keys() for c in decision.values):
            choices = np.broadcast_arrays(at["regime"], *(c.evaluate(at) for c in decision.values))
            picks = rng.integers(1, len(choices), _SAMPLES)
            at[decision.name] = np.array(choices)[picks, np.arange(_SAMPLES)]
    if not _is_whole(to.tree, at):
        raise InputError(
            f"{to.key} must give whole numbers, since {state.name} is an integer state. Let "
            "controls and choose variables have choices, or round with floor()."
        )


@np.errstate(all="ignore")
def _is_whole(node: Node, at: Mapping[str, NDArray]) -> bool:
    """Return whether a tree is whole: at the samples `at`, and whatever its other variables are."""
    if node.names <= at.keys():
        values = node.evaluate(at)
        return not (np.abs(values - np.rint(values)) > 1e-9).any()
    if is_test(node) or node.kind in _ROUNDED:
        return True
    if node.kind in ("where", "pick"):
        return all(_is_whole(arg, at) for arg in node.args[1:])
    return node.kind in _CLOSED and all(_is_whole(arg, at) for arg in node.args)
