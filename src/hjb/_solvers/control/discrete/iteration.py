"""Solve a scheme's equation by policy iteration or by the penalty method.

Both are Newton's method on ``max over actions of gain(v) = 0``. Policy iteration (Howard) takes the
best action outright. The penalty method always continues, and adds the gain of the best other
action, where it is positive, times a large factor. Either stops when the step called for by the
residual of the whole equation is negligible.

Against an opponent Newton's method can cycle, so each of our policies is valued by solving the
opponent's own problem (Hoffman and Karp). Those values rise from step to step, as Howard's do.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from grids import LARGEST_DEFECT, Operator, regenerative_solve
from hjb._budget import spend
from hjb._errors import SolveError
from hjb._solvers.control.discrete.actions import CONTINUE, Action, Obstacle
from hjb._solvers.control.discrete.algebra import SingularPolicy, Unsettled, direct
from hjb._solvers.control.discrete.bordered import Bordered
from hjb._solvers.control.discrete.generator import Generator
from hjb._solvers.control.discrete.isaacs import IsaacsGenerator
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.opposition import OpponentStop, Opposition
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.discrete.phases import Phases
from hjb._solvers.control.discrete.runaway import refuse_endless_gain, refuse_runaway
from hjb._solvers.control.discrete.scheme import Scheme
from hjb._solvers.control.discrete.staying import Staying

_STEP_WORK, _NODE_WORK = 600.0, 0.12  # of an iteration: in all, and for each node and action
_SELDOM = 1e-10  # a chance of ending in each step, below which elimination is checked for rounding
#: Gains that differ by less, relative to the value, are equal.
TIE = 4e-16
_DECISIVE = 1e-13  # a change of action that gains this much is no rounding
_NOISY = 1e-8  # steps that stop shrinking below this are rounding
_LARGE = 1e-2  # after a step this large, decisions are scanned afresh
_INNER = 0.05  # of our step: once the opponent's is less, Newton's next one can wait for ours
_SQUARINGS = 8  # Newton steps that square an error of 0.1 down to underflow
_MOST_DAMPED = 80  # steps in time in place of Newton's, each of which may double the values
_MOST_SWEEPS = 24  # over the pushes: together they cost about one linear solve
_UPDATES = 4  # times that a frozen correction is brought up to date
_MOST_IMPROVEMENTS = 40  # times that branch and bound may find better controls
_PATIENCE = 20  # iterations after which a second-order correction is frozen


class Diverged(SolveError):
    """The values of successive policies grew without bound."""

    def __init__(self) -> None:
        super().__init__(
            "No finite value was found: on a grid, a policy earns or loses without bound. The "
            "expectation may not exist. Check the discount, unbounded controls, and actions that "
            "can be repeated at a profit."
        )


class Outgrown(Diverged):
    """A negative discount outweighs every way of ending."""


class Unstable(Diverged):
    """Newton's method rests at a solution from which every nearby value moves away."""

    def __init__(self) -> None:
        SolveError.__init__(
            self,
            "No stable solution was found: the iteration rests at one that no horizon leads to, as "
            "0 often is. Give solver.guess, with the sign and the rough shape of the value.",
        )


@dataclass
class DiscreteSolution:
    """The solution of a scheme, signed so that more is better.

    `taken` indexes the scheme's actions and `labels` gives their labels. `gains` holds the gain
    of each action at each node. `residual` is the last step, relative to the value. `missed`
    bounds what better controls might add at each node, and `history` holds every step.
    """

    v: NDArray
    taken: NDArray
    labels: NDArray
    gains: NDArray
    choices: dict[str, NDArray]
    iterations: int
    residual: float
    missed: NDArray | float = 0.0
    history: tuple[float, ...] = ()


def iterate(
    scheme: Scheme,
    guess: NDArray | None = None,
    *,
    penalty: Penalty | None = None,
    tol: float = 1e-10,
    floor: float | NDArray = 1e-290,
    factor: grids.Factor = direct,
    thorough: bool = True,
    labels: NDArray | None = None,
    tie: float = TIE,
    slack: float | NDArray = 1.0,
    creep: float = 0.0,
    enough: Callable[[NDArray], bool] | None = None,
) -> DiscreteSolution:
    """Return the solution of `scheme`.

    Parameters
    ----------
    penalty : Penalty, optional
        Without one, the method is policy iteration.
    tol : float
        The relative step at which to stop. An automatic penalty's error stays below it too.
    floor : float or ndarray
        Values smaller than this are not needed to relative accuracy.
    thorough : bool
        Whether to scan the whole range of each decision, as is needed unless the searches start
        from the solution of a nearly equal problem.
    labels : ndarray, optional
        The actions of a policy to start from, together with the scheme's starting decisions.
    tie : float
        Gains that differ by less, relative to the value, are equal.
    slack : float or ndarray
        Multiplies `tol` at nodes that matter only through their effect on the others.
    creep : float
        Steps below this that have stopped shrinking, with no change of action, end it too.
    enough : callable, optional
        Takes each step, and may end the iteration. The caller then accounts for what is left.
    """
    mesh, actions = scheme.mesh, scheme.actions
    guess = scheme.stated_guess() if guess is None else guess
    opposition, phases, damped = Opposition.among(actions), Phases(scheme, guess is None), 0
    v, linearised = np.zeros(mesh.size) if guess is None else guess, scheme.terms.of_role("tangent")
    for generator in phases.generators if linearised else ():
        generator.reply(v)

    several = len(mesh.axes) > 1 and scheme.terms.is_plain
    marching = several and scheme.time_term is not None
    bordered = Bordered.of(scheme, factor, v)

    def distance(change: NDArray, new: NDArray) -> float:
        return _step(change / slack, new, mesh, floor)

    def evaluated(taken: NDArray, base: NDArray, v: NDArray) -> tuple[NDArray, float, float]:
        rows = _combine(scheme, taken, base, penalty, tol)
        if phases.exact:
            # No reply can remove a payment that is lost in the rounding of the Hamiltonian. Where
            # the value is flat it would show as a peak, and we would circle there for ever.
            noise = _DECISIVE * (mesh.nearby(v) - np.abs(v))
            rows.source[(rows.source > 0) & (rows.source < noise)] = 0.0
        if bordered:
            return bordered.evaluate(rows, taken, v, distance, tol)
        discounted = several and all(
            (g.rows.kill >= _SELDOM)[g.open].all() for g in scheme.generators
        )
        return _evaluate(rows, factor(rows, mesh), v, mesh, floor, tol, slack, discounted)

    searching = any(action.search is not None for action in actions)
    taken: NDArray | None = None
    moved = left = unscaled = np.inf
    stalled = updates = improvements = 0
    history: list[float] = []
    improved_at = v  # when branch and bound last found better controls
    # The best policy for a rough guess may never end, and so have no value. Improving on the value
    # of a policy that ends gives another that ends, so an inherited policy is evaluated first.
    start = np.full(mesh.size, CONTINUE) if guess is None else labels
    # A cold start moves a boundary by about one node per iteration.
    limit = min(200 + 2 * sum(map(len, mesh.axes)), 5000)
    for iteration in range(1, limit):
        if (
            (iteration == _PATIENCE or _cycles(history))
            and guess is not None
            and scheme.stencil.frozen is None
        ):
            scheme.freeze(v)
            # `unscaled` is kept, so that a boundary that is still moving gets its full scans.
            moved, left, updates = np.inf, np.inf, _UPDATES
        if iteration % (_PATIENCE // 2) == 0:
            # A local search can converge slowly, or to a lower peak, so check by branch and bound.
            scheme.generator.check_due = True
        if iteration % (3 * _PATIENCE) == 0:
            refuse_runaway(scheme.generator)
            refuse_endless_gain(scheme.generator)
        spend(_STEP_WORK + _NODE_WORK * mesh.size * len(actions))
        inherited = taken is None and start is not None
        if taken is not None and penalty is None and several and not marching:
            v = _after_pushes(scheme, v, tie)
        with np.errstate(all="ignore"):
            for action in actions:
                if not inherited:
                    action.improve(v, thorough or _LARGE < unscaled < np.inf)
            gains = np.array([np.where(a.open, a.rows.residual(v), -np.inf) for a in actions])
            if inherited and (gains.max(axis=0) == -np.inf).any():
                scheme.generator.improve(v, True)
                gains[0] = np.where(
                    scheme.generator.open, scheme.generator.rows.residual(v), -np.inf
                )
        thorough = thorough and inherited
        size, before = mesh.nearby(v), taken
        offered = usable = _without_futile(actions, gains)
        if opposition is not None:
            stops = opposition.stops(gains, before, tie * size)
            if inherited:
                own = opposition.index
                stops = (start == scheme.labels[own]) & actions[own].open
            offered = opposition.offered(usable, stops)
        taken, base = _choose(
            scheme, offered, before, tie * size, penalty, start if inherited else None
        )
        best = np.take_along_axis(offered, taken[None], 0)[0]
        if (best == -np.inf).any():
            raise scheme.generator.no_way_out(int(best.argmin()))
        switched = before is None or bool(
            ((taken != before) & (np.maximum(size, best) > floor)).any()
        )
        advancing = switched and _advances(scheme, offered, before, best, _DECISIVE * size, slack)
        # A time step whose residual is no more than a tie has nothing left to solve for.
        if marching and not switched and left <= tol and (np.abs(best) <= tie * size).all():
            searching = False
        del size, best, offered, usable  # on a large grid, the linear solve needs the room
        if not switched and not searching and (left <= tol or moved == 0):
            if not updates:
                return _result(scheme, v, taken, gains, penalty, history, left)
            scheme.freeze(v)
            updates -= 1

        previous, old = moved, v
        phases.before_step(v, moved)
        try:
            for _ in range(8):
                v, moved, left = evaluated(taken, base, old)
                unscaled = moved if np.isscalar(slack) else _step(v - old, v, mesh, floor)
                # Far from the guess the correction may oscillate, and a search would exploit that.
                corrected = scheme.generator.search is not None and scheme.stencil.frozen is None
                if not (
                    corrected
                    and unscaled > _LARGE
                    and len(mesh.axes) == 1
                    and scheme.stencil.retreat(v)
                ):
                    break
                scheme.generator.assemble()
            moved = phases.after_step(moved, _cycles(history))
            # While the steps are small and shrink fast, Newton's method needs no safeguard.
            nests = phases.nested and (phases.exact or moved > min(_LARGE, previous / 3))
            if nests or opposition is not None:
                # Hoffman and Karp: our policy stays, while the opponent solves its own problem.
                for count in range(limit):
                    spend(_STEP_WORK + _NODE_WORK * mesh.size * len(actions))
                    changed = _oppose(scheme, v, taken, base, tie * mesh.nearby(v))
                    if not changed and not nests:
                        break
                    last, (v, step, left) = v, evaluated(taken, base, v)
                    moved = _step((v - old) / slack, v, mesh, floor)
                    if phases.exact and count < _SQUARINGS:
                        # Node by node, since an overshoot may lie beside a far larger value.
                        changed |= bool((np.abs(v - last) > _LARGE * np.abs(v)).any())
                    if not changed and step <= max(_INNER * moved, tol):
                        break
                unscaled = _step(v - old, v, mesh, floor)
        except (SingularPolicy, Diverged) as failure:
            if before is None and (start is None or start.any()) and not damped:
                taken, start = None, np.full(mesh.size, CONTINUE)
                continue
            # A failure of the corrected scheme is left to the caller, who has the monotone one.
            monotone = not any(d.smooth.any() for d in scheme.stencil.directions)
            curable = linearised or (phases.generators and (monotone or type(failure) is Outgrown))
            if not curable or (damped := damped + 1) > _MOST_DAMPED:
                raise
            phases.damp(v)
            (v, step, _), moved, left = evaluated(taken, base, v), np.inf, np.inf
            if step <= tol and linearised:
                raise Unstable from failure
            continue
        history.append(moved)
        slow = previous / 2 < moved < max(_NOISY, creep * (not switched))
        stalled = stalled + 1 if slow and not advancing else 0
        # Newton's steps shrink ever faster, so the next one need not be taken to be known.
        ahead = moved * max(30 * moved / (previous or 1.0), 0.03) if previous < np.inf else moved
        remaining = 30 * moved if stalled >= 3 and moved > _NOISY else min(moved, ahead)
        accepted = enough is not None and enough(v - old)
        if (searching and not switched and remaining <= tol) or stalled >= 3 or accepted:
            if updates:
                scheme.freeze(v)
                updates -= 1
            elif (
                scheme.time_term is not None
                or all([generator.certified(v) for generator in scheme.generators])
                or (improvements > 2 and distance(v - improved_at, v) <= tol / 10)
            ):
                found = _result(scheme, v, taken, gains, penalty, history, remaining)
                found.missed = _missed(
                    scheme, taken, bordered.worth(taken, v) if bordered else factor
                )
                return found
            else:
                # Branch and bound has found better controls, so the iteration goes on from those.
                moved, improvements, improved_at = np.inf, improvements + 1, v
                if improvements > _MOST_IMPROVEMENTS:
                    break
            stalled = 0
    raise Unsettled(
        f"The iteration did not converge on {mesh.size} nodes: after {iteration} steps the value "
        f"still changes by {moved:.1e}. Check that the best policy exists, and bound the controls."
    )


def _cycles(steps: list[float]) -> bool:
    """Return whether the steps repeat with a period of two, as when a node's action flips."""
    return len(steps) > 4 and all(abs(steps[-k] - steps[-k - 2]) < 0.02 * steps[-k] for k in (1, 2))


@np.errstate(all="ignore")
def _oppose(scheme: Scheme, v: NDArray, taken: NDArray, base: NDArray, tie: NDArray) -> bool:
    """Improve the opponent's policy, in place. Say whether its stopping has changed."""
    for generator in scheme.generators if scheme.terms.of_role("opponent") else ():
        assert isinstance(generator, IsaacsGenerator)
        generator.reply(v)
    actions, opposition = scheme.actions, Opposition.among(scheme.actions)
    gains = np.array([np.where(a.open, a.rows.residual(v), -np.inf) for a in actions])
    passive, before = scheme.labels == CONTINUE, base.copy()
    if opposition is not None:
        gains = opposition.offered(gains, opposition.stops(gains, base, tie))
        passive = opposition.passive
    closed = np.take_along_axis(gains, base[None], 0)[0] == -np.inf
    base[closed] = _best(gains[:, closed], np.flatnonzero(passive), None, tie[closed])
    changed = passive[taken] & (base != before)
    taken[changed] = base[changed]
    return bool(changed.any())


def _after_pushes(scheme: Scheme, v: NDArray, tie: float) -> NDArray:
    """Return the value of a policy, raised to that of the best short chain of pushes before it.

    Which of several pushes is best is a problem of shortest paths, whose answer Howard's iteration
    spreads by only one cell for each linear solve. Bellman's sweeps do that far more cheaply.
    """
    terms = scheme.terms
    labels = range(first := 1 + (terms.stop is not None), first + len(terms.singular))
    pushes = [action for action in scheme.actions if action.label in labels]
    least = tie * np.abs(v)
    for _ in range(_MOST_SWEEPS if len(pushes) > 1 else 0):
        gain = np.max([push.open * push.rows.residual(v) for push in pushes], axis=0)
        if not (better := gain > least).any():
            break
        v = v + gain * better
    return v


def _without_futile(actions: Sequence[Action], gains: NDArray) -> NDArray:
    """Close the impulses that go nowhere, wherever the process can continue.

    One loses only its cost, so it would win where `v` is too high, and then be repeated for ever.
    """
    for k, action in enumerate(actions):
        if action.futile is not None:
            gains = gains.copy()
            gains[k, action.futile & (gains[0] > -np.inf)] = -np.inf
    return gains


def _advances(
    scheme: Scheme,
    gains: NDArray,
    before: NDArray | None,
    best: NDArray,
    least: NDArray,
    slack: Any,
) -> bool:
    """Return whether a threshold still moves for a real gain, though the steps are tiny."""
    if before is None or scheme.time_term is not None or len(scheme.mesh.axes) > 1:
        return False
    return bool(
        ((best - np.take_along_axis(gains, before[None], 0)[0] > least) & (slack == 1)).any()
    )


def _result(
    scheme: Scheme,
    v: NDArray,
    taken: NDArray,
    gains: NDArray,
    penalty: Penalty | None,
    history: list[float],
    residual: float,
) -> DiscreteSolution:
    refuse_endless_gain(scheme.generator)
    for k, action in enumerate(scheme.actions):
        if isinstance(action, Staying):
            # Where staying is as good as anything, only staying is sure to be so off the nodes.
            taken = np.where(action.open & (v <= 0) & (scheme.labels[taken] == CONTINUE), k, taken)
        if isinstance(action, Obstacle) and not (penalty and penalty.factor):
            # Neither an automatic penalty nor rounding may blur a payment: 0 has no relative error.
            v = np.where(taken == k, action.rows.source, v)
    if (opposition := Opposition.among(scheme.actions)) is not None:
        gains = opposition.judged(gains, taken)
    labels, choices = scheme.labels[taken], scheme.choices(taken)
    return DiscreteSolution(
        v, taken, labels, gains, choices, len(history), residual, history=tuple(history)
    )


def _missed(scheme: Scheme, taken: NDArray, factor: grids.Factor) -> Any:
    """Return what the gaps in the Hamiltonian are worth, as a running payoff of the policy."""
    if not any(np.any(generator.gap) for generator in scheme.generators):
        return 0.0
    generators = [(k, a) for k, a in enumerate(scheme.actions) if isinstance(a, Generator)]
    load = sum(
        np.where(taken == k, np.minimum(generator.gap / generator.rate, 1e200), 0.0)
        for k, generator in generators
    )
    return np.abs(factor(policy_rows(scheme, taken), scheme.mesh)(np.asarray(load)))


def _choose(
    scheme: Scheme,
    gains: NDArray,
    before: NDArray | None,
    tie: NDArray,
    penalty: Penalty | None,
    start: NDArray | None,
) -> tuple[NDArray, NDArray]:
    """Return the action at each node, and the best way to continue there."""
    every = np.arange(len(tie))
    natural = np.array([a.label == CONTINUE or isinstance(a, OpponentStop) for a in scheme.actions])
    base = _best(gains, np.flatnonzero(natural), before, tie)
    if natural.all():
        return base, base.copy()
    other = _best(gains, np.flatnonzero(~natural), before, tie)
    go_on, act = gains[base, every], gains[other, every]
    if start is not None:
        for k in np.flatnonzero(~natural):
            other[(start == scheme.labels[k]) & (gains[k] > -np.inf)] = k
        acting = (go_on == -np.inf) | ((start == scheme.labels[other]) & (act > -np.inf))
    elif before is None:
        acting = act > go_on + tie
    elif penalty is not None:
        # Where it acted, go_on + factor * act = 0. The large factor hides act in rounding, so
        # its sign is read from go_on, unless a search has just raised act above that.
        acting = np.where(natural[before], act > tie, go_on <= np.maximum(act, tie))
        acting = (acting & (act > -np.inf)) | (go_on == -np.inf)
    else:
        acting = np.where(natural[before], act > go_on + tie, act >= go_on - tie)
    return np.where(acting, other, base), base


def _best(gains: NDArray, among: NDArray, before: NDArray | None, tie: NDArray) -> NDArray:
    best, top = np.full(len(tie), among[0], np.int16), gains[among[0]]
    for k in among[1:]:
        margin = tie if before is None else np.where(before == k, -tie, tie)
        wins = gains[k] > top + margin
        best, top = np.where(wins, np.int16(k), best), np.where(wins, gains[k], top)
    return best


def policy_rows(scheme: Scheme, taken: NDArray) -> Operator:
    """Return the equations of the policy that takes the actions `taken`."""
    rows = Operator.empty(len(taken))
    for k, action in enumerate(scheme.actions):
        if (here := taken == k).any():
            rows.add(action.rows, here.astype(float))
    return rows


def _combine(
    scheme: Scheme, taken: NDArray, base: NDArray, penalty: Penalty | None, tol: float
) -> Operator:
    """Return the equations of a policy. Under a penalty, the process goes on while it acts."""
    rows = policy_rows(scheme, taken)
    if penalty is not None:
        units = sum((taken == k) * action.units for k, action in enumerate(scheme.actions))
        for k, action in enumerate(scheme.actions):
            if isinstance(action, Generator):
                beside = (base == k) & (taken != k) & action.open
                rows.add(action.rows, beside * penalty.weight(action.rate, units, tol))
    return rows


def _step(change: NDArray, v: NDArray, mesh: Mesh, floor: float | NDArray) -> float:
    """Return the largest `change`, relative to the values around it."""
    return float((np.abs(change) / np.maximum(mesh.nearby(v), floor)).max())


@np.errstate(all="ignore")
def _rounding_counts(rows: Operator, solve: grids.Solver, v: NDArray, mesh: Mesh) -> bool:
    """Return whether rounding in the diagonal, which acts as a discount, changes the solution."""
    size = np.maximum(np.abs(solve(rows.source)), np.abs(v))
    return not _step(solve(TIE * size), size, mesh, 1e-290) < LARGEST_DEFECT / 100


def _evaluate(
    rows: Operator,
    solve: grids.Solver,
    v: NDArray,
    mesh: Mesh,
    floor: float | NDArray,
    tol: float,
    slack: float | NDArray,
    discounted: bool,
) -> tuple[NDArray, float, float]:
    """Return the policy's value, how far it is from `v`, and how far it may be from exact.

    If continuing is `discounted` everywhere, only a cycle of instant actions can fail to end. That
    makes the step huge, so a small step needs no test of the solver's rounding.
    """
    if (rows.kill < 0).any() and not (solve(np.ones(len(v))) > 0).all():
        raise Outgrown
    # The share of a step that rounding in the matrix can cost.
    inaccuracy = min(1.0, 1e-15 * len(v) ** 2 + 1e-9)
    if discounted:
        with np.errstate(all="ignore"):
            change = solve(rows.residual(v))
            step = _step(change / slack, v + change, mesh, floor)
        if step < _LARGE and step * inaccuracy <= tol / 100:
            return v + change, step, step * inaccuracy
    if rows.kill.min() < _SELDOM:
        # Every chain ends for sure, so how far the solver is from saying so measures its rounding.
        scale = float(np.abs(v).max()) or 1.0
        defect = float(np.abs(solve(scale * rows.kill) / scale - 1).max())
        if (
            not defect < LARGEST_DEFECT
            and not rows.blocks
            and _rounding_counts(rows, solve, v, mesh)
        ):
            with np.errstate(all="ignore"):
                new, error, endless = regenerative_solve(rows)
            if not np.isfinite(new).all() or (endless and (new.max() > -new.min() or v.any())):
                raise Diverged
            return new, _step((new - v) / slack, new, mesh, floor), error
        inaccuracy = max(inaccuracy, min(defect, LARGEST_DEFECT) if not rows.blocks else defect)
    new, steps = v, []
    with np.errstate(all="ignore"):
        for sweep in range(8):
            change = solve(rows.residual(new))
            new = new + change
            cancelled = sweep == 0 and bool((np.abs(new) < 1e-6 * np.abs(change)).any())
            if cancelled:
                new = solve(rows.source)  # the sum has lost the small values
            if not np.isfinite(new).all():
                raise Diverged
            steps.append(_step(change / slack, new, mesh, floor))
            if not cancelled and steps[-1] < _LARGE and steps[-1] * inaccuracy <= tol / 100:
                return new, steps[0], steps[-1] * inaccuracy
            if sweep > 1 and steps[-1] > steps[-2] / 3:
                break
    # Each sweep adds the same huge amount where the policy earns for ever.
    if np.abs(change).max() > _LARGE * np.abs(new).max() and (
        change.max() > -change.min() or v.any()
    ):
        raise Diverged
    return new, steps[0], steps[-1]
