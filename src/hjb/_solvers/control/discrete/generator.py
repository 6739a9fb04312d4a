"""Continuing: the process runs under the best controls.

At each node the equation is ``max over u of (f - r V + L V) = 0``, where L is the generator of a
Markov chain on the mesh that is consistent with the process (Kushner and Dupuis). `improve` is the
improvement step of Howard's policy iteration, and `assemble` writes the policy's linear equations.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from grids import Motion, Operator, Stencil
from hjb._budget import spend
from hjb._errors import SolveError
from hjb._expressions import ZERO, Node, calculus
from hjb._solvers.control.discrete.actions import Action
from hjb._solvers.control.discrete.cell_means import mean_correction
from hjb._solvers.control.discrete.effort import WITH_QUADRATURE, WITH_TABLE, SearchEffort
from hjb._solvers.control.discrete.explicit import take_explicit
from hjb._solvers.control.discrete.faces import Face, Wall
from hjb._solvers.control.discrete.jumps.term import JumpTerm
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.oblique_ends import oblique_ends
from hjb._solvers.control.discrete.safeguards import (
    NO_LOSS,
    keep_above_rounding,
    limit_growth,
    turn_back,
)
from hjb._solvers.control.equation.data import motion_of
from hjb._solvers.control.equation.hamiltonian import (
    VALUE,
    Hamiltonian,
    bend_name,
    jump_name,
    slope_name,
)
from hjb._solvers.control.maximise.search import Search, SearchOptions
from hjb._statements.control_terms import Terms
from hjb._statements.criteria import Average

_CALL_WORK, _TRIAL_WORK = 120.0, 0.04  # of the objective: for each call, and for each choice tried
_ANOTHER_PEAK = 0.02  # a move of a control by this share is more than a local search leaves
_CANCELS = 16.0  # to add back a gain so many times the new one would lose digits
_CLEAR_GAIN = 10.0  # times the gain that is not searched for: worth another iteration
_RIVAL = 0.02  # of the Hamiltonian's terms: a second peak this close to the best may overtake it
#: Rounds of a brief search. Without bounds, the first bracket can be orders of magnitude too wide.
_BRIEF_ROUNDS, _BRIEF_UNBOUNDED_ROUNDS = 2, 30
_CLEAR_LOSS = 1e-9  # a residual, relative to the value
_FLAT = 2e-15  # of the value: a difference of about ten roundings


def _without_noise(motion: Motion, axis: int, where: NDArray) -> Motion:
    """Return the motion with no noise along an axis at some nodes."""
    return Motion(
        motion.drift,
        [a * ~where if k == axis else a for k, a in enumerate(motion.diffusion)],
        {pair: c * ~where if axis in pair else c for pair, c in motion.covariance.items()},
    )


def _uncontrolled(tree: Node, terms: Terms) -> Node:
    """Return the sum of those terms of `tree` that no control changes."""
    controls = frozenset(control.name for control in terms.controls)

    def make() -> Node:
        parts = calculus.terms(tree, tree.names)
        return sum((part for part in parts if part.names.isdisjoint(controls)), ZERO)

    return tree.cached(("without", controls), make) if tree.names & controls else tree


class Reading(NamedTuple):
    """What the Hamiltonian needs of some values, which are `own` at a generator's nodes."""

    differences: list[NDArray]
    own: NDArray
    expected: list[Any]


class Generator(Action):
    """The generator's equation at `nodes`, maximised over the controls.

    Parameters
    ----------
    time_term : (float, ndarray), optional
        A time step adds ``rate * (history - v)`` to the equation.
    held : (int, ndarray), optional
        An axis, and slopes at `nodes`: a singular control cancels the inward drift along it.

    Attributes
    ----------
    walls : list of Wall
        Controls that would leave through one of these are forbidden.
    gap : float or ndarray
        Where branch and bound did not close its gap: the most that other controls might add.
    check_due, missed_peak : bool
        Whether a time step wants that check, and whether it has found a peak that was missed.
    turning_cuts : list of Face
        The cuts of infinite ends that reflect under a long-run average.
    gain : float or ndarray
        What is taken off the running payoff: the long-run average, under that criterion.
    rate : ndarray
        What `rows` were divided by, so ``rate * rows.residual(v)`` is the Hamiltonian.
    """

    rate: NDArray

    def __init__(
        self,
        terms: Terms,
        mesh: Mesh,
        stencil: Stencil,
        jumps: list[JumpTerm],
        t: float,
        effort: SearchEffort,
        *,
        nodes: NDArray | None = None,
        time_term: tuple[float, NDArray] | None = None,
        held: tuple[int, NDArray] | None = None,
    ) -> None:
        self.terms, self.stencil, self.mesh, self.jumps = terms, stencil, mesh, jumps
        self.effort, self.time_term, self.held = effort, time_term, held
        self.whole = nodes is None
        self.nodes = np.arange(self.mesh.size) if nodes is None else nodes
        self.place = self.mesh.at(slice(None) if nodes is None else nodes, t)
        self.gap: NDArray | float = 0.0
        self.check_due, self.missed_peak = False, False
        self.walls: list[Wall] = []
        self.turning_cuts: list[Face] = []
        self._noisy_cuts: list[Face] = []
        self._oblique = oblique_ends(mesh, t)
        self._searches = 0
        self.gain: float | NDArray = 0.0
        plain = terms.criterion is None and not self.mesh.process.generator.any()
        self._undiscounted = plain and terms.undiscounted
        self._pays_for_ever = self._undiscounted and not terms.running.is_zero and not jumps
        steered = any(jump.steered for jump in jumps)
        precision = max(effort.precision, effort.jump_precision * steered)
        self._precision = np.maximum(precision, effort.loose_precision if self.whole else 0.0)
        if terms.controls:
            self._prepare_search(steered, precision)
            assert self.search is not None
            for control, bounds in zip(terms.controls, self.search.ranges, strict=True):
                control.values[0].require(
                    ~bounds.empty, bounds.lo, self.place, "below the upper bound"
                )

    def _prepare_search(self, steered: bool, precision: float) -> None:
        self.search = Search(self.terms.controls, self.place, self._options(steered, precision))
        self._tree = Hamiltonian.of(self.mesh.process, self.terms)
        self._mark(self._tree.unread)

    def _mark(self, which: Sequence[int]) -> None:
        """Have the scans of some controls include the breaks and peaks of the coefficients."""
        assert self.search is not None
        if which:
            process = self.mesh.process
            trees = [c.tree for c in (self.terms.running, self.terms.discount)]
            trees += [jump.rate.tree for jump in process.jumps]
            trees += [c.tree for s in process.states for c in (s.drift, s.volatility)]
            self.search.mark(trees, which, self.place)
        for jump in self.jumps:
            for name, points in jump.landmarks(self.values()).items():
                self.search.include(name, *points)

    def _options(self, steered: bool, precision: float) -> SearchOptions:
        """Return how to search the controls, which may have `steered` a jump."""
        controls, effort, options = self.terms.of_role("ours"), self.effort, SearchOptions()
        if steered:
            costly = any(jump.costly for jump in self.jumps)
            known = not costly and all(j.landmarks(self.place) for j in self.jumps if j.steered)
            single = len(controls) == 1 and not controls[0].discrete and not known
            options = replace(
                WITH_QUADRATURE if costly else WITH_TABLE,
                on_line=len(self.mesh.axes) == 1,
                guide=self._edge_choices if single else None,
            )
        if effort.brief:
            ends = [c.values[k].evaluate(self.place) for c in controls for k in (0, -1)]
            unbounded = any(np.isinf(end).any() for end in ends)
            rounds = _BRIEF_UNBOUNDED_ROUNDS if unbounded else _BRIEF_ROUNDS
            options = replace(options, rounds=rounds, sweeps=2)
        if self.whole:
            options = replace(options, idle=effort.idle, watched=effort.watched)
            if effort.most_rounds:
                options = replace(options, rounds=min(options.rounds or 99, effort.most_rounds))
        return replace(options, block=effort.block or options.block, closeness=_RIVAL / precision)

    def values(
        self, choice: Sequence[NDArray] | None = None, which: Any = slice(None)
    ) -> dict[str, Any]:
        """Return the arguments of a coefficient, under `choice` or else the incumbent controls."""
        values = {name: v[which] if np.ndim(v) else v for name, v in self.place.items()}
        if self.search is not None:
            choice = [c[which] for c in self.search.choice] if choice is None else choice
            values.update(zip(self.search.names, choice, strict=True))
        return values

    def _edge_choices(self, which: NDArray) -> NDArray:
        """Return the choices with which a likely landing just stays inside the domain.

        The Hamiltonian jumps down beyond each, so they are peaks that no scan would find.
        """
        assert self.search is not None
        scan = self.search.ranges[0].scan(self.search.choice[0][which], which, 5)
        values = self.values(None, which)
        found = [jump.edge_choices(values, self.search.names[0], scan) for jump in self.jumps]
        return np.concatenate(found)

    def _corrections(self, t: float) -> tuple[NDArray | None, NDArray | None]:
        """Return what turns the discount and the payoff into their means around breaks."""
        data = self.terms.discount, self.terms.running
        key = t if "t" in data[0].uses or "t" in data[1].uses else 0.0
        if self.mesh.means is None or self.mesh.means[0] != key:
            trees = [_uncontrolled(c.tree, self.terms) for c in data]
            self.mesh.means = key, *(mean_correction(tree, self.mesh, t) for tree in trees)
        return self.mesh.means[1], self.mesh.means[2]

    def turn_at(self, face: Face) -> None:
        """Make a face one of the `turning_cuts`.

        Noise against a cut that reflects brings the state back for free, so an unbounded control of
        it would run off. There is then no noise across the cut.
        """
        self.turning_cuts.append(face)
        noise, search = self.mesh.process.states[face.axis].volatility.uses, self.search
        pairs = zip(search.names, search.ranges, strict=True) if search else ()
        if any(name in noise and np.isinf(r.hi - r.lo).any() for name, r in pairs):
            self._noisy_cuts.append(face)
            self.assemble()

    def charge(self, gain: float | NDArray) -> None:
        """Change `gain`, and `rows` with it."""
        before, self.gain = self.gain, gain
        if np.abs(before).max() > _CANCELS * np.abs(gain).min():
            self.assemble()
        else:
            self.rows.source += (before - gain) * self.open / self.rate

    def unscaled(self, where: NDArray) -> Operator:
        """Return the rows whose residual is the Hamiltonian, at the open nodes among `where`."""
        rows, where = Operator.empty(self.mesh.size), where & self.open
        rows.add(self.rows, where * self.rate)
        if self.time_term is not None:
            mass, history = self.time_term
            rows.kill -= where * mass
            rows.source -= where * mass * history
        return rows

    def discount(self) -> NDArray:
        """Return the discount rate that `rows` hold at each node."""
        found = np.zeros(self.mesh.size)
        with np.errstate(all="ignore"):
            found[self.nodes] = self.local(self.values(), slice(None))[1]
        return np.where(self.open, found, 0.0)

    def moving(self, values: Mapping[str, Any], nodes: NDArray) -> Motion:
        """Return the motion at some nodes of the mesh, with the push of any oblique end."""
        motion = motion_of(self.mesh.process, values)
        for end in self._oblique:
            motion = end.slide(motion, nodes)
        return motion

    def local(self, values: Mapping[str, Any], which: Any) -> tuple[Motion, Any, Any, Any]:
        """Return the motion, the discount, the payoff, and where the choice is forbidden."""
        motion = self.moving(values, self.nodes[which])
        discount = self.terms.discount.evaluate(values)
        payoff = self.terms.sign * self.terms.running.evaluate(values)
        for_discount, for_payoff = self._corrections(float(self.place["t"]))
        if for_discount is not None:
            discount = discount + for_discount[self.nodes[which]]
        if for_payoff is not None:
            payoff = payoff + self.terms.sign * for_payoff[self.nodes[which]]
        barred: Any = self.mesh.outside[self.nodes[which]] if self.mesh.cut_cells else False
        for wall in self.walls:
            mask = wall.mask[self.nodes[which]]
            if mask.any():
                barred = barred | (mask & wall.leaves(motion))
        for face in self._noisy_cuts:
            motion = _without_noise(motion, face.axis, np.isin(self.nodes[which], face.nodes))
        if self._pays_for_ever and self.time_term is None:
            # Paying for ever in one place is infinitely bad, though its Hamiltonian is finite.
            moving = sum(np.abs(part) for part in (*motion.drift, *motion.diffusion))
            barred = barred | ((moving == 0) & (payoff < 0))
        if self.held is not None:
            axis, slopes = self.held
            payoff = payoff + motion.drift[axis] * slopes[which]
            motion = motion._replace(drift=[b * (k != axis) for k, b in enumerate(motion.drift)])
        return motion, discount, payoff, barred

    def hamiltonian(self, v: NDArray) -> tuple[Any, NDArray]:
        """Return the search's objective at `v`, and the size of its terms under the incumbent."""
        return self._objective(v)[:2]

    def _reading(self, v: NDArray) -> Reading:
        own, current = v[self.nodes], self.values()
        expected = [jump.expected(v, own, current) for jump in self.jumps]
        return Reading(self.stencil.differences(v), own, expected)

    def _objective(
        self, v: NDArray, reading: Reading | None = None
    ) -> tuple[Any, NDArray, Callable[[], dict[str, Any]]]:
        """Return `hamiltonian`, and a function that gives the variables of its tree."""
        differences, own, expected = reading or self._reading(v)

        def objective(choice: Sequence[NDArray], which: NDArray, changes: Any = None) -> NDArray:
            values = self.values(choice, which)
            motion, discount, payoff, barred = self.local(values, which)
            total = payoff - discount * own[which]
            for k, change_by in enumerate(expected):
                rate = change_by.jump.rate(values)
                change, closed, *moments = changes[k] if changes else change_by(values, which)
                total = total + rate * change
                barred = barred | (closed & (rate > 0))
                motion = change_by.jump.with_short(motion, rate, *moments)
            total = total + self.stencil.apply(motion, differences, self.nodes[which])
            total = np.where(barred | np.isnan(total), -np.inf, total)
            shape = np.broadcast_shapes(which.shape, *[c.shape for c in choice])
            spend(_CALL_WORK + _TRIAL_WORK * math.prod(shape))
            return total if total.shape == shape else np.broadcast_to(total, shape).copy()

        def variables() -> dict[str, Any]:
            values = self.values()
            motion = self.local(values, slice(None))[0]
            found = self.stencil.derivatives(motion, differences, self.nodes)
            for end in self._oblique:
                end.amend(found, self.nodes)
            at = {(slope_name if len(k) == 1 else bend_name)(*k): d for k, d in found.items()}
            for k, change_by in enumerate(expected):
                change, _, mean, spread = change_by(values, np.arange(len(own)))
                only, i = change_by.jump.jump.regime, change_by.jump.axis
                change = np.ravel(change + mean * found[i,] + spread * found[i, i])
                at[jump_name(k)] = change if only is None else change * (values["regime"] == only)
            return {**self.place, **at, VALUE: own}

        size = self.stencil.magnitude(self.motion, differences, self.nodes)
        return objective, size + self._decay * np.abs(own) + self._income, variables

    def improve(self, v: NDArray, thorough: bool) -> None:
        """Choose the best controls, and check them by branch and bound if that is `check_due`."""
        if self.search is not None:
            self._improve(v, thorough, self.check_due)
            self.check_due &= self.missed_peak

    def certified(self, v: NDArray) -> bool:
        """Return whether branch and bound finds no better controls. Take any that it finds."""
        return self.search is None or not self._tree.hard or not self._improve(v, None, True)

    def _improve(self, v: NDArray, thorough: bool | None, bound: bool) -> bool:
        """Search locally unless `thorough` is None, and then on the tree. Say if that gained."""
        assert self.search is not None
        steered = any(jump.steered for jump in self.jumps)
        guarded = self.time_term is None and (steered or self._undiscounted)
        before = [c.copy() for c in self.search.choice] if guarded else []
        objective, size, variables = self._objective(v)
        left = np.ones(len(size), bool)
        if self._tree.explicit and self.held is None:
            start = list(self.search.choice)
            left = take_explicit(self, self._tree, v, objective, variables())
            if thorough is None:  # a check leaves the controls that `rows` were built for
                self.search.choice = start
        if self.mesh.cut_cells:
            left &= ~self.mesh.outside[self.nodes]
        if thorough is not None:
            self.search.improve(objective, self._precision * size, thorough, left)
            self._searches += 1
            turn_back(self, objective)
            keep_above_rounding(self, v)
            if steered and guarded and self.whole and self._searches <= self.effort.damped:
                limit_growth(self, objective, before)
        gained = np.zeros(0, int)
        if left.any() and any(bound or part.kinked for part in self._tree.hard):
            gained = self._consult_tree(objective, size, variables(), bound, left)
        elif bound:
            self.gap = 0.0
        del objective, size, variables  # on a large grid, the new rows need the room
        if thorough is None and not len(gained):
            return False
        self._reassemble(v, before if guarded else None)
        pairs = zip(before, self.search.choice, strict=False)
        return (
            any((a[gained] != b[gained]).any() for a, b in pairs) if guarded else bool(len(gained))
        )

    @np.errstate(all="ignore")
    def _consult_tree(
        self,
        objective: Any,
        size: NDArray,
        variables: Mapping[str, Any],
        bound: bool,
        among: NDArray | None = None,
    ) -> NDArray:
        """Take the tree's best controls where the scheme agrees. Return where they gain much."""
        search = self.search
        assert search is not None
        enough = np.maximum(self._precision, self.effort.gap) * size + 1e-300
        idle = np.zeros(len(size), bool) if among is None else ~among
        idle = idle if search.options.idle is None else idle | search.options.idle
        for wall in self.walls:  # the tree knows nothing of what a wall forbids
            idle = idle | (wall.mask & ~self.open)[self.nodes]
        points = np.flatnonzero(~idle)
        found, gap = self._tree.improve(
            variables, search.ranges, search.choice, enough, points, bound
        )
        if bound:
            self.gap = np.zeros(self.mesh.size)
            self.gap[self.nodes[points]] = gap
        moved = np.any(
            [new != old[points] for new, old in zip(found, search.choice, strict=True)], 0
        )
        if not len(points := points[moved]):
            return points
        pairs = [
            np.array([old[points], new[moved]])
            for new, old in zip(found, search.choice, strict=True)
        ]
        held, offered = objective(pairs, points)
        for choice, pair in zip(search.choice, pairs, strict=True):
            choice[points] = np.where(offered > held, pair[1], pair[0])
        gained = points[offered > held + _CLEAR_GAIN * enough[points]]
        far = [
            np.abs(new - old) > _ANOTHER_PEAK * (np.abs(new) + np.abs(old)) for old, new in pairs
        ]
        self.missed_peak |= bound and bool(np.isin(points[np.any(far, axis=0)], gained).any())
        return gained

    def _reassemble(self, v: NDArray, before: list[NDArray] | None) -> None:
        """Assemble, but keep the controls `before`, if given, where the new ones lose."""
        if before is None:
            self.assemble()
        elif any(jump.steered for jump in self.jumps):
            self._keep_gains(v, before)
        else:
            self._keep_moving(v, before)

    def _go_back(self, choice: list[NDArray], back: NDArray) -> None:
        assert self.search is not None
        for new, old in zip(self.search.choice, choice, strict=True):
            np.copyto(new, old, where=back[self.nodes])

    def _keep_gains(self, v: NDArray, choice: list[NDArray]) -> None:
        """Assemble, but go back to `choice` where it was better.

        The search uses a coarser quadrature of the jumps than the equations do, and could cycle.
        """
        rows, rate, open_ = self.rows, self.rate, self.open
        self.assemble()
        back = open_ & self.open & (rate * rows.residual(v) > self.rate * self.rows.residual(v))
        if back.any():
            self._go_back(choice, back)
            self.rows.scale(1.0 * ~back)
            self.rows.add(rows, 1.0 * back)
            self.rate = np.where(back, rate, self.rate)

    def _keep_moving(self, v: NDArray, choice: list[NDArray]) -> None:
        """Assemble, but go back to `choice` where the new one is a loss.

        With no discount, a choice that nearly stops the state has a Hamiltonian of nearly 0, as the
        best one has, and can win by rounding. Divided by its rate of moving, its loss shows.
        Where the value is flat but for rounding, any choice can win, and some lead back to ruin.
        """
        old, back = self.rows.residual(v), self.open.copy()
        del self.rows
        self.assemble()
        new = self.rows.residual(v)
        noise = _FLAT * np.abs(v)
        flat = (self.mesh.nearby(v) - np.abs(v) < noise) & (np.abs(new - old) < noise)
        back &= self._lost_nothing(old, new, v) & (flat | (new < -_CLEAR_LOSS * np.abs(v)))
        assert self.search is not None
        if (np.not_equal(choice, self.search.choice) & back[self.nodes]).any():
            self._go_back(choice, back)
            self.assemble()

    def _lost_nothing(self, old: NDArray, new: NDArray, v: NDArray) -> NDArray:
        """Return where the `old` residual at `v` is no loss to speak of, beside the `new` one."""
        return old > -NO_LOSS * np.abs(v)

    def assemble(self) -> None:
        """Build `rows` for the incumbent controls."""
        mesh, nodes = self.mesh, self.nodes
        where: Any = slice(None) if self.whole else nodes
        values = self.values()
        with np.errstate(all="ignore"):
            motion, discount, payoff, barred = self.local(values, slice(None))
            transitions = [jump.fixed(values) for jump in self.jumps]
            for jump, transition in zip(self.jumps, transitions, strict=True):
                motion = jump.with_short(motion, np.nan_to_num(jump.rate(values)), *transition[1:])
            usable = np.isfinite(sum([*motion.drift, *motion.diffusion, discount, payoff]))
        allowed = np.broadcast_to(usable & ~np.asarray(barred), nodes.shape).copy()

        def spread(part: NDArray) -> NDArray:
            if self.whole:
                return np.where(allowed, part, 0.0)
            full = np.zeros(mesh.size)
            full[nodes] = np.where(allowed, part, 0.0)
            return full

        if np.any(payoff == np.inf) and np.any((payoff == np.inf) & ~self._on_exits()[nodes]):
            raise self._infinite_payoff()
        rows = Operator(spread(discount), spread(payoff) - self.gain)
        full = Motion(
            [spread(b) for b in motion.drift],
            [spread(a) for a in motion.diffusion],
            {pair: spread(c) for pair, c in motion.covariance.items()},
        )
        self.motion = Motion(
            [b[where] for b in full.drift],
            [a[where] for a in full.diffusion],
            {pair: c[where] for pair, c in full.covariance.items()},
        )
        self._decay, self._income = (
            np.abs(full[where] if np.ndim(part) else part)
            for part, full in ((discount, rows.kill), (payoff, rows.source))
        )
        rate = np.abs(rows.kill) + self.stencil.assemble(full, rows)
        for jump, transition in zip(self.jumps, transitions, strict=True):
            frequency, forbidden = jump.assemble(values, transition.arrival, rows, nodes)
            rate[where] += frequency
            self._decay = self._decay + jump.rate(values)
            allowed &= ~forbidden
        for i, j, q in mesh.process.regime_changes:
            inside = slice(i * mesh.per_layer, (i + 1) * mesh.per_layer)
            rows.add_band((j - i) * mesh.per_layer, q, inside)
            rate[inside] += q
        if self.time_term is not None:
            rows.kill += self.time_term[0]
            rows.source += self.time_term[0] * self.time_term[1]
            rate += self.time_term[0]

        self.open = np.zeros(mesh.size, dtype=bool)
        self.open[where] = allowed
        stuck = self.open & (rate == 0)
        if stuck.any():
            self._value_frozen_nodes(rows, rate, stuck)
        self.rate = np.where(self.open, rate, 1.0)
        rows.scale(self.open / self.rate)
        self.rows = rows

    def _on_exits(self) -> NDArray:
        """Return the nodes on ends with a value. No time is spent there, so a pole is no gain."""
        found = np.zeros(self.mesh.size, bool)
        for axis, state in enumerate(self.mesh.process.states):
            for side, end in ((-1, state.lower), (1, state.upper)):
                found[self.mesh.face(axis, side)] |= end.kind == "value"
        return found

    def _infinite_payoff(self) -> SolveError:
        return SolveError("The value is infinite: so is the best running payoff at some point.")

    def _value_frozen_nodes(self, rows: Operator, rate: NDArray, stuck: NDArray) -> None:
        """Value the nodes where nothing moves or discounts: at 0, or as infinite."""
        if isinstance(average := self.terms.criterion, Average):
            rate[stuck] = average.pace  # the row says ``f = g``, and any scale will do
            return
        if (rows.source[stuck] > 0).any():
            raise SolveError(
                "The value is infinite: the process can rest and earn for ever, with no discount."
            )
        self.open &= ~(stuck & (rows.source < 0))
        rows.kill[stuck], rate[stuck] = 1.0, 1.0
