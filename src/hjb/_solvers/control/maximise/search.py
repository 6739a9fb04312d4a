"""Maximise a function of a few decisions at every node at once.

Nothing is assumed about its shape. A scan finds the peaks, and the best two are refined by
successive parabolic interpolation inside shrinking brackets, as in Brent's method. Several
decisions take turns (coordinate ascent), with a Newton step between the turns. The incumbent is
replaced only by something better. Forbidden choices have the value minus infinity.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hjb._expressions import Node
from hjb._solvers.control.maximise.landmarks import landmarks
from hjb._solvers.control.maximise.line_search import refine_line
from hjb._solvers.control.maximise.ranges import Range
from hjb._statements.control_terms import Decision

#: Takes one array per decision, broadcastable to (candidates, len(nodes)), and the nodes.
Objective = Callable[[Sequence[NDArray], NDArray], NDArray]

#: Rounds of `refine_line`: enough to halve a bracket down to rounding; fewer if sweeps repeat it.
_ROUNDS_FOR_ONE, _ROUNDS_FOR_SEVERAL = 60, 8
_RIVAL_REACH = 4  # nodes to each side of a rival peak, to which it may have spread since
_PRODUCT_SCAN = 100  # about the most points of a scan over several decisions at once
_PROBE = 1e-3  # of a range: the step of the differences in Newton's method


@dataclass(frozen=True)
class SearchOptions:
    """How to search. With few `rounds` or `sweeps`, the iteration around it finishes the job.

    Attributes
    ----------
    scan : int
        The points of a scan over one decision's range.
    block : int
        The nodes that are searched at once.
    rounds, sweeps : int
        The most refinements of a peak along one decision, and passes over several decisions.
    find_scales_up_to : int
        With more nodes, the starting choices are trusted to have the right order of magnitude.
    closeness : float
        A second peak is a *rival* if it is within this many times the noise of the best.
    on_line : bool
        Whether the nodes lie on a line, so that later scans can keep close to the rivals.
    idle, watched : ndarray of bool, optional
        The nodes that keep their starting choices, and the only ones that are scanned for rivals.
    guide : callable, optional
        For a single decision: takes nodes, and returns more points to scan where peaks are likely.
    """

    scan: int = 17
    block: int = 4096
    rounds: int | None = None
    sweeps: int = 4
    find_scales_up_to: int = 1200
    closeness: float = 1e13
    on_line: bool = False
    idle: NDArray | None = None
    watched: NDArray | None = None
    guide: Callable[[NDArray], NDArray] | None = None


_DEFAULTS = SearchOptions()


class Search:
    """The decisions at a set of nodes, and the best choice found so far: the *incumbent*."""

    def __init__(
        self,
        decisions: Sequence[Decision],
        place: Mapping[str, Any],
        options: SearchOptions = _DEFAULTS,
    ) -> None:
        self.names, self.options = [decision.name for decision in decisions], options
        self._decisions, self._place = decisions, place
        self.ranges = [Range(decision, place) for decision in decisions]
        self.choice = [r.reference() for r in self.ranges]
        self._free = [k for k, r in enumerate(self.ranges) if r.choices is None]
        self._rounds = options.rounds or (
            _ROUNDS_FOR_ONE if len(self._free) == 1 else _ROUNDS_FOR_SEVERAL
        )
        #: Whether rival peaks may exist. While they do, every improvement scans the whole range.
        self.many_peaks = True
        #: The nodes at which rivals were found.
        self.multimodal = np.zeros(len(place["regime"]), dtype=bool)
        #: For some decisions: `landmarks` that every scan of the whole range includes.
        self.marks: dict[int, NDArray] = {}
        self._cliffs: dict[int, NDArray] = {}

    def mark(self, trees: Sequence[Node], which: Sequence[int], place: Mapping[str, Any]) -> None:
        """Have scans of some decisions include the breaks and narrow peaks of `trees`."""
        for k in which:
            at = {**place, **dict(zip(self.names, self.choice, strict=True))}
            if len(found := landmarks(trees, self.names[k], self.ranges[k], at)):
                self.marks[k] = found

    def include(self, name: str, marks: NDArray, cliffs: NDArray) -> None:
        """Have scans of a decision try `marks`, and every search try `cliffs`: (count, node)."""
        k = self.names.index(name)
        for kept, points in ((self.marks, marks), (self._cliffs, cliffs)):
            points = np.clip(points, self.ranges[k].lo, self.ranges[k].hi)
            kept[k] = np.concatenate([kept.get(k, points[:0]), points])

    def among(self, some: slice, options: SearchOptions) -> "Search":
        """Return a search of `some` of the decisions, with their landmarks."""
        part, positions = (
            Search(self._decisions[some], self._place, options),
            range(len(self.names)),
        )
        for own, whole in ((part.marks, self.marks), (part._cliffs, self._cliffs)):
            own.update({j: whole[k] for j, k in enumerate(positions[some]) if k in whole})
        return part

    def scan_points(self, k: int, incumbent: NDArray, nodes: NDArray, count: int) -> NDArray:
        """Return the increasing points at which to try one decision."""
        points = [self.ranges[k].scan(incumbent, nodes, count)]
        points += [self.options.guide(nodes)] if self.options.guide is not None else []
        points += [self.marks[k][:, nodes]] if k in self.marks and count > 2 else []
        points += [self._cliffs[k][:, nodes]] if k in self._cliffs else []
        return points[0] if len(points) == 1 else np.sort(np.concatenate(points), axis=0)

    def start_from(self, choices: Mapping[str, NDArray]) -> None:
        """Take the allowed choices nearest to these as the incumbents."""
        for k, name in enumerate(self.names):
            if name in choices:
                self.choice[k] = self.ranges[k].nearest(choices[name])

    def samples(self, nodes: NDArray, count: int = 5) -> list[NDArray]:
        """Return a product of scans as one (candidates, nodes) array per decision."""
        scans = [
            r.scan(c[nodes], nodes, count) for r, c in zip(self.ranges, self.choice, strict=True)
        ]
        picks = np.indices([len(scan) for scan in scans]).reshape(len(scans), -1)
        return [scan[pick] for scan, pick in zip(scans, picks, strict=True)]

    def improve(
        self, objective: Objective, noise: NDArray, thorough: bool, among: NDArray | None = None
    ) -> None:
        """Update `choice`, at all nodes or where `among` is true.

        Gains below `noise` are rounding, and `thorough` forces a full scan.
        """
        wide = thorough or self.many_peaks
        self.many_peaks = self.many_peaks and not thorough
        fixed = [(k, r.choices) for k, r in enumerate(self.ranges) if r.choices is not None]
        with np.errstate(all="ignore"):
            for nodes, scan in self._blocks(wide, thorough, among):
                if not self._free:
                    self._try_all(objective, nodes, noise[nodes])
                    continue
                own = [c[nodes] for c in self.choice]
                if thorough and scan and len(noise) <= self.options.find_scales_up_to:
                    self._find_scales(objective, own, nodes, noise[nodes])
                best, value = self._climb(objective, own, nodes, noise[nodes], scan)
                for picks in itertools.product(*[c for _, c in fixed]) if fixed else ():
                    trial = list(best)
                    for (k, _), pick in zip(fixed, picks, strict=True):
                        trial[k] = pick[nodes]
                    trial, reached = self._climb(objective, trial, nodes, noise[nodes], True)
                    best, value = _better(best, value, trial, reached, noise[nodes])
                for whole, part in zip(self.choice, best, strict=True):
                    whole[nodes] = part

    def _try_all(self, objective: Objective, nodes: NDArray, noise: NDArray) -> None:
        """Take the best combination of discrete choices, trying several in each call."""
        options, every = [r.scan(nodes, nodes, 0) for r in self.ranges], np.arange(len(nodes))
        picks = np.indices([len(option) for option in options]).reshape(len(options), -1)
        for some in np.array_split(picks, 1 + picks.shape[1] // self.options.scan, axis=1):
            trios = zip(self.choice, options, some, strict=True)
            trials = [np.concatenate([c[None, nodes], option[k]]) for c, option, k in trios]
            values = objective(trials, nodes)
            top = np.where(values > values[0] + noise, values, -np.inf).argmax(axis=0)
            for choice, trial in zip(self.choice, trials, strict=True):
                choice[nodes] = trial[top, every]

    def _blocks(
        self, wide: bool, thorough: bool, among: NDArray | None
    ) -> Iterator[tuple[NDArray, bool]]:
        """Yield the nodes, a few at a time, and whether to scan their whole ranges."""
        groups = [(np.arange(len(self.multimodal)), wide)]
        watched = self.options.watched
        if wide and self.options.on_line and not thorough:
            watched = np.convolve(self.multimodal, np.ones(2 * _RIVAL_REACH + 1)) > 0
            watched = watched[_RIVAL_REACH:-_RIVAL_REACH]
        if wide and watched is not None:
            groups = [(np.flatnonzero(watched == scan), scan) for scan in (True, False)]
        for nodes, scan in groups:
            nodes = nodes if self.options.idle is None else nodes[~self.options.idle[nodes]]
            nodes = nodes if among is None else nodes[among[nodes]]
            for start in range(0, len(nodes), self.options.block):
                yield nodes[start : start + self.options.block], scan

    def _note_rivals(self, nodes: NDArray) -> None:
        self.multimodal[nodes] = True
        self.many_peaks |= bool(len(nodes))

    def _find_scales(
        self, objective: Objective, own: list[NDArray], nodes: NDArray, noise: NDArray
    ) -> None:
        """Move unbounded decisions to a peak at any order of magnitude, since units are unknown."""
        every = np.arange(len(nodes))
        for k in self._free:
            for points in self.ranges[k].magnitudes(nodes):
                points = np.concatenate([own[k][None], points])
                values = objective([points if m == k else c for m, c in enumerate(own)], nodes)
                top = values[:-1].argmax(axis=0)
                gains = values > values[0] + noise
                # Where it rises to the end, go only as far as the first gain.
                rising = values[-1] >= values[top, every] - noise
                top = np.where(rising, gains.argmax(axis=0), top)
                own[k] = np.where(gains[top, every], points[top, every], own[k])

    def _climb(
        self, objective: Objective, start: list[NDArray], nodes: NDArray, noise: NDArray, scan: bool
    ) -> tuple[list[NDArray], NDArray]:
        """Maximise over the continuous decisions."""
        best, value = self._ascend(objective, start, nodes, noise, scan)
        if scan and len(self._free) > 1:
            # Lines through the incumbent can miss a peak that lies off all of them.
            count = max(2, min(5, round(_PRODUCT_SCAN ** (1 / len(self._free)))))
            scans = [self.ranges[k].scan(best[k], nodes, count) for k in self._free]
            picks = np.indices([len(s) for s in scans]).reshape(len(scans), -1)
            trial, apart = [c[None] for c in best], np.zeros(len(nodes), dtype=bool)
            for k, s, pick in zip(self._free, scans, picks, strict=True):
                trial[k] = s[pick]
            values = objective(trial, nodes)
            top = values.argmax(axis=0), np.arange(len(nodes))
            other = [np.broadcast_to(c, values.shape)[top] for c in trial]
            for k, s in zip(self._free, scans, strict=True):
                apart |= ((s - best[k]) * (s - other[k]) < 0).any(axis=0)
            (i,) = np.nonzero((apart | (values[top] > value)) & (values[top] > -np.inf))
            if len(i):
                found = self._ascend(objective, [c[i] for c in other], nodes[i], noise[i], False)
                self._note_rivals(nodes[i[found[1] > value[i] + 1e6 * noise[i]]])
                merged, value[i] = _better([c[i] for c in best], value[i], *found, noise[i])
                for whole, part in zip(best, merged, strict=True):
                    whole[i] = part
        return best, value

    def _ascend(
        self, objective: Objective, start: list[NDArray], nodes: NDArray, noise: NDArray, scan: bool
    ) -> tuple[list[NDArray], NDArray]:
        """Search along each decision in turn, with a Newton step between the sweeps."""
        best, value = [c.copy() for c in start], np.full(len(nodes), -np.inf)
        i = np.arange(len(nodes))
        for sweep in range(self.options.sweeps):
            if len(self._free) > 1:
                self._newton(objective, best, nodes, i)
            before = None
            for k in self._free:

                def along(points: NDArray, j: NDArray, k: int = k, i: NDArray = i) -> NDArray:
                    trial = [points if m == k else c[i[j]] for m, c in enumerate(best)]
                    return objective(trial, nodes[i[j]])

                count = self.options.scan if scan and not sweep else 2
                points = self.scan_points(k, best[k][i], nodes[i], count)
                line = refine_line(along, best[k][i], points, noise[i], self._rounds)
                best[k][i], value[i] = line.best, line.value
                before = line.start_value if before is None else before
                self._note_rivals(nodes[i[line.lead < self.options.closeness * noise[i]]])
            if len(self._free) == 1:
                break
            i = i[value[i] - before > 100 * noise[i] + 1e-14 * np.abs(value[i])]
            # A decision pressed against a moving cap on an unbounded range goes on next time.
            for k in self._free:
                i = i[~self.ranges[k].ran_away(start[k][i], best[k][i], nodes[i])]
            if not len(i):
                break
        return best, value

    def _newton(
        self, objective: Objective, best: list[NDArray], nodes: NDArray, i: NDArray
    ) -> None:
        """Move `best` to the peak of a quadratic fit, where that is better."""
        free, count = self._free, len(self._free)
        scans = [self.ranges[k].scan(best[k][i], nodes[i], 2) for k in free]
        lo, hi = np.array([s.min(axis=0) for s in scans]), np.array([s.max(axis=0) for s in scans])
        centre = np.array([best[k][i] for k in free])
        probe = np.minimum(_PROBE * (hi - lo), 0.05 * np.minimum(centre - lo, hi - centre))
        eye, pairs = np.eye(count), list(itertools.combinations(range(count), 2))
        moves = np.array([0 * eye[0], *eye, *-eye, *[eye[a] + eye[b] for a, b in pairs]])

        def at(points: NDArray) -> NDArray:
            trial = [c[i] for c in best]
            for m, k in enumerate(free):
                trial[k] = points[:, m]
            return objective(trial, nodes[i])

        f = at(centre + moves[:, :, None] * probe)
        plus, minus = f[1 : count + 1], f[count + 1 : 2 * count + 1]
        bend = 2 * f[0] - plus - minus
        usable = (bend > 0) & np.isfinite(f).all(axis=0)
        unit = np.where(usable, 1 / np.sqrt(bend), 0.0)
        hessian = np.tile(eye * (1 + 1e-9), (len(i), 1, 1))
        for (a, b), corner in zip(pairs, f[2 * count + 1 :], strict=True):
            mixed = np.nan_to_num((plus[a] + plus[b] - corner - f[0]) * unit[a] * unit[b])
            hessian[:, a, b] = hessian[:, b, a] = np.clip(mixed, -1, 1)
        gradient = np.nan_to_num((plus - minus) / 2 * unit)
        step = np.linalg.solve(hessian, gradient.T[:, :, None])[:, :, 0].T * unit * probe
        target = np.clip(centre + np.nan_to_num(step), lo, hi)
        gained = at(target[None])[0] > f[0]
        for m, k in enumerate(free):
            best[k][i] = np.where(gained, target[m], centre[m])


def _better(
    first: list[NDArray], value: NDArray, second: list[NDArray], other: NDArray, noise: NDArray
) -> tuple[list[NDArray], NDArray]:
    wins = other > value + noise
    merged = [np.where(wins, b, a) for a, b in zip(first, second, strict=True)]
    return merged, np.where(wins, other, value)
