"""The cost of a game, against that of the plain problem that it extends."""

from collections.abc import Iterator

import numpy as np

import hjb
from benchmarks.harness import Row, best_time

LINE, HALF = (-np.inf, np.inf), (0, np.inf)
VALUE = {"v": {"of": "value", "at": {"x": [0.5, 1, 3]}}}

#: Each game, and the choice with which its opponent does nothing.
GAMES = {
    "reinsurance against ruin": (
        {
            "sense": "min",
            "running": "-w**2/4",
            "states": {"x": hjb.State(HALF, "2*a - 0.8 + a*w", "a", hjb.Value(1), hjb.Value(0))},
            "controls": {"a": (0, 1)},
            "opponent": {"controls": {"w": LINE}},
        },
        0,
    ),
    "consumption and investment": (
        {
            "sense": "max",
            "discount": 0.05,
            "running": "-1/(c*x) - value*w**2/6",
            "states": {"x": hjb.State(HALF, "x*(0.02 + 0.06*p - c + 0.2*p*w)", "0.2*x*p")},
            "controls": {"c": HALF, "p": LINE},
            "opponent": {"controls": {"w": LINE}},
        },
        0,
    ),
    "a regulator with a horizon": (
        {
            "sense": "min",
            "horizon": 2,
            "running": "x**2 + u**2 - 4*w**2",
            "states": {"x": hjb.State(LINE, "u + w", 1)},
            "controls": {"u": LINE},
            "opponent": {"controls": {"w": LINE}},
        },
        0,
    ),
    "reinsurance of claims with a horizon": (
        {
            "sense": "max",
            "horizon": 1,
            "terminal": "-exp(-x/2)",
            "running": "-5*value*(w*log(w) - w + 1)",
            "states": {"x": hjb.State(LINE, "1.6*a - 0.3")},
            "jumps": [
                {"rate": "2*w", "size": {"law": "expon", "scale": 0.5}, "to": {"x": "x - a*size"}}
            ],
            "controls": {"a": (0, 1)},
            "opponent": {"controls": {"w": HALF}},
            "solver": {"tol": 1e-4},
        },
        1,
    ),
    "a regulator in the plane": (
        {
            "sense": "min",
            "discount": 0.2,
            "running": "x**2 + y**2 + u**2 - 4*w**2",
            "states": {"x": hjb.State(LINE, "y - x/2", 0.5), "y": hjb.State(LINE, "u + w", 0.8)},
            "controls": {"u": LINE},
            "opponent": {"controls": {"w": LINE}},
            "report": {"v": {"of": "value", "at": {"x": [0, 1], "y": [0, 0.5]}}},
        },
        0,
    ),
}


def ratio(work: str, game: hjb.ControlProblem, plain: hjb.ControlProblem) -> Row:
    seconds, alone = (best_time(lambda p=p: hjb.solve(p).report(), 2) for p in (game, plain))
    return Row(f"games: {work}", seconds / alone, 5, "times the plain problem", seconds)


def rows() -> Iterator[Row]:
    for work, (keys, idle) in GAMES.items():
        game = hjb.ControlProblem(**{"report": VALUE, **keys})
        yield ratio(work, game, game.replace(opponent=None, parameters={"w": idle}))
    yield ratio(
        "a put that can be cancelled", hjb.model("callable-put"), hjb.model("perpetual-put")
    )
