"""Axes, interpolation and monotone differences. Nothing here knows about control or insurance."""

from grids._axes import as_axis, refine, stretched, through, uniform
from grids._convolution import convolution_weights, series_solve
from grids._derivatives import derivative
from grids._generator import added_diffusion, generator_matrix, slope_weights
from grids._interpolation import Interpolator
from grids._tensor import TensorGrid, corner_weights, monotone_share

__all__ = [
    "Interpolator",
    "TensorGrid",
    "added_diffusion",
    "as_axis",
    "convolution_weights",
    "corner_weights",
    "derivative",
    "generator_matrix",
    "monotone_share",
    "refine",
    "series_solve",
    "slope_weights",
    "stretched",
    "through",
    "uniform",
]
