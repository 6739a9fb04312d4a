"""The sample mean and variance of the final payoff, as two plain expectations.

With an estimate c of the mean m, the variance is ``E (payoff - c)**2 - (m - c)**2``. The second
term is at most the square of the first estimate's error.
"""

import dataclasses
import functools

from hjb._statements.criteria import MeanVariance, squared_about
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
        own = self._experiment
        process, terms = squared_about(own.process, own.terms, self.mean.value)
        squared = dataclasses.replace(own, process=process, terms=terms)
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
