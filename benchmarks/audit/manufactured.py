"""Control problems made to have a random value function, with coefficients from the whole grammar.

The value V is a sum of ridge functions, whose derivatives are written out here. The running payoff
is then whatever makes V solve the equation. V grows at most linearly, the coefficients are bounded
and the discount is positive, so by the verification theorem V is the expectation.
"""

import numpy as np

import hjb
from benchmarks.audit._grammar import between, bounded, pick, spread, uniform
from benchmarks.harness import Case
from hjb._expressions import parse

#: A function of u, and its two derivatives.
SMOOTH = [
    ("tanh({u})", "(1 - tanh({u})**2)", "(-2*tanh({u})*(1 - tanh({u})**2))"),
    ("atan({u})", "(1/(1 + {u}**2))", "(-2*{u}/(1 + {u}**2)**2)"),
    ("exp(-{u}**2)", "(-2*{u}*exp(-{u}**2))", "((4*{u}**2 - 2)*exp(-{u}**2))"),
    ("sin({u})", "cos({u})", "(-sin({u}))"),
]
#: The same for a kink that is rounded off over a width w, which takes a spike in the payoff.
BENT = [
    ("sqrt({w}**2 + {u}**2)", "({u}/sqrt({w}**2 + {u}**2))", "({w}**2/({w}**2 + {u}**2)**1.5)"),
    (
        "(clip({u}, 0, {w})**2/(2*{w}) + max({u} - {w}, 0))",
        "(clip({u}, 0, {w})/{w})",
        "((0 < {u} < {w})/{w})",
    ),
]


class Solution:
    """The chosen value function, as expressions. Its level and heights may differ by regime."""

    def __init__(self, rng, names, regimes):
        self.names, self.ridges, self.parameters = names, [], {}
        for k in range(rng.integers(1, 4)):
            bent = k == 0 and rng.random() < 0.4
            used = [n for n in names if rng.random() < 0.6 and not (bent and n == "t")]
            weights = {n: pick(rng, [-1, 1]) * spread(rng, 0.3, 1.5) for n in used or names[:1]}
            shape = pick(rng, BENT if bent else SMOOTH)
            self.ridges.append((shape, weights, uniform(rng, -1, 1), spread(rng, 1e-5, 0.3)))
            self.parameters[f"h{k}"] = {r: uniform(rng, -0.5, 0.5) for r in regimes}
        self.parameters["level"] = {r: uniform(rng, 5, 7) for r in regimes}

    def __call__(self, *along, regime=None, **moved):
        """Return V, or its derivative `along` some names, with the `moved` states replaced."""

        def own(name):
            return name if regime is None else f"({self.parameters[name][regime]})"

        terms = [] if along else [own("level")]
        for k, (shape, weights, shift, width) in enumerate(self.ridges):
            u = " + ".join(f"{w}*{moved.get(n, n)}" for n, w in weights.items())
            if factor := np.prod([weights.get(n, 0) for n in along]):
                text = shape[len(along)].format(u=f"({u} + {shift})", w=width)
                terms.append(f"{own(f'h{k}')}*{float(factor)}*{text}")
        return f"({' + '.join(terms) or 0})"


def draw(rng):
    states = ["x", "y"][: 1 + (rng.random() < 0.15)]
    timed = rng.random() < 0.3
    place = states + ["t"] * timed
    regimes = ["calm", "storm"][: 1 + (rng.random() < 0.15)]
    value, jumping = Solution(rng, place, regimes), rng.random() < 0.2
    keys = {"sense": "max", "discount": between(rng, place, 0.2, 1.5), "states": {}}
    if timed:
        keys |= {"horizon": spread(rng, 0.2, 3), "terminal": value()}
    for name in states:
        keys["states"][name] = _state(rng, name, place, value, jumping)
    # The payoff is the reward less these terms of the equation.
    terms = [f"-{keys['discount']}*{value()}", *[value("t")] * timed]
    control = pick(rng, [None, None, _quadratic, _choices, _nonlinear, _two_controls])
    reward = control(rng, keys, place, value) if control else "0"
    for name, state in keys["states"].items():
        terms.append(
            f"{state['drift']}*{value(name)} + {state['volatility']}**2/2*{value(name, name)}"
        )
    if len(states) > 1:
        rho = uniform(rng, -0.7, 0.7)
        keys["correlation"] = [[1, rho], [rho, 1]]
        noise = "*".join(state["volatility"] for state in keys["states"].values())
        terms.append(f"{rho}*{noise}*{value('x', 'y')}")
    if push := keys.pop("push", None):
        keys["states"]["x"]["drift"] += f" + {push}"
    terms += [_jumps(rng, keys, place, value)] if jumping else []
    terms += [_switching(rng, keys, value)] if len(regimes) > 1 else []
    action = pick(rng, [None, None, None, _stop, _singular, _impulse])
    terms += [_action(rng, keys, value, action)] if action else []
    keys["running"] = f"{reward} - ({' + '.join(terms)})"
    keys["parameters"] = {
        name: own if len(regimes) > 1 else own["calm"] for name, own in value.parameters.items()
    }
    at = {
        name: np.sort(rng.uniform(*np.clip(state["domain"], -1.5, 1.5), 3))
        for name, state in keys["states"].items()
    }
    truth = parse(value(regime="calm"), "truth").tree.evaluate({**at, "t": 0.0}) + np.zeros(3)
    at |= {"regime": "calm"} if len(regimes) > 1 else {}
    loosest, digits = (2.3, 3.3) if len(states) > 1 else (3, 5 if timed else 7)
    problem = hjb.ControlProblem(
        **keys,
        report={"value": {"of": "value", "at": at}},
        solver={"tol": 10 ** -rng.uniform(loosest, digits)},
    )
    kind = ("two states" if len(states) > 1 else "one state") + ", horizon" * timed
    return Case(kind + ", controls" * bool(control), problem, {"value": truth}, 1e-12)


def _state(rng, name, place, value, jumping):
    state = {"domain": [-np.inf, np.inf], "drift": between(rng, place, -1, 1)}
    state["volatility"] = between(rng, place, 0.3, 1.2)
    for k, (side, edge) in enumerate([("lower", -1), ("upper", 1)]):
        kind = pick(rng, [None, "value", "value" if jumping else "slope"])
        if kind:
            state["domain"][k] = edge * uniform(rng, 1.6, 3)
            state[side] = {kind: value() if kind == "value" else value(name)}
    return state


def _quadratic(rng, keys, place, value):
    """A push that is charged by its square, within bounds that may bind."""
    cost, slope = between(rng, place, 0.2, 2), value("x")
    lo, hi = pick(rng, [(-np.inf, np.inf), (0, np.inf), (-0.2, 0.1), (-1e4, 1e5)])
    keys |= {"controls": {"a": (lo, hi)}, "push": "a"}
    best = f"clip({slope}/{cost}, {lo}, {hi})"
    return f"-{cost}*a**2/2 - {best}*({slope} - {cost}*{best}/2)"


def _choices(rng, keys, place, value):
    """A few pushes, each at its own price."""
    choices, price = [uniform(rng, -1, 1) for _ in range(3)], between(rng, place, 0, 0.3)
    keys |= {"controls": {"a": {"choices": choices}}, "push": "a"}
    gains = ", ".join(f"{a}*{value('x')} - {price}*{abs(a)}" for a in choices)
    return f"-{price}*abs(a) - max({gains})"


def _nonlinear(rng, keys, place, value):
    """A control that enters anyhow. The payoff offsets its effect, less a loss that can be 0."""
    state, best = keys["states"]["x"], f"({bounded(rng, place, 1)}*0.9)"
    state["drift"] = f"({state['drift']} + 0.5*{bounded(rng, ['a'], 1)})"
    if rng.random() < 0.5:
        state["volatility"] = f"({state['volatility']}*(1 + 0.3*sin(2*a)))"
    keys["controls"] = {"a": pick(rng, [(-1, 1), (-1, 30)])}
    losses = [
        "(a - {b})**2",
        "abs(a - {b})",
        "(a - {b})**2*(1.1 + cos(9*a))",
        "min(0.1 + a**2, ((a - {b})/{w})**2)",
    ]
    return "-" + pick(rng, losses).format(b=best, w=spread(rng, 1e-3, 0.3))


def _two_controls(rng, keys, place, value):
    """The same with two controls, whose best choice may lie on a kink or on a shared bound."""
    state, best = keys["states"]["x"], f"(0.3 + 0.2*{bounded(rng, place, 1)})"
    state["drift"] = f"({state['drift']} + a - {uniform(rng, -1, 1)}*b)"
    bound, loss = pick(
        rng,
        [
            (1, "(a - {b})**2 + (a - b)**2"),
            (1, "(a + b - 2*{b})**2 + 2*abs(a - b)"),
            (1, "min(0.05 + a + b, 9*(a - {b})**2 + 9*(b - 0.8)**2)"),
            ("1 - a", "(a - {b})**2 + 1 - a - b"),
        ],
    )
    keys["controls"] = {"a": (0, 1), "b": (0, bound)}
    return f"-({loss.format(b=best)})"


def _jumps(rng, keys, place, value):
    rate, sizes = between(rng, place, 0.1, 2), [uniform(rng, -1.5, 1.5) for _ in range(2)]
    keys["jumps"] = [{"rate": rate, "size": {"values": sizes}, "to": {"x": "x + size"}}]
    landed = " + ".join(value(x=f"(x + {size})") for size in sizes)
    return f"{rate}*(({landed})/2 - {value()})"


def _switching(rng, keys, value):
    out, back = spread(rng, 0.1, 5), spread(rng, 0.1, 5)
    keys["regimes"] = {"names": ["calm", "storm"], "generator": [[-out, out], [back, -back]]}
    value.parameters["way"] = {"calm": out, "storm": -back}
    return f"way*({value(regime='storm')} - {value(regime='calm')})"


def _action(rng, keys, value, add):
    """Add an action that is best in a corridor, and return what continuing loses there."""
    centre, half = uniform(rng, -1, 1), spread(rng, 1e-3, 0.4)
    distance = f"(abs(x - {centre}) - {half})"
    add(rng, keys, value, f"tanh(max({distance}, 0))**2", centre)
    return f"{spread(rng, 0.1, 10)}*({distance} < 0)"


def _stop(rng, keys, value, loss, centre):
    keys["stop"] = f"{value()} - {loss}"


def _singular(rng, keys, value, loss, centre):
    way = pick(rng, [-1, 1])
    keys["singular"] = [{"direction": {"x": way}, "payoff": f"{-way}*{value('x')} - {loss}"}]


def _impulse(rng, keys, value, loss, centre):
    target = centre - np.sign(centre) * uniform(rng, 0.8, 1.5)
    payoff = f"{value()} - {value(x=f'({target})')} - {loss}"
    keys["impulses"] = [{"to": {"x": float(target)}, "payoff": payoff}]
