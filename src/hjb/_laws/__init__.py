"""Laws of losses, waits and jumps, behind one interface that allows atoms and a density."""

from .law import Law
from .mix import law_mix
from .spec import make_law, to_law
from .sums import law_sum

__all__ = ["Law", "law_mix", "law_sum", "make_law", "to_law"]
