"""A total of bounded claims from its transform M, on a tilted lattice that wraps round.

For k = 0, 1, 2, with s = theta - 2 pi i w / W and a positive tilt theta,

    E[(S - x)+^k] = k!/W sum over whole w of M(s) exp(-s x) / s^(k + 1).

With a negative tilt, and -s in the last factor, the sum is E[(x - S)+^k]. The period W need only
span the tilted bulk, however far that is from 0. Claims are spread over the nodes by a spline of
order 8, whose own transform is divided out, so a step may be longer than most claims. A filter of
the same order confines the error of a kink to its neighbourhood. The error is read from the largest
change near x since the lattice of twice the step.

Claims that are multiples of one amount need none of that, and give the total's own atoms.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy

from hjb._budget import spend
from hjb._caching import cached
from hjb._numerics.polynomials import barycentric, lagrange

from ..atoms import Atoms
from ..lattice import common_unit
from ..measure import Measure
from ..table import EPS, Array
from .combs import combs
from .listing import LOG_ZERO, Listing
from .random_sum import ROUNDING
from .split import Split
from .tilting import Chernoff

_FILTER = 36  # exp(-36 f**8) is rounding at the highest frequency, f = 1
_NEAR = np.arange(-12, 14)  # nodes: the band between two lattices turns twice within these
_STENCIL = slice(7, 19)  # those of them that interpolate
_WEIGHTS = barycentric(1.0 * _NEAR[_STENCIL])
_MARGIN = 4  # an atom at x is wrong by half its mass, and shows a sixth of it in that band
_SHOWN = 4  # steps: a comb with a wider spacing lies in that band, or is resolved
_LONGEST_EXACT = 2**22  # nodes of a lattice through the claims


@dataclass(frozen=True)
class _Spectrum:
    """The transforms of the total, and of a claim's atoms and density; and the first's rounding."""

    whole: Array
    log_atoms: Array
    smooth: Array
    noise: Array


class Inversion:
    """The lattices for the small claims of `split`, around `centre`.

    They have one `tilt` and `period`, and their transforms are divided by exp(`unit`). Rounding
    may be `growth` times its least.
    """

    def __init__(self, split: Split, centre: float, growth: float) -> None:
        self._split, self._claims, self._count, self._centre = (
            split,
            split.small,
            split.count,
            centre,
        )
        self.bounds = bounds = Chernoff(split.small, split.count, split.reach)
        self.tilt, self.period = bounds.design(centre, split.count.some(split.log_small), growth)
        self.unit = float(np.interp(self.tilt, bounds.tilts, bounds.levels))
        logs = np.log(bounds.coarse.weights) + self.tilt * bounds.coarse.values
        self._log_claim = float(np.logaddexp.reduce(logs))
        #: The usual number of claims under the tilt, each of which adds its rounding.
        self._number = split.count.tilted(self._log_claim).mean()
        self._last: tuple[int, _Spectrum] | None = None
        #: The combs with a spacing up to some length.
        self._combs = 0.0, np.empty((3, 0))

    def size(self, x: Array) -> Array:
        """Return the factor that takes the tilt off at x."""
        return np.exp(self.unit - self.tilt * x)

    def lattice(self, nodes: int, listed: Listing) -> Lattice:
        """Return the total less what is `listed`, on so many nodes."""
        spend(1.2 * nodes, ahead=True)
        known = self._last is not None and self._last[0] == nodes // 2
        coarse = self._last[1] if self._last and known else self._spectrum(nodes // 2)
        fine = self._spectrum(nodes)
        self._last = (nodes, fine) if nodes < 2**13 else None
        rests = [
            s.whole - listed.transform(s.log_atoms, s.smooth, self.unit) for s in (fine, coarse)
        ]
        return Lattice(self, rests[0], rests[1], fine.noise, self._hidden(listed, fine, nodes))

    def _spectrum(self, n: int) -> _Spectrum:
        step, tilt, claims, reach = self.period / n, self.tilt, self._claims, self._split.reach
        spend(4 * reach / step * (claims.density is not None) + 0.3 * len(claims.atoms), ahead=True)
        spline, of_atoms = (part.spline(step, reach) for part in (claims, Measure(claims.atoms)))
        size: Array | float = 1.0
        if abs(self._log_claim) < math.log(2):
            # With many claims, only the transform's distance from 1 has the digits that count.
            change, size = spline.change(tilt, n)
            log_claim = scipy.special.log1p(change - self._split.large)
            atoms = claims.atoms.mass + of_atoms.change(tilt, n)[0]
        else:
            log_claim = np.log(spline.transform(tilt, n) + 1e-300)
            atoms = of_atoms.transform(tilt, n)
        log_atoms = np.log(atoms + math.exp(LOG_ZERO))
        for logs in (log_claim, log_atoms):
            # No transform exceeds its value at 0, but a coarse spline's may, and P magnifies that.
            logs.real = np.minimum(logs.real, logs[0].real)
        exponent = self._count.cumulant(log_claim)
        whole = np.exp(exponent - self.unit)
        rounding = 4 + abs(self.unit) + np.minimum(np.abs(exponent), 1e16) + self._number * size
        noise = 4 * EPS * np.abs(whole) * rounding
        if len(claims.atoms):
            alone = math.exp(float(self._count.cumulant(log_atoms[:1].real)[0]) - self.unit)
            noise += 4 * EPS * min(alone * (1 + self._number), 1.0) * (4 + self._number)
        return _Spectrum(whole, log_atoms, np.exp(log_claim) - np.exp(log_atoms), noise)

    def _hidden(self, listed: Listing, spectrum: _Spectrum, nodes: int) -> tuple[Array, Array]:
        """Return the spacings of the combs that this lattice cannot show, and their heights."""
        longest = _SHOWN * self.period / nodes
        if longest > self._combs[0]:
            spend(2000)
            self._combs = longest, combs(self._claims, self.bounds.coarse, self.tilt, longest)
        spacings, atoms, smooth = self._combs[1][:, self._combs[1][0] < longest]
        if not spacings.size:
            return spacings, spacings
        most = math.exp(spectrum.log_atoms[0].real), max(spectrum.smooth[0].real, 0.0)
        atoms, smooth = np.append(most[0], atoms), np.append(most[1], smooth)
        # What was not scanned is counted with the density, and may be atoms.
        atoms = np.minimum(atoms + np.maximum(smooth - most[1], 0.0), most[0])
        smooth = np.minimum(smooth, most[1])
        rest = np.exp(self._count.cumulant(np.log(atoms + smooth + 1e-300)) - self.unit)
        rest -= listed.transform(np.log(atoms + 1e-300), smooth, self.unit)
        return spacings, np.clip(rest[1:] / max(rest[0], 1e-300), 0.0, 1.0)

    @cached
    def _exact_step(self) -> float:
        if self._claims.density is not None:
            return 0.0
        return common_unit(self._claims.atoms.values, _LONGEST_EXACT) or 0.0

    @cached
    def exact_nodes(self) -> float:
        """The size of a lattice through all the claims; infinite if there is none."""
        if self.period > self._exact_step * _LONGEST_EXACT:
            return math.inf
        return 2 ** max(math.ceil(math.log2(self.period / self._exact_step)), 4)

    @cached
    def exact(self) -> tuple[Atoms, float]:
        """The total's atoms, from a quarter period short of the centre, and their rounding."""
        n, step, atoms = int(self.exact_nodes), self._exact_step, self._claims.atoms
        spend(0.6 * n, ahead=True)
        places = np.rint(atoms.values / step).astype(int)
        claim = np.bincount(places % n, atoms.weights * np.exp(self.tilt * step * places), n)
        exponent = self._count.cumulant(np.log(np.fft.rfft(claim) + 1e-300))
        masses = np.fft.irfft(np.exp(exponent - self.unit), n)
        # Rounding leaves a little of either sign on every node.
        level = max(-2 * masses.min(), 0.0)
        noise = 2 * level / -math.expm1(-abs(self.tilt) * step)
        noise += 8 * EPS * (4 + self._number + abs(self.tilt * self._centre)) * masses.sum()
        behind, ahead = (n // 4 + 1, n) if self.tilt > 0 else (n, n // 4 + 1)
        middle = round(self._centre / step)
        k = np.arange(max(middle - behind, 0), middle + ahead + 1)
        masses = (masses * (masses > level))[k % n]
        return Atoms(k * step, masses * self.size(k * step), rounded=True), noise


class Lattice:
    """A measure from its transforms on a `fine` and a `coarse` lattice, and its hidden `combs`."""

    def __init__(
        self, frame: Inversion, fine: Array, coarse: Array, noise: Array, combs: tuple[Array, Array]
    ) -> None:
        self._frame, self._noise, self._combs, self._n = frame, noise, combs, 2 * (fine.size - 1)
        self._fine = _filtered(fine)
        self._band = self._fine.copy()
        self._band[: coarse.size] -= _filtered(coarse)
        self._tables: dict[int, tuple[Array, Array, float]] = {}

    def _table(self, order: int) -> tuple[Array, Array, float]:
        """Return the tilted values on the nodes, their change, and their rounding.

        Order -1 is the density.
        """
        if order not in self._tables:
            spend(0.15 * self._n)
            tilt, period = self._frame.tilt, self._frame.period
            s = math.copysign(1, tilt) * (tilt - 2j * np.pi * np.arange(self._fine.size) / period)
            kernel = math.factorial(max(order, 0)) / s ** (order + 1) / period
            values, band = (self._n * np.fft.irfft(f * kernel) for f in (self._fine, self._band))
            self._tables[order] = values, np.abs(band), 2 * float(self._noise @ np.abs(kernel))
        return self._tables[order]

    def read(self, x: Array, order: int) -> tuple[Array, Array, Array]:
        """Return the moment on the side of the tilt, the lattice's error, and the rounding."""
        (values, band, noise), step = self._table(order), self._frame.period / self._n
        node = np.floor(x / step)
        near = (node.astype(int)[:, None] + _NEAR) % self._n
        around = values[near[:, _STENCIL]]
        value = (around * lagrange(_NEAR[_STENCIL], x / step - node, _WEIGHTS)).sum(axis=1)
        error = _MARGIN * band[near].max(axis=1)
        # A comb is wrong by at most the mass of a tooth, spread over its spacing.
        spacings, heights = self._combs
        if grain := (heights * spacings ** (order + 1)).max(initial=0.0):
            error += grain * np.abs(self._table(-1)[0][near]).max(axis=1)
        # The claims' mean is known to `ROUNDING`, and that shifts the total.
        slope = np.abs(np.diff(around)).max(axis=1) / step + abs(self._frame.tilt) * np.abs(value)
        size = self._frame.size(x)
        return size * value, size * error, size * (noise + ROUNDING * np.abs(x) * slope)


def _filtered(transform: Array) -> Array:
    return transform * np.exp(-_FILTER * (np.arange(transform.size) / (transform.size - 1)) ** 8)
