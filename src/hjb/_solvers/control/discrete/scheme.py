"""A control problem on one mesh, as a list of actions. Values are signed so that more is better.

The equation is ``max over actions of gain(v) = 0``. Each gain rises with the value at every other
node, so the scheme is monotone and converges to the viscosity solution (Barles and Souganidis).
"""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from grids import Stencil
from hjb._errors import InputError
from hjb._expressions import ONE, Coefficient, Node, substitute
from hjb._solvers.control.discrete.actions import (
    CONTINUE,
    Action,
    GradientConstraint,
    Intervention,
    Obstacle,
)
from hjb._solvers.control.discrete.cell_means import with_thin_strips
from hjb._solvers.control.discrete.coefficients import check_coefficients
from hjb._solvers.control.discrete.contest import Contest
from hjb._solvers.control.discrete.effort import SearchEffort
from hjb._solvers.control.discrete.faces import Face, Wall, faces, is_open_cut
from hjb._solvers.control.discrete.generator import Generator
from hjb._solvers.control.discrete.isaacs import IsaacsGenerator
from hjb._solvers.control.discrete.jumps.arrival import Targets
from hjb._solvers.control.discrete.jumps.capped import jump_term
from hjb._solvers.control.discrete.jumps.layers import boundary_layers
from hjb._solvers.control.discrete.jumps.term import JumpTerm
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.opposition import OpponentStop
from hjb._solvers.control.discrete.staying import Staying, staying
from hjb._solvers.control.equation.data import is_absorbing, motion_of
from hjb._statements.control import ControlProblem
from hjb._statements.control_terms import Push
from hjb._statements.criteria import Average
from hjb._statements.recursion import VALUE

#: The positions of leaving and of stopping among a scheme's actions. Continuing comes first.
EXIT, STOP = 1, 2
_CHECKED_NODES = 2000  # at which the coefficients are checked to be numbers
_CUBIC_FROM = 200_000  # nodes on one axis, from which cubic interpolation is exact to rounding
#: A drift and a diffusion at an end, relative to those at the next node, that are only rounding.
_NO_DRIFT, _NO_DIFFUSION = 1e-11, 1e-12
_DEFAULT_EFFORT = SearchEffort()


def stop_payoff(stop: Coefficient, sign: float, mesh: Mesh, t: float) -> NDArray:
    """Return the signed payoff of stopping at every node."""
    place = mesh.at(slice(None), t)
    amount = np.broadcast_to(stop.evaluate(place), mesh.size)
    signed = sign * amount
    stop.require((signed < np.inf) | mesh.outside, amount, place, "a finite number")
    return signed


class Scheme:
    """The discrete equation ``max over actions of gain(v) = 0``.

    Parameters
    ----------
    guess : ndarray, optional
        Decides where the value is resolved, and so where the scheme is second order. Without it
        the scheme is monotone everywhere.
    choices : mapping, optional
        Decisions at every node to start the searches from.
    time_term : (float, ndarray), optional
        Makes it an implicit time step, which adds ``rate * (history - v)`` to continuing.
    quadrature : int
        Gauss points per panel of a jump's size.
    reflects : callable
        Says which cuts turn the state back. At the others it leaves, and rests where it is.
        Under a long-run average nothing leaves, so all do.
    effort : SearchEffort
        How hard decisions are searched for.
    """

    generator_type = Generator

    def __init__(
        self,
        problem: ControlProblem,
        mesh: Mesh,
        *,
        guess: NDArray | None = None,
        choices: Mapping[str, NDArray] | None = None,
        t: float = 0.0,
        time_term: tuple[float, NDArray] | None = None,
        quadrature: int = 8,
        stencil: Callable[[Mesh], Stencil] = Stencil,
        reflects: Callable[[Face], bool] = lambda _: False,
        effort: SearchEffort = _DEFAULT_EFFORT,
    ) -> None:
        self.effort = effort
        self.terms, self.mesh, self.t, self.time_term = problem.terms, mesh, t, time_term
        self._guess, self._new_stencil, self._quadrature = guess, stencil, quadrature
        self.faces, self._reflects = faces(mesh), reflects
        #: By axis and side: the ends that both sides play for, and those at which the scheme
        #: leaves although the process may not.
        self.contests: dict[tuple[int, int], Contest] = {}
        self.undecided: dict[tuple[int, int], Face] = {}
        self.stencil = self._stencil()
        sign, rough = self.terms.sign, self.stencil.rough
        self._targets = Targets(mesh, sign, rough, 3) if mesh.process.jumps else None
        if self._targets is not None:
            self._targets.layers = boundary_layers(problem, mesh, t)
        if self._targets is not None and (len(mesh.axes) == 1 or time_term is None):
            # Where the drift is upwinded, high-order landings would make the value oscillate.
            self._targets.shortened = [
                ~d.smooth & (rough | d.inner) for d in self.stencil.directions
            ]
        self.generator = self._generator(self.stencil, None)
        check_coefficients(self.generator, self._inner_sample())
        self.generators = [self.generator]
        self.actions: list[Action] = [self.generator, self._exit()]
        if self.terms.stop is not None:
            self.actions.append(self._stop(self.terms.stop, sign))
        label = len(self.actions) - 1
        for push in self.terms.singular:
            self.actions.append(GradientConstraint(push, self.mesh, self.stencil, sign, t, label))
            self.generators += [
                generator for face in self.faces if (generator := self._holding(push, face))
            ]
            label += 1
        if self.terms.opponent_stop is not None:
            theirs = self._stop(self.terms.opponent_stop, -sign)
            self.actions.append(OpponentStop(theirs.open, -theirs.rows.source, label))
            label += 1
        if self.terms.impulses:
            quintic = len(mesh.axes) == 1 and mesh.per_layer < _CUBIC_FROM
            targets = Targets(mesh, sign, rough, 5 if quintic else 3)
            for face in self.faces if isinstance(self.terms.criterion, Average) else ():
                if face.cut and is_absorbing(problem, face.axis, face.side):
                    targets.dead_ends.add((face.axis, face.side))
            for k, move in enumerate(self.terms.impulses):
                self.actions.append(Intervention(move, targets, t, label + k, effort.brief))
        self.actions += self.generators[1:]
        if time_term is None and (stay := staying(problem, mesh)):
            self.actions.append(stay)
        self.labels = np.array([action.label for action in self.actions], dtype=np.int16)
        for action in self.actions:
            if (
                choices
                and isinstance(action, Generator | Intervention)
                and action.search is not None
            ):
                action.search.start_from({n: c[action.nodes] for n, c in choices.items()})
                if isinstance(action, Intervention):
                    action.assemble()
        for generator in self.generators:
            generator.assemble()

    def stated_guess(self) -> NDArray | None:
        """Return the user's guess at every node, if Newton's method is to start from one."""
        if self.terms.guess is None or not self.terms.of_role("tangent"):
            return None
        place, weight = self.mesh.at(slice(None), self.t), self.mesh.process.weight or ONE
        with np.errstate(all="ignore"):
            guess = self.terms.sign * self.terms.guess.evaluate(place) / weight.evaluate(place)
        return np.nan_to_num(guess + np.zeros(self.mesh.size), posinf=0.0, neginf=0.0)

    def freeze(self, v: NDArray) -> None:
        """Take the second-order correction from `v`, which leaves a monotone problem."""
        for generator in self.generators:
            generator.stencil.frozen = v
            generator.assemble()

    def confine(self) -> None:
        """Keep the correction only where the starting controls need it; for a close guess."""
        if self.generator.search is not None:
            self.stencil.confine(self.generator.motion)

    def choices(self, taken: NDArray) -> dict[str, NDArray]:
        """Return every decision at every node; `taken` indexes `actions`."""
        choices: dict[str, NDArray] = {}
        for k, action in enumerate(self.actions):
            if isinstance(action, Generator | Intervention) and action.search is not None:
                for name, choice in zip(action.search.names, action.search.choice, strict=True):
                    fresh = name not in choices
                    whole = choices.setdefault(name, np.zeros(self.mesh.size))
                    chosen = fresh | (taken[action.nodes] == k)
                    whole[action.nodes[chosen]] = choice[chosen]
            elif isinstance(action, Staying):
                choices |= {
                    n: np.where(taken == k, c, choices[n]) for n, c in action.choices.items()
                }
        return choices

    def _stencil(self) -> Stencil:
        if self.mesh.cut_cells:
            stencil: Stencil = self.mesh.embedded_stencil(self.terms, self.t)
        else:
            stencil = self._new_stencil(self.mesh)
        for face in self.faces:
            if face.end.kind == "slope" and face.end.data is not None:
                slope = face.end.data(**self.mesh.at(face.nodes, self.t))
                stencil.directions[face.axis].edge[face.nodes] = self.terms.sign * slope
        if self._guess is not None:
            stencil.resolve(self._guess)
        return stencil

    def _jump_terms(self, whole: bool) -> list[JumpTerm]:
        """Return the jumps of the generator on the `whole` mesh, or of one on a face."""
        if self._targets is None:
            return []
        names, jumps = {control.name for control in self.terms.controls}, self.mesh.process.jumps
        return [jump_term(jump, self._targets, names, self._quadrature) for jump in jumps]

    def _first_time_term(self) -> tuple[float, NDArray] | None:
        return self.time_term

    def _generator(
        self, stencil: Stencil, nodes: NDArray | None, held: tuple[int, NDArray] | None = None
    ) -> Generator:
        plain = self.terms.controls == self.terms.of_role("ours")
        return (self.generator_type if plain else IsaacsGenerator)(
            self.terms,
            self.mesh,
            stencil,
            self._jump_terms(nodes is None),
            self.t,
            self.effort,
            nodes=nodes,
            time_term=self._first_time_term(),
            held=held,
        )

    def _inner_sample(self) -> NDArray:
        nodes = np.flatnonzero(self.mesh.interior() & ~self.mesh.outside)
        return nodes[:: 1 + len(nodes) // _CHECKED_NODES]

    def _sampled(self, nodes: NDArray) -> dict:
        search = self.generator.search
        return self.generator.values(search.samples(nodes) if search else None, nodes)

    def _wall(self, face: Face) -> tuple[Wall, NDArray, NDArray]:
        """Return a face's wall, where some control leaves through it, and where some stays."""
        process = self.mesh.process
        mask = np.zeros(self.mesh.size, dtype=bool)
        mask[face.nodes] = True
        with np.errstate(all="ignore"):
            beside = face.nodes - face.side * self.mesh.strides[face.axis]
            inside = motion_of(process, self.generator.values(None, beside))
            drift, diffusion = (np.abs(np.nan_to_num(part[face.axis])).min() for part in inside[:2])
            values = self._sampled(face.nodes)
            motion = self.generator.moving(values, face.nodes)
            # If controls can raise the diffusion, even a trace of it means leaving.
            vanishes = np.all(motion.diffusion[face.axis] <= _NO_DIFFUSION * diffusion)
            # So does a trace of outward drift, if controls can give the drift either sign.
            outward = face.side * motion.drift[face.axis]
            steered = np.any(outward > _NO_DRIFT * drift) and np.any(outward <= 0)
            slack = _NO_DRIFT * drift * (not steered), _NO_DIFFUSION * diffusion * vanishes
            wall = Wall(face.axis, face.side, mask, *slack)
            shape = np.broadcast_shapes((1, 1), *map(np.shape, values.values()))
            leaves = np.broadcast_to(wall.leaves(motion) & ~self.mesh.outside[face.nodes], shape)
            stays = ~leaves & np.isfinite(self.terms.running.evaluate(values))
            if (contest := self._contest(face, wall)) is not None:
                if contest.is_real(values):
                    self.contests[face.axis, face.side] = contest
                    every = np.ones(len(face.nodes), bool)
                    return wall, every, ~every
            elif (face.cut or face.end.kind == "value") and self._others_decide(face, leaves):
                # Holding the state at the end is then left to the next node, to first order.
                closed = np.asarray(leaves.any(axis=0) | bool(self.terms.of_role("tangent")))
                mask[face.nodes] = closed
                if not face.cut:
                    self.undecided[face.axis, face.side] = face._replace(nodes=face.nodes[closed])
                return wall._replace(least_diffusion=-1.0), closed, ~closed
            if face.end.kind == "value" and self.time_term is None and not process.jumps:
                # Resting at the end for ever, undiscounted, is the limit that its value gives.
                still = (motion.drift[face.axis] == 0) & (self.terms.discount.evaluate(values) == 0)
                if (
                    len(self.mesh.axes) == 1
                    and (stays & still).any()
                    and not (leaves | ~still).any()
                ):
                    return wall._replace(least_diffusion=-1.0), mask[face.nodes], ~mask[face.nodes]
        return wall, np.asarray(leaves.any(axis=0)), stays.any(axis=0)

    def _movers(self, face: Face) -> dict[int, str]:
        """Return the roles, by index, of the others' controls that move the state across a face."""
        state = self.mesh.process.states[face.axis]
        edge = {} if face.cut else {state.name: state.lo if face.side < 0 else state.hi}
        drift, noise = (substitute(c.tree, edge) for c in (state.drift, state.volatility))
        used, controls = set(noise.names), list(enumerate(self.terms.controls))
        if any(c.role != "ours" and c.name in drift.names for _, c in controls):
            used |= set() if not face.cut and self._points_inward(face, drift) else drift.names
        return {k: c.role for k, c in controls if c.role != "ours" and c.name in used}

    def _points_inward(self, face: Face, drift: Node) -> bool:
        """Return whether a drift leads in from a face, whatever the controls and tangents are."""
        search = self.generator.search
        assert search is not None
        box = {name: (x, x) for name, x in self.generator.values(None, face.nodes).items()}
        box["t"] = 0.0, self.terms.horizon
        for control, bounds in zip(self.terms.controls, search.ranges, strict=True):
            own = bounds.lo[face.nodes], bounds.hi[face.nodes]
            box[control.name] = (-np.inf, np.inf) if control.role == "tangent" else own
        return not drift.opaque and bool(np.all((face.side * drift).bound(box)[1] < 0))

    def _contest(self, face: Face, wall: Wall) -> Contest | None:
        """Return the contest for an end with a value, if one can be played there."""
        generator = self.generator
        if face.cut or face.end.kind != "value" or not isinstance(generator, IsaacsGenerator):
            return None
        movers, reply = self._movers(face), generator.opponent
        others = [
            k for k in movers if self.terms.controls[k].name != VALUE or movers[k] != "tangent"
        ]
        if (
            not movers
            or [movers[k] for k in others] not in ([], ["opponent"])
            or (reply and reply.steers)
        ):
            return None
        return Contest(generator, face, wall, min(movers))

    def _others_decide(self, face: Face, leaves: NDArray) -> bool:
        """Return whether the opponent or a tangent may settle if the state `leaves` by a face."""
        roles = self._movers(face).values()
        # A tangent is sampled only at the guess, which does not show what it will do later.
        return "tangent" in roles or ("opponent" in roles and bool(leaves.any() & ~leaves.all()))

    def _speed_limit(self, face: Face, average: Average) -> list[Wall]:
        """Return a wall that keeps controls from drawing on a reflection before a finite end.

        At a distance d, it allows an outward drift in proportion to ``sqrt(d)``. That vanishes as
        the cut nears the end, yet exceeds any drift under which the end is never reached.
        """
        if face.endless or self.generator.search is None:
            return []
        state, x = self.mesh.process.states[face.axis], self.mesh.axes[face.axis]
        room = x[0] - state.lo if face.side < 0 else state.hi - x[-1]
        most = average.pace * np.sqrt(room * average.widths[face.axis])
        with np.errstate(all="ignore"):
            outward = face.side * state.drift.evaluate(self._sampled(face.nodes))
        mask = np.zeros(self.mesh.size, dtype=bool)
        mask[face.nodes] = np.atleast_2d(outward <= most).any(axis=0)
        return [Wall(face.axis, face.side, mask, most, np.inf)]

    def _exit(self) -> Obstacle:
        """Set up the walls, and return the action of leaving through an end."""
        open_, amount = np.zeros(self.mesh.size, dtype=bool), np.zeros(self.mesh.size)
        self._stays: dict[tuple[int, int], NDArray] = {}
        self.contests, self.undecided = {}, {}
        # Given values come last, so that they win at the corners that they share with cuts.
        for face in sorted(self.faces, key=lambda f: (f.end.kind == "value", not f.cut)):
            if isinstance(self.terms.criterion, Average) and is_open_cut(face):
                self.generator.walls += self._speed_limit(face, self.terms.criterion)
                if face.endless and self.generator.whole:
                    self.generator.turn_at(face)
                continue
            if self._reflects(face):
                continue  # the stencil has a slope of 0 beyond a face without a wall
            wall, leaves, stays = self._wall(face)
            self._stays[face.axis, face.side] = stays
            if face.end.kind == "slope":
                continue
            self.generator.walls.append(wall)
            if face.end.data is not None:
                nodes = face.nodes[leaves]
                paid = self.terms.sign * face.end.data(**self.mesh.at(nodes, self.t))
            elif face.cut:
                needed = leaves if face.endless else leaves | ~stays
                nodes = face.nodes[needed]
                paid, lingers = self._resting_value(face, nodes)
                # At a cut before a finite end, resting is offered only if some control can rest.
                offered = face.endless | ~stays[needed] | lingers
                nodes, paid = nodes[offered], paid[offered]
            elif face.end.kind == "natural" and leaves.any():
                raise InputError(
                    f"{face.end.key} is missing, but the state can cross that end. Give it "
                    '{ value = .. }, { slope = .. } or "constrained".'
                )
            else:
                continue
            open_[nodes], amount[nodes] = True, paid
        if self.mesh.cut_cells:
            outside, paid = self.mesh.outside, self.terms.sign * self.mesh.cut_cells.values(self.t)
            open_, amount = open_ | outside, np.where(outside, paid, amount)
        leaving = Obstacle(open_, amount, CONTINUE)
        if isinstance(self.generator, IsaacsGenerator):
            self.generator.contest(list(self.contests.values()), leaving)
        return leaving

    def _resting_value(self, face: Face, nodes: NDArray) -> tuple[NDArray, NDArray]:
        """Return the value of resting at a cut under moderate controls, and if they do rest.

        Any data of the right order will do, since the cut is moved out until it has no effect.
        Reflection would not do: an unbounded control could drive the state into it for a profit.
        """
        search, state = self.generator.search, self.mesh.process.states[face.axis]
        cut = self.mesh.axes[face.axis][0 if face.side < 0 else -1]
        room = abs(cut - (state.lo if face.side < 0 else state.hi))
        choice = None
        if search is not None and not face.endless:
            choice = [
                r.nearest(np.zeros(self.mesh.size))[None, nodes]
                if name in state.volatility.uses
                else r.at_scales(nodes, room)
                for name, r in zip(search.names, search.ranges, strict=True)
            ]
        values = self.generator.values(choice, nodes)
        rate, history = (
            (0.0, 0.0) if self.time_term is None else (self.time_term[0], self.time_term[1][nodes])
        )
        with np.errstate(all="ignore"):
            decay = rate + self.terms.discount.evaluate(values)
            worth = (self.terms.sign * self.terms.running.evaluate(values) + rate * history) / decay
            usable = np.isfinite(worth) & (decay > 0)
            for c in (self.terms.running, self.terms.discount):
                if VALUE in c.uses and self.terms.of_role("tangent"):  # it may be under a root
                    usable = usable & ~np.isnan(
                        c.evaluate({**values, VALUE: self.terms.sign * worth})
                    )
            lingers, otherwise = np.zeros(nodes.shape, bool), np.zeros(())
            if self.terms.stop is not None:
                # To rest at a cost for ever is worse than to stop, and so must not pay more.
                paid = self.terms.sign * self.terms.stop.evaluate(self.mesh.at(nodes, self.t))
                costly = np.atleast_2d((worth == -np.inf) & (decay == 0)).all(axis=0)
                otherwise = np.where(costly & np.isfinite(paid), paid, 0.0)
            if choice is not None:
                # Beside a finite end, moderate means slow enough not to reach it before long.
                motion = motion_of(self.mesh.process, values)
                speed, noise = face.side * motion.drift[face.axis], motion.diffusion[face.axis]
                speed, usable, worth, *_ = np.broadcast_arrays(speed, usable, worth, *choice)
                slowest = np.where(usable, speed, np.inf).min(axis=0)
                usable = usable & (speed <= np.maximum(decay * room, slowest))
                offers = np.where(usable, worth, -np.inf)
                worth, usable = offers.max(axis=0), usable.any(axis=0)
                slow = np.abs(speed) * room + noise <= decay * room**2
                lingers = usable & (slow & (offers == worth)).any(axis=0)
        return np.broadcast_to(np.where(usable, worth, otherwise), nodes.shape), lingers

    def _stop(self, stop: Coefficient, sign: float) -> Obstacle:
        """Return the stopping of the side that maximises `sign` times the payoff."""
        signed = stop_payoff(stop, sign, self.mesh, self.t)
        signed = with_thin_strips(sign * stop.tree, self.mesh, self.t, signed)
        return Obstacle((signed > -np.inf) & ~self.mesh.outside, signed, 1)

    def _holding(self, push: Push, face: Face) -> Generator | None:
        """Return the action of holding the state at an end with a singular control, if it can.

        Pushing from node to node does the same to first order only.
        """
        name = self.mesh.process.names[face.axis]
        if face.cut or list(push.direction) != [name]:
            return None
        place = self.mesh.at(face.nodes, self.t)
        speed = np.broadcast_to(push.direction[name].evaluate(place), face.nodes.shape)
        with np.errstate(all="ignore"):
            slope = -self.terms.sign * push.payoff.evaluate(place) / speed
        inward = bool((face.side * speed < 0).any())
        usable = np.isfinite(slope) & ((face.side * speed < 0) == inward)
        usable &= True if push.regime is None else place["regime"] == push.regime
        usable &= True if inward else self._stays[face.axis, face.side]
        if not usable.any():
            return None
        stencil = self._stencil()
        held = None if inward else (face.axis, slope[usable])
        generator = self._generator(stencil, face.nodes[usable], held)
        generator.walls = [
            w for w in self.generator.walls if (w.axis, w.side) != (face.axis, face.side)
        ]
        if inward:
            stencil.directions[face.axis].edge[generator.nodes] = slope[usable]
        else:
            generator.walls.append(self._wall(face)[0])
        return generator
