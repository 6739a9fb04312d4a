"""One state and no horizon, on a sequence of halving grids with a node on every free boundary.

The error then has an expansion in the spacing, which Richardson extrapolation removes.
"""

from hjb._solvers.control.equation.needs import GAME_TERMS, GRID_TERMS

SUPPORTS = GRID_TERMS | GAME_TERMS | {"one state", "no horizon", "a long-run average"}
ITERATES = True
