"""States that are all whole numbers: a finite Markov decision process, with no error in space."""

from hjb._solvers.control.equation.needs import FRAMES, GRID_TERMS

SUPPORTS = GRID_TERMS | FRAMES | {"whole numbers", "dates", "a long-run average"}
ITERATES = True
