"""Show that a game, or an equation that is nonlinear in the slope, has an infinite value.

Far toward an end, let the payoff be phi and try ``V = A phi``. The equation then asks A to grow,
as the horizon recedes, at the rate ``h(A) = H(A phi) / phi``. For a quadratic game that is
Riccati's equation. Without a horizon the value is infinite if h has no root. With one it is
infinite if A blows up in the time that there is, which is the integral of ``1 / h``.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._errors import SolveError
from hjb._expressions import derivative, substitute
from hjb._expressions import operations as ops
from hjb._expressions.parser import slope_of
from hjb._solvers.control.equation.data import local_coefficients, moderate
from hjb._solvers.control.equation.hamiltonian import VALUE, Hamiltonian, bend_name, slope_name
from hjb._solvers.control.equation.reply import Reply
from hjb._solvers.control.infinity.far_field import FarField
from hjb._solvers.control.infinity.riccati import quadratic_winner
from hjb._solvers.control.infinity.shapes import toward
from hjb._solvers.control.maximise.ranges import Range
from hjb._solvers.control.maximise.search import Search, SearchOptions
from hjb._statements import recursion
from hjb._statements.control import ControlProblem

#: The multiples A that are tried. They are close enough to find a double root to within 1%.
_MULTIPLES = np.geomspace(1e-20, 1e20, 800)
_DISTANCES = np.geomspace(10, 1e9, 17)  # times that of the wanted points
_HUGE = 1e60  # of a payoff: times a multiple and squared, it still fits in floating point
_MARGIN = 1.02  # on the time of a blow-up, for the quadrature
_SEARCHES = 6  # each may take an unbounded control only so far


@np.errstate(all="ignore")
def refuse_blow_up(problem: ControlProblem, fields: Sequence[FarField]) -> None:
    """Raise `SolveError` if one side can be shown to win without bound."""
    process, terms = problem.process, problem.terms
    if process.jumps or terms.action_names or process.generator.any():
        return
    if any("t" in c.uses or "regime" in c.uses for c in local_coefficients(problem)):
        return
    if len(process.states) > 1:
        if sign := quadratic_winner(problem):
            raise _infinite(problem, sign, "far from the origin")
        return
    for field in fields:
        if math.isinf(field.edge) and (sign := _winner(field)):
            raise _infinite(problem, sign, toward(field))


def _infinite(problem: ControlProblem, sign: float, where: str) -> SolveError:
    side = "the opponent" if sign < 0 else "the controls"
    cause = f"{side} can win" if problem.terms.of_role("opponent") else "it grows"
    return SolveError(
        f"The value is infinite: {where}, {cause} without bound. Bound the controls or the "
        "payoffs, or charge more for the controls."
    )


def _winner(field: FarField) -> float:
    """Return 1 or -1 if the signed value is shown to be plus or minus infinity, and else 0."""
    problem, terms, name = field.problem, field.problem.terms, field.state.name
    timed, start = math.isfinite(terms.horizon), field.start[name]
    idle = {c.name: Range(c, moderate(problem, field.start)) for c in terms.controls}
    payoff = terms.terminal if timed and name in terms.terminal.uses else terms.running
    fixed = {"t": terms.horizon, **{n: r.reference()[0] for n, r in idle.items()}}
    phi = terms.sign * substitute(payoff.tree, fixed)
    if phi.names != {name} or not _noisy(field):
        return 0.0
    x = start + field.side * (abs(start) + 1) * _DISTANCES
    x = x[np.abs(phi.evaluate({name: x})) < _HUGE][-3:, None]
    size = phi.evaluate({name: x})
    if len(x) < 3 or not (size[1:] / size[:-1] > 1.5).all():
        return 0.0
    multiples = _MULTIPLES[_MULTIPLES >= 1] if payoff is terms.terminal else _MULTIPLES
    slope = derivative(phi, name)
    jets = [
        multiples * t.evaluate({name: x}) + 0 * x for t in (phi, slope, derivative(slope, name))
    ]
    rates = _isaacs(problem, x + 0 * multiples, *jets) / size
    if not (rates > 0).all() or (rates[-1] < 0.9 * rates[0]).any():
        return 0.0
    if timed:
        # The last multiples must add nothing to the time, or the integral may diverge.
        times = multiples / rates
        total = np.trapezoid(times, np.log(multiples))
        if not ((_MARGIN * total < terms.horizon) & (times[:, -1] < 1e-9 * total)).all():
            return 0.0
    elif (rates.min(axis=1) < 1e-2 * rates[:, 0]).any():
        return 0.0  # too near a root to tell
    return float(np.sign(size[0, 0]))


def _noisy(field: FarField) -> bool:
    """Return whether noise leads toward the end, whatever the controls are."""
    name, start = field.state.name, field.start[field.state.name]
    box = {name: tuple(sorted((start, field.edge)))}
    for control in field.problem.terms.controls:
        ends = np.array([c.tree.bound(box) for c in control.values], float)
        box[control.name] = ends.min(), ends.max()
    return bool(ops.absolute(field.state.volatility.tree).bound(box)[0] > 0)


def _isaacs(problem: ControlProblem, x: NDArray, v: NDArray, p: NDArray, bend: NDArray) -> NDArray:
    """Return ``max min H`` for a signed value with these derivatives at `x`."""
    process, terms, (name,) = problem.process, problem.terms, problem.process.names
    place = {name: x.ravel(), "regime": np.zeros(x.size, int), "t": np.zeros(x.size)}
    jets = {VALUE: v.ravel(), slope_name(0): p.ravel(), bend_name(0, 0): bend.ravel()}
    place |= {recursion.VALUE: terms.sign * v.ravel(), slope_of(name): terms.sign * p.ravel()}
    place = {n: a for n, a in place.items() if n not in terms.chosen_names} | {name: x.ravel()}
    tree, every = Hamiltonian.of(process, terms).tree, np.arange(x.size)
    options = SearchOptions(find_scales_up_to=x.size)
    ours, theirs = (Search(terms.of_role(role), place, options) for role in ("ours", "opponent"))
    reply, noise = Reply(process, terms), np.zeros(x.size)

    def guaranteed(choice: Sequence[NDArray], which: NDArray, keep: bool = False) -> NDArray:
        at = {n: a[which] for n, a in place.items()} | dict(zip(ours.names, choice, strict=True))
        opposite = at | {n: -a[which] for n, a in jets.items()}
        found = reply.best(opposite, theirs.ranges, theirs.choice, which, noise)
        if keep:
            theirs.choice = [w + noise for w in found]
        at |= {n: a[which] for n, a in jets.items()} | dict(zip(theirs.names, found, strict=True))
        shape = np.broadcast_shapes(which.shape, *(c.shape for c in choice))
        return np.fmax(tree.evaluate(at) + np.zeros(shape), -np.inf)

    heights = [guaranteed(ours.choice, every, keep=True)]
    for count in range(_SEARCHES):
        if ours.names:
            ours.improve(guaranteed, 1e-9 * np.abs(heights[-1]), thorough=not count)
        heights.append(guaranteed(ours.choice, every, keep=True))
        if (settled := np.isclose(heights[-2], heights[-1], rtol=1e-3, atol=0)).all():
            break
    # A search that is still under way in the direction of the sign only understates the rate.
    growing = np.sign(heights[-1] - heights[-2]) == np.sign(v.ravel())
    return np.where(settled | growing, heights[-1], np.nan).reshape(x.shape)
