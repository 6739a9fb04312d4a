"""The equation that a statement stands for, as Markdown with LaTeX.

It covers what the catalogue's models use. Each function takes the statement's keys as its
arguments, so a key that it does not know is an error, and is never left out of the equation.
"""

import ast
import itertools
import math
import re
from collections.abc import Mapping

from _latex import PRODUCT, interval, latex, law, term, total

LINE = 48  # about as many symbols as fit across the site's column of text


def equation(problem):
    """Return the equation of `problem`, followed by a list of its conditions and laws."""
    keys = problem.to_dict()
    parameters, laws = keys.pop("parameters", {}), keys.pop("laws", {})
    keys = {key: value for key, value in keys.items() if key not in ("report", "solver")}
    kinds = {"control": _control, "ruin": _ruin, "loss": _loss, "retention": _retention}
    lead, displays, facts = kinds[problem.kind](**keys)
    facts += [f"${latex(name)}$ is {law(spec)}." for name, spec in laws.items()]
    facts += [f"${latex(n)} = {latex(v)}$." for n, v in parameters.items() if isinstance(v, str)]
    if varying := [f"${latex(n)}$" for n, v in parameters.items() if isinstance(v, Mapping)]:
        facts.append(f"Each regime has its own {' and '.join(varying)}.")
    displays = [f"$$\n{display}\n$$" for display in displays]
    return "\n\n".join([lead, *displays, "\n".join(f"- {fact}" for fact in facts)])


def _lines(left, terms):
    """Return ``left = sum of terms``, broken between the terms where it is too long."""
    rows = [[]]
    for next_term in filter(None, terms):
        symbols = re.sub(r"\\(left|right|text|mathbb)|[{}^_ ]", "", total([*rows[-1], next_term]))
        if rows[-1] and len(re.sub(r"\\[a-z]+|\\,", "x", symbols)) > LINE:
            rows.append([])
        rows[-1].append(next_term)
    if len(rows) == 1:
        return f"{left} = {total(rows[0])}"
    sums = [total(rows[0]), *map(" ".join, rows[1:])]
    body = r" \\ & {} ".join(sums)
    return rf"\begin{{array}}{{rl}} {left} = & {body} \end{{array}}"


def _half_square(volatility):
    """Return half the variance as an expression, or 0."""
    match ast.parse(str(volatility), mode="eval").body:
        case ast.Constant(value=0):
            return 0
        case ast.Call(func=ast.Name(id="sqrt"), args=[variance]):
            return f"1/2*({ast.unparse(variance)})"
    return f"1/2*({volatility})**2"


def _regimes(unknown, names, generator=None):
    """Return the term for chance changes of regime, and a sentence on the regimes."""
    fact = f"The regime $i$ is {' or '.join(f'*{name}*' for name in names)}."
    if generator is None:
        return "", fact
    rows = r" \\ ".join(" & ".join(map(latex, row)) for row in generator)
    matrix = rf"\begin{{pmatrix}} {rows} \end{{pmatrix}}"
    return rf"+ \sum_j Q_{{ij}}\,{unknown}_j", f"{fact} Its generator is $Q = {matrix}$."


def _jump(change, rate=None, size=None, intensity=None, sizes=None, symbol="Y"):
    """Return the term of a jump that changes the unknown by `change`, and facts on its size."""
    if intensity:
        ends = f"_{{{latex(sizes[0])}}}^{{{latex(sizes[1])}}}"
        density = rf"The Levy density is $k(Y) = \displaystyle {latex(intensity)}$."
        return rf"+ \int{ends} \left({change}\right) k(Y)\,dY", [density]
    if size is None:
        return term(rate, rf"\left({change}\right)"), []
    return term(rate, rf"\mathbb{{E}}\left[{change}\right]"), [f"${symbol}$ is {law(size)}."]


class _Value:
    """The notation for a function of the `states`: its derivatives, and its values elsewhere."""

    def __init__(self, states, symbol):
        self.states, self.symbol = list(states), symbol

    def slope(self, *along):
        if len(self.states) == 1:
            return self.symbol + "'" * len(along)
        return rf"\partial_{{{''.join(map(latex, along))}}} {self.symbol}"

    def at(self, to, symbol=None):
        point = ", ".join(latex(to.get(state, state)) for state in self.states)
        return rf"{symbol or self.symbol}\left({point}\right)"

    def along(self, direction):
        return [term(step, self.slope(state)) for state, step in direction.items()]


def _over(best, decisions):
    """Return the operator that takes the `best` of some decisions within their bounds."""
    ranges = r",\; ".join(interval(name, bounds) for name, bounds in decisions.items())
    return rf"\{best}_{{{ranges}}} " if decisions else ""


def _best_of(best, options):
    separated = r",\;\; ".join(options)
    return rf"\{best}\left\{{ {separated} \right\}}" if options[1:] else options[0]


def _motion(value, states, correlation, jumps):
    """Return the terms of the generator, and facts on the jumps."""
    noise = {name: state["volatility"] for name, state in states.items()}
    terms = [term(_half_square(noise[name]), value.slope(name, name)) for name in states]
    for (i, x), (j, y) in itertools.combinations(enumerate(states), 2):
        if correlation and correlation[i][j]:
            covariance = f"({correlation[i][j]})*({noise[x]})*({noise[y]})"
            terms.append(term(covariance, value.slope(x, y)))
    terms += value.along({name: state["drift"] for name, state in states.items()})
    facts = []
    for jump in map(dict, jumps):
        change = [term(jump.pop("payoff", 0)), "+ " + value.at(jump.pop("to")), "- " + value.symbol]
        added, said = _jump(total(change), **jump)
        terms.append(added)
        facts += said
    return terms, facts


def _noisy(volatility, name):
    """Return whether noise takes the state `name` out of its domain from an end itself."""
    return volatility != 0 and not re.search(rf"\b{name}\b", str(volatility))


def _domain(value, name, domain, drift, volatility, integer=False, lower=None, upper=None):
    """Return a sentence on a state's range, and one for the condition at each of its ends."""
    x = latex(name)
    whole = f"${x}$ is a whole number, and only moves that keep ${interval(name, domain)}$ happen."
    facts = [whole] if integer else []
    sides = (r"\le", r"\ge") if _noisy(volatility, name) else "<>"
    for condition, end, beyond in zip((lower, upper), domain, sides, strict=True):
        outside = f"${x} {beyond} {latex(end)}$"
        if condition == "constrained":
            facts.append(f"The policy must keep ${interval(name, domain)}$.")
        elif condition and "slope" in condition:
            facts.append(f"${value.slope(name)} = {latex(condition['slope'])}$ for {outside}.")
        elif condition and end in (-math.inf, math.inf):
            limit = latex(condition["value"])
            facts.append(rf"${value.symbol} \to {limit}$ as ${x} \to {latex(end)}$.")
        elif condition:
            facts.append(f"${value.symbol} = {latex(condition['value'])}$ for {outside}.")
    return facts


def _boundary(unknown, outside, value=None, push=None, payoff=0):
    if push:
        slope = total([*unknown.along(push), term(payoff)])
        return f"${slope} = 0$ at the edge of the region ${latex(outside)}$."
    return f"${unknown.symbol} = {latex(value)}$ for ${latex(outside)}$."


def _impulse(value, best, to, payoff=0, choose=None, next=None, name=None):
    """Return what an impulse is worth."""
    after = value.at(to, next and rf"V_{{\text{{{next}}}}}")
    worth = total([term(payoff), "+ " + after])
    return _over(best, choose) + rf"\left({worth}\right)" if choose else worth


def _control(
    *, sense, states, controls=None, discount=0, running=0, stop=None, stop_times=None, singular=(),
    impulses=(), jumps=(), regimes=None, horizon=None, terminal=0, correlation=None, boundaries=(),
    opponent=None, criterion=None,
):  # fmt: skip
    value = _Value(states, "V_{i}" if regimes else "V")
    v, worst = value.symbol, {"max": "min", "min": "max"}[sense]
    terms, facts = _motion(value, states, correlation, jumps)
    if regimes:
        switching, fact = _regimes("V", **regimes)
        terms.append(switching)
        facts.append(fact)
    for name, state in states.items():
        facts += _domain(value, name, **state)
    facts += [_boundary(value, **boundary) for boundary in boundaries]
    ranges = r",\; ".join(interval(n, s["domain"]) for n, s in states.items() if "integer" not in s)
    where = f"For ${ranges}$, the" if ranges else "The"
    choice = _over(sense, controls or {})
    if isinstance(criterion, Mapping):
        return _mean_variance(where, terms, facts, sense, choice, horizon, terminal, **criterion)

    opponent = opponent or {}
    waiting = choice + _over(worst, opponent.get("controls", {})) + "H"
    waiting = (rf"\partial_t {v} + " if horizon else "") + waiting + (" - g" if criterion else "")
    if "stop" in opponent:
        waiting = _best_of(worst, [waiting, f"{latex(opponent['stop'])} - {v}"])
    options = [waiting]
    options += [total([term(s["payoff"]), *value.along(s["direction"])]) for s in singular]
    actions = [(latex(stop), stop_times)] if stop is not None else []
    for impulse in map(dict, impulses):
        times = impulse.pop("times", None)
        if regime := impulse.pop("regime", None):
            facts.append(f"The impulse `{impulse['name']}` is open only in the regime *{regime}*.")
        actions.append((_impulse(value, sense, **impulse), times))
    for worth, times in actions:
        if times:
            dates, best = ", ".join(map(latex, times)), _best_of(sense, [v, worth])
            facts.append(f"Just before $t = {dates}$, the value is ${best}$.")
        else:
            options.append(f"{worth} - {v}")
    if horizon:
        facts.append(f"${v} = {latex(terminal)}$ at $t = {latex(horizon)}$.")
    terms += [term(discount and f"-({discount})", v), term(running)]
    unknowns = "average $g$ and the relative value $V$ solve" if criterion else "value $V$ solves"
    displays = [f"{_best_of(sense, options)} = 0,", _lines("H", terms)]
    return f"{where} {unknowns}", [_lines("0", terms)] if options == ["H"] else displays, facts


def _mean_variance(where, terms, facts, sense, choice, horizon, terminal, type, aversion):
    penalty = term(f"{'-' if sense == 'max' else ''}({aversion})/2", r"\left(L w + Q\right)")
    system = r"\partial_t m + L m = 0, \qquad \partial_t w + L w + Q = 0,"
    facts += [
        r"$Q = L(m^2) - 2 m\,L m$.",
        rf"The controls attain $\displaystyle {choice}\left(L m {penalty}\right)$.",
        f"$m = {latex(terminal)}$ and $w = 0$ at $t = {latex(horizon)}$.",
    ]
    return f"{where} mean $m$ and the variance $w$ solve", [system, _lines("L V", terms)], facts


def _ruin(
    *, claims, premium=0, loading=None, interest=0, volatility=0, dividends=None, regimes=None,
    income=(),
):  # fmt: skip
    first, facts = claims[0], []
    index = "i" if regimes else "n" if {"waiting", "by_claim"} & first.keys() else ""
    psi = rf"\psi_{{{index}}}" if index else r"\psi"
    if loading is not None:
        premium = "c"
        mean = r"\int Y\,k(Y)\,dY" if "intensity" in first else term(first["rate"], r"\mathbb{E} Y")
        facts.append(rf"The premium is $c = \left(1 + {latex(loading)}\right) {total([mean])}$.")
    drift = " + ".join(map(str, filter(None, [premium, interest and f"({interest})*x"]))) or 0
    if dividends:
        drift += " - d(x)"
        rate, level = latex(dividends["rate"]), latex(dividends["above"])
        facts.append(rf"The dividends are $d(x) = {rate}$ for $x \ge {level}$, and 0 below.")
    terms = [term(_half_square(volatility), psi + "''"), term(drift, psi + "'")]
    streams = [("-", stream) for stream in claims] + [("+", stream) for stream in income]
    for number, (sign, stream) in enumerate(streams, start=1):
        added, said = _stream(psi, sign, f"Y_{number}" if streams[1:] else "Y", **stream)
        terms.append(added)
        facts += said
    if regimes:
        switching, fact = _regimes(r"\psi", **regimes)
        terms.append(switching)
        facts.append(fact)
    ruined = r"x \le 0" if _noisy(volatility, "x") else "x < 0"
    facts.append(rf"${psi} = 1$ for ${ruined}$, and ${psi} \to 0$ as $x \to \infty$.")
    lead = r"The probability of ruin $\psi$ from the surplus $x$ solves"
    return lead, [_lines("0", terms)], facts


def _stream(psi, sign, y, waiting=None, by_claim=None, **jump):
    """Return the term of a stream of claims or of income, and facts on it."""
    if waiting:
        phases, rate = waiting["a"], f"1/({waiting['scale']})"
        last = rf"\psi_{{{phases + 1}}}(x) = \mathbb{{E}}\,\psi_1(x - {y})"
        fact = f"A wait runs through {phases} phases $n$. A claim ends it, so ${last}$."
        rate = re.sub(r"^1/\(1/(\w+)\)$", r"\1", rate)
        change = term(rate, rf"\left(\psi_{{n+1}} - {psi}\right)")
        return change, [fact, f"${y}$ is {law(jump['size'])}."]
    if not by_claim:
        return _jump(f"{psi}(x {sign} {y}) - {psi}", **jump, symbol=y)
    change = rf"p\,\psi_0(x - {y} - Z - n Z') + (1 - p)\,\psi_1(x - {y} - n Z') - {psi}"
    added, facts = _jump(change, **jump, symbol=y)
    return added, [
        *facts,
        f"The by-claims $Z$ and $Z'$ are {law(by_claim['size'])}.",
        f"A by-claim is paid at once with the probability $p = {latex(by_claim['at_once'])}$.",
        "$n$ is 1 while a by-claim is pending, and 0 otherwise, as at the start.",
    ]


def _loss(*, size, count, reinsurance):
    displays, terms = _treaty(**reinsurance)
    facts = [f"$N$ is {law(count)}.", f"Each claim $X_i$ is {law(size)}.", terms]
    return "The layer's total $L$, the ceded loss $C$ and the premium $P$ satisfy", displays, facts


def _treaty(attachment, limit, loading, reinstatements, reinstatement_rate):
    displays = [
        r"L = \sum_{i=1}^N \min\left(\max(X_i - a, 0), \ell\right), \qquad "
        r"C = \min\left(L, (1 + k)\,\ell\right),",
        r"P \left(1 + \frac{c}{\ell}\,\mathbb{E}\left[\min(L, k \ell)\right]\right) = "
        r"(1 + \theta)\,\mathbb{E}[C].",
    ]
    terms = {"a": attachment, r"\ell": limit, "k": reinstatements, "c": reinstatement_rate}
    terms[r"\theta"] = loading
    return displays, ", ".join(f"${s} = {latex(given)}$" for s, given in terms.items()) + "."


def _retention(*, loss, treaty, premium, criterion):
    kept = r"d\,X" if treaty == "quota-share" else r"\min(X, d)"
    factor = latex(f"1 + ({premium.get('loading', 0)})", PRODUCT)
    price = rf"P(Z) = {factor} \int_0^\infty g\left(\Pr(Z > z)\right) dz"
    facts = [
        f"The loss $X$ is {law(loss)}.",
        f"The insurer keeps $R = {kept}$.",
        rf"The premium for a risk $Z$ is $\displaystyle {price}$, "
        f"where $g(s) = {latex(premium.get('distortion', 's'))}$.",
    ]
    if criterion["type"] == "profit-target":
        target, confidence = latex(criterion["target"]), latex(criterion["confidence"])
        condition = rf"\Pr\left(P(R) - R \ge {target}\right) \ge {confidence}."
        return "The retention $d$ is the largest for which", [condition], facts
    ours, theirs = (
        rf"\text{{{side['measure'].upper().replace('A', 'a')}}}_{{{latex(side['tail'])}}}"
        for side in (criterion["insurer"], criterion["reinsurer"])
    )
    weight = criterion["weight"]
    risks = [
        term(weight, ours + r"\left(R + P(X - R)\right)"),
        term(f"1 - ({weight})", theirs + r"\left(X - R - P(X - R)\right)"),
    ]
    return "The retention $d$ minimises", [total(risks) + "."], facts
