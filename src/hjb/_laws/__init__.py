"""Laws of losses, waits and jumps, behind one interface that allows atoms and a density."""

from .compound import LATTICE_SIZES, RandomSum, Windows, claim_owners
from .discrete import Discrete
from .law import Law, error_within, lost_tail, moment_error, stop_loss_error, tail_floor
from .mapped import law_map
from .mix import continuous_part, law_mix
from .scales import scales, significant_share, strata, typical_range, typical_size
from .spec import make_law, to_law
from .sums import law_sum

__all__ = [
    "LATTICE_SIZES",
    "Discrete",
    "Law",
    "RandomSum",
    "Windows",
    "claim_owners",
    "continuous_part",
    "error_within",
    "law_map",
    "law_mix",
    "law_sum",
    "lost_tail",
    "make_law",
    "moment_error",
    "scales",
    "significant_share",
    "stop_loss_error",
    "strata",
    "tail_floor",
    "to_law",
    "typical_range",
    "typical_size",
]
