"""Laws of losses, waits and jumps, behind one interface that allows atoms and a density."""

from .discrete import Discrete
from .law import Law, error_within, moment_error
from .mix import law_mix
from .spec import make_law, to_law
from .sums import law_sum

__all__ = [
    "Discrete",
    "Law",
    "error_within",
    "law_mix",
    "law_sum",
    "make_law",
    "moment_error",
    "to_law",
]
