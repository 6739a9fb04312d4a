"""The expression language, and coefficients given as numbers, expressions or callables."""

from hjb._expressions.coefficient import Coefficient
from hjb._expressions.parser import Expression, parse

__all__ = ["Coefficient", "Expression", "parse"]
