"""Finite differences on uneven tensor grids. Nothing here knows about control or insurance.

`TensorGrid.operator` is the short way in. Beneath it, a `Stencil` on a `Mesh` adds its rows to an
`Operator`, which `factor`, `KrylovSolver` and the other solvers take.
"""

from grids._axes import as_axis, refine, stretched, through, uniform
from grids._bordered import factor_bordered, solve_bordered, stationary_law
from grids._cells import continued, middles, nearest_nodes, second_differences, widths_at
from grids._convolution import convolution_weights, series_solve
from grids._derivatives import derivative
from grids._direct import Factor, SingularOperator, Solver, bandwidth, factor
from grids._embedded import (
    Crossings,
    EmbeddedStencil,
    Extension,
    Ghosts,
    Link,
    ghosts,
    link_widths,
    offset_of,
)
from grids._interpolation import Interpolator
from grids._iterative import KrylovSolver, NotConverged, factor_transposed, multiplier
from grids._mesh import Mesh
from grids._mixed import CrossStencil
from grids._operator import Block, Links, Operator
from grids._regeneration import LARGEST_DEFECT, regenerative_law, regenerative_solve
from grids._splitting import AxisOperators
from grids._stencil import Direction, Motion, Stencil
from grids._tensor import TensorGrid, generator_matrix
from grids._weights import added_diffusion, corner_weights, monotone_share, slope_weights
from grids._wide import WideStencil

__all__ = [
    "LARGEST_DEFECT",
    "AxisOperators",
    "Block",
    "CrossStencil",
    "Crossings",
    "Direction",
    "EmbeddedStencil",
    "Extension",
    "Factor",
    "Ghosts",
    "Interpolator",
    "KrylovSolver",
    "Link",
    "Links",
    "Mesh",
    "Motion",
    "NotConverged",
    "Operator",
    "SingularOperator",
    "Solver",
    "Stencil",
    "TensorGrid",
    "WideStencil",
    "added_diffusion",
    "as_axis",
    "bandwidth",
    "continued",
    "convolution_weights",
    "corner_weights",
    "derivative",
    "factor",
    "factor_bordered",
    "factor_transposed",
    "generator_matrix",
    "ghosts",
    "link_widths",
    "middles",
    "monotone_share",
    "multiplier",
    "nearest_nodes",
    "offset_of",
    "refine",
    "regenerative_law",
    "regenerative_solve",
    "second_differences",
    "series_solve",
    "slope_weights",
    "solve_bordered",
    "stationary_law",
    "stretched",
    "through",
    "uniform",
    "widths_at",
]
