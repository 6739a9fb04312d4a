"""The load that a penalty puts on each panel: its expectation over the claims that ruin.

For a claim of size z, integrating the penalty over a panel gives a function of z that is smooth
between known points, whatever the law. That is tabulated adaptively and then integrated exactly
against the law, so atoms, poles and a million rows are all alike.
"""

import math

import numpy as np

from hjb._budget import spend
from hjb._caching import cached
from hjb._errors import SolveError
from hjb._expressions import Coefficient, switches
from hjb._laws import stop_loss_error
from hjb._numerics.arrays import EPS, Array, Index
from hjb._numerics.polynomials import (
    add_moments,
    derivative,
    gauss,
    lobatto,
    lobatto_to_legendre,
    norms,
    signs,
)
from hjb._statements.ruin_questions import TIE, on_atoms

from .chain import Chain
from .divergence import OVERFLOW, UNSETTLED, require_convergence
from .penalty_breaks import BESIDE, FAR, Breaks, step_at
from .tail import FLOOR, Tail

_NODES = 16  # on a cell: twice the degree of the panels, roughly
_DEEPEST = 60  # halvings, after which a cell is narrower than rounding
_BATCH = 4000  # cells times their cuts, in one piece of work: about 0.1 s
_FAR_PANELS = 13  # they reach 1e24 times further, where a tail is a pure power to rounding
_MANY = 40  # cells of claims for each panel; a smooth penalty has fewer
_NEGLIGIBLE = 1e-6  # of the penalty at a typical surplus and deficit
_SLIVER = 16 * EPS  # relative: two marks that are closer differ by the rounding of a few sums


def _cells(marks: Array) -> tuple[Index, Array, Array]:
    """The intervals between the marks of each row: their rows and ends."""
    marks = np.sort(marks, axis=1)
    # A sliver may hold an atom, so it joins the interval before it and is not left out.
    marks[:, :-1][np.diff(marks, axis=1) <= _SLIVER * marks[:, 1:]] = np.inf
    marks = np.minimum.accumulate(marks[:, ::-1], axis=1)[:, ::-1]
    row, column = np.nonzero(np.diff(marks, axis=1))
    return row, marks[row, column], marks[row, column + 1]


def _inset_nodes(lo: Array, hi: Array, magnitude: Array) -> Array:
    """Lobatto nodes with the ends moved just inside, to the near side of any step there."""
    nodes = lo + (hi - lo) * lobatto(_NODES).nodes[:, None]
    inset = np.minimum(32 * EPS * magnitude, 0.005 * (hi - lo))
    nodes[0], nodes[-1] = lo + inset, hi - inset
    return nodes


class Penalty:
    """A function of the surplus `before` ruin and the `deficit`, integrated to `accuracy`."""

    def __init__(self, function: Coefficient, chain: Chain, accuracy: float) -> None:
        self._function, self._scale, self.accuracy = function, chain.scale, accuracy
        self.breaks = Breaks(function.tree, chain)
        self.constant = None if function.uses else float(function())
        #: The size of the expected penalty near 0, whatever its sign.
        self.typical = 0.0
        self._known: dict[tuple[int, int, int], dict[tuple[float, float], Array]] = {}

    def _offsets(self, most: float) -> Array:
        """Deficits that part an integral: the breaks, and a geometric sequence of scales."""
        near = self._scale * 6.0 ** np.arange(0, 8)
        far = near[-1] * 100.0 ** np.arange(1, np.log10(max(most / near[-1], 1)) / 2 + 1)
        offsets = np.concatenate([[0.0], self.breaks.deficit, near, far])
        return offsets[offsets <= most]

    @cached
    def stepped(self) -> bool:
        """Whether it may be discontinuous."""
        tree = self._function.tree
        return tree.opaque or any(switch.jumps for switch in switches(tree))

    @cached
    def _negligible(self) -> float:
        """An error in its values that is not worth lowering. It still counts in the result's.

        A function that is itself computed may be all noise where it has died away.
        """
        if not self._function.tree.opaque:
            return 0.0
        at = {"before": np.full(1, self._scale / math.e), "regime": 0}
        usual = np.abs(self._function.evaluate({**at, "deficit": at["before"]})).max()
        return _NEGLIGIBLE * self.accuracy * float(usual) if usual < np.inf else 0.0

    @cached
    def _on_atom(self) -> Coefficient:
        """The function for a claim that is an atom of its law."""
        return on_atoms(self._function, self._scale, ("before", "deficit"))

    @cached
    def _at_rest(self) -> Coefficient:
        """The function for a claim from a density, at one surplus."""
        return on_atoms(self._function, self._scale, ("before",))

    def _values(
        self, before: Array, deficit: Array, regime: int, function: Coefficient | None = None
    ) -> Array:
        at = {"before": before, "deficit": deficit, "regime": regime}
        values = np.broadcast_to((function or self._function).evaluate(at), before.shape)
        if not (np.abs(values) < 1e300).all():
            if (np.abs(values[~np.isnan(values)]) >= 1e300).any():
                raise SolveError(OVERFLOW)
            self._function.require(~np.isnan(values), values, at, "a number")
        return values

    def _pieces(self, lo: Array, hi: Array, z: Array) -> tuple[Index, Array, Array]:
        """The parts of each panel from which its claim `z` ruins, with a smooth penalty."""
        top = np.minimum(hi, z)
        marks = np.clip(z[:, None] - self._offsets(z.max()), lo[:, None], top[:, None])
        return _cells(np.column_stack([lo, top, marks, self.breaks.given_claim(z, lo, top)]))

    def _given_claim(self, lo: Array, hi: Array, z: Array, regime: int, size: int) -> Array:
        """For claims `z`, moments of the penalty on panels; then its size and the error.

        A panel of no width stands for one surplus, and has one moment.
        """
        if (lo == hi).all():
            values = self._values(lo, z - lo, regime, self._at_rest)
            return np.column_stack([values, np.abs(values), EPS * np.abs(values)])
        row, a, b = self._pieces(lo, hi, z)
        weights, transform = lobatto(_NODES).weights, lobatto_to_legendre(_NODES)
        result = np.zeros((len(z), size + 2))
        for depth in range(_DEEPEST + 1):
            spend(250 + 2 * len(a))
            x = _inset_nodes(a, b, b)
            # The deficit has its own nodes, so that it keeps its digits when the surplus is huge.
            y = _inset_nodes(np.maximum(z[row] - b, 0), z[row] - a, z[row])[::-1]
            values = self._values(x, y, regime)
            width = (hi - lo)[row]
            share = (b - a) / width
            mass = weights @ np.abs(values) * share
            error = np.abs(transform[-2:] @ values).sum(axis=0) * share
            total = result[:, size] + np.bincount(row, mass, len(z))
            # Nodes are placed only to rounding, except beside 0, where a pole may be.
            reach = np.where(a == 0, b, z[row])
            noise = 100 * EPS * np.ptp(values, axis=0) * reach / width
            noise += self._negligible * share
            done = error <= self.accuracy * total[row] + noise + FLOOR
            done |= depth == _DEEPEST or len(row) > 150_000
            if len(self.breaks.deficit) or self.breaks.curved:
                # A step's place is known only to rounding.
                error += 2 * EPS * np.abs(values).max(axis=0) * z[row] / width
            t = ((a - lo[row]) / width + share * lobatto(_NODES).nodes[:, None])[:, done]
            add_moments(
                result[:, :size], row[done], t, (values * share * weights[:, None])[:, done]
            )
            result[:, size] += np.bincount(row[done], mass[done], len(z))
            result[:, size + 1] += np.bincount(row[done], error[done], len(z))
            if done.all():
                break
            row, a, b = (np.repeat(part[~done], 2) for part in (row, a, b))
            a[1::2] = b[::2] = (a[::2] + b[::2]) / np.where((a[::2] == 0) & (depth > 3), 8, 2)
        return result

    def _on_cells(
        self, tail: Tail, lo: Array, hi: Array, a: Array, b: Array, regime: int, size: int
    ) -> Array:
        """Integrals over the claims in (a, b], then their size, and errors to split and to keep."""
        # Further in than the nodes for one claim, whose sum must not stray across a step in it.
        z = _inset_nodes(a, b, 4 * b)
        ends = np.tile(lo, _NODES), np.tile(hi, _NODES)
        given = self._given_claim(*ends, z.ravel(), regime, size).reshape(_NODES, len(a), -1)
        left, right = tail.at(a), tail.at(b)
        moments = tail.moments(a, b - a, _NODES) @ derivative(_NODES)
        moments += np.outer(left, signs(_NODES)) - right[:, None]
        mass = np.abs(left - right)
        moments[mass == 0] = 0
        transform = lobatto_to_legendre(_NODES)
        integrals = np.einsum("cn,nck->ck", moments @ transform, given)
        rough = np.abs(np.tensordot(transform[-2:], given[..., :size], 1)).sum(axis=0).max(axis=1)
        largest, inner = given[..., size:].max(axis=0).T
        # In a cell where the law falls steeply, rounding in the large values swamps the integral.
        rounding = 8 * EPS * largest * left * (mass > 0)
        steep = right < left / 20
        inner = (inner + 100 * EPS * np.ptp(given[..., size], axis=0) * b / (b - a)) * mass
        split = np.where(rough * mass > 2 * inner, rough * mass, 0) + rounding * steep
        kept = rough * mass + np.abs(integrals[:, size + 1]) + rounding
        if tail.atoms is not None:  # one at the end of a cell is read at the node beside it
            kept += 200 * EPS * b / (b - a) * np.ptp(given[..., size], axis=0) * mass
        if tail.law.error:  # by parts, it acts on how much the integrand changes
            uncertainty = (tail.integrated_error(a) - tail.integrated_error(b)) / (b - a)
            kept += 3 * uncertainty * np.ptp(given[..., :size], axis=0).max(axis=1)
        return np.column_stack([integrals[:, :size], np.abs(integrals[:, size]), split, kept])

    def _integrate(self, tail: Tail, lo: Array, hi: Array, regime: int, size: int) -> Array:
        """The moments of the expected penalty on each panel, then their error."""
        tail.cover(FAR * (hi.max() + self._scale))
        end = min(tail.end, FAR * (hi.max() + self._scale))
        offsets = self._offsets(end)
        if "deficit" not in self._function.uses:
            offsets = offsets[:1]
        inner = np.where(offsets < 40 * (hi - lo)[:, None], offsets, 0.0)
        inner = np.where(np.isin(offsets, self.breaks.deficit), offsets, inner)
        sums = np.tile(np.append(self.breaks.claim * (1 + _SLIVER), end), (len(lo), 1))
        sides = np.split(self.breaks.given_before(np.append(lo, hi)), 2)
        marks = np.hstack([lo[:, None] + offsets, hi[:, None] + inner, sums, *sides])
        panel, a, b = _cells(np.clip(marks, lo[:, None], np.maximum(end, lo[:, None])))
        alive = tail.at(a) > tail.at(b)
        panel, a, b = panel[alive], a[alive], b[alive]
        # Among many cells, those far in the tail start as a bound, and are split if that matters.
        results = np.zeros((0, size + 3))
        if len(a) > _MANY * len(lo) and not self._function.tree.opaque:
            bounds = np.abs(self._range(lo[panel], hi[panel], a, b, regime)).max(axis=0)
            bounds = np.fmin(bounds, 1e300) * (tail.at(a) - tail.at(b))
            largest = np.zeros(len(lo))
            np.maximum.at(largest, panel, bounds)
            slight = bounds <= self.accuracy * largest[panel]
            results = np.zeros((slight.sum(), size + 3))
            results[:, -2:] = bounds[slight, None]
            panel, a, b = (np.append(part[slight], part[~slight]) for part in (panel, a, b))
        most, batch = len(a) + 400 * len(lo), _BATCH // (1 + len(self.breaks.deficit)) + 1
        for depth in range(50):
            for start in range(len(results), len(a), batch):
                new = slice(start, start + batch)
                ends = lo[panel[new]], hi[panel[new]], a[new], b[new]
                results = np.vstack([results, self._on_cells(tail, *ends, regime, size)])
            total = np.bincount(panel, results[:, size], len(lo))
            split = results[:, size + 1] > self.accuracy * total[panel] + FLOOR
            split &= b - a > 1e-11 * b
            if not split.any() or depth == 49 or len(a) > most:
                break
            middle = (a[split] + b[split]) / 2
            results = results[~split]
            panel = np.concatenate([panel[~split], panel[split], panel[split]])
            a, b = (
                np.concatenate([a[~split], a[split], middle]),
                np.concatenate([b[~split], middle, b[split]]),
            )
        found = np.zeros((len(lo), size + 3))
        np.add.at(found, panel, results)
        error = found[:, -1]
        if len(self.breaks.claim):
            # A step's place is known to a sliver, across which a light tail falls by this much.
            fall = 4 * _SLIVER * np.log(tail.mass / np.maximum(tail.at(self.breaks.claim), FLOOR))
            error += (100 * tail.law.error + fall.max()) * total
        if self.breaks.incomplete:
            error += np.bincount(
                panel, self._unmarked(tail, lo[panel], hi[panel], a, b, regime), len(lo)
            )
        if tail.law.support[1] > end and tail.continuous:
            error += self._left_out(tail, lo, hi, end, regime)
        self.typical = max(self.typical, total[lo == 0].max(initial=0))
        moments = found[:, :size] + self._on_steps(tail, lo, hi, regime, size)
        return np.column_stack([moments * norms(size), error])

    @np.errstate(all="ignore")
    def _range(self, lo: Array, hi: Array, a: Array, b: Array, regime: int) -> Array:
        """The least and the greatest penalty, for surpluses on a panel and claims in (a, b]."""
        box = {"before": (lo, np.minimum(hi, b)), "deficit": (np.maximum(a - hi, 0), b - lo)}
        bounds = self._function.tree.bound({**box, "regime": regime})
        return np.array(np.broadcast_arrays(*bounds, a)[:2])

    def _unmarked(self, tail: Tail, lo: Array, hi: Array, a: Array, b: Array, regime: int) -> Array:
        """A bound on what the claims in (a, b] miss, where the breaks are too many to mark."""
        least, greatest = self._range(lo, hi, a, b, regime)
        tops = {"before": hi, "deficit": b - lo}
        beyond = np.any([tops[name] > end for name, end in self.breaks.incomplete.items()], axis=0)
        return np.where(beyond, np.fmin(greatest - least, 1e200), 0) * (tail.at(a) - tail.at(b))

    @np.errstate(all="ignore")
    def _left_out(self, tail: Tail, lo: Array, hi: Array, end: float, regime: int) -> Array:
        """A bound on what the claims above `end` add, from how fast their share is falling."""
        far, bounds = hi < end / 40, np.zeros(len(lo))
        if not far.any():
            return bounds
        lo, hi, z = lo[far], hi[far], np.array([end / 2, end])
        # The chance is read at the end itself, since a distant atom keeps it level until there.
        chances = np.maximum(tail.law.sf(z), FLOOR)
        given = self._given_claim(np.tile(lo, 2), np.tile(hi, 2), np.repeat(z, len(lo)), regime, 1)
        earlier, last = np.maximum(given[:, 1], self._negligible).reshape(2, -1) * chances[:, None]
        # If penalty times chance is a power of the chance, the rest is `last` over that power.
        power = np.log(earlier / last) / np.log(chances[0] / chances[1])
        falls = (last < earlier) & (power > 0)
        rest = np.where(falls, 20 * last / np.minimum(power, 1), np.where(last > 0, np.inf, 0.0))
        if not self._function.tree.opaque and (end < tail.end or np.isinf(rest).any()):
            least, most = self._bracket_above(tail, lo, hi, end, regime)
            rest = np.where((rest >= least) & (rest > 0), np.fmin(rest, most), most)
        if not np.isfinite(rest).all():
            raise SolveError(UNSETTLED)
        bounds[far] = rest
        return bounds

    def _bracket_above(self, tail: Tail, lo: Array, hi: Array, end: float, regime: int) -> Array:
        """The least and the most that claims above `end` add, by the penalty's own bounds."""
        z = np.geomspace(end, 1e300, 100)
        chances = np.append(max(tail.law.sf(end), FLOOR), tail.law.sf(z[1:]))
        count = min(int(np.count_nonzero(chances)), len(z) - 1)
        masses, a, b = -np.diff(chances)[:count, None], z[:count, None], z[1 : count + 1, None]
        low, high = self._range(lo, hi, a, b, regime)
        sizes = np.array([np.fmax(np.fmax(low, -high), 0), np.maximum(-low, high)])
        return np.where(masses > 0, sizes * masses, 0).sum(axis=1) + np.zeros(len(lo))

    def _on_steps(self, tail: Tail, lo: Array, hi: Array, regime: int, size: int) -> Array:
        """The correction for atoms just where the penalty steps, which count as below it so far."""
        correction = np.zeros((len(lo), size))
        nodes, weights = gauss(_NODES)
        for level in self.breaks.claim if tail.atoms is not None else ():
            atoms = tail.law.atoms
            for z, chance in np.column_stack(atoms)[np.isclose(atoms[0], level, TIE, 0)]:
                if not len(below := np.flatnonzero(lo < z)):
                    continue
                row, a, b = self._pieces(lo[below], hi[below], np.full(len(below), z))
                row, y = below[row], z - (a + (b - a) * nodes[:, None])
                x = z - y  # so that x + y is z exactly, for a function that cannot be traced
                counted = z * (1 - 2 * TIE if z <= level * (1 + _SLIVER) else 1 + 2 * TIE)
                step = self._values(x, y, regime, self._on_atom)
                step = step - self._values(x * (counted / z), y * (counted / z), regime)
                share = (b - a) / (hi - lo)[row]
                t = (a - lo[row]) / (hi - lo)[row] + share * nodes[:, None]
                add_moments(correction, row, t, chance * step * weights[:, None] * share)
        return correction

    def steps(self, tail: Tail, regime: int, points: Array) -> Array:
        """For each surplus, the expected penalty less its limit from above, and the error."""
        three = points + np.arange(3)[:, None] * BESIDE * (points + self._scale)
        found = np.zeros((len(points), 2))
        if (atoms := tail.atoms) is not None:
            row, atom = np.nonzero(atoms.values > three[-1, :, None])
            spend(100 + len(row))
            x, z = three[:, row], atoms.values[atom]
            values = self._values(x, z - x, regime, self._on_atom)
            step = step_at(values) * atoms.weights[atom]
            found[:, 0] = np.bincount(row, step, len(points))
            found[:, 1] = np.bincount(row, 8 * EPS * np.abs(step), len(points))
        if tail.continuous and "before" in self._function.uses:
            # Between two marks, a step in the surplus shows at almost any deficit.
            marks = np.union1d(self._offsets(tail.end), self.breaks.claim)
            marks = np.append(marks, 2 * marks[-1] + self._scale)
            x, y = np.broadcast_arrays(three[..., None], marks[:-1] + np.diff(marks) / math.e)
            spend(100 + x.size / 10)
            with np.errstate(all="ignore"):
                values = self._at_rest.evaluate({"before": x, "deficit": y, "regime": regime})
                stepping = step_at(values + 0 * x).any(axis=1)
            stepping |= np.isclose(points[:, None], self.breaks.before, TIE, 0).any(axis=1)
            for k in np.flatnonzero(stepping & (points < tail.end)):
                share, smooth = tail.without_atoms
                values, errors = self._integrate(smooth, three[:, k], three[:, k], regime, 1).T
                if step := step_at(values):
                    found[k] += share * np.array([step, errors @ [1, 2, 1]])
        return found

    def beyond(self, tail: Tail, regime: int, level: float) -> tuple[float, float]:
        """The integral of the expected penalty over all surpluses above `level`, and its error."""
        if self.constant is not None:
            total = self.constant * float(tail.law.stop_loss(level)) if self.constant else 0.0
            far = abs(self.constant) * float(stop_loss_error(tail.law, np.array(level)))
            return total, 20 * EPS * abs(total) + far
        require_convergence(self._function.tree, "before", tail, regime)
        total, error = self._by_geometric_panels(tail, regime, level, _FAR_PANELS)
        if tail.law.tail_index == np.inf and error > 1e3 * self.accuracy * abs(total) > 0:
            # A tail that is no power, such as a wide lognormal one, falls ever faster further out.
            total, error = self._by_geometric_panels(tail, regime, level, 2 * _FAR_PANELS)
        return total, error

    def _by_geometric_panels(
        self, tail: Tail, regime: int, level: float, count: int
    ) -> tuple[float, float]:
        """As `beyond`, by `count` panels that each end 100 times further out, and what is left."""
        ends = self._scale * 100.0 ** np.arange(np.log10(level / self._scale) // 2 + count)
        tail.cover(ends[-1])
        ends = ends[(ends > level) & (ends < 100 * tail.end)]
        edges = np.append(level, np.minimum(ends, tail.end))
        if level >= tail.end:
            return 0.0, 0.0
        averages, errors = self.loads(tail, regime, edges, 1)
        parts, errors = averages[:, 0] * np.diff(edges), errors * np.diff(edges)
        total, error = float(parts.sum()), float(errors.sum())
        if edges[-1] >= tail.end:
            return total, error
        clear = (np.abs(parts[-3:]) > 10 * errors[-3:]).all()
        if clear and (ratios := parts[-2:] / parts[-3:-1])[1] <= 0.9999:
            # What is left of a power tail is a geometric series.
            rests = parts[-1] * ratios / (1 - np.minimum(ratios, 0.9999))
            total += rests[1]
            error += 10 * abs(rests[1] - rests[0]) + 3 * errors[-1] / (1 - ratios[1]) ** 2
        elif clear or abs(parts[-1]) + errors[-1] >= abs(parts[-2]) + errors[-2]:
            error += self._bound_beyond(tail, regime, edges[-1], seen=bool(parts[-1]))
        return total, error

    def _bound_beyond(self, tail: Tail, regime: int, level: float, seen: bool) -> float:
        """A bound on `beyond`, where the integrand has not begun to fall or is not yet `seen`."""
        largest = np.inf if seen else 0.0
        if not self._function.tree.opaque:
            lo, hi = np.array([[level], [1e300]])
            largest = float(np.abs(self._range(lo, hi, lo, hi, regime)).max())
        bound = largest * float(tail.law.stop_loss(level)) if largest else 0.0
        if seen and not bound < np.inf:
            raise SolveError(UNSETTLED)
        return bound if bound < np.inf else 0.0

    def loads(self, tail: Tail, regime: int, edges: Array, size: int) -> tuple[Array, Array]:
        """Coefficients on each panel of the expected penalty at a claim, and their errors."""
        regime = regime if "regime" in self._function.uses else 0
        if (id(tail), regime, size) not in self._known:
            require_convergence(self._function.tree, "deficit", tail, regime)
        known = self._known.setdefault((id(tail), regime, size), {})
        panels = list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))
        if missing := [panel for panel in panels if panel not in known]:
            lo, hi = np.array(missing).T
            parts = [slice(k, k + 16) for k in range(0, len(lo), 16)]
            found = np.vstack([self._integrate(tail, lo[k], hi[k], regime, size) for k in parts])
            known.update(zip(missing, found, strict=True))
        rows = np.array([known[panel] for panel in panels])
        return rows[:, :size], rows[:, size]
