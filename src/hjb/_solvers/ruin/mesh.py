"""Where the panel edges go: on the points asked for, on kinks, and where the error is.

A Galerkin solution is most accurate at its edges, and converges exponentially only where it is
smooth between them. So edges lie on the breaks of the coefficients, and on the points b + z to
which an atom z of a jump carries each break b. Toward 0 and toward infinity the panels are graded
geometrically, which resolves a power of x with a number of panels proportional to log(x).
"""

import numpy as np

from hjb._caching import cached
from hjb._numerics.arrays import Array, ranges

from .lundberg import decay_rates
from .system import POWER_SPAN
from .tables import distinct
from .task import Task

_STRONGEST = 3000  # kinks that are traced: several times the edges of the largest mesh
_LAYERED = 4  # breaks of the drift towards which the first mesh is graded
_DISTANT = 1e6  # times the largest initial surplus: a break beyond that is not on the first mesh
_RATIO = 2.8  # of neighbouring edges, from the size of a jump out to the points
_SLACK = 0.15  # the share of a step of the grading by which a panel may be too wide
_APPROACH = (0.22, 0.05)  # the shares of a point by which edges lie below it
_NARROWEST = 2.7  # the least such distance, in typical jumps
_FALL = 3.0  # the fall of the solution's logarithm over one panel, far into a light tail


def _strongest(places: Array, strengths: Array, count: int) -> tuple[Array, Array]:
    """Merge places that differ by rounding, and keep the `count` strongest, in order."""
    order = np.argsort(places)
    places, strengths = places[order], strengths[order]
    heads = np.flatnonzero(np.diff(places, prepend=-np.inf) > 1e-11 * np.abs(places))
    places, strengths = places[heads], np.add.reduceat(strengths, heads)
    keep = np.sort(np.argsort(-strengths, kind="stable")[:count])
    return places[keep], strengths[keep]


def _with(edges: Array, points: Array, margin: Array | float) -> Array:
    """The sorted `edges`, and those `points` that are further than `margin` from all of them."""
    if not len(points):
        return edges
    padded = np.concatenate([[-np.inf], edges, [np.inf]])
    after = padded.searchsorted(points)
    clear = np.minimum(points - padded[after - 1], padded[after] - points) > margin
    return distinct(np.concatenate([edges, points[clear]]), 0.0)


def _filled(edges: Array, grading: Array) -> Array:
    """Divide each panel evenly, on the scale on which the points of `grading` are a step apart."""
    # The scale is linear up to the first point, and logarithmic from there.
    least, steps, logs = grading[0], np.arange(1.0, len(grading) + 1), np.log(grading)
    marks = np.interp(np.log(np.maximum(edges, least)), logs, steps) * np.minimum(edges / least, 1)
    spans = marks[1:] - marks[:-1]
    counts = np.ceil(spans - _SLACK).astype(int)
    panel, k = ranges(np.ones(len(counts), dtype=int), counts)
    marks = marks[panel] + spans[panel] * k / counts[panel]
    new = np.exp(np.interp(marks, steps, logs)) * np.minimum(marks, 1)
    return np.sort(np.concatenate([edges, new]))


class Mesher:
    """Builds and refines the meshes of one task. With `pinned`, its points are edges."""

    def __init__(self, task: Task, pinned: bool) -> None:
        self.task, self.pinned, chain = task, pinned, task.chain
        self._shortest = float(chain.lengths(task.discount + 10 / task.horizon).min())
        self._still = task.rests
        # A narrow panel costs digits under diffusion, and nothing otherwise.
        self._closest = 1e-4 if chain.diffusion.any() else 1e-9
        # A distant break of the drift gets its edge when the mesh is extended to it.
        ignored = chain.drift.levels[chain.drift.levels > _DISTANT * (task.x.max() + chain.scale)]
        near = task.levels[~np.isin(task.levels, ignored)] if len(ignored) else task.levels
        self._basin_edges = task.metastability.edges[task.metastability.edges < task.maximum]
        places = np.concatenate([task.x, near, self._basin_edges, [task.penalty.breaks.reach]])
        self._reach = places.max() + chain.scale

    @cached
    def kinks(self) -> tuple[Array, Array]:
        """Where the solution is not smooth, and roughly how much: jumps carry each break along."""
        task, chain = self.task, self.task.chain
        steps, shares = [np.zeros(0)], [np.zeros(0)]
        total = sum(jumps.rates.sum() * jumps.tail.share for jumps in chain.jumps)
        for jumps in chain.jumps:
            tail, sign, share = jumps.tail, -1 if jumps.up else 1, jumps.rates.sum() / total
            steps.append(sign * tail.breaks)
            shares.append(
                np.full(len(tail.breaks), 0.2 * share * tail.share / max(len(tail.breaks), 1))
            )
            if tail.atoms is not None:
                steps.append(sign * tail.atoms.values)
                shares.append(share * tail.atoms.weights)
        if not sum(map(len, steps)):
            return steps[0], shares[0]
        step, share = _strongest(np.concatenate(steps), np.concatenate(shares), _STRONGEST)
        places = np.concatenate([[0.0], task.levels, -task.penalty.breaks.deficit, [task.maximum]])
        places = places[np.isfinite(places)]
        strengths = np.ones(len(places))
        found = []
        for _ in range(300 if self._still else 12):
            after, weights = np.add.outer(places, step).ravel(), np.outer(strengths, share).ravel()
            inside = (after > 1e-11 * np.abs(step).min()) & (after < task.maximum)
            if not inside.any():
                break
            places, strengths = _strongest(after[inside], weights[inside], _STRONGEST)
            found.append((places, strengths))
            places, strengths = _strongest(places, strengths * (1 if self._still else 0.3), 100)
            step, share = _strongest(step, share, 60)
            if strengths.max() < 1e-9:
                break
        if not found:
            return steps[0], shares[0]
        places, strengths = (np.concatenate(part) for part in zip(*found, strict=True))
        return _strongest(places, strengths, 3 * _STRONGEST)

    def _first_cut(self) -> float:
        task, chain = self.task, self.task.chain
        if task.maximum < np.inf:
            return task.maximum
        if task.conserved and chain.drift.settled < 1e3 * self._reach:
            alone = chain.count == 1 and len(chain.claims) == len(chain.jumps)
            return (1.1 if alone else 8) * max(self._reach, chain.drift.settled)
        cut = 64 * self._reach
        if task.penalty.constant is None:  # it may be large only where ruin is rare
            cut = max(cut, *[min(4 * j.tail.end, 1e5 * chain.scale) for j in chain.claims], 0)
        return cut

    def _required(self, cut: float) -> Array:
        """The edges that the problem dictates: its breaks, its strongest kinks, and the points."""
        task = self.task
        edges = np.concatenate([[0.0], distinct(task.levels[task.levels < cut], 1e-11), [cut]])
        if len(sides := self._basin_edges):
            gaps = np.diff(sides, prepend=0.0, append=cut)
            edges = _with(edges, sides, 0.2 * np.minimum(gaps[:-1], gaps[1:]))
        places, strengths = self.kinks
        if len(places):
            order = np.argsort(-strengths, kind="stable")
            least, most = (1e-7, 40) if self._still else (2e-3, 16)
            if len(task.holds.points):  # no polynomial sees the image of a hold that lacks edges
                least, most = 1e-13, 200
            order = order[(strengths[order] > least) & (places[order] < cut)]
            points = distinct(places[order[:most]], self._closest)
            edges = _with(edges, points, self._closest * points)
        if self.pinned:
            # A narrower first panel would overflow, or under diffusion cost the rest digits.
            least = self._shortest * (1e-9 if task.chain.layered else 1e-100)
            points = distinct(task.x[task.x > least], self._closest)
            edges = _with(edges, points, self._closest * points)
            if self._still and task.chain.smooth_paths(task.x).any():
                # With no drift to smooth it, a value at a point is that on a short panel after it.
                after = task.x + 1e-4 * self._shortest
                edges = _with(edges, after[after < cut], 1e-5 * self._shortest)
            # A point feels the surpluses just below it most, so the adjoint has a layer there.
            for share in _APPROACH:
                far = points[points * share > _NARROWEST * task.chain.scale]
                edges = _with(edges, far - share * far, 0.7 * share * far)
        return edges

    def first(self) -> Array:
        """A mesh graded towards 0 and the points, which is often enough for a smooth law."""
        task, chain, cut = self.task, self.task.chain, self._first_cut()
        edges = self._required(cut)
        grading = [min(max(self._shortest, 1e-12 * chain.scale), cut / 3)]
        while grading[-1] < cut:
            ordinary = 0.1 * chain.scale < grading[-1] < 3 * self._reach
            grading.append(grading[-1] * (_RATIO if ordinary else 4))
        graded = np.array(grading)
        if task.maximum < np.inf:
            gaps = graded[graded < cut / 3]
            edges = _with(edges, cut - gaps, 0.3 * gaps)
        # A step in the drift has layers beside it, which a far wider panel would hardly see.
        for level in chain.drift.breaks[chain.drift.breaks < cut][:_LAYERED]:
            gaps = graded[1::2]
            gaps = gaps[(gaps > 1e-3 * chain.scale) & (gaps < level / 3)]
            near = np.concatenate([-gaps, gaps[level + gaps < cut]])
            edges = _with(edges, level + near, 0.5 * np.abs(near))
        return self._for_power(_filled(edges, graded))

    def _for_power(self, edges: Array) -> Array:
        """The mesh with short last panels, on which a power is followed nearly to rounding."""
        task = self.task
        if not (task.horizon == task.maximum == np.inf and task.chain.has_far_field):
            return edges
        points = edges[-1] / 2.0 ** np.arange(1, np.log2(POWER_SPAN) + 1)
        return _with(edges, points, 0.1 * points)

    def lattice(self, cut: float | None, most: int) -> Array | None:
        """Every point where a solution on a lattice steps, unless there are more than `most`."""
        task, span = self.task, self.task.chain.span
        cut = min(cut or (2 if task.conserved else 8) * self._reach, task.maximum)
        sources = np.concatenate([task.levels, -task.penalty.breaks.deficit, [task.maximum]])
        phases = sources[np.isfinite(sources)] / span % 1
        phases = np.append(0.0, distinct(phases[(phases > 1e-9) & (phases < 1 - 1e-9)], 1e-9))
        if cut / span * len(phases) > most:
            return None
        count = max(np.ceil(cut / span), 2)
        edges = span * np.add.outer(np.arange(count), phases).ravel()
        end = min(span * count, task.maximum)
        edges = np.append(edges[edges < end * (1 - 1e-11)], end)
        return edges if len(edges) > 2 else np.array([0, end / 2, end])

    def steepened(self, edges: Array) -> Array:
        """The mesh with panels short enough to follow an exponential decay out to the points."""
        task = self.task
        stop = min(task.x.max(), edges[-1])
        if stop < 10 * self._shortest:
            return edges
        x = np.append(0.0, np.geomspace(1e-4 * stop, stop, 24))
        rates = decay_rates(task.chain, task.discount + 15 / task.horizon, x)
        falls = np.append(0.0, np.cumsum(np.diff(x) * (rates[1:] + rates[:-1]) / 2))
        graded = np.interp(np.arange(_FALL, min(falls[-1] + _FALL, 510), _FALL), falls, x)
        if len(graded) < 4:
            return edges
        # The adjoint fades beyond the last point, so panels there may grow.
        step = _FALL / max(rates[-1], _FALL / stop)
        after = stop + step * 3.0 ** np.arange(np.log(stop / step) / np.log(3))
        graded = np.append(graded, after[(after < edges[-1]) & (falls[-1] < 510)])
        return _with(edges, graded, 0.3 * np.diff(graded, prepend=0.0))

    def extended(self, edges: Array, panels: int) -> Array:
        """The mesh with more panels at its end."""
        more, levels = edges[-1] * 4.0 ** np.arange(1, panels + 1), self.task.levels
        levels = levels[(levels > edges[-1]) & (levels < more[-1])]
        return self._for_power(_with(np.append(edges, more), levels, 1e-11 * levels))

    def refined(self, edges: Array, marked: Array, excess: Array) -> Array:
        """Split the `marked` panels. `excess` is each one's error over what is allowed."""
        places, strengths = self.kinks
        new = []
        for panel in np.flatnonzero(marked):
            lo, hi = edges[panel : panel + 2]
            margin = max(self._closest * min(hi - lo, self._shortest), 1e-11 * hi)
            inside = slice(*np.searchsorted(places, [lo + margin, hi - margin]))
            where, weight = places[inside], strengths[inside]
            central = np.abs(where - (lo + hi) / 2) < 0.3 * (hi - lo)
            useful = central | (weight > 0.3 * weight.sum())
            if hi > 3.9 * lo and not (weight > 0.3 * weight.sum()).any():
                deep = lo == 0 and excess[panel] > 1e3
                new += [hi / 16, hi / 4] if deep else [np.sqrt(lo * hi) if lo else hi / 3]
            elif useful.any():
                bias = 1 - 0.1 * np.abs(where - (lo + hi) / 2) / (hi - lo)
                new.append(where[np.argmax(weight * useful * bias)])
            elif hi - lo > 1e-10 * hi:
                new.append((lo + hi) / 2)
        return np.union1d(edges, new)
