"""Every key, given a wrong type, an empty list, NaN or a huge size, is refused by its name."""

import copy
import warnings

import numpy as np
import pytest

import hjb
from benchmarks.audit._features import FEATURES, statement

CLAIMS = np.random.default_rng(0).lognormal(0, 1, 200).tolist()
TREATY = {"attachment": 2, "limit": 3, "share": 0.5, "loading": 0.2}
YEAR = {**TREATY, "aggregate_deductible": 1, "reinstatements": 2, "reinstatement_rate": 1}
LAWS = {
    "selected": {"of": {"law": "expon"}, "between": [1, 5]},
    "fitted": {"fit": "expon", "to": CLAIMS, "fix": {"loc": 0}, "between": [0.1, 50]},
    "spliced": {"splice": CLAIMS, "above": 1},
}
STATEMENTS = {name: (hjb.ControlProblem, statement([name])) for name in FEATURES}
STATEMENTS |= {name: (hjb.LossProblem, {"size": law}) for name, law in LAWS.items()}
STATEMENTS["a year"] = (
    hjb.LossProblem,
    {
        "size": {"law": "expon"},
        "count": {"law": "poisson", "mu": 2},
        "reinsurance": YEAR,
        "report": {"capital": {"of": "var", "part": "ceded", "tail": 0.01}},
    },
)
STATEMENTS["ruin"] = (
    hjb.RuinProblem,
    {
        "premium": 4,
        "volatility": "x/10",
        "claims": [
            {"rate": "1 + x/10", "size": {"law": "expon"}},
            {"rate": 1, "size": {"law": "expon"}, "reinsurance": TREATY},
            {"intensity": "exp(-size)/size", "sizes": [0, np.inf], "compensated": False},
        ],
    },
)
BAD = {"a wrong type": object(), "an empty list": [], "NaN": np.nan, "a word": "nonsense"}
#: Where an empty list says that there are none.
MAY_BE_EMPTY = {"jumps", "singular", "impulses", "events", "boundaries", "choose", "controls"}


def paths(part, path=()):
    """Yield the way to every key, and to the first three entries of every list."""
    keys = part if isinstance(part, dict) else range(min(len(part), 3))
    for key in keys:
        yield (*path, key)
        if isinstance(part[key], dict | list):
            yield from paths(part[key], (*path, key))


def replaced(keys, path, value):
    keys = part = copy.deepcopy(keys)
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    return keys


@pytest.mark.parametrize("name", STATEMENTS)
def test_a_bad_value_is_refused_by_its_key(name):
    (kind, keys), unnamed = STATEMENTS[name], []
    shared = set(paths(statement([]))) if name != "two states" else set()
    for path in (path for path in paths(keys) if path not in shared):
        key = next(k for k in reversed(path) if isinstance(k, str) and k != "choices")
        for what, value in BAD.items():
            is_name = what == "a word" and key in ("name", "names")
            if is_name or (value == [] and path[-1] in MAY_BE_EMPTY):
                continue
            try:
                with warnings.catch_warnings(action="ignore", category=hjb.HJBWarning):
                    hjb.solve(kind(**replaced(keys, path, value))).report()
                unnamed.append(f"{path} takes {what}")
            except hjb.InputError as error:
                if key not in str(error):
                    unnamed.append(f"{path} with {what}: {error}")
    assert not unnamed, "\n".join(unnamed)


MILLION = np.linspace(0, 1, 10**6)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("states", "y", "volatility"), np.inf),
        (("states", "x", "drift"), -1e300),
        (("states", "y", "domain"), [0, 1e300]),
        (("report", "value", "at", "x"), 1e300),
        (("horizon",), 1e-300),
    ],
)
def test_a_number_whose_square_overflows_is_refused_by_its_key(path, value):
    with pytest.raises(hjb.InputError, match=rf"{path[-1]} .*1e.150"):
        hjb.ControlProblem(**replaced(statement(["two states"]), path, value))


@pytest.mark.parametrize(
    ("feature", "path", "value"),
    [
        ("a horizon", ("horizon",), 1e-150),
        ("a horizon", ("terminal",), -1e300),
        ("two states", ("parameters", "u"), 1e-300),
    ],
)
def test_a_size_that_breaks_floating_point_is_named(feature, path, value):
    problem = hjb.ControlProblem(**replaced(statement([feature]), path, value))
    with pytest.raises(hjb.SolveError, match=f"floating point: {'.'.join(path)} holds 1e"):
        hjb.solve(problem, tol=2e-2).report()


def test_an_expectation_from_an_extreme_start():
    """The state takes 230 units of time to come back to 0, and the discount leaves nothing."""
    keys = replaced(statement(["an expectation"]), ("report", "expectation", "at", "x"), 1e100)
    found = hjb.solve(hjb.ControlProblem(**keys), tol=2e-2).report()["expectation"]
    assert abs(found.value - 1) <= found.error


def test_an_extreme_size_that_does_no_harm_is_allowed():
    state = hjb.State((-np.inf, np.inf), "-x", 1)
    problem = hjb.ControlProblem(
        sense="min", states={"x": state}, discount=1, running="min(x**2, 1e100) + 1e-300"
    )
    assert hjb.solve(problem, window={"x": (0, 1)}).value(x=1).value == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("feature", "path", "value"),
    [
        ("dates of stopping", ("stop_times",), MILLION),
        ("events", ("events", 0, "times"), MILLION),
        ("a dated impulse", ("impulses", 0, "times"), MILLION),
        ("a choice of noise", ("controls", "b", "choices"), MILLION),
    ],
)
def test_a_huge_list_is_refused_by_its_key(feature, path, value):
    with pytest.raises(hjb.InputError, match=path[-1]):
        hjb.ControlProblem(**replaced(statement([feature]), path, value.tolist()))
