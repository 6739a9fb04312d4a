"""The scheme of a time step with one state, which changes only as much as the next step needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from grids import Stencil
from hjb._expressions import Coefficient, switches
from hjb._solvers.control.discrete.actions import Intervention, Obstacle
from hjb._solvers.control.discrete.cell_means import has_slanted_jumps, moving_steps
from hjb._solvers.control.discrete.faces import Wall
from hjb._solvers.control.discrete.generator import Generator
from hjb._solvers.control.discrete.jumps.arrival import Targets
from hjb._solvers.control.discrete.jumps.term import JumpTerm
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.scheme import EXIT, STOP
from hjb._solvers.control.discrete.stepping import StepScheme, TimeTerm, knot_sides
from hjb._solvers.control.equation.data import coefficients, motion_of
from hjb._solvers.control.methods.horizon.shape import Shape
from hjb._statements.control import ControlProblem

_MANY_JUMPS = 7.0  # expected by the horizon: they leave a thousandth of a kink


def is_costly(jump: JumpTerm) -> bool:
    """Return whether each trial of a control needs a quadrature of its own."""
    return jump.steered and type(jump) is JumpTerm


def stepped_stop(problem: ControlProblem) -> Coefficient | None:
    """Return the payoff of stopping, if it has a jump that moves in time."""
    stop = problem.terms.stop
    return stop if stop is not None and "t" in stop.uses and has_slanted_jumps(stop.tree) else None


def jumps_erase_kinks(problem: ControlProblem, mesh: Mesh) -> bool:
    """Return whether only the final payoff has kinks, and few paths carry them without a jump."""
    (name,), jumps, terms = problem.process.names, problem.process.jumps, problem.terms
    if not jumps or terms.controls or terms.action_names:
        return False
    if any(name in s.node.names for c in coefficients(problem) for s in switches(c.tree)):
        return False
    at = mesh.at(slice(None), terms.horizon)
    spread = [j for j in jumps if name in j.to and "size" in j.to[name].uses]
    rate = sum(j.rate.evaluate(at) for j in spread if not len(j.size.atoms[0]))
    return bool(np.min(rate) * terms.horizon > _MANY_JUMPS)


class FrontStencil(Stencil):
    """A stencil that stays monotone at fronts: kinks and jumps of the value, which move in time.

    It does not if fronts are `fleeting`. Where a front passes from one scheme to the other, the
    area under it changes, and that error of first order would outlast it.
    """

    def __init__(self, mesh: Mesh, peclet: float, fleeting: bool) -> None:
        super().__init__(mesh, peclet)
        self._fleeting = fleeting

    def resolve(self, guess: NDArray) -> None:
        """Turn on the correction wherever the mesh resolves `guess`."""
        (d,), size = self.directions, self.mesh.nearby(guess)
        if self._fleeting:
            d.smooth = (d.left > 0) & (d.right > 0)
            return
        left, right = d.slopes(guess)
        turn = np.abs(right - left)
        beside = np.minimum(d.shifted(turn, -1), d.shifted(turn, 1))
        front = (turn > 4 * beside) & (turn > 0.15 * (np.abs(left) + np.abs(right)))
        bent = turn * d.span >= 0.3 * size  # about half an e-fold per cell
        # Around a zero of the value that ratio is large however well the cells resolve it.
        second = (right - left) / d.span
        change = np.maximum(*(np.abs(d.shifted(second, side) - second) for side in (-1, 1)))
        bent &= change >= 0.2 * np.abs(second)
        d.smooth = d.inner & ~d.widened((front | bent) & d.inner, 1)

    def differences(self, v: NDArray) -> list[NDArray]:
        """Return the differences, without a curvature that is only rounding.

        Where the value is linear, its sign would switch a controlled noise off at random nodes.
        A kink that spreads there later would then advance by only one node per iteration.
        """
        (d,), parts = self.directions, super().differences(v)
        least = 1e-14 * np.abs(v) * d.inner
        real = np.abs(parts[1:]) * (d.left * d.right) >= least
        return [parts[0], *(parts[1:] * real)]


class LineScheme(StepScheme):
    """A scheme whose generators are assembled without the step's time term, which a `Table` adds.

    Parameters
    ----------
    shapes : mapping
        For each side, how to continue the value if there is a cut.

    Attributes
    ----------
    stale : set of int
        The actions whose rows have changed.
    """

    def __init__(
        self,
        problem: ControlProblem,
        mesh: Mesh,
        jumps: list[JumpTerm],
        shapes: Mapping[int, Shape],
        **options: Any,
    ) -> None:
        self._shapes, self._stepped = shapes, stepped_stop(problem)
        self._used: dict[int, Shape] = {}
        self._token: TimeTerm = 1 / problem.terms.horizon, np.zeros(mesh.size)
        super().__init__(problem, mesh, jumps, **options)
        self.stale: set[int] = set()
        (state,), terms = problem.process.states, problem.terms
        timed = {c for c in coefficients(problem) if "t" in c.uses}
        running = {state.drift, state.volatility, terms.discount, terms.running}
        running |= {c for jump in problem.process.jumps for c in (jump.rate, *jump.to.values())}
        given = {end.data for end in (state.lower, state.upper) if end.kind == "value"}
        self._timed_generator = bool(timed & running) or any(jump.timed for jump in jumps)
        self._timed_exit, self._timed_stop = bool(timed & given), terms.stop in timed
        self._timed_exit |= self._stepped is not None
        self._timed = bool(timed)
        self._lasting = timed <= {*running, *given, terms.stop}
        self._at_ends = None
        if timed & {state.drift, state.volatility}:
            self._at_ends = self._sampled(np.concatenate([face.nodes for face in self.faces]))
            self._heading = self._heading_at(self.t)
        self._corrected = self._needs_correction()

    def _jump_terms(self, whole: bool) -> list[JumpTerm]:
        pairs = zip(super()._jump_terms(whole), self._jumps, strict=True)
        # Tables over a control serve any nodes. Other terms remember the nodes that they served.
        return [
            shared if shared.steered and type(shared) is not type(own) else own
            for own, shared in pairs
        ]

    def _first_time_term(self) -> TimeTerm:
        return self._token

    def _exit(self) -> Obstacle:
        leaving = super()._exit()
        for face in self.faces:
            if face.cut and face.end.data is None and face.side in self._shapes:
                self._used[face.side] = self._shapes[face.side]
                nodes, share = self._shapes[face.side][:2]
                mask = np.isin(np.arange(self.mesh.size), nodes)
                self.generator.walls.append(Wall(0, face.side, mask, least_diffusion=-1.0))
                leaving.open[nodes] = True
                leaving.rows.kill[nodes], leaving.rows.source[nodes] = 1 - share, 0.0
                leaving.rows.add_band(-face.side, share, nodes)
                self.rests = [rest.without(mask[rest.nodes]) for rest in self.rests]
        if self._stepped is not None:
            self._reach_steps(self._stepped, leaving)
        return leaving

    def _reach_steps(self, stop: Coefficient, leaving: Obstacle) -> None:
        """Let the node beside a moving jump in the payoff of stopping wait for its better side.

        It is worth what lies on the line from there to the next node. Without that, the jump would
        act as if it lay on a node, which leaves an erratic error of first order.
        """
        (x,), tree = self.mesh.axes, self.terms.sign * stop.tree
        for above, place, low, high in moving_steps(tree, self.mesh, self.t):
            node, side, paid = (above, 1, low) if low > high else (above - 1, -1, high)
            k = node % len(x)
            if 0 < k < len(x) - 1 and np.isfinite(paid) and not leaving.open[node]:
                share = (x[k] - place) / (x[k + side] - place)
                leaving.open[node] = True
                leaving.rows.kill[node], leaving.rows.source[node] = 1 - share, (1 - share) * paid
                leaving.rows.add_band(side, np.array([share]), np.array([node]))

    def resting(self) -> list[tuple[NDArray, NDArray]]:
        """Return the nodes on each cut, and what leaving or turning back pays there."""
        assert self._guess is not None
        steps = [(shape.nodes, shape.step(self._guess)) for shape in self._used.values()]
        return [*super().resting(), *steps]

    def _stop(self, stop: Coefficient, sign: float) -> Obstacle:
        """Pay the better side of a jump in the payoff, which the state can reach at once."""
        payment = super()._stop(stop, sign)
        for nodes, jumps, low, high, _ in knot_sides(stop, self.mesh, self.t):
            better = np.fmax(sign * low, sign * high)
            jumps &= np.isfinite(better)
            payment.open[nodes[jumps]], payment.rows.kill[nodes[jumps]] = True, 1.0
            payment.rows.source[nodes[jumps]] = better[jumps]
        return payment

    def _heading_at(self, t: float) -> bytes:
        """Return which way the state can move at the ends, which is what sets up the walls."""
        motion = motion_of(self.mesh.process, {**(self._at_ends or {}), "t": np.float64(t)})
        return np.sign(motion.drift[0]).tobytes() + (motion.diffusion[0] > 0).tobytes()

    def _needs_correction(self) -> bool:
        (d,), motion = self.stencil.directions, self.generator.motion
        counted = self.stencil.peclet * motion.diffusion[0]
        added = grids.added_diffusion(motion.drift[0], counted, d.left, d.right)
        return bool((added[d.inner] > 0).any())

    @property
    def steady(self) -> bool:
        """Whether the rows are the same at every time, and for every value."""
        return not (self._timed or self._corrected or self._used)

    def lasts(self, t: float) -> bool:
        """Return whether `move_to` can reach time `t`."""
        return self._lasting and (self._at_ends is None or self._heading_at(t) == self._heading)

    def move_to(
        self, t: float, time_term: TimeTerm, guess: NDArray, restarted: bool, wanted: NDArray
    ) -> None:
        """Become the scheme of the next step. The controls may have been `restarted` elsewhere.

        Where the value is not `wanted` to relative accuracy, the rows may wait for the next search.
        """
        self.t, self.time_term, self._guess = t, time_term, guess
        if self._timed_exit:
            self.generator.walls, self.rests = [], []
            self.actions[EXIT] = self._exit()
            self.stale.add(EXIT)
        if self._timed_stop and self.terms.stop is not None:
            self.actions[STOP] = self._stop(self.terms.stop, self.terms.sign)
            self.stale.add(STOP)
        changed = restarted or self._timed_generator or self.stencil.frozen is not None
        changed |= bool(self._timed_exit and self.contests)
        if self._corrected:
            before = self.stencil.directions[0].smooth
            self.stencil.resolve(guess)
            self.stencil.confine(self.generator.motion)
            differs = before != self.stencil.directions[0].smooth
            changed = changed or bool((differs & (wanted | (self.generator.search is None))).any())
        else:
            self.stencil.directions[0].smooth[:] = False
        if changed:
            for generator in self.generators:
                generator.place["t"], generator.stencil.frozen = np.float64(t), None
                generator.assemble()
            self.renewed_generators()

    def refit_landings(self, guess: NDArray) -> None:
        """Let impulses land between the nodes, by polynomials, wherever `guess` is resolved."""
        stencil = Stencil(self.mesh)
        stencil.resolve(guess)
        for action in self.actions:
            if isinstance(action, Intervention) and action.search is not None:
                action.targets = Targets(self.mesh, self.terms.sign, stencil.rough, 3)

    def renewed_generators(self) -> None:
        """Note that the generators have been assembled anew."""
        self.stale |= {k for k, action in enumerate(self.actions) if isinstance(action, Generator)}
        self.stale |= {EXIT} if self.contests else set()
        self._corrected = self._needs_correction()

    def assemble_with(self, time_term: TimeTerm | None) -> None:
        """Put a step's time term into the generators' own rows, or take it out again."""
        for generator in self.generators:
            generator.time_term = time_term or self._token
            generator.assemble()
        if time_term is not None:
            for nodes, amounts in self.resting():
                self.actions[EXIT].rows.source[nodes] = amounts
        self.stale = set(range(len(self.actions)))
