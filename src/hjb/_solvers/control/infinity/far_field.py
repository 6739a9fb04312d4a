"""The process far toward one end, in a coordinate z that tends to infinity there.

A payoff that grows like phi(z) is outrun by the discount if ``L phi / phi - r`` is negative in the
end, where L is the generator (Khasminskii's test function). That rate is computed here from the
leading terms of the coefficients, for one choice of the controls or for a whole range of them.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import ZERO, Coefficient, Node, constant, derivative, substitute, variable
from hjb._expressions import operations as ops
from hjb._expressions.growth import NOTHING, Growth, Unknown, growth, number
from hjb._solvers.control.equation.hamiltonian import squared
from hjb._solvers.control.equation.size_rule import size_rule
from hjb._statements.control import ControlProblem
from hjb._statements.process import Event

Z = "#z"
LINEAR = Growth(1.0, 1.0, 1.0)
_SLICES = {0: 1, 1: 16, 2: 6}  # of each control's range, by the number of controls; 2 for more
_SIZES = 0.03, 300.0  # times its likely size, between which an unbounded control is tried
_TRIALS = 2000  # choices of the controls in each round of the search for the fastest growth
_FAR = 1e12  # times the distance of the wanted points: where lower powers no longer show


@dataclass(frozen=True)
class Controls:
    """Trees in z for the controls. Any other variables in them lie within `ranges`."""

    trees: Mapping[str, Node]
    ranges: Mapping[str, Any]


class FarField:
    """One end of one state that is infinite, or else is never reached.

    Parameters
    ----------
    start : mapping
        For each state, the wanted point that lies furthest toward this end.
    """

    #: A `Section` holds other states at points, and names the payoffs of the ends beside those.
    held: Mapping[str, float] = {}
    exits: tuple[tuple[str, Node], ...] = ()

    def __init__(self, problem: ControlProblem, axis: int, side: int, start: Mapping[str, float]):
        self.problem, self.axis, self.side, self.start = problem, axis, side, start
        self.state = state = problem.process.states[axis]
        self.end, self.edge = (state.lower, state.lo) if side < 0 else (state.upper, state.hi)
        z, x = variable(Z), variable(state.name)
        endless = math.isinf(self.edge)
        self._x, self.z = (
            (side * z, side * x) if endless else (self.edge - side / z, side / (self.edge - x))
        )
        self.regimes = range(problem.process.regime_count)
        self.ranges: dict[str, Any] = {s.name: (s.lo, s.hi) for s in problem.process.states}
        self.ranges["t"] = 0.0, problem.terms.horizon

    def tree(self, part: Coefficient | Node, controls: Controls, regime: int) -> Node:
        """Return a coefficient in terms of z."""
        tree = part.tree if isinstance(part, Coefficient) else part
        return substitute(
            substitute(tree, controls.trees), {self.state.name: self._x, "regime": regime}
        )

    def growth(self, part: Coefficient | Node, controls: Controls, regime: int) -> Growth:
        """Return its leading term, whatever the other states and the time are."""
        return growth(self.tree(part, controls, regime), Z, {**self.ranges, **controls.ranges})

    def motion(self, controls: Controls, regime: int) -> tuple[Growth, Growth]:
        """Return the drift and the variance rate of z, with jumps of a bounded size in them."""
        drift = self.growth(self.state.drift, controls, regime) * self.side
        variance = self.growth(squared(self.state.volatility.tree), controls, regime)
        if math.isfinite(self.edge):  # by Ito's formula
            return drift * LINEAR**2 + variance * LINEAR**3, variance * LINEAR**4
        return drift, variance

    def pace(self, controls: Controls, regime: int) -> Growth:
        """Return the order of ``1 / T``, where T is the time that z takes to double or halve."""
        drift, variance = self.motion(controls, regime)
        spread = variance * LINEAR**-2
        discount = self.growth(self.problem.terms.discount, controls, regime)
        parts = [drift * LINEAR**-1, spread]
        parts += (
            [(spread.order * discount.order) ** 0.5] if NOTHING not in (spread, discount) else []
        )
        return sum((part.order for part in parts if part != NOTHING), NOTHING)

    def rate(self, shape: Growth, controls: Controls, regime: int) -> Growth:
        """Return ``L phi / phi - r`` for a function phi of this `shape`, within one regime."""
        drift, variance = self.motion(controls, regime)
        if shape.exponent:
            p, a = shape.exponent[0]
            slope = Growth(a * p, a * p, p - 1)
            curvature = slope * slope
        else:
            slope, curvature = (
                LINEAR**-1 * shape.power,
                LINEAR**-2 * (shape.power * (shape.power - 1)),
            )
        total = drift * slope + variance * curvature * 0.5
        for jump in self.problem.process.jumps:
            if jump.regime in (None, regime):
                total += self.growth(jump.rate, controls, regime) * self._jump_growth(
                    jump, shape, controls, regime
                )
        return total - self.growth(self.problem.terms.discount, controls, regime)

    def _jump_growth(self, jump: Event, shape: Growth, controls: Controls, regime: int) -> Growth:
        """Return ``E phi(landing) / phi - 1``, for jumps that add to the state or multiply it."""
        if jump.next is not None:
            raise Unknown
        if self.state.name not in jump.to:
            return NOTHING
        to = self.tree(
            substitute(self.z, {self.state.name: jump.to[self.state.name].tree}), controls, regime
        )
        sizes, chances = (part[0] for part in size_rule(jump.size, 12).between(np.empty((1, 0))))
        far = np.array([[_FAR], [2 * _FAR]]) * (abs(self.z.evaluate(self.start)) + 1)
        at = {**self.ranges, **controls.ranges, "size": sizes}
        lo, hi = (
            np.broadcast_to(end, (2, len(sizes))) for end in derivative(to, Z).bound({**at, Z: far})
        )
        if not np.allclose(lo[0], lo[1], 1e-9, 0) or to.opaque:
            raise Unknown
        if (lo == 1).all() and (hi == 1).all():
            lo, hi = (substitute(to, {Z: 0.0}) if _affine(to) else _unknown()).bound(at)
            if not shape.exponent:
                return (
                    LINEAR**-1
                    * number(chances @ (lo + 0 * sizes), chances @ (hi + 0 * sizes))
                    * shape.power
                )
            p, a = shape.exponent[0]
            factors = [np.exp(a * end) + 0 * sizes for end in (lo, hi)] if p == 1 else _unknown()
        else:
            factors = (
                _unknown()
                if shape.exponent or lo.min() < 0
                else [end[0] ** shape.power for end in (lo, hi)]
            )
        return number(*(float(chances @ factor) - 1 for factor in factors))

    def excess(self, shape: Growth, controls: Controls) -> float:
        """Return a lower bound on the rate at which ``E phi`` outgrows the discount, over regimes.

        It is the least positive number where the rate tends to 0 from above.
        """
        rates = [self.rate(shape, controls, j) for j in self.regimes]
        least = np.clip([rate.limit[0] for rate in rates], -1e100, 1e100)
        if all(rate.sign > 0 for rate in rates):
            least = np.maximum(least, math.ulp(0))
        generator = self.problem.process.generator
        if len(rates) == 1 or not mixes(self.problem):
            return float(least.min())
        perron = np.linalg.eigvals(generator + np.diag(least)).real.max()
        return float(max(perron - 1e-13 * np.abs(generator).max(), least.min()))

    def recurrent(self, controls: Controls) -> bool:
        """Return whether ``exp(-integral(2 b / variance))`` has no finite integral (Feller)."""
        motions = (self.motion(controls, j) for j in self.regimes)
        return all((drift * LINEAR * variance**-1).limit[1] < 0.5 for drift, variance in motions)

    def reached(self, controls: Controls) -> bool:
        """Return whether noise or drift leads from the start to the end, with no way out."""
        if self.problem.process.boundaries or self.problem.process.slants:
            return False
        for other in self.problem.process.states:
            ends = ((other.lower, other.lo), (other.upper, other.hi))
            free = other is not self.state and other.name not in self.held
            if free and any(e.kind == "value" and math.isfinite(x) for e, x in ends):
                return False
        first = float(self.z.evaluate(self.start))
        edges = first + (abs(first) or 1.0) * np.append(0, np.geomspace(1e-9, 1e30, 400))
        at = {**self.ranges, **controls.ranges, Z: (edges[:-1], edges[1:])}
        way = ops.maximum(
            ops.absolute(self.state.volatility.tree), self.side * self.state.drift.tree
        )
        return all(np.all(self.tree(way, controls, j).bound(at)[0] > 0) for j in self.regimes)

    def every_choice(self) -> Iterator[Controls]:
        """Yield ranges that together hold every choice of the controls, if those are bounded."""
        controls, shares, trees = self.problem.terms.controls, [], {}
        edges = np.linspace(0, 1, _SLICES.get(len(controls), 2) + 1).tolist()
        for control in controls:
            values, share = [c.tree for c in control.values], variable(f"#{control.name}")
            if not control.discrete and any(not v.names and math.isinf(v.value) for v in values):
                raise Unknown
            trees[control.name] = (
                ops.pick(share, *values)
                if control.discrete
                else values[0] + share * (values[1] - values[0])
            )
            shares.append(
                range(len(values)) if control.discrete else list(itertools.pairwise(edges))
            )
        for case in itertools.product(*shares):
            yield Controls(trees, {f"#{name}": own for name, own in zip(trees, case, strict=True)})

    def constant_choices(self) -> Iterator[Controls]:
        """Yield choices that are spread over the controls' ranges, and include their bounds."""
        controls, lines = self.problem.terms.controls, []
        count = _SLICES.get(len(controls), 2)
        for control in controls:
            values = [c.tree for c in control.values]
            finite = [v for v in values if v.names or math.isfinite(v.value)]
            if control.discrete:
                lines.append(values)
            elif len(finite) == 2:
                shares = np.linspace(0, 1, count + 1).tolist()
                lines.append([values[0] + share * (values[1] - values[0]) for share in shares])
            else:
                ways = [1 if finite[0] is values[0] else -1] if finite else [-1, 1]
                sizes = np.outer(ways, np.geomspace(*_SIZES, count**2 // 4 + 2)) * control.unit
                lines.append([[*finite, ZERO][0] + size for size in (0.0, *sizes.ravel().tolist())])
        for case in itertools.product(*lines):
            trees: dict[str, Node] = {}
            for control, tree in zip(controls, case, strict=True):
                trees[control.name] = substitute(tree, trees)  # a bound may use earlier controls
            yield Controls(trees, {})

    def fastest_choices(self, payoff: Node) -> Iterator[Controls]:
        """Yield fixed choices under which `payoff` is likely to grow fastest.

        An unbounded control is tried as a number, and in proportion to the state.
        """
        controls = self.problem.terms.controls
        endless = [
            any(not c.uses and math.isinf(c.evaluate({})) for c in k.values) for k in controls
        ]
        for scale in [ops.absolute(variable(self.state.name))] * any(endless) + [constant(1)]:
            trees = {}
            for control, unbounded in zip(controls, endless, strict=True):
                values, share = [c.tree for c in control.values], variable(f"#{control.name}")
                if control.discrete:
                    trees[control.name] = ops.pick(ops.floor(share * len(values)), *values)
                elif unbounded:
                    finite = [v for v in values if v.names or math.isfinite(v.value)]
                    way = (1 if finite[0] is values[0] else -1) * share if finite else 2 * share - 1
                    unit = scale if scale.names else constant(control.unit)
                    trees[control.name] = [*finite, ZERO][0] + unit * ops.sinh(20 * way) / 1e4
                else:
                    trees[control.name] = values[0] + share * (values[1] - values[0])
            try:
                shares = self._fastest_shares(payoff, trees) if controls else {}
            except Unknown:
                continue
            yield Controls({name: substitute(tree, shares) for name, tree in trees.items()}, {})

    @np.errstate(all="ignore")
    def _fastest_shares(self, payoff: Node, trees: Mapping[str, Node]) -> dict[str, float]:
        """Return the shares in `trees` that make the rate largest at a distant point."""
        names = [f"#{name}" for name in trees]
        shape = self.growth(payoff, Controls(trees, dict.fromkeys(names, 0.6)), 0)
        if shape.trend <= 0:
            raise Unknown
        p, a = shape.exponent[0] if shape.exponent else (0.0, 0.0)
        slope = derivative(a * self.z**p + shape.power * ops.log(self.z), self.state.name)
        rate = self.state.drift.tree * slope - self.problem.terms.discount.tree
        rate += (
            squared(self.state.volatility.tree)
            * (derivative(slope, self.state.name) + slope**2)
            / 2
        )
        rate = self.tree(rate, Controls(trees, {}), 0)
        far = _FAR * (abs(self.z.evaluate(self.start)) + 1)
        count = max(3, int(_TRIALS ** (1 / len(names))))
        lo, hi = np.full(len(names), 1e-9), np.full(len(names), 1 - 1e-9)
        for _ in range(6):
            trials: NDArray = np.array(np.meshgrid(*np.linspace(lo, hi, count).T)).reshape(
                len(names), -1
            )
            rates = rate.evaluate(
                {**self.start, "t": 0.0, Z: far, **dict(zip(names, trials, strict=True))}
            )
            best, step = (
                trials[:, np.fmax(rates + 0 * trials[0], -np.inf).argmax()],
                (hi - lo) / (count - 1),
            )
            lo, hi = np.maximum(best - step, lo), np.minimum(best + step, hi)
        return dict(zip(names, best.tolist(), strict=True))

    @functools.cached_property
    def moderate(self) -> Controls:
        """One moderate choice, which is a constant for a control without a bound."""
        trees = {}
        for control in self.problem.terms.controls:
            values = [c.tree for c in control.values]
            finite = [v for v in values if v.names or math.isfinite(v.value)]
            if control.discrete or len(finite) == 2:
                trees[control.name] = (
                    values[len(values) // 2] if control.discrete else (values[0] + values[1]) / 2
                )
            else:
                trees[control.name] = [*finite, ZERO][0] + control.unit * (
                    -1 if finite == values[1:] else 1
                )
        return Controls(trees, {})


def mixes(problem: ControlProblem) -> bool:
    """Return whether chance alone leads from every regime to every other."""
    if not problem.process.generator.any():
        return problem.process.regime_count == 1
    links = np.abs(problem.process.generator) + np.eye(problem.process.regime_count)
    return bool((np.linalg.matrix_power(links, len(links)) > 0).all())


def _affine(tree: Node) -> bool:
    return Z not in derivative(tree, Z).names


def _unknown() -> Any:
    raise Unknown


def far_fields(
    problem: ControlProblem, wanted: Mapping[str, tuple[float, float]]
) -> list[FarField]:
    """Return the infinite ends, and the finite ones that have no condition."""
    found = []
    middle = {name: (lo + hi) / 2 for name, (lo, hi) in wanted.items()}
    for k, state in enumerate(problem.process.states):
        for side, end, edge in ((-1, state.lower, state.lo), (1, state.upper, state.hi)):
            start = wanted[state.name][side > 0]
            if math.isinf(edge) or (end.kind == "natural" and start != edge):
                found.append(FarField(problem, k, side, {**middle, state.name: start}))
    return found
