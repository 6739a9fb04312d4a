"""Speed with two and three states: the Heston put, and large grids with their memory."""

import math
from collections.abc import Iterator

import numpy as np

import hjb
from benchmarks.harness import Row, fresh_process, in_tridiagonals

#: The published prices of the American put at s = 8, ..., 12, good to about 1e-5.
PRICES = np.array([2.0, 1.107621, 0.52003, 0.213677, 0.082044])
#: QuantLib's finite-difference engine at 200 x 200 x 100, which reaches 4e-4, takes 0.9 s where
#: the yardstick takes 23 ms.
QUANTLIB = 0.9 / 0.023

REGULATOR = """
import numpy as np, hjb
names, line = "xyz"[:{states}], (-np.inf, np.inf)
drifts = [f"0.5*{{after}} - 0.6*{{name}}" for name, after in zip(names, names[1:])]
drifts.append(f"u - 0.3*{{names[-1]}}")
problem = hjb.ControlProblem(
    sense="min",
    discount=1,
    running=" + ".join(f"{{name}}**2" for name in (*names, "u")),
    states={{name: hjb.State(line, drift, 0.5) for name, drift in zip(names, drifts)}},
    controls={{"u": line}},
    correlation=(0.7 * np.eye(len(names)) + 0.3).round(9).tolist(),
)
grid = dict.fromkeys(names, np.sinh(np.linspace(-2, 2, {nodes})))
"""


def rows() -> Iterator[Row]:
    put = hjb.model("heston-put").replace(solver={"atol": 4e-4, "tol": 1e-6})
    price = hjb.solve(put).report()["price"]
    yield Row("Heston put: true error", float(np.abs(price.value - PRICES).max()), 4e-4, "absolute")
    yield in_tridiagonals("Heston put to 4e-4", lambda: hjb.solve(put).report(), 3 * QUANTLIB, 2)

    for states, small, large in ((2, 257, 513), (3, 33, 65)):
        setups = [REGULATOR.format(states=states, nodes=n) for n in (small, large)]
        (before, _), (seconds, memory) = (
            min(fresh_process("hjb.solve(problem, grid=grid)", setup) for _ in range(2))
            for setup in setups
        )
        work = f"regulator on {large}^{states} nodes"
        power = math.log(seconds / before) / (states * math.log(large / small))
        yield Row(work, seconds, 60, "s", seconds)
        yield Row(f"{work}: memory", memory, 4, "GB")
        yield Row(f"{work}: growth of time", power, 1.3, "power of the nodes")
