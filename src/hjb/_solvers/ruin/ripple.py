"""How claims of nearly one size make the rate of ruin oscillate in time.

If the claims' total stays near a lattice, ruin is likelier just before the premiums reach each
lattice point. A Fourier series in time that stops short of that frequency looks converged and is
not, so the frequency is found beforehand, from the characteristic functions of the jumps.
"""

import numpy as np

from .chain import Chain

_CELLS = 4096
_PADDING = 16


def ripple(chain: Chain, horizon: float, reach: float) -> tuple[float, float]:
    """The angular frequency of the ripple, and its size relative to the rate of ruin.

    `reach` is the largest initial surplus. Both are 0 if there is no ripple.
    """
    speed = float(np.abs(chain.drift(np.linspace(0, reach + chain.scale, 9))).max())
    if not chain.claims or speed == 0:
        return 0.0, 0.0
    width = max(min(jumps.tail.end, 32 * jumps.tail.scale) for jumps in chain.claims) / _CELLS
    waves = 2 * np.pi * np.fft.rfftfreq(_CELLS * _PADDING, width)[: _CELLS * _PADDING // 8]
    # The slowest state, or class of states, loses the phase least.
    loss = np.outer(chain.diffusion, waves**2)
    echo = np.zeros(len(waves))
    for jumps in chain.jumps:
        above = jumps.tail.moments(width * np.arange(_CELLS), np.full(_CELLS, width), 1)[:, 0]
        mass = jumps.tail.mass
        masses = -np.diff(above, prepend=mass)
        transform = np.fft.rfft(masses, _CELLS * _PADDING)[: len(waves)]
        transform /= np.sinc(waves * width / (2 * np.pi)) ** 2
        loss += np.outer(jumps.rates.sum(axis=1), np.maximum(mass - transform.real - 1e-4, 0))
        if not jumps.up:
            echo = np.maximum(echo, transform.real - np.minimum.accumulate(np.abs(transform.real)))
    sizes = np.exp(-horizon * (chain.class_laws @ loss).min(axis=0)) * echo * (echo > 0.02)
    effects = sizes / np.maximum(waves, waves[1]) ** 2
    peak = int(np.argmax(effects))
    return speed * float(waves[peak]), float(sizes[peak])
