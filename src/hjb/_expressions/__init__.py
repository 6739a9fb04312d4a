"""Expression trees, and coefficients given as numbers, expressions or callables."""

from hjb._expressions.calculus import degree, derivative, polynomial, rounding, switches, terms
from hjb._expressions.coefficient import Coefficient
from hjb._expressions.formula import Formula
from hjb._expressions.parser import Expression, parse
from hjb._expressions.ties import tied
from hjb._expressions.tree import ONE, ZERO, Node, Program, Switch, constant, substitute, variable

__all__ = [
    "ONE",
    "ZERO",
    "Coefficient",
    "Expression",
    "Formula",
    "Node",
    "Program",
    "Switch",
    "constant",
    "degree",
    "derivative",
    "parse",
    "polynomial",
    "rounding",
    "substitute",
    "switches",
    "terms",
    "tied",
    "variable",
]
