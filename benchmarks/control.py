"""Speed and memory of control problems with one state and no horizon."""

from collections.abc import Iterator

import hjb
from benchmarks.harness import Row, fresh_process, in_tridiagonals

SETUP = "import hjb, grids; hjb.solve(hjb.model('perpetual-put'))"
PLAIN = "hjb.solve(hjb.model('technology-investment'), grid={{'x': grids.uniform(0, 10, {})}})"
CONTROLLED_CLAIMS = {
    "proportional reinsurance of claims": "hjb.model('dynamic-proportional')",
    "excess-of-loss reinsurance of claims": """hjb.ControlProblem(
        sense="min",
        states={"x": hjb.State((0, "inf"), "1.5 - 1.7*exp(-r)", 0, hjb.Value(1), hjb.Value(0))},
        controls={"r": (0.2, 30)},
        jumps=[hjb.Jump(rate=1, size={"law": "expon"}, to={"x": "x - min(size, r)"})],
        solver={"tol": 1e-4},
        report={"ruin": {"of": "value", "at": {"x": [0, 1, 5]}}},
    )""",
}


def rows() -> Iterator[Row]:
    for name, tol, limit in (
        ("technology-investment", 1e-8, 4),
        ("dividend-barrier", 1e-6, 2),
        ("firm-cash", 1e-6, 8),
    ):
        yield in_tridiagonals(
            f"control: {name} at {tol:g}",
            lambda name=name, tol=tol: hjb.solve(hjb.model(name), tol=tol).report(),
            limit,
        )
    small, _ = min(fresh_process(PLAIN.format(100_000), SETUP) for _ in range(2))
    large, memory = min(fresh_process(PLAIN.format(1_000_000), SETUP) for _ in range(2))
    yield Row("control: a million nodes", large / small, 13, "times 100,000 nodes", large)
    yield Row("control: a million nodes", memory, 1, "GB")
    for work, problem in CONTROLLED_CLAIMS.items():
        seconds, memory = fresh_process(f"hjb.solve({problem}).report()", SETUP)
        yield Row(f"control: {work}", seconds, 5, "s", seconds)
        yield Row(f"control: {work}", memory, 1, "GB")
