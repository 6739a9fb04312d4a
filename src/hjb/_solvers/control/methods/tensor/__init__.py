"""Several states, by implicit solves with mixed derivatives: one, or one for each time step."""

from hjb._solvers.control.equation.needs import BOUNDARY_TERMS, FRAMES, GAME_TERMS, GRID_TERMS

SUPPORTS = GRID_TERMS | GAME_TERMS | BOUNDARY_TERMS | FRAMES | {"dates", "a long-run average"}
ITERATES = True
