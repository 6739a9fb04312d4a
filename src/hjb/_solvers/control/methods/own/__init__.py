"""A method of the user's own: it solves on one grid, and the package does the rest."""

from hjb._solvers.control.methods.own.interface import GridEquation, Method

__all__ = ["GridEquation", "Method"]
