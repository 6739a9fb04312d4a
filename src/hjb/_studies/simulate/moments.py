"""The sample mean and variance of the final payoff, as two plain expectations.

With an estimate c of the mean m, the variance is ``E (payoff - c)**2 - (m - c)**2``. The second
term is at most the square of the first estimate's error.
"""

import dataclasses
import functools

from hjb._expressions import Coefficient
from hjb._statements.criteria import MeanVariance
from hjb._statements.process import End
from hjb._studies.simulate.estimator import Result, estimate
from hjb._studies.simulate.experiment import Experiment, Start


class Moments:
    """The estimates from one start. Each is simulated when it is first wanted."""

    def __init__(self, experiment: Experiment, start: Start, paths: int, seed: int) -> None:
        self._experiment, self._start, self._paths, self._seed = experiment, start, paths, seed

    @functools.cached_property
    def mean(self) -> Result:
        """The mean of the final payoff."""
        return estimate(self._experiment, self._start, self._paths, self._seed)

    @functools.cached_property
    def variance(self) -> Result:
        """Its variance."""
        process, terms = self._experiment.process, self._experiment.terms

        def square(payoff: Coefficient) -> Coefficient:
            return Coefficient.of((payoff.tree - self.mean.value) ** 2, payoff.key)

        def end_of(end: End) -> End:
            pays = end.data and end.kind == "value"
            return dataclasses.replace(end, data=square(end.data)) if end.data and pays else end

        states = tuple(
            dataclasses.replace(s, lower=end_of(s.lower), upper=end_of(s.upper))
            for s in process.states
        )
        squared = dataclasses.replace(
            self._experiment,
            process=dataclasses.replace(process, states=states),
            terms=dataclasses.replace(terms, terminal=square(terms.terminal)),
        )
        found = estimate(squared, self._start, self._paths, self._seed)
        return dataclasses.replace(found, sampling=found.sampling + self.mean.error**2)

    @functools.cached_property
    def value(self) -> Result:
        """The objective, with the aversion that holds at the start."""
        terms, start, mean, variance = self._experiment.terms, self._start, self.mean, self.variance
        assert isinstance(terms.criterion, MeanVariance)
        at = self._experiment.values(start.x, start.t, start.regimes.argmax())
        # An aversion may be infinite on an end from which nothing is uncertain.
        weight = float(terms.criterion.aversion(**at)) / 2 if variance.value else 0.0
        return dataclasses.replace(
            mean,
            value=mean.value - terms.sign * weight * variance.value,
            sampling=mean.sampling + weight * variance.sampling,
            step=mean.step + weight * variance.step,
            cutoff=mean.cutoff + weight * variance.cutoff,
            largest_payoff=mean.largest_payoff + weight * variance.largest_payoff,
        )
