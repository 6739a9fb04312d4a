"""March a control problem back from its horizon, on a mesh of any number of states.

Each implicit step is the stationary equation with a larger discount and the later values as a
running payoff, so the scheme and the iteration are the stationary ones. This module keeps what
does not change from step to step.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._expressions import Coefficient
from hjb._solvers.control import direct
from hjb._solvers.control.actions import Moving, Payment
from hjb._solvers.control.arrival import Targets
from hjb._solvers.control.ends import Face
from hjb._solvers.control.flow import Flow
from hjb._solvers.control.horizon.coupling import TabledJump, split_factor
from hjb._solvers.control.horizon.timeline import Timeline
from hjb._solvers.control.horizon.tracking import Tracker
from hjb._solvers.control.iteration import Discrete, iterate
from hjb._solvers.control.jumps import JumpTerm
from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.rows import Rows
from hjb._solvers.control.scheme import Scheme
from hjb._solvers.control.stencil import Stencil
from hjb._statements.control import ControlProblem

Inertia = tuple[float, NDArray]

_SCAN_EVERY = 4  # steps between full scans of the decisions


def coefficients(problem: ControlProblem) -> list[Coefficient]:
    """Return every coefficient that acts before the horizon."""
    process, terms = problem.process, problem.terms
    found = [terms.discount, terms.running, terms.stop, *process.correlation.values()]
    for state in process.states:
        found += [state.drift, state.volatility, state.lower.data, state.upper.data]
    for jump in process.jumps:
        found += [jump.rate, *jump.to.values()]
    for push in terms.singular:
        found += [push.payoff, *push.direction.values()]
    for move in terms.impulses:
        found += [move.payoff, *move.to.values()]
    for decision in (*terms.controls, *(d for move in terms.impulses for d in move.choose)):
        found += decision.values
    return [c for c in found if c is not None]


def terminal_values(problem: ControlProblem, mesh: Mesh) -> NDArray:
    """Return the signed payoff at the horizon. A jump on a knot takes the mean of its sides."""
    terminal, place = problem.terms.terminal, mesh.at(slice(None), problem.terms.horizon)
    values = np.array(terminal(**place))
    for k, (name, axis) in enumerate(zip(mesh.process.names, mesh.axes, strict=True)):
        for knot in mesh.knots[k][(mesh.knots[k] > 0) & (mesh.knots[k] < len(axis) - 1)]:
            (nodes,) = np.nonzero(place[name] == axis[knot])
            at = mesh.at(nodes, problem.terms.horizon)
            widths = np.diff(axis[knot - 1 : knot + 2])
            gap = max(1e-7 * widths.min(), 1e-12 * abs(axis[knot]))
            far_low, low, high, far_high = (
                terminal(**{**at, name: at[name] + gap * j}) for j in (-9, -1, 1, 9)
            )
            jumps = np.abs(high - low) > 0.5 * np.abs(far_high - far_low)
            mean = (widths[0] * low + widths[1] * high) / widths.sum()
            values[nodes] = np.where(jumps, mean, values[nodes])
    return problem.terms.sign * values


class FrontStencil(Stencil):
    """A stencil that stays monotone at fronts: kinks and jumps of the value, which move in time."""

    def resolve(self, guess: NDArray) -> None:
        """Turn on the correction wherever the mesh resolves `guess`."""
        super().resolve(guess)
        for d in self.directions:
            left, right = d.slopes(guess)
            turn = np.abs(right - left)
            beside = np.minimum(d.shifted(turn, -1), d.shifted(turn, 1))
            front = (turn > 4 * beside) & (turn > 0.15 * (np.abs(left) + np.abs(right)))
            d.smooth &= ~d.widened(front & d.inner, 1)


class StepScheme(Scheme):
    """A scheme that can go on to the next step when no coefficient depends on time."""

    def __init__(
        self, problem: ControlProblem, mesh: Mesh, jumps: list[JumpTerm], **options: Any
    ) -> None:
        self._jumps = jumps
        self._rests: list[tuple[NDArray, NDArray, NDArray]] = []
        super().__init__(problem, mesh, **options)
        self._steady: tuple[Rows, NDArray] | None = None
        # With one state and no added diffusion, nothing depends on where the value is resolved.
        (b, *_), (a, *_), d = *self.flow.motion[:2], self.stencil.directions[0]
        added = grids.added_diffusion(b, a, d.left, d.right)[1:-1]
        self._plain = len(mesh.axes) == 1 and not self.terms.controls and not added.any()

    def _flow(self, stencil: Stencil, nodes: NDArray | None) -> Flow:
        flow = super()._flow(stencil, nodes)
        if nodes is None:
            flow.jumps = self._jumps
        return flow

    def _resting_value(self, face: Any, nodes: NDArray) -> NDArray:
        values = self.flow.values(None, nodes)
        discount = np.nan_to_num(self.terms.discount.evaluate(values), posinf=0)
        running = self.terms.sign * self.terms.running.evaluate(values)
        if self.flow.search is not None:
            # Resting is no way to consume for free: too good a cut invites gambling to reach it.
            idle = [
                bounds.nearest(np.zeros(self.mesh.size))[nodes]
                for bounds in self.flow.search.ranges
            ]
            least = self.terms.sign * self.terms.running.evaluate(self.flow.values(idle, nodes))
            running = np.where(np.isfinite(least), np.minimum(least, running), running)
        parts = np.maximum(discount, 0), np.nan_to_num(running, posinf=0, neginf=0)
        self._rests.append(
            (nodes, np.broadcast_to(parts[0], nodes.shape), np.broadcast_to(parts[1], nodes.shape))
        )
        return self._rest(*self._rests[-1])

    def _rest(self, nodes: NDArray, discount: NDArray, running: NDArray) -> NDArray:
        assert self.inertia is not None
        mass, history = self.inertia
        return (running + mass * history[nodes]) / (discount + mass)

    def _exit(self) -> Payment:
        self._leaving = super()._exit()
        for k, rest in enumerate(self._rests):
            # A given value may have overwritten the corner that its face shares with a cut.
            kept = self._leaving.rows.source[rest[0]] == self._rest(*rest)
            self._rests[k] = rest[0][kept], rest[1][kept], rest[2][kept]
        return self._leaving

    def advance(self, inertia: Inertia, guess: NDArray) -> None:
        """Become the scheme of the next step."""
        self.inertia = inertia
        for rest in self._rests:
            self._leaving.rows.source[rest[0]] = self._rest(*rest)
        for flow in self.flows:
            flow.stencil.frozen = None
            if self._plain and flow.whole:
                self._rescale(flow, inertia)
                continue
            flow.inertia = inertia
            flow.stencil.resolve(guess)
            if flow.search is None:  # otherwise the search assembles it
                flow.assemble()

    def track(self, negligible: NDArray, before: "StepScheme", gains: NDArray) -> None:
        """Have the searches follow the last step's decisions, to a `negligible` gain in value."""
        assert self.inertia is not None
        for k, action in enumerate(self.actions):
            search = action.search
            if not isinstance(action, Flow | Moving) or search is None:
                continue
            if not isinstance(search, Tracker):
                if any(bounds.choices is not None for bounds in search.ranges):
                    continue
                search = action.search = Tracker(search)
                old = before.actions[k].search if k < len(before.actions) else None
                if isinstance(old, Tracker) and old.rivalled.shape == search.rivalled.shape:
                    search.rivalled = old.rivalled
            if isinstance(action, Flow):
                search.negligible = self.inertia[0] * negligible[action.nodes]
            else:  # an impulse that was far from worthwhile need not be sized exactly
                loss = np.nan_to_num(-gains[k], posinf=0.0)
                search.negligible = np.maximum(negligible, 0.02 * loss)[action.nodes]

    def _rescale(self, flow: Flow, inertia: Inertia) -> None:
        """Change the inertia in assembled rows."""
        if self._steady is None:
            flow.inertia = (1.0 / self.terms.horizon, np.zeros(self.mesh.size))
            flow.assemble()
            self._steady = Rows.empty(self.mesh.size), flow.rate - flow.inertia[0]
            self._steady[0].add(flow.rows, flow.rate)
            self._steady[0].kill -= flow.inertia[0]
        (steady, rate), (mass, history) = self._steady, inertia
        flow.inertia, flow.rate = inertia, rate + mass
        share = flow.open / flow.rate
        flow.rows = Rows(
            (steady.kill + mass) * share,
            (steady.source + mass * history) * share,
            {offset: band * share for offset, band in steady.bands.items()},
            [link._replace(weights=link.weights * share[link.rows]) for link in steady.links],
            [block._replace(scale=block.scale * share) for block in steady.blocks],
        )


def march(
    problem: ControlProblem,
    mesh: Mesh,
    timeline: Timeline,
    *,
    method: str = "policy-iteration",
    tol: float = 1e-9,
    floor: float = 1e-290,
    quadrature: int = 8,
    stencil: Callable[[Mesh], Stencil] = FrontStencil,
    factor: direct.Factor = direct.factor,
    slack: NDArray | None = None,
    terminal: NDArray | None = None,
    settle: Callable[..., Discrete] = iterate,
) -> Iterator[tuple[Scheme, Discrete]]:
    """Yield the scheme and its solution at each of ``timeline.steps()``; the last is at t = 0.

    `tol` is the relative error that the iterations of all the steps may add up to. The other
    options are those of `Scheme` and `iterate`. The scheme is reused, so read it before going on.
    `terminal` stands in for `terminal_values`, and `settle` for `iterate`. `slack` multiplies `tol`
    at each node; given it, decisions are followed from step to step instead of searched for.
    """
    terms = problem.terms
    timed = any("t" in c.uses for c in coefficients(problem))
    targets = Targets(mesh, terms.sign, np.zeros(mesh.size, dtype=bool), 3)
    controls = {control.name for control in terms.controls}
    jumps = [JumpTerm(jump, targets, controls, quadrature) for jump in problem.process.jumps]
    own_algebra = factor is direct.factor and len(mesh.axes) == 1
    coupled = own_algebra and bool(jumps or mesh.shape[0] > 1)
    for k, term in enumerate(jumps):
        if own_algebra and not (term.steered or term.timed):
            jumps[k] = TabledJump(term.jump, targets, controls, quadrature)
    step_tol = max(tol / timeline.count, 1e-14)
    latest = earlier = terminal_values(problem, mesh) if terminal is None else terminal
    scheme: StepScheme | None = None
    choices: Mapping[str, NDArray] = {}
    gains = np.empty(0)
    for count, step in enumerate(timeline.steps()):
        change = latest - earlier
        inertia = step.mass, latest - step.earlier / step.mass * change
        guess = latest + step.ahead * change
        before = scheme
        if scheme is None or timed:
            scheme = StepScheme(
                problem,
                mesh,
                jumps,
                guess=guess,
                choices=choices,
                t=step.t,
                inertia=inertia,
                quadrature=quadrature,
                stencil=stencil,
            )
        else:
            scheme.advance(inertia, guess)
        if own_algebra:
            scheme.confine()
        least: float | NDArray = floor
        if coupled or (slack is not None and terms.decision_names):
            least = np.maximum(mesh.nearby(guess), floor) * (1.0 if slack is None else slack)
        if coupled:
            factor = split_factor(bool(terms.impulses), 0.1 * step_tol * np.asarray(least))
        if slack is not None and terms.decision_names and before is not None:
            scheme.track(0.3 * step_tol * np.asarray(least), before, gains)
        solved = settle(
            scheme,
            guess,
            method=method,
            tol=step_tol,
            # Changes of action go unseen below the floor, unless a search also bounds the step.
            floor=least if terms.decision_names and slack is not None else floor,
            factor=factor,
            thorough=not step.ahead or count % _SCAN_EVERY == 0,
        )
        earlier, latest, choices, gains = latest, solved.v, solved.choices, solved.gains
        yield scheme, solved
