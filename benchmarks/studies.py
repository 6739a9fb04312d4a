"""The cost of a sensitivity, an optimum and a calibration, in solves of the same problem."""

from collections.abc import Iterator

import hjb
from benchmarks.harness import Row, best_time

SENSITIVITIES = [
    ("dividend-barrier", "worth", "delta"),
    ("technology-investment", "invest_at", "cost"),
    ("cramer-lundberg", "ruin", "premium"),
    ("joint-var-stop-loss", "objective", "beta"),
    ("capital-injections", "worth", "premium"),
    ("american-put", "price", "sigma"),
]
QUOTA_SHARE = hjb.RuinProblem(
    premium="1.2 - 1.3*(1 - a)",
    claims=[{"rate": 1, "size": {"law": "expon", "scale": "a"}}],
    parameters={"a": 0.9},
    report={"ruin": {"of": "ruin_probability", "at": {"x": 20}}},
)


def sensitivity(name: str, report: str, to: str) -> Row:
    problem = hjb.model(name)
    problem = problem.replace(report={report: problem.report[report]})
    solution = hjb.solve(problem)
    solution.report()
    own = best_time(lambda: hjb.solve(problem.with_parameters()).report(), 3)
    seconds = best_time(lambda: solution.sensitivity(report, to), 3)
    return Row(
        f"sensitivity: {name}, {report} to {to}", seconds / own, 2, "times its solve", seconds
    )


def rows() -> Iterator[Row]:
    for case in SENSITIVITIES:
        yield sensitivity(*case)
    box, investment = {"a": (0.05, 1)}, hjb.model("technology-investment")
    targets = {"invest_at": 0.9, "ruin_1": float(hjb.solve(investment).report()["ruin"].value[0])}
    searches = {
        "optimize: a quota share": lambda: hjb.optimize(QUOTA_SHARE, box, minimize="ruin"),
        "optimize: a quota share under a limit on ruin": lambda: hjb.optimize(
            QUOTA_SHARE, box, maximize="a", subject_to="ruin <= 0.02"
        ),
        "calibrate: two parameters of the investment model": lambda: hjb.calibrate(
            investment, {"cost": (0.05, 0.8), "sigma2": (0.4, 0.98)}, match=targets
        ),
    }
    for (work, search), most in zip(searches.items(), (100, 100, 500), strict=True):
        yield Row(work, search().solves, most, "solves", best_time(search, 1))
