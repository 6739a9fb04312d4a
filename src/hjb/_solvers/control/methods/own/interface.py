"""What a user's method is given, and what it has to provide."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import grids
from hjb._expressions import Coefficient
from hjb._solvers.control.discrete.actions import CONTINUE
from hjb._solvers.control.discrete.chain import actions_of, fixed_scheme
from hjb._solvers.control.discrete.generator import Generator
from hjb._solvers.control.discrete.mesh import Mesh
from hjb._solvers.control.discrete.scheme import EXIT, Scheme
from hjb._solvers.control.discrete.stepping import terminal_values
from hjb._solvers.control.equation.data import motion_of
from hjb._statements import keys
from hjb._statements.control import ControlProblem


class GridEquation:
    """A control problem on one grid. Arrays are flat, over the regimes and then the nodes.

    Payoffs and values have the user's sign. Controls are given by keyword, as numbers or arrays;
    one that is left out takes a moderate value. Where an infinite end has no ``value``, the grid's
    last node reflects.

    Attributes
    ----------
    sense : {"min", "max"}
    grid : grids.TensorGrid
        Of one regime.
    mesh : grids.Mesh
        Of all the regimes, as the linear solvers of `grids` take it.
    points : dict
        Each state, and the index ``regime``, at every node.
    times : ndarray or None
        With a horizon, the times at which the value is wanted: from the horizon down to 0.
    """

    def __init__(self, problem: ControlProblem, mesh: Mesh, times: NDArray | None) -> None:
        self._problem, self.sense, self.times = problem, problem.sense, times
        self.grid, self.mesh, self.points = grids.TensorGrid(mesh.axes), mesh, dict(mesh.place)

    def _controls(self, given: dict[str, ArrayLike]) -> dict[str, NDArray]:
        keys.table(given, "the controls", [c.name for c in self._problem.terms.controls])
        return {name: np.full(self.mesh.size, c, dtype=float) for name, c in given.items()}

    def _scheme(self, t: float, controls: dict[str, ArrayLike]) -> Scheme:
        return fixed_scheme(self._problem, self.mesh, self._controls(controls), t)

    def _flat(self, coefficient: Coefficient, values: dict[str, Any]) -> NDArray:
        return np.full(self.mesh.size, coefficient.evaluate(values), dtype=float)

    def coefficients(self, t: float = 0.0, /, **controls: ArrayLike) -> dict[str, Any]:
        """Return the arguments of `grids.TensorGrid.operator`, for a stencil of your own.

        They are ``drift`` and ``diffusion`` (half the variance) by state, ``covariance`` by pair,
        the discount as ``kill`` and the running payoff as ``source``.
        """
        values, terms = self._scheme(t, controls).generator.values(), self._problem.terms
        motion, zero = motion_of(self._problem.process, values), np.zeros(self.mesh.size)
        return {
            "drift": [b + zero for b in motion.drift],
            "diffusion": [a + zero for a in motion.diffusion],
            "covariance": {pair: c + zero for pair, c in motion.covariance.items()},
            "kill": self._flat(terms.discount, values),
            "source": self._flat(terms.running, values),
        }

    def operator(self, t: float = 0.0, /, **controls: ArrayLike) -> grids.Operator:
        """Return the monotone operator of continuing, whose residual is the Hamiltonian.

        It holds the jumps, the changes of regime and the ends' slopes. Its rows are empty at the
        nodes of `ends`.
        """
        scheme = self._scheme(t, controls)
        taken = actions_of(scheme, np.full(self.mesh.size, CONTINUE))
        rows = grids.Operator.empty(self.mesh.size)
        for k, action in enumerate(scheme.actions):
            if isinstance(action, Generator):
                rows.add(action.unscaled(taken == k), np.ones(self.mesh.size))
        rows.source *= self._problem.terms.sign
        return rows

    def ends(self, t: float = 0.0) -> tuple[NDArray, NDArray]:
        """Return the nodes where the process can leave, and the values that are paid there."""
        leaving = self._scheme(t, {}).actions[EXIT]
        return np.flatnonzero(leaving.open), self._problem.terms.sign * leaving.rows.source[
            leaving.open
        ]

    def stop(self, t: float = 0.0) -> NDArray | None:
        """Return the payoff of stopping, if there is one."""
        stop = self._problem.terms.stop
        return None if stop is None else self._flat(stop, self.mesh.at(slice(None), t))

    def terminal(self) -> NDArray:
        """Return the payoff at the horizon: at a break, its mean around the node."""
        return self._problem.terms.sign * terminal_values(self._problem, self.mesh)


class Method(ABC):
    """The base of a scheme of your own. Pass an instance to `solve` as ``method``.

    The package chooses the grids, refines them, checks their cuts, extrapolates and states the
    errors. It finds the policy from your values.

    Attributes
    ----------
    name : str
        Shown as the solution's ``method``.
    supports : collection of str
        The kinds of term that `solve` handles, such as ``"one state"``, ``"horizon"`` and
        ``"stopping"``. A problem with any other is refused, and the message lists them.
    """

    name: str = "own method"
    supports: Collection[str] = ()

    @abstractmethod
    def solve(self, equation: GridEquation) -> ArrayLike:
        """Return the value at the nodes; with a horizon, a row for each of ``equation.times``."""
