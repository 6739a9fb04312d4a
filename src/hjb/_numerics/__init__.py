"""Numerical parts that all the solvers share."""

from hjb._numerics.breaks import Breaks, breaks
from hjb._numerics.roots import TooManyRoots, roots
from hjb._numerics.spikes import NARROW, Spike, spikes
from hjb._numerics.triangle import Marks, Triangle, marks

__all__ = [
    "NARROW",
    "Breaks",
    "Marks",
    "Spike",
    "TooManyRoots",
    "Triangle",
    "breaks",
    "marks",
    "roots",
    "spikes",
]
