"""A question about a problem with Levy densities, put at each cutoff of its small jumps."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hjb._errors import muted
from hjb._results import Estimate
from hjb._solvers.control.adapt.approximation import Approximation
from hjb._solvers.control.questions.answer import Answer
from hjb._solvers.control.questions.asking import Asker, aim_of, judge
from hjb._solvers.small_jumps import SHARE_OF_TOLERANCE, WHY, limit
from hjb._statements.control_questions import read_question


def ask_in_the_limit(
    found: Approximation,
    askers: Sequence[Asker],
    of: str,
    options: Mapping[str, Any],
    at: Mapping[str, Any],
) -> Estimate:
    """Return the last cutoff's answer, with an error that covers the limit of them all."""

    def ask(asker: Asker) -> Estimate:
        return asker.ask(read_question(asker.found.problem, of, options), at)

    if not found.problem._is_cut:
        return ask(askers[-1])
    with muted():
        coarser = [ask(asker) for asker in askers[:-1]]
    last = ask(askers[-1])
    result = limit([*coarser, last])
    if result.value.size:
        question = read_question(found.problem, of, options)
        aim = aim_of(question, found.settings)
        # An answer of about 0 has no size of its own, and a miss of the last one is known already.
        sizes = np.maximum(np.abs(last.value), last.error / (SHARE_OF_TOLERANCE * aim)).ravel()
        flat = Estimate(np.ravel(result.value), np.ravel(result.error))
        judge(question, Answer(flat, sizes, WHY), aim, found.settings)
    return result
