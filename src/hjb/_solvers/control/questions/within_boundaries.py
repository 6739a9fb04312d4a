"""An expectation within boundaries, as the value of a problem that has no decisions.

Under rules for the controls, each coefficient is a function of the states alone. The question's
payoffs then make a problem of their own, whose value is the answer (Feynman and Kac).
"""

import dataclasses
from typing import Any

import numpy as np

from hjb._errors import InputError
from hjb._expressions import Coefficient, substitute
from hjb._solvers.control.equation.data import restated
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.equation.restate import mapped
from hjb._statements.control import ControlProblem
from hjb._statements.control_questions import Question
from hjb._statements.requests import Report


def without_decisions(problem: ControlProblem, question: Question, at: Points) -> ControlProblem:
    """Return the problem whose value, reported at the points `at`, answers the question."""
    rules, terms = question.rules, question.terms
    if rules is None or rules.conditions or not terms.is_plain or len(terms.dates):
        raise InputError(
            f"Not supported: {question.of} with boundaries, under the optimal policy or one that "
            "stops, pushes or gives impulses, or with dates or an opponent. Give a policy for the "
            "controls alone, or use hjb.simulate."
        )
    rules.controls(at)  # refuses a rule that is out of bounds

    def ruled(part: Any) -> Coefficient:
        return Coefficient.of(substitute(part.tree, rules.decisions), part.key)

    terms = dataclasses.replace(terms, controls=(), stop=None, singular=(), impulses=())
    where = {name: x for name, x in at.items() if name != "regime"}
    if problem.process.regimes:
        where["regime"] = np.array(problem.process.regimes)[at["regime"]]
    return restated(
        problem,
        process=mapped(question.process, ruled),
        terms=mapped(terms, ruled),
        reports=(Report(question.of, "value", where),),
    )
