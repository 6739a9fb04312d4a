"""The linear solvers of `grids`, with their work counted and their failures put in users' terms."""

from numpy.typing import NDArray

import grids
from hjb._budget import spend
from hjb._errors import SolveError


class SingularPolicy(SolveError):
    """The equations of a policy have no unique solution."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "No finite value was found: under some policy the process never ends and "
            "nothing discounts it. Add a discount, or a way to end."
        )


class Unsettled(SolveError):
    """An iteration did not converge."""


def direct(rows: grids.Operator, mesh: grids.Mesh) -> grids.Solver:
    """Factor the equations of a policy by elimination."""
    try:
        return grids.factor(rows, mesh, spend)
    except grids.SingularOperator:
        raise SingularPolicy from None


def transposed(rows: grids.Operator, mesh: grids.Mesh) -> grids.Solver:
    """Factor their transpose, whose solutions are expected numbers of visits."""
    try:
        return grids.factor_transposed(rows, mesh)
    except grids.SingularOperator:
        raise SingularPolicy from None


class Krylov(grids.KrylovSolver):
    """Solves the equations of successive policies, for several states."""

    def __init__(self) -> None:
        super().__init__(spend)

    def __call__(self, rows: grids.Operator, mesh: grids.Mesh) -> grids.Solver:
        """Return a function that solves ``M x = b``, for the matrix of `rows`."""
        inner = super().__call__(rows, mesh)

        def solve(b: NDArray) -> NDArray:
            try:
                return inner(b)
            except grids.SingularOperator:
                raise SingularPolicy from None
            except grids.NotConverged:
                raise Unsettled(
                    f"The linear solver did not converge on {mesh.size} nodes. Loosen solver.tol, "
                    "or check that the value is finite."
                ) from None

        return solve
