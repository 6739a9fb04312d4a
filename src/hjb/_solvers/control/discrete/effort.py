"""How hard a scheme searches for its decisions. Each method states that when it builds one."""

from dataclasses import dataclass

from numpy.typing import NDArray

from hjb._solvers.control.maximise.search import SearchOptions

ROUNDING = 2e-15  # of a sum of a few terms, relative to their sizes: about ten units of rounding
_LEAST_GAP = 1e-12  # interval bounds do not close further than this, because of their own rounding
_BELOW_TOLERANCE = 1e-2  # the share of an iteration's tolerance that a search may leave


@dataclass(frozen=True)
class SearchEffort:
    """The first four attributes are shares of the sum of the sizes of the Hamiltonian's terms.

    Attributes
    ----------
    precision : float
        Smaller gains are not searched for.
    jump_precision : float
        Likewise where a control moves a jump's landing, so that each trial needs a quadrature.
    loose_precision : float or ndarray
        Likewise at each node, for those that hardly matter.
    gap : float
        How closely branch and bound encloses the best Hamiltonian.
    brief : bool
        Whether each search takes only a few steps, since the iteration will search again.
    damped : int
        For how many searches an unbounded control should stay near its starting size.
    most_rounds, block : int, optional
        Limits `SearchOptions.rounds`, and replaces `SearchOptions.block`, for the controls.
    idle, watched : ndarray of bool, optional
        Over the whole mesh, as in `SearchOptions`.
    """

    precision: float = ROUNDING
    jump_precision: float = ROUNDING
    loose_precision: float | NDArray = 0.0
    gap: float = 10 * _LEAST_GAP
    brief: bool = False
    damped: int = 0
    most_rounds: int | None = None
    block: int | None = None
    idle: NDArray | None = None
    watched: NDArray | None = None

    @classmethod
    def within(cls, tol: float) -> "SearchEffort":
        """Return the effort that suits an iteration which stops at a relative step of `tol`."""
        share = _BELOW_TOLERANCE * tol
        return cls(jump_precision=share, gap=max(_LEAST_GAP, share))


#: Of the controls, where each trial costs a quadrature: few trials, in blocks that fit the cache.
WITH_QUADRATURE = SearchOptions(scan=7, block=128, rounds=3, sweeps=1, find_scales_up_to=150)
#: Likewise where a table gives the jump's expectation, and brings its own points to scan.
WITH_TABLE = SearchOptions(scan=5, rounds=4, sweeps=2, find_scales_up_to=0)
