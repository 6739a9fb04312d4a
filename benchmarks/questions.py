"""The cost of a question about a solution, in solves of the same problem."""

from collections.abc import Iterator

import hjb
from benchmarks.harness import Row, best_time

EXPECTATIONS = [
    ("dividend-barrier", {"running": 1}),
    ("technology-investment", {"running": 1, "discount": 0.1}),
    ("capital-injections", {"actions": {"singular": 1}, "discount": 0.1}),
    ("firm-cash", {"running": 1, "discount": 0.1}),
    ("perpetual-put", {"stop": 1}),
    ("two-lines", {"exit": 1, "discount": 0.1}),
    ("utility-reinsurance", {"terminal": "x"}),
    ("american-put", {"stop": 1}),
]


def expectation(name: str, payoffs: dict) -> Row:
    problem = hjb.model(name)
    at = next(report.at for report in problem.reports if report.of == "value")
    # Each run has a solution of its own, so that nothing is remembered from the one before.
    solutions = [hjb.solve(problem.with_parameters()) for _ in range(4)]
    own = best_time(lambda: hjb.solve(problem.with_parameters()).report(), 3)
    seconds = best_time(lambda: solutions.pop().expectation(**payoffs, **at), 3)
    return Row(f"expectation: {name}", seconds / own, 2, "times its solve", seconds)


def rows() -> Iterator[Row]:
    for case in EXPECTATIONS:
        yield expectation(*case)
