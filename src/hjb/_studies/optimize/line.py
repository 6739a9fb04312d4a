"""The best point along a line, among points that may be infeasible or have no solution.

The search brackets a valley, cuts the bracket back to where the constraints hold, and finishes by
Brent's method. It needs no smoothness, so it also finds an optimum at a kink or at an edge.
"""

import contextlib
import math
from collections.abc import Callable

from scipy import optimize

from hjb._studies.optimize.landscape import FEASIBLE, INFEASIBLE, UNSOLVED, Landscape, Trial

_GROWTH = 3.0  # of the steps that look for the far side of a valley
_PLATEAU = 0.02  # of the parameter's size: points this far apart that are equally good lie on one
_RIM = 1e4  # times the resolution, to which a plateau's rim is found


class _Settled(Exception):
    """Ends one of SciPy's methods early."""


class Line:
    """One search of ``at(x)`` between two `ends`, for a parameter whose size is `scale`."""

    def __init__(
        self,
        landscape: Landscape,
        reading: float,
        at: Callable[[float], Trial],
        ends: tuple[float, float],
        resolution: float,
        scale: float,
    ) -> None:
        self._landscape, self._reading, self._at = landscape, reading, at
        (self._lo, self._hi), self._resolution = ends, resolution
        self._scale = scale
        self._seen: dict[float, Trial] = {}

    def search(self, start: float, radius: float) -> Trial:
        """Return the best point of the valley that `start` lies in."""
        self._walk_down(start, max(radius, self._resolution))
        polished = None
        while True:
            a, m, b = self._bracket()
            kind = self._rank(m)[0]
            inner = [end for end in (a, b) if end != m and self._rank(end)[0] == kind]
            beyond = [end for end in (a, b) if self._rank(end)[0] > kind]
            if far := [end for end in beyond if abs(end - m) > 2 * self._resolution]:
                if self._approach_edge(m, far[0]):
                    continue
                inner += [self._nearest(far[0], m, kind)]
                inner = sorted(set(inner) - {m})
            if kind != UNSOLVED and any(self._approach_rim(a, m, b, end) for end in inner):
                continue
            if kind == UNSOLVED or polished == kind or not inner:
                return self._seen[m]
            if len(inner) == 2:
                polished = kind
                self._brent(min(inner), m, max(inner))
            elif not self._improves_inward(m, inner[0]):
                return self._seen[m]

    def _trial(self, x: float) -> Trial:
        x = min(max(float(x), self._lo), self._hi)
        if x not in self._seen:
            self._seen[x] = self._at(x)
        return self._seen[x]

    def _rank(self, x: float) -> tuple[int, float]:
        return self._landscape.rank(self._trial(x), self._reading)

    def _walk_down(self, m: float, radius: float) -> None:
        a, b = max(self._lo, m - radius), min(self._hi, m + radius)
        while (best := min(m, a, b, key=self._rank)) != m:
            step = min(max(best + _GROWTH * (best - m), self._lo), self._hi)
            (a, b), m = sorted([m, step]), best

    def _bracket(self) -> tuple[float, float, float]:
        """Return the best point, between the nearest that are worse by more than the errors."""
        m = min(self._seen, key=self._rank)
        ends = []
        for side in (-1, 1):
            others = sorted((x for x in self._seen if side * (x - m) > 0), reverse=side < 0)
            worse = (
                x
                for x in others
                if self._landscape.is_worse(self._seen[x], self._seen[m], self._reading)
            )
            ends.append(next(worse, others[-1] if others else m))
        return ends[0], m, ends[1]

    def _nearest(self, end: float, m: float, kind: int) -> float:
        """Return the point of this `kind` that is nearest to `end`, on the way from `m`."""
        between = (x for x in self._seen if min(m, end) <= x <= max(m, end) and x != end)
        return min((x for x in between if self._rank(x)[0] == kind), key=lambda x: abs(x - end))

    def _approach_edge(self, m: float, end: float) -> bool:
        """Look for where the points like `m` give way to those like `end`, unless that is known."""
        kind = self._rank(m)[0]
        inside = self._nearest(end, m, kind)
        if abs(inside - end) <= 2 * self._resolution:
            return False
        if (kind, self._rank(end)[0]) != (FEASIBLE, INFEASIBLE):
            self._trial((inside + end) / 2)
            return True

        def excess(x: float) -> float:
            return min(float(self._landscape.excess(self._trial(x), self._reading).max()), 1e3)

        count = len(self._seen)
        root = optimize.brentq(excess, inside, end, xtol=self._resolution / 2, disp=False)
        for side in (-1, 1):
            self._trial(root + side * self._resolution / 2)
        if len(self._seen) <= count + 2:  # the excess is exactly 0 over a stretch
            self._trial((inside + end) / 2)
        return True

    def _approach_rim(self, a: float, m: float, b: float, end: float) -> bool:
        """Halve the gap from a plateau to a worse `end`, since a valley may begin at its rim."""
        best, is_worse = self._seen[m], self._landscape.is_worse
        level = [
            x for x, t in self._seen.items() if a <= x <= b and not is_worse(t, best, self._reading)
        ]
        rim = min(level, key=lambda x: abs(x - end))
        is_wide = max(level) - min(level) > _PLATEAU * self._scale
        if not is_wide or abs(end - rim) <= _RIM * max(self._resolution, 1e-15 * abs(rim)):
            return False
        self._trial((rim + end) / 2)
        return True

    def _improves_inward(self, m: float, end: float) -> bool:
        """Try a point just inside the limit `m`: as near as the errors let a slope be seen."""
        best, other = self._seen[m], self._seen[end]
        rise = self._rank(end)[1] - self._rank(m)[1]
        share = 8 * (best.error + other.error) / rise if rise > 0 else 1.0
        if self._rank(m)[0] != FEASIBLE:
            share = 1e-3
        step = max(min(share, 0.4) * abs(end - m), 4 * self._resolution)
        if step >= abs(end - m):
            return False
        x = m + math.copysign(step, end - m)
        return self._rank(x) < self._rank(m)

    def _brent(self, a: float, m: float, b: float) -> None:
        (kind, least), unit = self._rank(m), b - a

        def height(u: float) -> float:
            x = {ua: a, 1.0: m, ub: b}.get(u, m + (u - 1) * unit)
            is_new = x not in self._seen
            own, value = self._rank(x)
            if own < kind or (is_new and kind == FEASIBLE and self._is_settled()):
                raise _Settled
            value = value - least if own == kind else 1e100
            # SciPy wants the ends strictly above the middle.
            return max(value, 1e-300) if x in (a, b) else value

        # Its tolerance is relative, so the middle is put at 1.
        ua, ub = 1 + (a - m) / unit, 1 + (b - m) / unit
        if ua < 1 < ub:
            with contextlib.suppress(_Settled):
                optimize.brent(height, brack=(ua, 1.0, ub), tol=self._resolution / unit)

    def _is_settled(self) -> bool:
        """Tell whether a convex cost could be lower than the best by no more than its error."""
        points = sorted(self._seen)
        k = points.index(min(points, key=self._rank))
        if not 0 < k < len(points) - 1:
            return False
        a, m, b = points[k - 1 : k + 2]
        left, right = (self._seen[x].cost - self._seen[m].cost for x in (a, b))
        ratio = (b - m) / (m - a)
        return max(abs(left) * ratio, abs(right) / ratio) <= self._seen[m].error
