"""What the refinement of tensor grids needs of a method, and what it gets back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from grids import Motion
from hjb._results import Level
from hjb._solvers.control.adapt.goal import Goal
from hjb._solvers.control.adapt.tensor.survey import check_correlation
from hjb._solvers.control.discrete.field import Field
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.timeline import Timeline
from hjb._solvers.control.equation.points import Points
from hjb._statements.control import ControlProblem


class Stage(NamedTuple):
    """One solve or time step, for the adjoint.

    `visits` gives the expected discounted visits to each node, from where the process starts.
    `holding_time` is the mean length of a visit, and 0 where an action is taken at once. `onward`
    is the rate of passing on to the next time step. At a date, `forward` moves that mass.
    """

    visits: Callable[[NDArray], NDArray]
    v: NDArray
    holding_time: NDArray
    motion: Motion
    onward: float
    forward: Callable[[NDArray], NDArray] = np.asarray


class TensorField(Field):
    """A field whose flat frames are yet to be filled in.

    Attributes
    ----------
    unsettled, missed : ndarray
        For each node, how far the iteration may be from the discrete solution, and what better
        controls might add.
    misplaced : ndarray
        For each node, what the value would gain if free boundaries could lie between nodes.
    negative : ndarray of bool or None
        The nodes whose equation had a negative weight in some frame, if that is known.
    monotone : ndarray or None
        In a coarse solve without a horizon: the values that decided where it counts as resolved.
    moments, moment_errors : dict
        Under mean-variance: the frames of the mean and of the variance, and what the searches for
        the controls leave in each at every node.
    factor : int
        How many times finer than the base grid this one is.
    """

    def __init__(self, problem: ControlProblem, mesh: Mesh, timeline: Timeline | None) -> None:
        steps = timeline.count if timeline else None
        shape, kind = (steps or 1, mesh.size), np.float32 if timeline else np.float64
        choices = {name: np.empty(shape, kind) for name in problem.terms.decision_names}
        super().__init__(mesh, timeline, np.empty(shape), np.zeros(shape, np.int16), choices)
        self.unsettled, self.missed, self.misplaced = np.zeros((3, mesh.size))
        self.negative: NDArray | None = None
        self.monotone: NDArray | None = None
        self.moments: dict[str, NDArray] = {}
        self.moment_errors: dict[str, NDArray] = {}
        self.factor = 1
        self.level = Level(mesh.size, steps or 1, 0.0, steps=steps)

    def corrected_value(self, at: Points) -> NDArray:
        """Return the signed value plus what is `misplaced`, which converges more regularly."""
        return self.value(at) + (self.read(self.misplaced, at, 1) if self.misplaced.any() else 0.0)


class Discretisation(ABC):
    """Solves a problem on any mesh.

    Attributes
    ----------
    name : str
        The method, as a solution reports it.
    split : bool
        Whether time steps go one axis at a time, which makes them cheap.
    tol : float
        Of the iteration, relative to the value or to `floor`, whichever is larger.
    quadrature : int
        Gauss points per panel of a jump's size.
    stages : list of Stage
        Of the last coarse solve.
    """

    split = False

    def __init__(self, goal: Goal, name: str) -> None:
        self.problem, self.name, self.penalty = goal.problem, name, goal.penalty
        self.tol, self.floor, self.quadrature = min(1e-2 * goal.settings.tol, 1e-4), 1e-290, 3
        self.stages: list[Stage] = []

    def solve(
        self,
        mesh: Mesh,
        timeline: Timeline | None,
        start: TensorField | None = None,
        *,
        coarse: bool = False,
    ) -> TensorField:
        """Return the solution, starting from that on another mesh.

        A `coarse` solve fills `stages`. Where it counts as resolved does not depend on `start`, so
        two such solves can be compared.
        """
        self.stages = []
        if coarse or start is None:
            check_correlation(self.problem, mesh)
        return self._solve(mesh, timeline, start, coarse)

    @abstractmethod
    def _solve(
        self, mesh: Mesh, timeline: Timeline | None, start: TensorField | None, coarse: bool
    ) -> TensorField:
        """Do the work of `solve`."""
