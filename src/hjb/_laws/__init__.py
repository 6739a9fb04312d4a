"""Laws of losses, waits and jumps, behind one interface that allows atoms and a density."""

from .discrete import Discrete
from .law import Law, error_within, lost_tail, moment_error, tail_floor
from .mix import law_mix
from .spec import make_law, to_law
from .sums import law_sum

__all__ = [
    "Discrete",
    "Law",
    "error_within",
    "law_mix",
    "law_sum",
    "lost_tail",
    "make_law",
    "moment_error",
    "tail_floor",
    "to_law",
]
