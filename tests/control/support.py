"""Short ways to state a one-state problem and to judge its answers."""

import numpy as np

import hjb

INF = np.inf
HALF_LINE, LINE = (0, INF), (-INF, INF)
RUIN = {"lower": hjb.Value(1), "upper": hjb.Value(0)}
DIVIDENDS = {"lower": hjb.Value(0), "singular": [hjb.Singular(direction={"x": -1}, payoff=1)]}


def problem(sense, domain, drift=0, volatility=0, lower=None, upper=None, **keys):
    state = hjb.State(domain, drift, volatility, lower, upper)
    return hjb.ControlProblem(sense=sense, states={"x": state}, **keys)


def claims(size=None, rate=1, to="x - size", **keys):
    return [hjb.Jump(rate=rate, size=size or {"law": "expon"}, to={"x": to}, **keys)]


def solve(statement, x, tol=1e-6, regime=None, **options):
    at = {"x": list(np.atleast_1d(x))} | ({"regime": regime} if regime else {})
    report = {"value": {"of": "value", "at": at}, "thresholds": {"of": "thresholds"}}
    return hjb.solve(statement.replace(report=report), tol=tol, **options)


def assert_covers(found, true, tol, doubt=2e-12):
    """The stated error covers the true one, and is itself within `tol`."""
    true = np.broadcast_to(true, np.shape(found.value) if np.ndim(true) == 0 else np.shape(true))
    assert np.shape(found.value) == true.shape, f"{found} is not {true}"
    assert np.all(np.abs(found.value - true) <= found.error + doubt * np.abs(true)), (found, true)
    assert np.all(found.error <= tol * np.where(true == 0, 1, np.abs(true))), (found, true)


def assert_solves(statement, x, value, thresholds=None, tol=1e-6, doubt=2e-12, **options):
    """Solve, and hold the value and any thresholds against the truth.

    What collocation has solved is solved on grids too, since they are what it falls back on.
    """
    x = np.asarray(x, dtype=float)
    solution = solve(statement, x, tol, **options)
    assert_covers(solution.report()["value"], value(x) if callable(value) else value, tol, doubt)
    if thresholds is not None:
        found = solution.thresholds(regime=options.get("regime"))
        assert_covers(found, np.array(thresholds, dtype=float), 100 * tol, 100 * doubt)
    if solution.method == "collocation":
        options["method"] = "policy-iteration"
        assert_solves(statement, x, value, thresholds, max(tol, 1e-9), doubt, **options)
    return solution


def assert_agree(first, second):
    assert np.shape(first.value) == np.shape(second.value), (first, second)
    assert np.all(np.abs(first.value - second.value) <= first.error + second.error), (first, second)


def roots(half_variance, drift, rate):
    """The negative and the positive root of ``a z^2 + b z = r``."""
    return np.sort(np.roots([half_variance, drift, -rate]).real)
