"""Totals of a random number of independent claims.

A `RandomSum` states one, and knows its moments. `Windows` computes its distribution near the
amounts that are asked for, to any accuracy. `Compound` is the whole law, as a table for the solvers
that integrate against it.
"""

from .random_sum import RandomSum, claim_owners
from .table import Compound
from .windows import LATTICE_SIZES, Windows

__all__ = ["LATTICE_SIZES", "Compound", "RandomSum", "Windows", "claim_owners"]
