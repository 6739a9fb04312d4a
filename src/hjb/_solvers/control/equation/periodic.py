"""A long-run average in a state that matters only up to a period, as an angle or a season does.

Such a state has no stationary law on the line, but its relative value h is periodic. So a jump by
one period adds ``rate (h(x + L) - h(x)) = 0`` to the equation, whatever its rate is. Two such jumps
toward a centre leave the solution as it is, and give the state a stationary law.
"""

import dataclasses
import math
from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from hjb._expressions import ZERO, Coefficient, Node, derivative, variable
from hjb._expressions import operations as ops
from hjb._expressions.expansion import simplest
from hjb._expressions.tree import rewrite
from hjb._solvers.control.equation.data import coefficients, moderate, motion_of, restated
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Move
from hjb._statements.process import Event

_MOST_WAVES = 24  # of the longest kind, in one common period
_SAME = 1e-13  # relative: ratios of frequencies that are closer differ by rounding
_PULL = 100.0  # a jump's rate one period too far out, over the rate of crossing a period
_SAMPLES = np.linspace(0, 1, 33)


def period_of(problem: ControlProblem, name: str) -> float | None:
    """Return a period of the whole problem in one state, if only its sines and cosines appear."""
    moves: list[Event | Move] = [*problem.process.jumps, *problem.terms.impulses]
    landings = [move.to[name] for move in moves if name in move.to]
    trees = [c.tree for c in coefficients(problem) if not any(c is own for own in landings)]
    trees += [simplest(c.tree - variable(name)) for c in landings]
    frequencies: set[float] = set()

    def without_waves(node: Node, args: list[Node]) -> Node | None:
        if node.kind in ("sin", "cos") and name in args[0].names:
            slope = simplest(derivative(args[0], name))
            kinds = {part.kind for part in args[0].program.nodes if name in part.names and part.op}
            linear = kinds <= {"add", "subtract", "negative", "multiply", "divide"}
            if linear and not slope.names and slope is not ZERO:
                frequencies.add(abs(float(slope.value)))
                return variable(f"#wave {id(node)}")  # distinct, so that no two cancel
        return None

    if any(name in rewrite(tree, without_waves).names for tree in trees) or not frequencies:
        return None
    ratios = [frequency / min(frequencies) for frequency in frequencies]
    nearest = [Fraction(ratio).limit_denominator(_MOST_WAVES) for ratio in ratios]
    waves = math.lcm(*(ratio.denominator for ratio in nearest))
    exact = np.allclose(ratios, np.array(nearest, float), _SAME, 0)
    return 2 * math.pi * waves / min(frequencies) if exact and waves <= _MOST_WAVES else None


@np.errstate(all="ignore")
def with_periods_joined(problem: ControlProblem, point: Mapping[str, float]) -> ControlProblem:
    """Return the problem with jumps that keep each periodic state near `point`."""
    process, jumps = problem.process, []
    for k, state in enumerate(process.states):
        free = math.isinf(state.lo) and math.isinf(state.hi) and not state.integer
        if not free or (period := period_of(problem, state.name)) is None:
            continue
        at = moderate(problem, {**point, state.name: point[state.name] + period * _SAMPLES})
        motion, x = motion_of(process, at), variable(state.name)
        crossing = (np.abs(motion.drift[k]) + 4 * motion.diffusion[k] / period) / period
        pace, key = float(np.max(crossing)) or 1.0, f"states.{state.name}"
        for side in (-1, 1):
            excess = ops.maximum(side * (x - point[state.name]) / period - 0.5, ZERO)
            rate = Coefficient.of(_PULL * pace * excess**2, key)
            landing = {state.name: Coefficient.of(x - side * period, key)}
            jumps.append(Event(key, rate, problem.scope.law({"values": [0]}, key), landing))
    if not jumps:
        return problem
    return restated(problem, process=dataclasses.replace(process, jumps=(*process.jumps, *jumps)))
