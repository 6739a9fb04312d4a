"""Numerical parts that all the solvers share."""

from hjb._numerics.breaks import Breaks, breaks
from hjb._numerics.roots import TooManyRoots, roots
from hjb._numerics.spikes import Spike, spikes

__all__ = ["Breaks", "Spike", "TooManyRoots", "breaks", "roots", "spikes"]
