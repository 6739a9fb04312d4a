"""Tensor grids: their design from coarse solves, their refinement, and the errors that it shows."""
