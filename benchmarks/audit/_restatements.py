"""Other statements of the same control problem.

Each function changes the `Statement` in place, or raises `Unsuited`. It changes the true values as
they must change, so the restated problem is judged like any other.
"""

import ast
import re
from collections.abc import Iterator, Mapping

import numpy as np

from benchmarks.audit._grammar import pick, spread
from hjb._expressions.parser import CONSTANTS, FUNCTIONS
from hjb._expressions.tree import OPERATIONS


class Unsuited(Exception):
    """The restatement does not apply to this problem."""


def _thawed(part):
    if isinstance(part, Mapping):
        return {key: _thawed(value) for key, value in part.items()}
    if isinstance(part, tuple | list):
        return [_thawed(item) for item in part]
    return part


def _text(spec):
    if callable(spec):
        raise Unsuited
    return f"({spec})" if isinstance(spec, str) else f"({float(spec)!r})"


class Statement:
    """The `keys` of a problem, and the `truth` of its reports of values and thresholds."""

    def __init__(self, problem, truth):
        self.keys, self.problem = _thawed(problem.to_dict()), problem
        kept = [r for r in problem.reports if r.name in truth and r.of in ("value", "thresholds")]
        self.truth = {r.name: np.array(truth[r.name], float) for r in kept}
        self.keys["report"] = {r.name: {"of": r.of, "at": dict(r.at), **r.options} for r in kept}
        self.keys["solver"] = {"tol": problem.settings.tol, "atol": problem.settings.atol}
        self.keys["solver"] |= {"method": m} if (m := problem.settings.method) else {}
        for state, own in zip(self.states.values(), problem.process.states, strict=True):
            state |= {"domain": [own.lo, own.hi]}

    @property
    def states(self):
        return self.keys["states"]

    def entries(self, key):
        return self.keys.get(key, [])

    def reports(self, of):
        return [(name, r) for name, r in self.keys["report"].items() if r["of"] == of]

    def ends(self, kind, states=None):
        sides = (s.get(side) for s in states or self.states.values() for side in ("lower", "upper"))
        return [(end, kind) for end in sides if isinstance(end, dict) and kind in end]

    def payoffs(self):
        """Return the table and the key of each coefficient that is in units of the value."""
        found = [(self.keys, key) for key in ("running", "terminal", "stop") if key in self.keys]
        found += [(a, "payoff") for key in ("singular", "impulses") for a in self.entries(key)]
        return found + self.ends("value") + self.ends("slope")

    def coefficients(self) -> Iterator[tuple]:
        """Yield the table and the key of every coefficient."""
        yield from [*self.payoffs(), (self.keys, "discount")]
        yield from ((s, key) for s in self.states.values() for key in ("drift", "volatility"))
        yield from ((jump, "rate") for jump in self.entries("jumps"))
        tables = [a.get("to") for key in ("jumps", "impulses") for a in self.entries(key)]
        tables += [push["direction"] for push in self.entries("singular")]
        yield from ((table, name) for table in tables for name in table or ())
        decisions = [
            self.keys.get("controls"),
            *(m.get("choose") for m in self.entries("impulses")),
        ]
        lists = [d for table in decisions for d in (table or {}).values()]
        lists = [d["choices"] if isinstance(d, dict) else d for d in lists]
        for row in lists + (self.keys.get("correlation") or []):
            yield from ((row, k) for k in range(len(row)))

    def substitute(self, name, text):
        for table, key in self.coefficients():
            spec = table.get(key) if isinstance(table, dict) else table[key]
            if callable(spec):
                raise Unsuited
            if isinstance(spec, str):
                table[key] = re.sub(rf"(?<![\w.]){name}\b", f"({text})", spec)


def _change(table, key, form):
    """Put the coefficient in the place of each ``#`` in `form`."""
    table[key] = form.replace(
        "#", _text(table.get(key, 0) if isinstance(table, dict) else table[key])
    )


def _change_state(own, name, forward, inverse, slope, bend):
    """Restate in y = forward(x). `slope` and `bend` are its derivatives, as expressions in y."""
    state = own.states[name]
    own.substitute(name, inverse)
    noise = _text(state.get("volatility", 0))
    _change(state, "drift", f"{slope}*#" + (f" + {bend}*{noise}**2/2" if bend else ""))
    _change(state, "volatility", f"{slope}*#")
    for end in own.ends("slope", [state]):
        _change(*end, f"#/{slope}")
    for push in own.entries("singular"):
        if name in push["direction"]:
            _change(push["direction"], name, f"{slope}*#")
    for move in own.entries("jumps") + own.entries("impulses"):
        if name in (move.get("to") or ()):
            _change(move["to"], name, forward)

    @np.errstate(divide="ignore")
    def moved(x):
        return eval(forward.replace("#", "x"), {"log": np.log, "x": np.asarray(x, float)})

    state["domain"] = moved(state["domain"]).tolist()
    if state["domain"][0] > state["domain"][1]:
        state["domain"].reverse()
        state["lower"], state["upper"] = state.get("upper"), state.get("lower")
    for _, report in own.reports("value"):
        report["at"][name] = moved(report["at"][name])
    for key, _ in own.reports("thresholds"):
        own.truth[key] = np.sort(moved(own.truth[key]))


def _affine(own, rng, unit, shift):
    name = pick(rng, list(own.states))
    size = max(np.abs(report["at"][name]).max() for _, report in own.reports("value"))
    shift = float(f"{shift * size * unit:.4g}")
    _change_state(own, name, f"#*{unit} + {shift}", f"({name} - {shift})/{unit}", f"({unit})", 0)


def units_of_a_state(own, rng):
    _affine(own, rng, spread(rng, 1e-6, 1e6), 0)


def shift(own, rng):
    _affine(own, rng, 1, pick(rng, [-1, 1]) * spread(rng, 0.3, 100))


def reflection(own, rng):
    _affine(own, rng, -1, 0)


def logarithms(own, rng):
    """Only of a state that stays positive, whatever jumps and actions do."""
    prices = [n for n, s in own.states.items() if s["domain"][0] == 0 and not s.get("lower")]
    if not prices or own.entries("impulses"):
        raise Unsuited
    name = pick(rng, prices)
    # Noise that dies more slowly than the state can take it to 0, which has no logarithm.
    noise = own.problem.process.states[list(own.states).index(name)].volatility
    if abs(noise.evaluate({**dict.fromkeys(noise.uses, 1), "regime": 0, name: 1e-40})) > 1e-30:
        raise Unsuited
    if any((report["at"][name] <= 0).any() for _, report in own.reports("value")):
        raise Unsuited
    _change_state(own, name, "log(#)", f"exp({name})", f"exp(-{name})", f"(-exp(-2*{name}))")


def _scale_value(own, factor):
    for place in own.payoffs():
        _change(*place, f"{factor}*#")
    for name, _ in own.reports("value"):
        own.truth[name] *= factor
    own.keys["solver"]["atol"] *= abs(factor)


def units_of_the_value(own, rng):
    _scale_value(own, spread(rng, 1e-9, 1e9))


def min_for_max(own, rng):
    _scale_value(own, -1)
    own.keys["sense"] = {"min": "max", "max": "min"}[own.keys["sense"]]


def units_of_time(own, rng):
    pace, keys = spread(rng, 1e-3, 1e3), own.keys
    own.substitute("t", f"t*{pace}")
    rates = [(keys, "discount"), (keys, "running"), *((s, "drift") for s in own.states.values())]
    rates += [(jump, "rate") for jump in own.entries("jumps")]
    for place in rates:
        _change(*place, f"{pace}*#")
    for state in own.states.values():
        _change(state, "volatility", f"sqrt({pace})*#")
    if "generator" in keys.get("regimes", ()):
        keys["regimes"]["generator"] = (own.problem.process.generator * pace).tolist()
    if "horizon" in keys:
        keys["horizon"] = own.problem.terms.horizon / pace
        for report in keys["report"].values():
            report["at"]["t"] = report["at"].get("t", 0) / pace


def _continuous_control(own, rng):
    names = [n for n, spec in own.keys.get("controls", {}).items() if isinstance(spec, list)]
    if not names:
        raise Unsuited
    name = pick(rng, names)
    return name, own.keys["controls"][name]


def units_of_a_control(own, rng):
    (name, bounds), unit = _continuous_control(own, rng), spread(rng, 1e-6, 1e6)
    own.substitute(name, f"{name}/{unit}")
    for k in (0, 1):
        _change(bounds, k, f"{unit}*#")


def a_wider_bound(own, rng):
    """Beyond the old bound, more of the control does nothing."""
    name, bounds = _continuous_control(own, rng)
    lo, hi = map(_text, bounds)
    if "inf" in lo + hi:
        raise Unsuited
    own.substitute(name, f"min({name}, {hi})")
    bounds[1] = f"{hi} + {spread(rng, 1, 1e4)}*({hi} - {lo})"


def an_idle_control(own, rng):
    own.keys["controls"] = {
        **own.keys.get("controls", {}),
        "idle": pick(rng, [[0, 1], [0, np.inf]]),
    }
    name = pick(rng, list(own.states))
    _change(own.states[name], "drift", "# + 0*idle")


def an_idle_state(own, rng):
    if len(own.states) > 1:
        raise Unsuited
    still = {"slope": 0}
    own.states["idle"] = pick(
        rng,
        [
            {"domain": [0, 1], "volatility": 1, "lower": still, "upper": dict(still)},
            {"domain": [-np.inf, np.inf], "drift": "-idle", "volatility": 1},
        ],
    )
    if "correlation" in own.keys:
        del own.keys["correlation"]
    for name, _ in own.reports("thresholds"):
        del own.keys["report"][name], own.truth[name]
    for _, report in own.reports("value"):
        report["at"]["idle"] = 0.4
    own.keys["solver"]["tol"] = max(own.keys["solver"]["tol"], 3e-3)


def an_idle_regime(own, rng):
    if "regimes" in own.keys:
        raise Unsuited
    rate = spread(rng, 0.01, 3)
    own.keys["regimes"] = {"names": ["a", "b"], "generator": [[-rate, rate], [1, -1]]}
    for report in own.keys["report"].values():
        report["at"]["regime"] = "b"


class _AsNumPy(ast.NodeTransformer):
    """Turns comparisons, which may be chained, into products of numbers."""

    def visit_Compare(self, node):
        sides = [ast.unparse(self.visit(side)) for side in (node.left, *node.comparators)]
        signs = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "=="}
        tests = (
            f"(({a}) {signs.get(type(op), '!=')} ({b}))"
            for a, op, b in zip(sides, node.ops, sides[1:], strict=False)
        )
        return ast.parse("*".join(["1.0", *tests]), mode="eval").body


def _function(text):
    tree = ast.parse(text.strip(), mode="eval")
    called = {node.func.id for node in ast.walk(tree) if isinstance(node, ast.Call)}
    if not called <= FUNCTIONS.keys():
        return text
    names = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} - called
    own = {
        "min": lambda *terms: _folded(np.minimum, terms),
        "max": lambda *terms: _folded(np.maximum, terms),
        "clip": np.clip,
        "where": np.where,
    }
    known = {n: own.get(n) or (OPERATIONS.get(n) or OPERATIONS["arc" + n[1:]]).call for n in called}
    arguments = ", ".join(sorted(names - {"inf", "pi"}))
    source = f"lambda {arguments}: {ast.unparse(_AsNumPy().visit(tree))}"
    return eval(source, known | CONSTANTS) if arguments else text


def _folded(pair, terms):
    return terms[0] if len(terms) == 1 else pair(terms[0], _folded(pair, terms[1:]))


def functions_for_strings(own, rng):
    for table, key in own.coefficients():
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = _function(table[key])


def another_method(own, rng):
    solver = own.keys["solver"]
    used = solver.pop("method", None)
    method = pick(rng, [m for m in (None, "policy-iteration", "penalty") if m != used])
    solver |= {"method": method} if method else {}


RESTATEMENTS = [
    units_of_a_state,
    units_of_the_value,
    units_of_time,
    units_of_a_control,
    shift,
    reflection,
    logarithms,
    min_for_max,
    a_wider_bound,
    an_idle_control,
    an_idle_state,
    an_idle_regime,
    functions_for_strings,
    another_method,
]
