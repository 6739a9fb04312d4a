"""The value of a policy under a criterion other than the expected payoff.

Under a long-run average it is the stationary average of the problem's own payoffs. Under
mean-variance it takes two expectations: the mean m of the final payoff g, and ``E (g - m)**2``.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from hjb._results import Estimate
from hjb._solvers.control.equation.points import Points, select
from hjb._solvers.control.questions.answer import Answer
from hjb._statements.control_questions import Question
from hjb._statements.criteria import MeanVariance, squared_about

#: Answers a question at some points, for a share of the aim.
Ask = Callable[[Question, Points, float], Answer]

_SHARE = 0.4  # of the aim, for each of the two expectations


def criterion_value(question: Question, at: Points, ask: Ask) -> Answer:
    """Return the value of the question's policy from each of the points."""
    criterion = question.terms.criterion
    plain = dataclasses.replace(question, terms=dataclasses.replace(question.terms, criterion=None))
    points = [select(at, slice(k, k + 1)) for k in range(len(at["t"]))]
    if isinstance(criterion, MeanVariance):
        each = [_mean_variance(plain, criterion, point, ask) for point in points]
    else:
        averages = (dataclasses.replace(plain, of="long_run", start=point) for point in points)
        each = [ask(own, {"t": np.zeros(1), "regime": np.zeros(1, int)}, 1.0) for own in averages]
    value, error, sizes = np.hstack([(a.estimate.value, a.estimate.error, a.sizes) for a in each])
    worst = each[int((error / (sizes + 1e-300)).argmax())]
    return Answer(Estimate(value, error), sizes, worst.reason)


def _mean_variance(question: Question, criterion: MeanVariance, at: Points, ask: Ask) -> Answer:
    mean = ask(question, at, _SHARE)
    process, terms = squared_about(question.process, question.terms, float(mean.estimate.value[0]))
    square = ask(dataclasses.replace(question, process=process, terms=terms), at, _SHARE)
    # An aversion may be infinite on an end from which nothing is uncertain.
    weight = criterion.aversion.evaluate(at) / 2 if square.estimate.value.any() else 0.0
    value = mean.estimate.value - terms.sign * weight * square.estimate.value
    error = mean.estimate.error + weight * (square.estimate.error + mean.estimate.error**2)
    return Answer(Estimate(value, error), mean.sizes + weight * square.sizes, square.reason)
