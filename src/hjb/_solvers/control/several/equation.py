"""Solve the discrete equation on one mesh: once, or at each step back from the horizon."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Coefficient
from hjb._results import progress
from hjb._solvers.control.direct import SingularPolicy
from hjb._solvers.control.flow import Flow
from hjb._solvers.control.horizon.timeline import Step, Timeline
from hjb._solvers.control.iteration import Discrete, Diverged, Unsettled, iterate
from hjb._solvers.control.linear import Algebra
from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.rows import Rows
from hjb._solvers.control.scheme import Scheme
from hjb._solvers.control.several.cross import CrossStencil
from hjb._solvers.control.several.sheet import Sheet
from hjb._solvers.control.several.sliding import Sliding, slide
from hjb._solvers.control.several.survey import coefficients
from hjb._solvers.control.stencil import Motion
from hjb._statements.control import ControlProblem

_MOST_CORRECTIONS = 12


class Stage(NamedTuple):
    """The final equations of one solve, for the adjoint.

    `pace` is the time that one visit to a node lasts, and 0 where the process does not flow.
    """

    rows: Rows
    v: NDArray
    pace: NDArray
    motion: Motion
    step: Step | None


@dataclass
class Equation:
    """A problem, with how accurately its discrete equations are to be solved.

    Attributes
    ----------
    tol : float
        Of the iteration, relative to the value or to `floor`, whichever is larger.
    quadrature : int
        Gauss points per panel of a jump's size.
    """

    problem: ControlProblem
    method: str
    tol: float
    floor: float = 1e-290
    quadrature: int = 3
    stages: list[Stage] = field(default_factory=list)

    def solve(
        self,
        mesh: Mesh,
        timeline: Timeline | None,
        start: Sheet | None = None,
        *,
        record: bool = False,
    ) -> Sheet:
        """Return the solution, starting from that on another mesh; `record` fills `stages`."""
        self.stages = []
        count = 1 if timeline is None else timeline.count
        frames = self._once(mesh, start) if timeline is None else self._march(mesh, timeline)
        shape, kind = (count, mesh.size), np.float64 if count == 1 else np.float32
        names = self.problem.terms.decision_names
        sheet = Sheet(
            mesh,
            timeline,
            v=np.empty(shape),
            labels=np.empty(shape, dtype=np.int16),
            choices={name: np.empty(shape, dtype=kind) for name in names},
            doubt=np.zeros(mesh.size),
            negative=np.zeros(mesh.size, dtype=bool),
            iterations=0,
            residual=0.0,
        )
        for k, (scheme, found, doubt, step) in enumerate(frames):
            sheet.v[k], sheet.labels[k] = found.v, found.labels
            for name, choice in _inner_choices(scheme, found).items():
                sheet.choices[name][k] = np.clip(choice, np.finfo(kind).min, np.finfo(kind).max)
            sheet.doubt += doubt
            sheet.iterations += found.iterations
            sheet.residual = max(sheet.residual, found.residual)
            sheet.negative |= _negative(scheme, found.taken)
            if record:
                self.stages.append(_stage(scheme, found, step))
        return sheet

    def _scheme(self, mesh: Mesh, **options: Any) -> Scheme:
        scheme = Scheme(
            self.problem, mesh, quadrature=self.quadrature, stencil=CrossStencil, **options
        )
        slide(scheme)
        return scheme

    def _once(
        self, mesh: Mesh, start: Sheet | None
    ) -> Iterator[tuple[Scheme, Discrete, Any, None]]:
        if start is None:
            plain = iterate(
                self._scheme(mesh), method=self.method, tol=1e-3, floor=self.floor, factor=Algebra()
            )
            guess, choices, labels = plain.v, plain.choices, plain.labels
        else:
            guess, labels = start.guess(mesh), start.onto(mesh, start.labels[-1], 0)
            choices = {name: start.onto(mesh, c[-1], 1) for name, c in start.choices.items()}
        scheme = self._scheme(mesh, guess=guess, choices=choices)
        yield scheme, *self._settle(scheme, guess, labels, Algebra(), True), None

    def _settle(
        self, scheme: Scheme, guess: NDArray, labels: Any, algebra: Algebra, thorough: bool
    ) -> tuple[Discrete, Any]:
        """Return the solution of the corrected scheme, and how far it may be from exact."""
        algebra.scale = np.maximum(scheme.mesh.nearby(guess), self.floor)
        options: dict[str, Any] = {
            "method": self.method,
            "tol": self.tol,
            "floor": self.floor,
            "factor": algebra,
        }
        searches = [action.search for action in scheme.actions if action.search is not None]
        incumbents = [[c.copy() for c in search.choice] for search in searches]
        try:
            found = iterate(scheme, guess, labels=labels, thorough=thorough, **options)
        except (Diverged, Unsettled, SingularPolicy):
            # The search may have exploited a negative weight. The monotone scheme has none.
            for search, choice in zip(searches, incumbents, strict=True):
                search.choice = choice
            _freeze(scheme, guess)
            found = iterate(scheme, guess, labels=labels, thorough=thorough, **options)
        doubt: Any = min(found.residual, self.tol) * np.abs(found.v) * 0.1
        total, change = found.iterations, np.inf
        for _ in range(_MOST_CORRECTIONS if scheme.stencil.frozen is not None else 0):
            # A frozen correction is out of date, so renew it until it stops changing the value.
            before = found
            _freeze(scheme, before.v)
            found = iterate(scheme, before.v, labels=before.labels, thorough=False, **options)
            total, doubt = total + found.iterations, 3 * np.abs(found.v - before.v)
            previous, change = change, float(np.mean(doubt / algebra.scale))
            if change <= self.tol or change > 0.9 * previous:
                break
        found.iterations = total
        return found, doubt

    def _march(
        self, mesh: Mesh, timeline: Timeline
    ) -> Iterator[tuple[Scheme, Discrete, Any, Step]]:
        terms = self.problem.terms
        timed = any("t" in c.uses for c in coefficients(self.problem) if c is not terms.terminal)
        latest = earlier = terms.sign * cell_means(terms.terminal, mesh, terms.horizon)
        scheme, found, algebra = None, None, Algebra()
        for k, step in enumerate(timeline.steps()):
            progress.report(f"{mesh.size} nodes, {timeline.count} steps", k / timeline.count)
            inertia = step.mass, (step.latest * latest + step.earlier * earlier) / step.mass
            guess = latest + step.ahead * (latest - earlier)
            if scheme is None or timed:
                choices = None if found is None else found.choices
                scheme = self._scheme(mesh, guess=guess, choices=choices, t=step.t, inertia=inertia)
            else:
                _renew(scheme, guess, inertia)
            labels = None if found is None or k % 1 == 0 else found.labels
            found, doubt = self._settle(scheme, guess, labels, algebra, k < 2 or k % 4 == 0)
            latest, earlier = found.v, latest
            yield scheme, found, doubt / np.sqrt(timeline.count), step


def _freeze(scheme: Scheme, v: NDArray) -> None:
    scheme.freeze(v)
    for action in scheme.actions:
        if isinstance(action, Sliding):
            action.assemble()


def _renew(scheme: Scheme, guess: NDArray, inertia: tuple[float, NDArray]) -> None:
    """Make a scheme whose coefficients do not change in time into that of the next step."""
    for flow in scheme.flows:
        flow.inertia, flow.stencil.frozen = inertia, None
        flow.stencil.resolve(guess)
    for action in scheme.actions:
        if isinstance(action, Flow | Sliding):
            action.assemble()


def cell_means(payoff: Coefficient, mesh: Mesh, t: float) -> NDArray:
    """Return a payoff at the nodes, averaged over each cell that a kink or a jump runs through."""
    names, at = mesh.process.names, mesh.at(slice(None), t)
    values = np.broadcast_to(payoff.evaluate(at), mesh.size).copy()
    radius = []
    for k, x in enumerate(mesh.axes):
        radius.append(mesh.spread(k, np.pad((x[2:] - x[:-2]) / 4, 1)))
    faces = np.flatnonzero(~np.isfinite(values))
    if len(faces):
        payoff.require(np.isfinite(values), values, at, "a finite number")

    def moved(nodes: Any, shares: tuple[float, ...]) -> Mapping[str, Any]:
        place = mesh.at(nodes, t)
        for name, r, share in zip(names, radius, shares, strict=True):
            place[name] = place[name] + share * r[nodes]
        return place

    hidden = callable(payoff.spec)
    crossed = np.full(mesh.size, hidden)
    centre = payoff.switches(**at)
    for shares in itertools.product((-1.0, 1.0), repeat=len(names)) if centre else ():
        for own, other in zip(centre, payoff.switches(**moved(slice(None), shares)), strict=True):
            crossed |= np.sign(own) != np.sign(other)
    (nodes,) = np.nonzero(crossed)
    count = 16 if len(names) == 2 and not hidden else 6 if len(names) == 2 else 4
    samples = list(itertools.product((np.arange(count) + 0.5) * 2 / count - 1, repeat=len(names)))
    if len(nodes):
        mean = sum(payoff.evaluate(moved(nodes, shares)) for shares in samples) / len(samples)
        values[nodes] = np.where(np.isfinite(mean), mean, values[nodes])
    return values


def _inner_choices(scheme: Scheme, found: Discrete) -> dict[str, NDArray]:
    """Return the decisions, with controls continued to the faces where the process leaves."""
    choices = dict(found.choices)
    for control in scheme.terms.controls:
        choice = choices[control.name] = choices[control.name].copy()
        for face in scheme.faces:
            nodes = face.nodes[found.taken[face.nodes] == 1]
            step = face.side * scheme.mesh.strides[face.axis]
            x = scheme.mesh.axes[face.axis][:: -face.side]
            reach = 0 if control.discrete or face.cut else (x[0] - x[1]) / (x[1] - x[2])
            beside = choice[nodes - step]
            choice[nodes] = beside + reach * (beside - choice[nodes - 2 * step])
    return choices


def _negative(scheme: Scheme, taken: NDArray) -> NDArray:
    negative = np.zeros(len(taken), dtype=bool)
    for k, action in enumerate(scheme.actions):
        here = taken == k
        for band in action.rows.bands.values():
            negative |= here & (band < -1e-12)
    return negative


def _stage(scheme: Scheme, found: Discrete, step: Step | None) -> Stage:
    rows, pace = Rows.empty(len(found.v)), np.zeros(len(found.v))
    for k, action in enumerate(scheme.actions):
        here = found.taken == k
        rows.add(action.rows, here.astype(float))
        if isinstance(action, Flow):
            pace += here / action.rate
    return Stage(rows, found.v, pace, scheme.flow.motion, step)
