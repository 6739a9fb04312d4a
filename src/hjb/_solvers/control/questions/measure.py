"""What a question reads off the chain of one mesh."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

import grids
from hjb._errors import InputError, SolveError
from hjb._expressions import switches
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.equation.data import coefficients, restated
from hjb._solvers.control.equation.dates import between_dates, with_final_events
from hjb._solvers.control.equation.integers import guarded
from hjb._solvers.control.equation.jump_payoffs import with_jump_payoffs
from hjb._solvers.control.equation.marks import time_marks
from hjb._solvers.control.equation.points import Points
from hjb._solvers.control.questions.chain import Chain, Ends
from hjb._solvers.control.questions.classes import Graph
from hjb._solvers.control.questions.feedback import Feedback
from hjb._statements.control import ControlProblem
from hjb._statements.control_questions import Question
from hjb._statements.dates import snapped

_FIRST_STEPS = 6


@dataclasses.dataclass
class Reading:
    """The numbers of one mesh, and what the design of a better one needs.

    Attributes
    ----------
    values : ndarray
        At the points, and in further rows at their neighbours.
    sizes : ndarray
        What the error at each point is relative to.
    chain : Chain
        The last one used.
    fields : list of ndarray
        What the mesh must resolve.
    felt : ndarray
        For each node, the share of a relative error there that reaches the answers.
    escaped : float
        The chance of a fate that the true process must not have, if an answer is to exist.
    rounding : float
        The relative error that rounding has left in a stationary law.
    wells : ndarray of int
        The nodes between which only noise against the drift leads, if the answer rests on that.
    joined : bool
        Whether the chain passes between all the wells. On coarse cells the drift swamps the noise.
    """

    values: NDArray
    sizes: NDArray
    chain: Chain
    fields: list[NDArray] = dataclasses.field(default_factory=list)
    felt: NDArray = dataclasses.field(default_factory=lambda: np.empty(0))
    escaped: float = 0.0
    rounding: float = 0.0
    wells: NDArray = dataclasses.field(default_factory=lambda: np.empty(0, int))
    joined: bool = True


class Measure(ABC):
    """A question at the points `at`.

    Attributes
    ----------
    problem : ControlProblem
        With the question's payoffs.
    reached : dict
        As in `Ends`. The design fills it in.
    steps : int
        In time, before refinement. The design may add more.
    """

    def __init__(self, problem: ControlProblem, question: Question, at: Points) -> None:
        self.question, self.at, self.names = question, at, problem.process.names
        own = restated(problem, process=question.process, terms=question.terms)
        if any(jump.payoff for jump in own.process.jumps):
            point = {name: self.places(k)[0] for k, name in enumerate(self.names)}
            own = with_jump_payoffs(guarded(own), point)
        if question.of in ("expectation", "policy_value"):
            own = with_final_events(own)
        self.problem = own
        self.marching = math.isfinite(question.terms.horizon)
        first, *others = own.process.states
        silent = first.volatility.is_zero and not (others or first.integer)
        #: Whether it is a density that no noise smooths. That keeps the trace of every unevenness
        #: of the mesh. It and the atoms also keep that of the few landings of a Gauss rule.
        self.unsmoothed = silent and question.of == "density"
        # So does the share of the time in a set, which is an integral of that density.
        stepped = question.of == "long_run" and bool(switches(own.terms.running.tree))
        local = stepped or question.of in ("density", "atoms")
        self.by_cells = silent and local and bool(own.process.jumps)
        self._data_timed = any("t" in c.uses for c in coefficients(between_dates(own)))
        self.reached: dict[tuple[int, int], bool] = {}
        self.steps = _FIRST_STEPS
        #: How far the neighbours of the points lie along each axis, once the design has said.
        self.aside: list[NDArray] = []

    @abstractmethod
    def read(self, policy: Feedback, mesh: Mesh, factor: int, probing: bool = False) -> Reading:
        """Return the reading on a mesh; with its `fields` and `felt` only if `probing`."""

    @abstractmethod
    def unbounded(self, escaping: bool) -> SolveError:
        """Return the error for an answer that grows with the cuts, or for `escaping` paths."""

    def places(self, axis: int) -> NDArray:
        """Return the values of a state that the question names."""
        given = (self.at, self.question.start or {})
        return np.concatenate(
            [np.empty(0), *(p[self.names[axis]] for p in given if self.names[axis] in p)]
        )

    def marks(self, axis: int) -> NDArray:
        """Return the points along a state at which the question itself needs a node."""
        return np.empty(0)

    def chain(
        self, policy: Feedback, mesh: Mesh, t: float, factor: int, date: bool = False
    ) -> Chain:
        """Return the policy's equations at one time, which may be taken as a `date`."""
        ends = Ends(self.question.stationary, self.reached, self.by_cells)
        chain = Chain(self.problem, policy, mesh, t, factor, ends, date)
        if factor == 2 and not policy.computed and chain.labels.any():
            (loop,) = np.nonzero(Graph(chain, instant=True).closed_classes() >= 0)
            if len(loop):
                raise InputError(
                    f"policy: at {chain.place(loop[0])} it acts for ever in no time. Let its "
                    "actions lead to where it continues."
                )
        return chain

    def timed(self, policy: Feedback) -> bool:
        """Return whether the equations change with time."""
        return policy.timed or self._data_timed

    def chains(self, policy: Feedback, mesh: Mesh, factor: int) -> Callable[[float, bool], Chain]:
        """Return `chain` as a function of `t` and `date`, which keeps what has not changed."""
        kept: dict[float, Chain] = {}

        def at(t: float, date: bool) -> Chain:
            if date:
                return self.chain(policy, mesh, t, factor, date)
            if (stage := t if self._data_timed else policy.stage(t)) not in kept:
                kept.clear()
                kept[stage] = self.chain(policy, mesh, t, factor)
            return kept[stage]

        return at

    def dates(self, policy: Feedback) -> list[float]:
        """Return the times at which the equations kink or jump."""
        centre = {name: float(np.mean(self.places(k))) for k, name in enumerate(self.names)}
        horizon = self.problem.terms.horizon
        marks = np.array([t for t in time_marks(self.problem, centre) if t <= horizon])
        own = snapped(np.array(policy.dates()), marks, horizon)
        return [*marks.tolist(), *own[own <= horizon].tolist()]

    def around(self, mesh: Mesh) -> dict[str, NDArray]:
        """Return the points, followed by their neighbours."""
        near = {name: x[None].repeat(1 + 2 * len(self.aside), 0) for name, x in self.at.items()}
        for k, step in enumerate(self.aside):
            near[self.names[k]][2 * k + 1] -= step
            near[self.names[k]][2 * k + 2] += step
        return {name: x.ravel() for name, x in near.items()}


def weights_at(mesh: Mesh, at: Points, degree: int, inset: int = 0) -> tuple[NDArray, NDArray]:
    """Return the nodes and the weights, each (count, points), that interpolate at points.

    No polynomial reaches across a knot. With an `inset`, it leaves out the knots and the ends.
    """
    nodes, weights = at["regime"][None] * mesh.per_layer, np.ones((1, len(at["regime"])))
    for k, name in enumerate(mesh.process.names):
        whole = mesh.process.states[k].integer
        own = (1, 0) if whole else (degree, inset)
        along = grids.Interpolator(mesh.axes[k], own[0], mesh.knots[k], inset=own[1])
        index, share = along.weights(at[name])
        nodes = (nodes[:, None] + index * mesh.strides[k]).reshape(-1, len(at[name]))
        weights = (weights[:, None] * share).reshape(nodes.shape)
    return nodes, weights


def for_transposing(mesh: Mesh) -> grids.Mesh:
    """Return the mesh, as one line if it has whole numbers, so that its jumps are eliminated."""
    return grids.Mesh([np.arange(float(mesh.size))]) if mesh.process.integers else mesh


def spread(mesh: Mesh, at: Points, amounts: Sequence[float] | NDArray, degree: int = 1) -> NDArray:
    """Return the masses at the nodes that stand for these `amounts` at the points."""
    nodes, weights = weights_at(mesh, at, degree)
    return np.bincount(nodes.ravel(), (weights * amounts).ravel(), mesh.size)
