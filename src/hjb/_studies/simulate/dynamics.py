"""The coefficients of a process under a policy.

Between events, dX = drift dt + volatility dW. Events, which are jumps and changes of regime, come
at the sum of their rates, and each is chosen in proportion to its own.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from hjb._errors import InputError
from hjb._expressions import Coefficient
from hjb._statements.own_policy import Values
from hjb._statements.process import Event
from hjb._studies.simulate.experiment import Experiment
from hjb._studies.simulate.strata import Strata, strata_of


class Fields(NamedTuple):
    """What moves and pays between events. Each array is only as large as it needs to be."""

    drift: list[NDArray]
    volatility: list[NDArray]
    running: NDArray
    discount: NDArray
    rate: NDArray

    def flat(self) -> list[NDArray]:
        """Return all the arrays, the drifts first."""
        return [*self.drift, *self.volatility, self.running, self.discount, self.rate]


def _finite(coefficient: Coefficient, values: Values) -> NDArray:
    result = coefficient.evaluate(values)
    coefficient.require(np.isfinite(result), result, values, "a finite number")
    return result


class Dynamics:
    """Evaluates an experiment's coefficients. A change of regime counts as one more event.

    The rate of each event is multiplied by its entry of `factors`, if those are given.

    Attributes
    ----------
    events : list of (Event or None, int or None)
        Each jump, or None for a bare change of regime, with the regime it leads to.
    constant : bool
        Whether the fields depend on nothing but the regime.
    steady : bool
        Whether they do not depend on time.
    noisy : bool
        Whether there may be a Brownian part.
    """

    def __init__(self, experiment: Experiment, factors: NDArray | None = None) -> None:
        self.experiment = experiment
        process, terms = experiment.process, experiment.terms
        regimes = np.arange(process.regime_count)
        switches = process.generator - np.diag(process.generator.diagonal())
        fixed = [jump for jump in process.jumps if jump.rate.uses <= {"regime"}]
        self._varying = [jump for jump in process.jumps if not jump.rate.uses <= {"regime"}]
        targets = [int(j) for j in np.flatnonzero(switches.any(axis=0))]
        self.events: list[tuple[Event | None, int | None]] = [(None, j) for j in targets]
        self.events += [(jump, cast(int | None, jump.next)) for jump in (*fixed, *self._varying)]
        rows = [switches[:, j] for j in targets]
        rows += [self._rate(jump, {"regime": regimes}) + 0.0 * regimes for jump in fixed]
        self.factors = np.ones(len(self.events)) if factors is None else factors
        self._rates = np.array(rows).reshape(-1, len(regimes)) * self.factors[: len(rows), None]
        self._total = self._rates.sum(axis=0)
        self._same_total = bool(np.ptp(self._total) == 0)
        self._motion = [s.drift for s in process.states] + [s.volatility for s in process.states]
        used = [*self._motion, terms.running, terms.discount, *process.correlation.values()]
        self.constant = not self._varying and all(c.uses <= {"regime"} for c in used)
        used += [jump.rate for jump in self._varying]
        self.steady = experiment.policy.steady and not any("t" in c.uses for c in used)
        self.noisy = not all(state.volatility.is_zero for state in process.states)

    @staticmethod
    def _rate(jump: Event, values: Values, checked: bool = True) -> NDArray:
        rate = jump.rate.evaluate(values)
        if jump.regime is not None:
            rate = np.where(values["regime"] == jump.regime, rate, 0.0)
        if checked:
            jump.rate.require((rate >= 0) & (rate < np.inf), rate, values, "finite and at least 0")
        return rate

    def _varying_rates(self, values: Values, checked: bool) -> list[NDArray]:
        pairs = zip(self._varying, self.factors[len(self._rates) :], strict=True)
        return [factor * self._rate(jump, values, checked) for jump, factor in pairs]

    @property
    def strata(self) -> list[Strata | None]:
        """The strata of the size of each of `events`; None for one that neither moves nor pays."""
        return [
            strata_of(jump) if jump and (jump.to or jump.payoff) else None
            for jump, _ in self.events
        ]

    def controlled(self, x: Any, t: Any, regime: Any, checked: bool = True) -> dict[str, Any]:
        """Return the arguments of a coefficient, with the policy's controls."""
        values = self.experiment.values(x, t, regime)
        if self.experiment.terms.controls:
            values.update(self.experiment.policy.controls(values, checked))
        return values

    def fields(self, values: Values, checked: bool = True) -> Fields:
        """Return the fields; unless `checked`, they may be infinite or NaN."""
        terms = self.experiment.terms
        get = _finite if checked else Coefficient.evaluate
        motion = [get(coefficient, values) for coefficient in self._motion]
        rate = np.asarray(self._total[0] if self._same_total else self._total[values["regime"]])
        rate = sum(self._varying_rates(values, checked), rate)
        half = len(motion) // 2
        running, discount = get(terms.running, values), get(terms.discount, values)
        return Fields(motion[:half], motion[half:], running, discount, rate)

    def rates(self, values: Values, checked: bool = True) -> NDArray:
        """Return a row of rates for each of `events`. The regimes must be a flat array."""
        fixed = self._rates[:, values["regime"]]
        if not self._varying:
            return fixed
        varying = self._varying_rates(values, checked)
        return np.array(np.broadcast_arrays(values["regime"], *fixed, *varying)[1:])

    def mixing(self, values: Values) -> list[list[Any]]:
        """Return the rows of the correlation's Cholesky factor, which may be singular."""
        process = self.experiment.process
        count = len(process.states)
        rows: list[list[Any]] = [[0.0] * count for _ in range(count)]
        for i in range(count):
            for j in range(i):
                entry = process.correlation.get((j, i))
                left = 0.0 if entry is None else _finite(entry, values)
                left = left - sum(rows[i][k] * rows[j][k] for k in range(j))
                rows[i][j] = left / np.maximum(rows[j][j], 1e-7)
            rest = 1.0 - sum(np.square(rows[i][k]) for k in range(i))
            if np.any(rest < -1e-6):
                raise InputError(
                    "correlation is not positive semi-definite at a point that paths reach. "
                    "Bring the entries off the diagonal closer to 0."
                )
            rows[i][i] = np.sqrt(np.maximum(rest, 0.0))
        return rows
