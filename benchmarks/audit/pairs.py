"""Every pair of features, in one problem.

No formula solves these. Each must be refused by name when it is read, or else agree with a
simulation and with the same problem in other units and with the opposite sense.
"""

import itertools

import numpy as np

import hjb
from benchmarks.audit._features import FEATURES, statement
from benchmarks.audit._grammar import spread

PAIRS = list(itertools.combinations(FEATURES, 2))
#: The powers of the value's unit and of the state's unit in each report.
UNITS = {
    **dict.fromkeys(("value", "average", "sensitivity"), (1, 0)),
    **dict.fromkeys(("expectation", "long_run"), (0, 0)),
    **{"density": (0, -1), "derivative": (1, -1), "thresholds": (0, 1)},
}
#: The features that end the process, so that it has no long run.
ENDINGS = {"an absorbing end", "an absorbing boundary", "stopping", "an opponent who stops"}
PATHS = 2000


def solved(keys):
    several = sum(not state.get("integer") for state in keys["states"].values()) > 1
    tol, worth = 2e-2 if several else 1e-3, abs(keys["parameters"]["w"])
    return hjb.solve(hjb.ControlProblem(**keys), tol=tol, atol=tol * worth / 5)


def trial(seed, outcome):
    """Judge the pair that has this number. Later rounds through the pairs draw other units."""
    names, rng = PAIRS[seed % len(PAIRS)], np.random.default_rng(seed)
    outcome.family = names[0]
    pull, unit, worth = rng.uniform(0.7, 1.5), spread(rng, 1e-3, 1e3), -spread(rng, 1e-3, 1e3)
    try:
        solution = solved(statement(names, pull=pull))
        first = solution.report()
    except hjb.InputError as refusal:
        outcome.declined = str(refusal)
        return
    except hjb.SolveError as refusal:
        if "no stationary law" not in str(refusal) or ENDINGS.isdisjoint(names):
            raise
        outcome.declined = str(refusal)
        return
    second = solved(statement(names, unit, worth, pull)).report()
    for name, found in first.items():
        scale = worth ** UNITS[name][0] * unit ** UNITS[name][1]
        other, error = second[name].value / scale, second[name].error / abs(scale)
        same = len(other) == len(found) and (abs(found.value - other) <= found.error + error).all()
        # The relative value is 0 at a point that each solve picks for itself.
        if name not in ("value", "sensitivity") or "average" not in first:
            outcome.count(same, f"{' with '.join(names)}: {name} is {found}, or restated {other}")
    comparison = hjb.compare(solution, paths=PATHS, seed=seed, convergence=False)
    for point in comparison.points:
        outcome.count(point.verdict != "disagrees", f"{' with '.join(names)}: {point}")
