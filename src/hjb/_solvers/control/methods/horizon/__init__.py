"""One state and a horizon, by backward differentiation formulas of order up to 4.

`marching` takes the steps on one grid. `layout` chooses the grid and its cuts from trial runs,
`sequence` halves cells and steps, and `estimates` extrapolates over those runs.
"""

from hjb._solvers.control.equation.needs import GAME_TERMS, GRID_TERMS

SUPPORTS = GRID_TERMS | GAME_TERMS | {"one state", "horizon", "dates"}
ITERATES = True
