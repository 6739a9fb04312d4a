"""One small control problem, and each feature as a change to it.

The plain problem rewards a mean-reverting state for staying near 0. Each feature changes its value
by much more than a simulation's noise. Coefficients are written in ``X``, the state in its own
unit `u`, and payoffs are multiples of `w`, so other `u` and `w` state the same problem.
"""

import re

import numpy as np

INF = np.inf
HORIZON = 1
#: Every feature by name, in the order in which they are applied.
FEATURES = {}


def feature(change):
    FEATURES[change.__name__.replace("_", " ")] = change
    return change


def statement(names, unit=1.0, worth=1.0, pull=1.0):
    """Return the keys of the problem with these features. A negative `worth` makes it a minimum."""
    keys = {
        "sense": "max" if worth > 0 else "min",
        "parameters": {"u": unit, "w": worth, "k": pull},
        "discount": 1,
        "running": "w*(1 - X**2)",
        "states": {"x": {"domain": [-INF, INF], "drift": "-k*x", "volatility": "u"}},
        "report": {"value": {"of": "value", "at": {"x": "0.3*u"}}},
    }
    for name, change in FEATURES.items():
        if name in names:
            change(keys)
    return _in_units(keys)


def _in_units(part):
    if isinstance(part, dict):
        return {key: _in_units(value) for key, value in part.items()}
    if isinstance(part, list):
        return [_in_units(item) for item in part]
    return re.sub(r"\bX\b", "(x/u)", part) if isinstance(part, str) else part


def _x(keys):
    return keys["states"]["x"]


def _at(keys):
    return dict(next(iter(keys["report"].values()))["at"])


def _add(keys, key, entry):
    keys.setdefault(key, []).append(entry)


def _add_state(keys, name, state, at):
    keys["states"][name] = state
    keys["report"]["value"]["at"][name] = at
    _x(keys)["drift"] += f" + u*{name}/2"


def _control(keys, name, choices):
    keys.setdefault("controls", {})[name] = choices


@feature
def two_states(keys):
    _add_state(keys, "y", {"domain": [-INF, INF], "drift": "-2*y", "volatility": 1}, 0.5)


@feature
def three_states(keys):
    if "y" not in keys["states"]:
        two_states(keys)
    ends = {"lower": {"slope": 0}, "upper": {"slope": 0}}
    _add_state(keys, "z", {"domain": [0, 1], "volatility": 0.5, **ends}, 0.5)


@feature
def whole_numbers(keys):
    _add_state(keys, "n", {"domain": [-1, 2], "integer": True}, 1)
    _add(keys, "jumps", {"rate": 1, "to": {"n": "n + 1"}})
    _add(keys, "jumps", {"rate": 2, "to": {"n": "n - 1"}})


@feature
def an_absorbing_end(keys):
    _x(keys)["domain"][0], _x(keys)["lower"] = "-u", {"value": "w*X/4"}


@feature
def a_reflecting_end(keys):
    _x(keys)["domain"][1], _x(keys)["upper"] = "u", {"slope": "-w/u/2"}


@feature
def an_absorbing_boundary(keys):
    outside = "X**2 + y**2/4 > 1.5" if "y" in keys["states"] else "X**2 > 1.5"
    _add(keys, "boundaries", {"outside": outside, "value": "w*X/4"})


@feature
def a_reflecting_boundary(keys):
    outside = "X - y/4 < -0.7" if "y" in keys["states"] else "X < -0.7"
    _add(keys, "boundaries", {"outside": outside, "push": {"x": "u"}, "payoff": "-w/2"})


@feature
def a_control(keys):
    _control(keys, "a", [-1, 2])
    _x(keys)["drift"] += " + u*a"
    keys["running"] += " - w*a**2/4"


@feature
def a_choice_of_noise(keys):
    _control(keys, "b", {"choices": [0.5, 1]})
    _x(keys)["volatility"] += "*b"
    _x(keys)["drift"] += " - u*(1 - b)"


@feature
def regimes(keys):
    keys["regimes"] = {"names": ["calm", "storm"], "generator": [[-1, 1], [2, -2]]}
    keys["parameters"]["s"] = {"calm": 0.7, "storm": 1.5}
    _x(keys)["volatility"] += "*s"
    keys["report"]["value"]["at"]["regime"] = "storm"


@feature
def jumps(keys):
    _add(keys, "jumps", {"rate": 1, "size": {"law": "expon"}, "to": {"x": "x - u*size/2"}})


@feature
def a_controlled_jump(keys):
    _control(keys, "c", [0, 1])
    _x(keys)["drift"] += " + u*(c - 1)"
    _add(keys, "jumps", {"rate": 1, "size": {"law": "uniform"}, "to": {"x": "x - u*c*size"}})


@feature
def a_payoff_at_a_jump(keys):
    jump = {"rate": 1, "size": {"values": [0.2, 0.5]}, "to": {"x": "x + u*size"}}
    _add(keys, "jumps", {**jump, "payoff": "w*size"})


@feature
def a_levy_density(keys):
    jump = {"intensity": "exp(-3*size)/size", "sizes": [0, INF], "to": {"x": "x + u*size"}}
    _add(keys, "jumps", jump)


@feature
def stopping(keys):
    keys["stop"] = "w*(0.2 + tanh(X)/4)"


@feature
def a_singular_control(keys):
    _add(keys, "singular", {"name": "push", "direction": {"x": "-u"}, "payoff": "-w/4"})


@feature
def an_impulse(keys):
    lift = {"choose": {"h": [0, 2]}, "to": {"x": "x + u*h"}, "payoff": "-w*(0.1 + h/10)"}
    _add(keys, "impulses", {"name": "lift", **lift})


@feature
def an_opponent(keys):
    keys.setdefault("opponent", {})["controls"] = {"q": [-1, 1]}
    _x(keys)["drift"] += " + u*q"
    keys["running"] += " + w*q**2"


@feature
def an_opponent_who_stops(keys):
    keys.setdefault("opponent", {})["stop"] = "w*(0.45 + X**2/2)"


@feature
def the_value_in_a_coefficient(keys):
    keys["running"] += " - w*tanh(value/w)"


@feature
def a_horizon(keys):
    keys["horizon"], keys["terminal"] = HORIZON, "w*(0.5 - abs(X)/2)"


@feature
def time_in_a_coefficient(keys):
    a_horizon(keys)
    _x(keys)["drift"] += " + u*where(t < 0.5, 1, -t)"


@feature
def dates_of_stopping(keys):
    a_horizon(keys)
    stopping(keys)
    keys["stop_times"] = [0.25, 0.5, 0.75]


@feature
def a_dated_impulse(keys):
    a_horizon(keys)
    _add(keys, "impulses", {"name": "halve", "times": [0.3], "to": {"x": "x/2"}, "payoff": "-w/20"})


@feature
def events(keys):
    a_horizon(keys)
    _add(keys, "events", {"times": [0.4], "to": {"x": "x - u/2"}, "payoff": "w*X/2"})


@feature
def a_long_run_average(keys):
    keys["criterion"] = "average"
    del keys["discount"]
    keys["report"]["average"] = {"of": "average"}


@feature
def mean_variance(keys):
    """A minimum of the mean plus a multiple of the variance is the same problem."""
    keys.pop("discount", None)
    del keys["running"]
    keys["horizon"], keys["terminal"] = HORIZON, "w*X"
    keys["criterion"] = {"type": "mean-variance", "aversion": "2/abs(w)"}


@feature
def an_expectation(keys):
    keys["report"]["expectation"] = {"of": "expectation", "running": "X > 0", "discount": 1}
    keys["report"]["expectation"]["at"] = _at(keys)


@feature
def a_density(keys):
    start = _at(keys)
    at = {**start, "x": "0.1*u"}
    keys["report"]["density"] = {"of": "density", "start": start, "after": 0.6, "at": at}


@feature
def a_long_run_mean(keys):
    keys["report"]["long_run"] = {"of": "long_run", "running": "X**2"}


@feature
def a_derivative(keys):
    keys["report"]["derivative"] = {"of": "derivative", "along": "x", "at": _at(keys)}


@feature
def thresholds(keys):
    at = {name: value for name, value in _at(keys).items() if name != "x"}
    line = {"along": "x", "within": ["-0.9*u", "0.9*u"]} if len(keys["states"]) > 1 else {}
    keys["report"]["thresholds"] = {"of": "thresholds", "at": at, **line}


@feature
def a_sensitivity(keys):
    keys["report"]["sensitivity"] = {"of": "sensitivity", "report": "value", "to": "k"}
