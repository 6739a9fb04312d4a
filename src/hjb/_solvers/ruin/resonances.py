"""The frequencies at which the rate of ruin can oscillate in time, and how fast each dies out.

The rate is positive, so a burst or a step in it shows at low frequencies too. Only a steady
oscillation can hide from a Fourier series that stops short of it. That is a resonance: a mode
exp(ikx + st) of the process whose s is near the imaginary axis. There are two kinds:

- At k = 0, s is an eigenvalue of the states' generator, as under regular waits or seasons.
- Where the jumps' characteristic function returns toward 1, as for claims of nearly one size, the
  surplus keeps to a lattice that the drift carries past 0.

With little or no drift the second kind stands still, as a ripple in the surplus.
"""

from typing import NamedTuple

import numpy as np
import scipy

from hjb._budget import spend
from hjb._numerics.arrays import Array
from hjb._numerics.polynomials import norms

from .chain import Chain
from .tail import Tail

_CELLS, _PADDING, _MODES = 4096, 8, 6  # the modes integrate a quarter of a wave on a cell to 1e-6
_BAND = 64  # the ratio of the wavenumbers that one transform serves
_HARMONICS = np.arange(1, 200)
_LASTING = 0.5  # of a ripple, kept at each jump: with less it dies out on the first, narrow panels


class Resonances(NamedTuple):
    """Modes, with their amplitudes at the horizon relative to the mean rate of ruin.

    Each angular frequency lies between `slowest` and `fastest`. `waves` are the wavenumbers k.
    """

    slowest: Array
    fastest: Array
    sizes: Array
    waves: Array


def of_states(chain: Chain, horizon: float, rarity: float) -> Resonances:
    """The resonances of the states' cycles, on paths whose chance is above exp(-`rarity`)."""
    # Two states have no complex eigenvalue.
    roots = chain.eigenvalues if chain.count > 2 else np.zeros(0)
    roots = roots[(roots.imag > 0) & (roots.real * horizon > -rarity)]
    # A cycle of equal steps has this many events on average. A rare path to ruin may have more,
    # by Bernstein's inequality, and then runs faster.
    events = horizon * np.abs(roots) ** 2 / np.maximum(-2 * roots.real, 1e-300)
    speedup = 1 + np.sqrt(2 * rarity / events) + rarity / events
    speedup = np.minimum(speedup, rarity / np.maximum(-roots.real * horizon, 1e-300))
    return Resonances(
        roots.imag, speedup * roots.imag, 2 * np.exp(roots.real * horizon), 0 * speedup
    )


def of_lattices(chain: Chain, horizon: float, start: float, rarity: float) -> Resonances:
    """The resonances that the drift makes of the jumps' sizes, from surpluses up to `start`."""
    x, drift = chain.drift.samples
    near = drift[:, : x.searchsorted(start + 32 * chain.scale) + 1]
    speeds, slope = np.abs(near), np.abs(chain.drift.interest).min() * (not chain.drift.curved)
    travel = start + speeds.max() * horizon + chain.scale
    for jumps in chain.jumps:
        jumps.tail.cover(travel)
    if not (chain.claims and speeds.any()) or all(jumps.tail.gentle for jumps in chain.jumps):
        return Resonances(*np.zeros((4, 0)))
    # The least rates and the least diffusion damp the least.
    x = x[: near.shape[1]]
    least = [jumps.rates.sum(axis=1) * jumps.factor(x, False).min(axis=1) for jumps in chain.jumps]
    rates = chain.class_laws @ np.transpose(least)
    waves, losses, recoveries = _peaks(chain, rates, travel)
    # Interest stretches the lattice, so claims at different times fall out of step.
    stretch = np.outer([jumps.tail.scale for jumps in chain.jumps], waves * slope * horizon) ** 2
    shares = np.array([[jumps.tail.share / 4] for jumps in chain.jumps])
    losses = np.maximum(losses, rates @ (shares * stretch / (6 + stretch)))
    losses += np.outer(chain.class_laws @ chain.diffusion_at(x, False).min(axis=1), waves**2)
    sizes = 2 * recoveries * np.exp(-horizon * losses.min(axis=0))
    if near.min() >= 0:
        # Ruin then needs a claim, and only surpluses within a wavelength of its size take part.
        sizes *= np.minimum((1 / chain.scale + rarity / (start + chain.scale)) / waves, 1)
    # On a lattice far wider than the usual claims, those are a part of the drift.
    wide = waves * chain.scale < 1
    flow = (rates @ [min(jumps.tail.law.mean(), travel) for jumps in chain.jumps]).max()
    return Resonances(
        waves * speeds.min() * ~wide, waves * (speeds.max() + wide * flow), sizes, waves
    )


def standing_waves(chain: Chain, start: float) -> list[tuple[float, float]]:
    """The wavelengths of lasting ripples in the surplus, each with the share that a jump keeps.

    That share is |E exp(ikZ)| for a jump Z, times the same for the motion between two jumps.
    """
    if not chain.claims or max(chain.roughness, chain.unsmoothed(chain.scale)) <= _LASTING:
        return []
    travel = start + chain.scale
    for jumps in chain.jumps:
        jumps.tail.cover(travel)
    if all(jumps.tail.gentle for jumps in chain.jumps):
        return []
    rates = chain.class_laws @ np.transpose([jumps.rates.sum(axis=1) for jumps in chain.jumps])
    waves, losses, _ = _peaks(chain, rates, travel)
    total = np.maximum(rates @ [jumps.tail.share for jumps in chain.jumps], 1e-300)
    kept = (1 - losses / total[:, None]).max(axis=0)
    found, best = [], _LASTING
    # A shorter wave is also a lower one, so it counts only if it lasts longer.
    for k in np.argsort(waves):
        length = 2 * np.pi / float(waves[k])
        if kept[k] > best and (share := float(kept[k]) * chain.unsmoothed(length)) > best:
            if chain.atomic and length < 1.5 * chain.span:
                break  # the lattice itself
            found.append((length, best := share))
    return found


def _peaks(chain: Chain, rates: Array, travel: float) -> tuple[Array, Array, Array]:
    """Wavenumbers at which the jumps lose the phase least, that loss by class, and its recovery."""
    tails = [jumps.tail for jumps in chain.jumps]
    longest = min(max(tail.end for tail in tails), travel)
    length, found = min(2 * longest, 32 * chain.scale), []
    while True:
        last = length >= 2 * longest
        waves = 2 * np.pi / (length * _PADDING) * np.arange(_CELLS * _PADDING // 4)
        losses = rates @ np.array([_loss(tail, length, waves) for tail in tails])
        total = losses.sum(axis=0)
        k = np.flatnonzero((total[1:-1] < total[:-2]) & (total[1:-1] <= total[2:])) + 1
        # Longer waves feel the cut at `length`, and are left to the next transform.
        k = k[last | (k >= len(waves) // _BAND)]
        recoveries = (np.maximum.accumulate(total)[k] - total[k]) / max(total.max(), 1e-300)
        dips = np.abs(losses[:, k - 1] - 2 * losses[:, k] + losses[:, k + 1]) / 8
        found.append((waves[k], np.maximum(losses[:, k] - dips, 0), recoveries))
        if len(found) == 1 and chain.span:
            finer = 2 * np.pi / chain.span * _HARMONICS
            finer = finer[finer > waves[-1]]
            atoms = np.array([0.0 if t.atoms is None else t.atoms.weights.sum() for t in tails])
            loss = rates @ np.maximum([tail.mass for tail in tails] - atoms, 0)
            found.append((finer, np.outer(loss, np.ones(len(finer))), np.ones(len(finer))))
        if last:
            waves, losses, recoveries = (
                np.concatenate(part, axis=-1) for part in zip(*found, strict=True)
            )
            real = recoveries > 1e-5  # beyond the error of the transform
            return waves[real], losses[:, real], recoveries[real]
        length = min(length * _BAND, 2 * longest)


def _loss(tail: Tail, length: float, waves: Array) -> Array:
    """E(1 - cos kZ), which is k times the sine transform of the survival function."""
    spend(8000)
    width, cells, orders = length / _CELLS, np.arange(_CELLS), np.arange(_MODES)[:, None]
    series = tail.moments(width * cells, np.full(_CELLS, width), _MODES) * norms(_MODES)
    # Jumps beyond the length fade out smoothly, since a cut would act as an atom.
    fade = scipy.special.erfc(16 * ((cells + 0.5) / _CELLS - 0.75)) / 2
    sums = np.fft.rfft(series.T * fade, _CELLS * _PADDING)[:, : len(waves)].conj()
    half = waves * width / 2
    # The spherical Bessel functions, from their power series.
    lead = half**orders / np.cumprod(2 * orders + 1, axis=0)
    term, bessel = lead, lead.copy()
    for m in range(1, 6):
        term = -term * half**2 / (2 * m * (2 * orders + 2 * m + 1))
        bessel += term
    return waves * width * (np.exp(1j * half) * (1j**orders * bessel * sums).sum(axis=0)).imag
