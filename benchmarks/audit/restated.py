"""Catalogue models and audit problems, stated in another way that must not change the answer.

The truth is that of the first statement. A catalogue model's is its own solution, whose error
then counts as the doubt.
"""

import functools
import warnings

import numpy as np

import hjb
from benchmarks.audit import control, horizon, manufactured, states
from benchmarks.audit._grammar import pick
from benchmarks.audit._restatements import RESTATEMENTS, Statement, Unsuited
from benchmarks.harness import Case


def draw(rng):
    restate = pick(rng, RESTATEMENTS)
    while True:
        case = pick(rng, SOURCES)(rng)
        own = Statement(case.problem, case.truth)
        try:
            if own.reports("value"):
                restate(own, rng)
                family = restate.__name__.replace("_", " ")
                # Restated numbers are rounded, which a steep value magnifies.
                doubt = max(case.doubt, 1e-10)
                with warnings.catch_warnings(action="ignore", category=hjb.HJBWarning):
                    return Case(family, hjb.ControlProblem(**own.keys), own.truth, doubt)
        except Unsuited:
            continue


@functools.cache
def _control_models():
    """Return those whose every term the restatements rewrite. `pairs` restates the others."""

    def is_plain(problem):
        process, terms = problem.process, problem.terms
        dated = len(terms.dates) or any(jump.payoff for jump in process.jumps)
        other = process.boundaries or process.integers or process.densities or terms.criterion
        return terms.is_plain and not (dated or other)

    problems = {name: hjb.model(name) for name in hjb.models()}
    return [n for n, p in problems.items() if isinstance(p, hjb.ControlProblem) and is_plain(p)]


@functools.cache
def _solved(name):
    problem = hjb.model(name)
    found = hjb.solve(problem).report()
    kept = {r.name: found[r.name] for r in problem.reports if r.of == "value"}
    doubt = max((np.max(e.error / (np.abs(e.value) + 1e-300)) for e in kept.values()), default=0)
    return Case(name, problem, {key: e.value for key, e in kept.items()}, doubt)


def catalogue(rng):
    return _solved(pick(rng, _control_models()))


SOURCES = [*[control.draw] * 9, *[catalogue] * 5, *[horizon.draw] * 3, *[manufactured.draw] * 2]
SOURCES += [states.draw]
