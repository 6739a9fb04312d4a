"""Solve a scheme's equation by policy iteration or by the penalty method.

Both are Newton's method on ``max over actions of gain(v) = 0``. Policy iteration (Howard) takes the
best action outright. The penalty method always continues, and adds the gain of the best other
action, where it is positive, times a large factor. Either stops when the step called for by the
residual of the whole equation is negligible.

Against an opponent Newton's method can cycle, so each of our policies is valued by solving the
opponent's own problem (Hoffman and Karp). Those values rise from step to step, as Howard's do.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._budget import spend
from hjb._errors import SolveError
from hjb._solvers.control.discrete.actions import CONTINUE, Obstacle
from hjb._solvers.control.discrete.algebra import SingularPolicy, Unsettled, direct
from hjb._solvers.control.discrete.bordered import Bordered
from hjb._solvers.control.discrete.coefficients import no_way_out
from hjb._solvers.control.discrete.evaluation import (
    LARGE,
    SELDOM,
    TIE,
    Diverged,
    Outgrown,
    evaluate,
    penalised_rows,
    policy_rows,
    relative_step,
)
from hjb._solvers.control.discrete.generator import Generator
from hjb._solvers.control.discrete.improvement import (
    advances,
    after_pushes,
    choose,
    oppose,
    without_futile,
)
from hjb._solvers.control.discrete.opposition import Opposition
from hjb._solvers.control.discrete.penalty import Penalty
from hjb._solvers.control.discrete.phases import Phases
from hjb._solvers.control.discrete.runaway import refuse_endless_gain, refuse_runaway
from hjb._solvers.control.discrete.scheme import Scheme
from hjb._solvers.control.discrete.staying import Staying

_STEP_WORK, _NODE_WORK = 600.0, 0.12  # of an iteration: in all, and for each node and action
_DECISIVE = 1e-13  # a change of action that gains this much is no rounding
_NOISY = 1e-8  # steps that stop shrinking below this are rounding
_INNER = 0.05  # of our step: once the opponent's is less, Newton's next one can wait for ours
_SQUARINGS = 8  # Newton steps that square an error of 0.1 down to underflow
_MOST_DAMPED = 80  # steps in time in place of Newton's, each of which may double the values
_UPDATES = 4  # times that a frozen correction is brought up to date
_MOST_IMPROVEMENTS = 40  # times that branch and bound may find better controls
_PATIENCE = 20  # iterations after which a second-order correction is frozen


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
    #: What free boundaries between the nodes would add, where a method has computed that.
    misplaced: NDArray | float = 0.0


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
        return relative_step(change / slack, new, mesh, floor)

    def evaluated(taken: NDArray, base: NDArray, v: NDArray) -> tuple[NDArray, float, float]:
        rows = penalised_rows(scheme, taken, base, penalty, tol)
        if phases.exact:
            # No reply can remove a payment that is lost in the rounding of the Hamiltonian. Where
            # the value is flat it would show as a peak, and we would circle there for ever.
            noise = _DECISIVE * (mesh.nearby(v) - np.abs(v))
            rows.source[(rows.source > 0) & (rows.source < noise)] = 0.0
        if bordered:
            return bordered.evaluate(rows, taken, v, distance, tol)
        discounted = several and all(
            (g.rows.kill >= SELDOM)[g.open].all() for g in scheme.generators
        )
        return evaluate(rows, factor(rows, mesh), v, mesh, floor, tol, slack, discounted)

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
            v = after_pushes(scheme, v, tie)
        with np.errstate(all="ignore"):
            for action in actions:
                if not inherited:
                    action.improve(v, thorough or LARGE < unscaled < np.inf)
            gains = np.array([np.where(a.open, a.rows.residual(v), -np.inf) for a in actions])
            if inherited and (gains.max(axis=0) == -np.inf).any():
                for k, action in enumerate(actions):
                    action.improve(v, True)
                    gains[k] = np.where(action.open, action.rows.residual(v), -np.inf)
        thorough = thorough and inherited
        size, before = mesh.nearby(v), taken
        offered = usable = without_futile(actions, gains)
        if opposition is not None:
            stops = opposition.stops(gains, before, tie * size)
            if inherited:
                own = opposition.index
                stops = (start == scheme.labels[own]) & actions[own].open
            offered = opposition.offered(usable, stops)
        taken, base = choose(
            scheme, offered, before, tie * size, penalty, start if inherited else None
        )
        best = np.take_along_axis(offered, taken[None], 0)[0]
        if (best == -np.inf).any():
            raise no_way_out(scheme.generator, int(best.argmin()))
        switched = before is None or bool(
            ((taken != before) & (np.maximum(size, best) > floor)).any()
        )
        # Beside a payoff of 0 the values are below any floor, however far a threshold has to go.
        switched = switched or advances(scheme, offered, before, best, tol * floor, slack)
        advancing = switched and advances(scheme, offered, before, best, _DECISIVE * size, slack)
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
                unscaled = moved if np.isscalar(slack) else relative_step(v - old, v, mesh, floor)
                # Far from the guess the correction may oscillate, and a search would exploit that.
                corrected = scheme.generator.search is not None and scheme.stencil.frozen is None
                if not (
                    corrected
                    and unscaled > LARGE
                    and (len(mesh.axes) == 1 or scheme.time_term is None)
                    and scheme.stencil.retreat(v)
                ):
                    break
                scheme.generator.assemble()
            moved = phases.after_step(moved, _cycles(history))
            # While the steps are small and shrink fast, Newton's method needs no safeguard.
            nests = phases.nested and (phases.exact or moved > min(LARGE, previous / 3))
            if nests or opposition is not None:
                # Hoffman and Karp: our policy stays, while the opponent solves its own problem.
                for count in range(limit):
                    spend(_STEP_WORK + _NODE_WORK * mesh.size * len(actions))
                    changed = oppose(scheme, v, taken, base, tie * mesh.nearby(v))
                    if not changed and not nests:
                        break
                    last, (v, step, left) = v, evaluated(taken, base, v)
                    moved = relative_step((v - old) / slack, v, mesh, floor)
                    if phases.exact and count < _SQUARINGS:
                        # Node by node, since an overshoot may lie beside a far larger value.
                        changed |= bool((np.abs(v - last) > LARGE * np.abs(v)).any())
                    if not changed and step <= max(_INNER * moved, tol):
                        break
                unscaled = relative_step(v - old, v, mesh, floor)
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
