"""Follow the best decisions from one time step to the next.

They move little in a step, so one Newton step from the last choice nearly always finds them. The
general search takes over at the nodes where that step gains less than it promised, and at those
where a scan shows a second peak.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hjb._solvers.control.maximise.search import Objective, Search

_PROBE = 5e-4  # of a choice's size: the step of the differences, near the fourth root of rounding
#: An impulse is scanned at this many nodes or more, and at most so many cells apart.
_FEWEST_SCANS, _MOST_STRIDE = 100, 8


def extrapolate_choices(
    search: Search, recent: Sequence[Sequence[NDArray]], wanted: NDArray
) -> bool:
    """Extrapolate each decision from its last three choices, latest first, where they are smooth.

    Only the nodes `wanted` are looked at. Return whether any has moved.
    """
    moved = False
    for choice, bounds, (a, b, c) in zip(search.choice, search.ranges, recent, strict=True):
        change, bend = a - b, a - 2 * b + c
        ahead = a + change + bend
        good = (np.abs(bend) < 0.7 * np.abs(change)) & (ahead > bounds.lo) & (ahead < bounds.hi)
        good &= wanted & (np.abs(change) > 1e-6 * np.abs(a))
        np.copyto(choice, ahead, where=good)
        moved |= bool(good.any())
    return moved


class Tracker(Search):
    """A search over continuous decisions that starts from nearly the right answer.

    Attributes
    ----------
    negligible : ndarray
        The gain at each node that is not worth a general search.
    rough : bool
        Whether general searches stop early, and leave rival peaks alone between scans.
    second_peak : ndarray of bool
        Where the last scan showed a second peak, other than a single decision's far bound.
    peak_at_bound : ndarray of bool
        Where it showed one at that bound, which each step then tries.
    """

    def __init__(self, search: Search) -> None:
        vars(self).update(vars(search))
        self.negligible: NDArray = np.zeros(len(self.choice[0]))
        self.second_peak, self.peak_at_bound = np.zeros((2, len(self.choice[0])), dtype=bool)
        self.rough = False
        count = len(self.names)
        self._pairs = list(itertools.combinations(range(count), 2))
        eye = np.eye(count)
        corners = [side * (eye[a] + eye[b]) for a, b in self._pairs for side in (1, -1)]
        self._moves = np.array([0 * eye[0], *eye, *-eye, *corners]).T[:, :, None]
        self._lo, self._hi = (
            np.array([r.lo for r in self.ranges]),
            np.array([r.hi for r in self.ranges]),
        )

    def improve(
        self, objective: Objective, noise: NDArray, thorough: bool, among: NDArray | None = None
    ) -> None:
        """Update `choice`; `thorough` adds a scan for other peaks."""
        share = 0.1 if self.rough else 1e-3
        self.second_peak &= not self.rough
        self.peak_at_bound &= not self.rough
        with np.errstate(all="ignore"):
            every = np.arange(len(noise)) if among is None else np.flatnonzero(among)
            for start in range(0, len(every), self.options.block):
                nodes = every[start : start + self.options.block]
                least = np.maximum(self.negligible[nodes], 10 * noise[nodes])
                value, stuck = self._step(objective, nodes, noise[nodes], least)
                if thorough:
                    stride = min(len(every) // _FEWEST_SCANS, _MOST_STRIDE) if self.rough else 1
                    self._scan_some(objective, nodes, value, least, max(stride, 1))
                second_peak = self.second_peak[nodes] | (thorough & self.peak_at_bound[nodes])
                nodes = nodes[stuck | second_peak]
                if len(nodes):
                    enough = np.maximum(noise[nodes], share * self.negligible[nodes])
                    own = [c[nodes] for c in self.choice]
                    best, _ = self._climb(objective, own, nodes, enough, bool(second_peak.any()))
                    self._take(nodes, best)

    def _take(self, nodes: NDArray, choice: Sequence[NDArray] | NDArray) -> None:
        for whole, part in zip(self.choice, choice, strict=True):
            whole[nodes] = part

    def _step(
        self, objective: Objective, nodes: NDArray, noise: NDArray, least: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Take a Newton step within the bounds. Return the value reached, and where it failed."""
        count, lo, hi = len(self.names), self._lo[:, nodes], self._hi[:, nodes]
        own = np.array([c[nodes] for c in self.choice])
        size = np.abs(own)
        size[:, 1:-1] = np.maximum(size[:, 1:-1], np.minimum(size[:, 2:], size[:, :-2]))
        size = np.minimum(np.where(size > 0, size, np.where(hi - lo < np.inf, hi - lo, 1)), hi - lo)
        probe = _PROBE * size
        centre = np.minimum(np.maximum(own, lo + probe), hi - probe)
        points = np.concatenate([own[:, None], centre[:, None] + self._moves * probe[:, None]], 1)
        f = objective(list(points), nodes)
        plus, minus = f[2 : count + 2], f[count + 2 : 2 * count + 2]
        # In units of the probes, the objective is about slope . d - d . bend . d / 2.
        bend = np.zeros((count, count, len(nodes)))
        diagonal = 2 * f[1] - plus - minus
        bend[range(count), range(count)] = diagonal
        for k, (a, b) in enumerate(self._pairs):
            both = 2 * f[1] - f[2 * count + 2 + 2 * k] - f[2 * count + 3 + 2 * k]
            bend[a, b] = bend[b, a] = (both - diagonal[a] - diagonal[b]) / 2
        unit = np.where(probe > 0, probe, 1.0)
        slope = (plus - minus) / 2 - (bend * ((own - centre) / unit)).sum(axis=1)
        fits = np.isfinite(f).all(axis=0)
        free = fits & (np.abs(slope) > noise) & np.where(slope > 0, own < hi, own > lo)
        curved = free & (diagonal > 4 * noise)
        step = np.where(curved, slope / diagonal, np.where(free, np.sign(slope) * np.inf, 0.0))
        if count > 1:
            scale = np.where(curved, diagonal**-0.5, 0.0)
            matrix = np.clip(np.nan_to_num(bend * scale * scale[:, None]), -1, 1)
            matrix[range(count), range(count)] = 1 + 1e-9
            right = np.where(curved, slope * scale, 0.0).T[:, :, None]
            joint = np.linalg.solve(matrix.T, right)[:, :, 0].T * scale
            step = np.where(curved & ((joint * slope).sum(axis=0) > 0), joint, step)
        room = np.where(hi - lo < np.inf, np.inf, 4 * size)
        move = np.clip(step * unit, np.maximum(lo - own, -room), np.minimum(hi - own, room))
        trials = np.clip(
            own[:, None] + move[:, None] * np.array([[1], [0.3]]), lo[:, None], hi[:, None]
        )
        trials[:, 0] = np.where(move == lo - own, lo, np.where(move == hi - own, hi, trials[:, 0]))
        convex = ((diagonal <= 4 * noise) | self.peak_at_bound[nodes]) & (hi - lo < np.inf)
        if convex.any():  # the best choice is a bound, but the slope need not point to it
            other = np.where(own + move - lo > hi - own - move, lo, hi)
            trials[:, 1] = np.where(convex, other, trials[:, 1])
        values = np.concatenate([f[:1] + noise, objective(list(trials), nodes)])
        top, every = values.argmax(axis=0), np.arange(len(nodes))
        self._take(nodes, np.concatenate([own[:, None], trials], 1)[:, top, every])
        promised = np.abs(np.where(free, slope * move / unit, 0.0)).sum(axis=0) / 2
        stuck = (promised > least) & ~(values[top, every] - f[0] > 0.5 * promised)
        if not fits.all():  # beside a forbidden choice, the slope says what is at stake
            rise = np.where(np.isfinite(f[1:]), np.abs(f[1:] - f[0]), 0.0).max(axis=0)
            stuck |= ~fits & (rise > 0.1 * _PROBE * least)
        return values[top, every], stuck

    def _scan_some(
        self, objective: Objective, nodes: NDArray, value: NDArray, least: NDArray, stride: int
    ) -> None:
        """Scan every `stride`-th node and the last. Those between take what both sides show.

        An impulse sees the same values from neighbouring nodes, and so the same peaks. The scanned
        nodes are those of a coarser grid, so what they miss shrinks with the cells.
        """
        index = np.arange(len(nodes))
        some = np.unique(np.append(index[::stride], index[-1]))
        self._scan(objective, nodes[some], value[some], least[some])
        below, above = index - index % stride, some[np.searchsorted(some, index)]
        for flags in (self.second_peak, self.peak_at_bound):
            flags[nodes] = flags[nodes[below]] | flags[nodes[above]]

    def _scan(self, objective: Objective, nodes: NDArray, value: NDArray, least: NDArray) -> None:
        """Note where a scan of each decision shows that another peak may be higher."""
        own = [c[nodes] for c in self.choice]
        second_peak, peak_at_bound = np.zeros((2, len(nodes)), dtype=bool)
        for k, bounds in enumerate(self.ranges):
            points = self.scan_points(k, own[k], nodes, self.options.scan)
            f = objective([points if m == k else c[None] for m, c in enumerate(own)], nodes)
            peak = (f[1:-1] > f[:-2] + least) & (f[1:-1] > f[2:] + least)
            peak &= (own[k] < points[:-2]) | (own[k] > points[2:])
            # Refining a peak gains about as much as it stands above its neighbours, at most.
            height = 2 * f[1:-1] - np.minimum(f[:-2], f[2:])
            second_peak |= (peak & (height > value)).any(axis=0) | (f.max(axis=0) > value + least)
            for end, inner in ((0, 1), (-1, -2)):
                apart = (own[k] - points[inner]) * (points[end] - points[inner]) < 0
                near = apart & (f[end] > f[inner] + least) & (1.2 * f[end] - 0.2 * f[inner] > value)
                opposite = (own[k] == points[-1 - end]) & np.isfinite(bounds.hi - bounds.lo)[nodes]
                opposite &= len(own) == 1
                peak_at_bound, second_peak = (
                    peak_at_bound | (near & opposite),
                    second_peak | (near & ~opposite),
                )
        if len(own) > 1:
            second_peak |= objective(self.samples(nodes, 3), nodes).max(axis=0) > value + least
        self.second_peak[nodes], self.peak_at_bound[nodes] = second_peak, peak_at_bound
