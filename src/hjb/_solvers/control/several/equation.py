"""Solve the discrete equation on one mesh: once, or at each step back from the horizon."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._results import progress
from hjb._solvers.control.cells import continued
from hjb._solvers.control.direct import SingularPolicy
from hjb._solvers.control.flow import Flow
from hjb._solvers.control.horizon.stepping import Vigil, march, terminal_values
from hjb._solvers.control.horizon.timeline import Step, Timeline
from hjb._solvers.control.iteration import Discrete, Diverged, iterate
from hjb._solvers.control.linear import Algebra, transposed_solver
from hjb._solvers.control.mesh import Mesh
from hjb._solvers.control.rows import Rows
from hjb._solvers.control.scheme import Scheme
from hjb._solvers.control.several.correcting import Correcting, hasten
from hjb._solvers.control.several.cross import CrossStencil
from hjb._solvers.control.several.cuts import TurningScheme, TurningStepScheme
from hjb._solvers.control.several.influence import Stage
from hjb._solvers.control.several.sheet import Sheet
from hjb._solvers.control.several.sliding import slide
from hjb._solvers.control.several.splitting import Splitter
from hjb._solvers.control.several.survey import check_correlation
from hjb._statements.control import ControlProblem

#: A solve's scheme, its solution, how far that may be from exact, and its time step.
Frame = tuple[Scheme, Discrete, Any, Step | None]


@dataclass
class Equation:
    """A problem, with how accurately its discrete equations are to be solved.

    Attributes
    ----------
    tol : float
        Of the iteration, relative to the value or to `floor`, whichever is larger.
    quadrature : int
        Gauss points per panel of a jump's size.
    split : bool
        Whether time steps are taken by `splitting`.
    """

    problem: ControlProblem
    method: str
    tol: float
    floor: float = 1e-290
    quadrature: int = 3
    split: bool = False
    stages: list[Stage] = field(default_factory=list)
    vigil: Vigil = field(default_factory=Vigil)

    @property
    def name(self) -> str:
        """The method, as a solution reports it."""
        return "operator splitting" if self.split else self.method

    def solve(
        self,
        mesh: Mesh,
        timeline: Timeline | None,
        start: Sheet | None = None,
        *,
        coarse: bool = False,
    ) -> Sheet:
        """Return the solution, starting from that on another mesh.

        A `coarse` solve fills `stages`. It first solves the monotone scheme, so that where it
        counts as resolved does not depend on `start`, and two such solves can be compared.
        """
        self.stages = []
        if coarse or start is None:
            check_correlation(self.problem, mesh)
        if self.split and timeline is not None:
            return self.splitter(mesh).march(timeline, self.stages.append if coarse else None)
        frames = (
            self._once(mesh, start, coarse) if timeline is None else self._march(mesh, timeline)
        )
        sheet = Sheet.blank(mesh, timeline, self.problem.terms.decision_names)
        for k, (scheme, found, doubt, step) in enumerate(frames):
            sheet.v[k], sheet.labels[k] = found.v, found.labels
            for name, choice in _inner_choices(scheme, found).items():
                largest = np.finfo(sheet.choices[name].dtype).max
                sheet.choices[name][k] = np.clip(choice, -largest, largest)
            sheet.doubt += doubt
            sheet.iterations += found.iterations
            sheet.residual = max(sheet.residual, found.residual)
            sheet.negative |= _negative(scheme, found.taken)
            if coarse:
                self.stages.append(_stage(scheme, found, step))
        return sheet

    def splitter(self, mesh: Mesh) -> Splitter:
        """Return what takes split steps on `mesh`."""
        return Splitter(self.problem, mesh, self.quadrature)

    def _stencil(self, mesh: Mesh) -> CrossStencil:
        return CrossStencil(mesh, guarded=bool(self.problem.terms.controls))

    def _once(self, mesh: Mesh, start: Sheet | None, afresh: bool) -> Iterator[Frame]:
        def scheme_for(**options: Any) -> Scheme:
            return TurningScheme(
                self.problem, mesh, quadrature=self.quadrature, stencil=self._stencil, **options
            )

        options: dict[str, Any] = {"method": self.method, "floor": self.floor}
        guess, labels, choices = None, None, None
        if start is not None:
            guess, labels = start.guess(mesh), start.onto(mesh, start.labels[-1], 0)
            choices = {name: start.onto(mesh, c[-1], 1) for name, c in start.choices.items()}
        try:
            if guess is None or afresh:
                scheme = scheme_for(choices=choices)
                hasten(scheme, 1e-3)
                slide(scheme, None)
                plain = iterate(
                    scheme, guess, tol=1e-3, factor=Algebra(), labels=labels, tie=1e-9, **options
                )
                guess, choices, labels = plain.v, plain.choices, plain.labels
            scheme, settle = scheme_for(guess=guess, choices=choices), Correcting()
            found = settle(scheme, guess, tol=self.tol, factor=Algebra(), labels=labels, **options)
        except (Diverged, SingularPolicy):
            if start is None:
                raise
            # Interpolated controls can lead in circles, which nothing ends without a discount.
            yield from self._once(mesh, None, afresh)
        else:
            yield scheme, found, settle.doubt, None

    def _march(self, mesh: Mesh, timeline: Timeline) -> Iterator[Frame]:
        settle = Correcting()
        steps = march(
            self.problem,
            mesh,
            timeline,
            method=self.method,
            tol=3 * self.tol,
            floor=self.floor,
            quadrature=self.quadrature,
            stencil=self._stencil,
            factor=Algebra(),
            terminal=terminal_values(self.problem, mesh),
            settle=settle,
            kind=TurningStepScheme,
            vigil=self.vigil,
        )
        for k, ((scheme, found), step) in enumerate(zip(steps, timeline.steps(), strict=True)):
            progress.report(f"{mesh.size} nodes, {timeline.count} steps", k / timeline.count)
            yield scheme, found, settle.doubt, step


def _inner_choices(scheme: Scheme, found: Discrete) -> dict[str, NDArray]:
    """Return the decisions, with controls continued to the faces where the process leaves."""
    choices = dict(found.choices)
    for control in scheme.terms.controls:
        choice = choices[control.name] = choices[control.name].copy()
        for face in scheme.faces:
            nodes = face.nodes[found.taken[face.nodes] == 1]
            step = face.side * scheme.mesh.strides[face.axis]
            x, beside = scheme.mesh.axes[face.axis][:: -face.side], choice[nodes - step]
            flat = control.discrete or face.cut
            choice[nodes] = beside if flat else continued(x, beside, choice[nodes - 2 * step])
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
    return Stage(
        lambda starts: transposed_solver(rows, scheme.mesh)(starts),
        found.v,
        pace,
        scheme.flow.motion,
        step.mass if step else 0.0,
    )
