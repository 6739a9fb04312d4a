"""The words that a control problem's criterion puts on its plot."""

from typing import Any

from hjb._statements.criteria import Average


def value_label(solution: Any) -> str:
    """Return what the solution's value is called."""
    return "relative value" if isinstance(solution.problem.terms.criterion, Average) else "value"


def with_average(title: str, solution: Any) -> str:
    """Return a title, followed by the long-run average if that is the criterion."""
    if not isinstance(solution.problem.terms.criterion, Average):
        return title
    return ", ".join(filter(None, [title, f"average {float(solution.average().value):.6g}"]))
