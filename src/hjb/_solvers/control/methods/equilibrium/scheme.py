"""One time step: a generator whose controls maximise the equilibrium's Hamiltonian."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grids import Motion
from hjb._budget import spend
from hjb._solvers.control.discrete.generator import Generator
from hjb._solvers.control.discrete.jumps.arrival import Arrival
from hjb._solvers.control.discrete.jumps.term import JumpTerm
from hjb._solvers.control.discrete.stepping import StepScheme
from hjb._solvers.control.equation.hamiltonian import VALUE, bend_name, jump_name, slope_name
from hjb._solvers.control.equation.landings import landing_rule
from hjb._solvers.control.maximise.search import SearchOptions

#: In the units of `hjb._budget`: of a call of the objective, a choice tried, and a landing.
_CALL_WORK, _TRIAL_WORK, _LANDING_WORK = 150.0, 0.05, 0.15
#: The mean and the variance change to first order with the controls, so searches go to the end.
_ROUNDS_WITH_QUADRATURE = 8


class Outcomes:
    """A jump's landings one by one, as the mean square of its effect needs them."""

    def __init__(self, term: JumpTerm) -> None:
        self.term, self._breaks = term, term.targets.breaks()
        self._fixed: tuple[NDArray, Arrival] | None = None

    def _locate(self, values: Mapping[str, Any]) -> tuple[NDArray, Arrival]:
        """Return the chances and the arrivals, by outcome and then over the broadcast `values`."""
        jump, shape = self.term.jump, np.broadcast_shapes(*map(np.shape, values.values()))
        flat = {
            n: np.broadcast_to(v, shape).ravel() if np.ndim(v) else v for n, v in values.items()
        }
        landing, chance = landing_rule(jump, flat, self._breaks, self.term.points)
        spend(5 * _CALL_WORK + _LANDING_WORK * chance.size * 4 ** (len(jump.to) - 1))
        moved = {name: landing[name].T.reshape(1, -1, *shape) for name in jump.to}
        chance = chance.T.reshape(-1, *shape)
        regime = values["regime"] if jump.next is None else jump.next
        return chance, self.term.targets.locate(values, moved, 1.0 * (chance[None] > 0), regime)

    def moments(
        self, values: Mapping[str, Any], which: NDArray, mean: NDArray, variance: NDArray
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return the expected changes of the mean and the variance, and the first's mean square."""
        if self.term.steered:
            values = {name: v for name, v in values.items() if name not in self.term.idle}
            chance, arrival = self._locate(values)
            nodes: Any = which
        else:
            if self._fixed is None:
                self._fixed = self._locate(self.term.targets.mesh.at(slice(None), values["t"]))
            (chance, arrival), nodes = self._fixed, slice(None)
        change = arrival.worth(mean) - mean[nodes]
        more = arrival.worth(variance) - arrival.paid - variance[nodes]
        parts = change, more, change * change
        kept: Any = slice(None) if self.term.steered else which
        first, second, third = ((chance * part).sum(axis=0)[..., kept] for part in parts)
        return first, second, third

    def barred(self, values: Mapping[str, Any]) -> Any:
        """Return where the jump could cross a constrained end."""
        states = self.term.targets.mesh.process.states
        if not any(end.kind == "constrained" for s in states for end in (s.lower, s.upper)):
            return False
        return self.term.transition(values, 2).arrival.barred


class Equilibrium(Generator):
    """Its rows are those of the mean. The values that it is given are the mean too.

    Attributes
    ----------
    variance, weight : ndarray
        At each node: the variance that goes with that mean, and half the aversion.
    """

    variance: NDArray
    weight: NDArray

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self._outcomes = [Outcomes(term) for term in self.jumps]

    def _options(self, steered: bool, precision: float) -> SearchOptions:
        options = super()._options(steered, precision)
        return replace(options, rounds=_ROUNDS_WITH_QUADRATURE, sweeps=4) if steered else options

    def _products(self, mean: NDArray) -> dict[tuple[int, int], NDArray]:
        """Return the products of the mean's slopes, as the chain's steps give them."""
        products, central = {}, []
        for k, d in enumerate(self.stencil.directions):
            left, right = d.slopes(mean)
            products[k, k] = (d.left * left**2 + d.right * right**2) / d.span
            central.append((d.left * right + d.right * left) / d.span)
        return products | {(i, j): central[i] * central[j] for i, j in self.motion.covariance}

    @staticmethod
    def _noise(motion: Motion, products: Mapping[tuple[int, int], NDArray], which: Any) -> Any:
        """Return the Brownian part of Q."""
        factors = {(k, k): a for k, a in enumerate(motion.diffusion)} | dict(motion.covariance)
        return 2 * sum(factor * products[pair][which] for pair, factor in factors.items())

    def variance_rate(self, mean: NDArray) -> NDArray:
        """Return Q(mean) under the incumbent controls."""
        values, layers = self.values(), mean.reshape(self.mesh.shape[0], -1)
        total = self._noise(self.motion, self._products(mean), slice(None))
        for outcomes in self._outcomes:
            square = outcomes.moments(values, self.nodes, mean, mean)[2]
            total = total + outcomes.term.rate(values) * square
        rates = np.maximum(self.mesh.process.generator, 0)[:, :, None]
        return total + (rates * (layers[None] - layers[:, None]) ** 2).sum(axis=1).ravel()

    def _objective(
        self, v: NDArray, reading: object = None
    ) -> tuple[Any, NDArray, Callable[[], dict[str, Any]]]:
        weight, variance, products = self.weight, self.variance, self._products(v)
        of_mean, of_variance = self.stencil.differences(v), self.stencil.differences(variance)
        differences = [g - weight * w for g, w in zip(of_mean, of_variance, strict=True)]

        def gain(outcomes: Outcomes, values: Mapping[str, Any], which: NDArray) -> NDArray:
            change, more, square = outcomes.moments(values, which, v, variance)
            return change - weight[which] * (more + square)

        every, current = self.nodes, self.values()
        now = [gain(outcomes, current, every) for outcomes in self._outcomes]

        def objective(choice: Sequence[NDArray], which: NDArray) -> NDArray:
            values = self.values(choice, which)
            motion, _, _, barred = self.local(values, which)
            total = self.stencil.apply(motion, differences, which)
            total = total - weight[which] * self._noise(motion, products, which)
            for outcomes, kept in zip(self._outcomes, now, strict=True):
                steering, rate = outcomes.term.steering, outcomes.term.rate(values)
                same = all((values[name] == current[name][which]).all() for name in steering)
                total = total + rate * (kept[which] if same else gain(outcomes, values, which))
                barred = barred | (outcomes.barred(values) & (rate > 0))
            total = np.where(barred | np.isnan(total), -np.inf, total)
            shape = np.broadcast_shapes(which.shape, *[c.shape for c in choice])
            spend(_CALL_WORK + _TRIAL_WORK * math.prod(shape))
            return np.broadcast_to(total, shape).copy()

        def variables() -> dict[str, Any]:
            at = {**self.place, VALUE: v}
            for axes, found in self.stencil.derivatives(self.motion, differences, every).items():
                if len(axes) == 1:
                    at[slope_name(*axes)] = found
                else:
                    at[bend_name(*axes)] = found - 2 * weight * products[axes[0], axes[1]]
            for k, (term, kept) in enumerate(zip(self.jumps, now, strict=True)):
                only = term.jump.regime
                at[jump_name(k)] = kept if only is None else kept * (self.place["regime"] == only)
            return at

        size = self.stencil.magnitude(self.motion, differences, every)
        size = size + weight * np.abs(self._noise(self.motion, products, every))
        # A jump's effect is a difference of values, so it has their rounding.
        size = size + self._decay * (np.abs(v) + weight * np.abs(variance))
        return objective, size, variables


class EquilibriumScheme(StepScheme):
    """The scheme of a time step, with that generator."""

    generator: Equilibrium
    generator_type = Equilibrium
