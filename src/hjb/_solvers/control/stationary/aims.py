"""What thresholds, derivatives and controls aim at. The tolerance itself binds only values."""

import numpy as np

from hjb._solvers.control.stationary.layout import Layout
from hjb._solvers.control.stationary.reading import OneStateSolution


def missed_aims(solution: OneStateSolution, layout: Layout, margin: float) -> list[str]:
    """Return a message for each threshold, derivative or control that misses its aim."""
    problem, tol = solution.problem, solution.settings.tol
    wanted = [r for r in problem.reports if r.of != "value"]
    results = [(f"report.{r.name}", r.of, r.options, solution._compute(r)) for r in wanted]
    for j in () if problem.reports else range(problem.process.regime_count):
        results.append(("A threshold", "thresholds", {}, solution._thresholds(j, 0.0, None)))
    messages = []
    for label, of, options, result in results:
        size = np.abs(np.nan_to_num(result.value))
        if of == "control":
            aim = margin * np.sqrt(tol) / 10 * (size.max(initial=0.0) or 1.0)
        elif of == "thresholds":
            aim = 100 * tol * np.maximum(size, 1e-2 * layout.span)
        else:
            # A derivative that vanishes is measured against the value's own scale.
            order = problem._check_derivative(label, **options)[1]
            regimes = np.arange(problem.process.regime_count)
            ends = np.tile(layout.window, len(regimes)), regimes.repeat(2)
            value = np.abs(solution._anywhere(*ends)).max()
            aim = 100 * tol * np.where(size > result.error, size, value / layout.span**order)
        if np.any(result.error > aim):
            worst = np.max(result.error)
            messages.append(f"{label} is less accurate than its aim: the error is {worst:.1e}.")
    return messages
