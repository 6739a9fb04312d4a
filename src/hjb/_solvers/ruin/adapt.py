"""Refine and extend the mesh until every wanted value meets its tolerance.

Each round solves, estimates, marks and refines. The panels that hold the bulk of the estimated
error are split (Dorfler, 1996), and the mesh is extended while the cut's error is felt. It stops
when all values are within the tolerance, or when what is left is rounding and the laws' own error.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hjb._budget import Exhausted
from hjb._errors import SolveError
from hjb._numerics.arrays import EPS, Array
from hjb._results import Level, progress
from hjb._statements.requests import Settings

from .estimate import Estimator
from .horizon import Inversion
from .lattice import can_march, marched
from .mesh import Mesher
from .metastability import METASTABLE, find_basins
from .system import System
from .tables import distinct
from .task import Outcome, Task

_PINNED = 24  # points that one mesh takes as edges
_LOOSE = 1000  # points that are read off one mesh's polynomials
_ROUNDS = 60  # of refinement: a panel that is halved as often is narrower than rounding
_MODES = (8, 9, 10)  # for loose, middling and tight tolerances
_LATTICE = 5000  # unknowns, when every step of a lattice is a panel
_DEEPEST_UNRESOLVED = 20.0  # of a basin: the estimate sees the error of wide panels up to this
_ZERO = 1e-200  # below this, of the largest value, only the absolute error is controlled
_MANY_ATOMS, _MODES_FOR_ATOMS = 30, 6  # each atom makes a kink, which a high degree cannot help
#: Entries of the matrix: 128 MB of floats, or of complex numbers for an inversion in time.
_MOST_ENTRIES, _MOST_COMPLEX_ENTRIES = 1.6e7, 8e6
_UNMARKED = 0.15  # the share of the error that a round may leave on panels that are not split
_FARTHEST_CUT = 1e60  # in typical amounts: the size at which the statement refuses a number
#: Why a tolerance is missed, unless the work or the time has run out.
OBSTACLES = {
    "mesh": "the finest mesh that fits is not enough",
    "rounding": "rounding, or the error of a law, is larger",
    "cut": "the result keeps changing as the range of the surplus grows, as it does if the tail of "
    "the claims is very heavy or the net profit fades away",
    "time": "the probability has kinks or oscillations in time that are too fine to follow",
    "metastability": "the value turns on events that are too rare for any mesh to follow",
}


@dataclass
class Answer:
    """Values with their errors, whether each is good enough, and what stopped any that is not."""

    value: Array
    error: Array
    good: Array
    obstacle: str = ""

    @classmethod
    def unknown(cls, count: int) -> "Answer":
        """The answer before any work."""
        return cls(np.zeros(count), np.full(count, np.inf), np.zeros(count, dtype=bool))

    @property
    def why(self) -> str:
        """The obstacle, as a clause."""
        return OBSTACLES.get(self.obstacle or "mesh", self.obstacle)

    def update(self, rows: Array, other: "Answer") -> None:
        """Take over the better of `other`'s results, which are for some of the rows."""
        better = other.good | (other.error < self.error[rows])
        rows = rows[better]
        self.value[rows], self.error[rows] = other.value[better], other.error[better]
        self.good[rows] = other.good[better]
        self.obstacle = other.obstacle or self.obstacle


def _modes(task: Task, tol: float) -> int:
    """The polynomials' number of coefficients. Many atoms call for more panels instead."""
    atoms = [len(j.tail.atoms.values) for j in task.chain.jumps if j.tail.atoms is not None]
    if max(atoms, default=0) > _MANY_ATOMS:
        return _MODES_FOR_ATOMS
    return _MODES[int(tol <= 2e-5) + int(tol <= 2e-8)]


def _most_panels(task: Task, size: int, pinned: bool) -> int:
    """The most panels whose matrix fits in memory, and is factored in a few seconds."""
    chain = task.chain
    links = int(np.count_nonzero(sum(jumps.rates for jumps in chain.jumps)))
    entries = _MOST_ENTRIES if task.horizon == np.inf else _MOST_COMPLEX_ENTRIES
    dense = np.sqrt(entries) / (chain.count * size)
    sparse = min(np.sqrt(entries / 2 / max(links, 1)) / size, entries / 400 / (chain.count * size))
    return int(max(dense, sparse if links < 0.2 * chain.count**2 else 0, 40) / (1 if pinned else 2))


def _marked(excess: Array, room: int) -> Array:
    """The panels to split: all but those whose errors together are small, if there is `room`."""
    order = np.argsort(excess)
    marked = np.zeros(len(excess), dtype=bool)
    marked[order] = np.cumsum(excess[order]) > max(
        0.3, min(_UNMARKED * excess.sum(), excess.max() / 3)
    )
    marked[order[: max(len(order) - room, 0)]] = False
    return marked


def _judged(outcome: Outcome, allowed: Array, obstacle: str) -> Answer:
    error = np.maximum(outcome.error, 1e-15 * _ZERO * outcome.size)
    # A value that is 0 for a reason of structure comes out as rounding.
    zero = (np.abs(outcome.value) <= error) & (error < 1e-13 * outcome.size)
    zero &= (outcome.fixed > 0.1 * error) | (error < 1e-60 * outcome.size)
    good = (error <= allowed) | zero | outcome.cancels
    return Answer(outcome.value, error, good, "" if good.all() else obstacle)


def _unfinished(outcome: Outcome, allowed: Array) -> Array:
    """The values that miss their tolerance, and that a better mesh may still help."""
    reducible = outcome.local.sum(axis=0) + outcome.cut
    # Rounding is estimated from the solution, so on a poor mesh it may be far too large.
    resolved = outcome.fixed < 1e-7 * np.abs(outcome.value) + 1e-13 * outcome.size * (
        np.abs(outcome.value) < outcome.fixed
    )
    at_floor = (outcome.fixed > 0.95 * allowed) & (
        reducible < np.where(resolved, 1, 1e-3) * outcome.fixed
    )
    return (outcome.error > allowed) & ~at_floor & ~outcome.cancels


def _on_one_mesh(task: Task, settings: Settings, pinned: bool, levels: list[Level]) -> Answer:
    """The best that a sequence of meshes gives before it ends, or the work runs out."""
    best, rows = Answer.unknown(len(task.x)), np.arange(len(task.x))
    try:
        for answer, last in _refinements(task, settings, pinned, levels):
            if last:
                return answer
            best.update(rows, answer)
    except Exhausted as reason:
        best.obstacle = str(reason)
    return best


def _refinements(
    task: Task, settings: Settings, pinned: bool, levels: list[Level]
) -> Iterator[tuple[Answer, bool]]:
    """Yield the answer on each mesh, and whether that is the last."""
    size, mesher = _modes(task, settings.tol), Mesher(task, pinned)
    most = _most_panels(task, size, pinned)
    lattice = None
    if task.chain.stepwise:
        flat = size if task.penalty.constant is None or task.chain.profiles else 3
        if (lattice := mesher.lattice(None, _LATTICE // flat // task.chain.count)) is not None:
            size, most = flat, _LATTICE // flat // task.chain.count
    edges = mesher.first() if lattice is None else lattice
    inversion = Inversion(task, settings.tol, settings.atol) if task.horizon < np.inf else None
    obstacle, extension = "mesh", 2
    for attempt in range(_ROUNDS):
        progress.report(f"ruin: {len(edges) - 1} panels")
        estimator = Estimator(System(task, edges, size))
        outcome = estimator.stationary() if inversion is None else inversion.outcome(estimator)
        scale = np.maximum(np.abs(outcome.value), _ZERO * outcome.size + 1e-305)
        allowed = settings.atol + settings.tol * scale
        levels.append(
            Level(len(estimator.system.loads), error=float((outcome.error / scale).max()))
        )
        tied = estimator.system.power is not None
        del estimator
        active = _unfinished(outcome, allowed)
        if not active.any():
            obstacle = outcome.obstacle
            break
        yield _judged(outcome, allowed, "mesh"), False
        room = np.maximum(allowed - outcome.fixed, 0.05 * outcome.fixed)[active]
        excess = (outcome.local[:, active] / room).max(axis=1)
        finer = mesher.refined(edges, _marked(excess, most + 1 - len(edges)), excess)
        short = (
            outcome.cut[active] > 0.2 * room + 0.01 * outcome.local[:, active].sum(axis=0)
        ).any()
        tiny = (np.abs(outcome.value) < 1e-6 * outcome.size + outcome.error).any()
        if lattice is not None and short:
            lattice = mesher.lattice(2 * edges[-1], most)
        if lattice is not None:
            finer = np.append(finer, lattice[lattice > edges[-1] * (1 + 1e-11)])
        elif attempt == 0 and tiny and len(edges) < len(steep := mesher.steepened(edges)) < most:
            finer = steep
            if len(steep) > len(edges) + 10 and 1.5 * len(steep) < _most_panels(task, 10, pinned):
                size, most = 10, _most_panels(task, 10, pinned)
        elif short:
            if (
                edges[-1] > _FARTHEST_CUT * (task.chain.scale + task.x.max())
                or len(edges) > most + 40
            ):
                obstacle = "cut"
                break
            if tied:
                # The misfit of the power falls as 1 / x, whereas rounding grows with the range.
                needed = np.log((outcome.cut[active] / room).max() + 1) / np.log(4)
                extension = min(extension, int(needed) + 1)
                if ((outcome.fixed > allowed) & (outcome.fixed > outcome.cut))[active].all():
                    obstacle = outcome.obstacle
                    break
            finer, extension = mesher.extended(finer, extension), min(extension + 2, 12)
        if len(finer) == len(edges):
            break
        edges = finer
    yield _judged(outcome, allowed, obstacle), True


def _ranks(points: Array) -> Array:
    """How many distinct points lie below each."""
    return distinct(points, 0.0).searchsorted(points)


def _with_metastability(task: Task, tol: float) -> Task:
    """The task with what must be done about the basins of its potential."""
    chain, rate = task.chain, task.discount + 1 / task.horizon
    stay = np.log(chain.event_rate / rate) if rate else np.inf
    if chain.drift.rising or stay < METASTABLE or not (found := chain.potentials):
        return task
    most = int(0.8 * _most_panels(task, _modes(task, tol), True))
    plain = task.plain and bool(chain.always_exposed.all())
    metastability = find_basins(found, float(task.x.max()), task.maximum, stay, plain, most)
    if len(metastability.edges) > most:
        deepest = max(metastability.basins, key=lambda basin: basin.depth)
        if deepest.depth > _DEEPEST_UNRESOLVED:
            raise SolveError(
                f"Near a surplus of {deepest.bottom:.6g}, profit below and losses above hold it "
                f"for about 1e{deepest.depth / np.log(10):.0f} events, and no mesh that fits can "
                "follow the way out. Give a discount or a horizon, or a maximum below that surplus."
            )
        metastability = replace(metastability, basins=())
    return replace(task, metastability=metastability, maximum=min(task.maximum, metastability.safe))


def solve_task(task: Task, settings: Settings, levels: list[Level]) -> Answer:
    """Return the task's values. The meshes tried are added to `levels`."""
    task, answer = _with_metastability(task, settings.tol), Answer.unknown(len(task.x))
    metastability, paid = task.metastability, task.penalty.constant or 0.0
    if metastability.certain_below is not None:
        certain = ~((task.starts > 0) & (task.x[:, None] >= metastability.certain_below)).any(
            axis=1
        )
        answer.value[certain], answer.error[certain], answer.good[certain] = (
            paid,
            EPS * abs(paid),
            True,
        )
    if (safe := task.x >= metastability.safe).any():
        answer.error[safe] = metastability.neglected * (abs(paid) or 1.0) + 1e-300
        answer.good[safe] = answer.error[safe] <= max(settings.atol, _ZERO)
        answer.obstacle = "metastability"
    if len(rows := np.flatnonzero(~(answer.good | safe))):
        answer.update(rows, _by_groups(task.part(rows), settings, levels))
    return answer


def _by_groups(task: Task, settings: Settings, levels: list[Level]) -> Answer:
    """Solve for many points on one mesh, and then for ever fewer of those that are left."""
    count = len(task.x)
    answer = Answer.unknown(count)
    rank = _ranks(task.x)
    spikes = np.zeros(count, int)
    if task.before is not None:
        spikes = _ranks(task.before) // _PINNED

    def attempt(groups: Array, pinned: bool) -> None:
        groups = groups * (spikes.max() + 1) + spikes
        for group in sorted(set(groups[~answer.good].tolist())):
            rows = np.flatnonzero((groups == group) & ~answer.good)
            answer.update(rows, _on_one_mesh(task.part(rows), settings, pinned, levels))
            if (pinned and not answer.good[rows].any()) or answer.obstacle not in {"", *OBSTACLES}:
                return

    marches = task.horizon < np.inf and task.maximum == np.inf and can_march(task.chain)
    if marches and (found := marched(task, settings.tol, settings.atol)):
        value, error = (task.penalty.constant or 0.0) * np.array(found)
        answer = Answer(value, error, error <= settings.atol + settings.tol * value)
    if rank.max() >= _PINNED:
        attempt(rank // _LOOSE, pinned=False)
    if not answer.good.all():
        rank[~answer.good] = _ranks(task.x[~answer.good])
        attempt(rank // _PINNED, pinned=True)
    # Solved alone, a point gets all the panels, and a line of inversion chosen for it.
    helped = ("mesh",) if task.horizon == np.inf else ("mesh", "rounding")
    if rank.max() > 0 and not answer.good.all() and answer.obstacle in helped:
        attempt(rank, pinned=True)
    return answer
