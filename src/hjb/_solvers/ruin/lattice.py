"""Ruin within a horizon when the claims' atoms lie on a lattice, by marching along the drift.

Such atoms put kinks in time that a Fourier series resolves slowly. With one constant drift, the
surplus climbs one lattice step in a fixed time, and within that time only the claims' total
matters. That is exact for a law on the lattice. A continuous part is rounded to finer and finer
lattices, keeping its mean, and the results are extrapolated. Every sum has positive terms, so
small probabilities keep their digits, unless the lattice is so long that it needs the FFT.
"""

import numpy as np
import scipy

from hjb._budget import Exhausted, spend
from hjb._numerics.arrays import EPS, Array
from hjb._numerics.extrapolation import eliminate
from hjb._numerics.polynomials import lagrange

from .chain import Chain
from .task import Task

_WORK = 2e10  # multiplications
_STENCIL = 8  # nodes that interpolate: their error is far below the second order of the rounding
_NEGLIGIBLE = 1e-40  # a chance that is dropped from a kernel; the error counts it


def can_march(chain: Chain) -> bool:
    """Whether there is a lattice, and nothing but claims and one constant, positive drift."""
    drift = chain.drift.far
    steady = chain.drift.settled == 0 and drift[0] > 0 and (drift == drift[0]).all()
    plain = len(chain.claims) == len(chain.jumps) and not chain.diffusion.any()
    return bool(steady and plain and chain.span)


class _March:
    """The claims rounded to multiples of `step`, and the surplus on the first `count` of them."""

    def __init__(self, chain: Chain, step: float, count: int, fast: bool) -> None:
        self._fast = fast
        self._spectrum = np.zeros(0), 0, np.zeros(0)
        self.count, self.time = count, step / chain.drift.far[0]
        self.speed = float(chain.activity.max())
        # One event of the uniformised chain: by states and size, then the chance of more than each.
        masses = np.zeros((chain.count, chain.count, count))
        beyond = np.zeros((chain.count, count))
        masses[..., 0] = chain.generator + self.speed * np.eye(chain.count)
        for jumps in chain.claims:
            tail, starts = jumps.tail, step * np.arange(count)
            if tail.continuous:
                above = tail.moments(starts, np.full(count, step), 1)[:, 0]
            else:
                above = tail.at(starts + step / 2)
            masses -= jumps.rates[..., None] * np.diff(above, prepend=0.0)
            beyond += np.outer(jumps.rates.sum(axis=1), above)
        self._event = np.maximum(masses, 0) / self.speed, beyond / self.speed

    def _after(self, kernel: Array, values: Array) -> Array:
        """Apply a kernel by states and size to functions of the level, stacked by state."""
        spend(30 + values.size * (0.05 if self._fast else 2e-4 * len(values) * kernel.shape[2]))
        if self._fast:
            count = values.shape[1]
            if self._spectrum[0] is not kernel or 2 * count < 0.8 * self._spectrum[1]:
                length = scipy.fft.next_fast_len(2 * count, real=True)
                self._spectrum = kernel, length, scipy.fft.rfft(kernel[..., :count], length)
            _, length, spectrum = self._spectrum
            return scipy.fft.irfft((spectrum * scipy.fft.rfft(values, length)).sum(axis=1), length)[
                :, :count
            ]
        result = np.zeros(values.shape)
        for i, j in zip(*np.nonzero(kernel.any(axis=2)), strict=True):
            result[i] += np.convolve(values[j], kernel[i, j])[: values.shape[1]]
        return result

    def kernel(self, share: float) -> tuple[Array, Array]:
        """The law of the claims' total over a share of one step's time, and its tail."""
        mean, states = self.speed * self.time * share, len(self._event[0])
        event = self._event[0][..., : np.flatnonzero(self._event[0].any(axis=(0, 1)))[-1] + 1]
        power, beyond = np.zeros(self._event[0].shape), np.zeros(self._event[1].shape)
        power[..., 0] = np.eye(states)
        masses, tail = np.zeros(power.shape), np.zeros(beyond.shape)
        chance, events = np.exp(-mean), 0
        while chance > _NEGLIGIBLE or events < mean:
            masses, tail = masses + chance * power, tail + chance * beyond
            power = np.stack([self._after(event, power[:, j]) for j in range(states)], axis=1)
            beyond = self._event[1] + self._after(event, beyond)
            events += 1
            chance *= mean / events
        return masses[..., : np.flatnonzero(masses.max(axis=(0, 1)) > _NEGLIGIBLE)[-1] + 1], tail

    def back(self, kernel: tuple[Array, Array], values: Array) -> Array:
        """The probability of ruin by level, from that one step later, which has one more level."""
        return kernel[1][:, : values.shape[1] - 1] + self._after(kernel[0], values[:, 1:])


def _exact(task: Task, span: float, fast: bool) -> Array:
    chain = task.chain
    starts, ends = task.x / span, (task.x + chain.drift.far[0] * task.horizon) / span
    march = _March(chain, span, int(ends.max()) + 2, fast)
    whole, result = march.kernel(1.0), np.zeros(len(starts))
    for row, (start, end) in enumerate(zip(starts, ends, strict=True)):
        first, last = int(start), int(end)
        share = end - last if last > first else task.horizon / march.time
        values = march.kernel(share)[1][:, : last + 1]
        for _ in range(last - first - 1):
            values = march.back(whole, values)
        if last > first:
            values = march.back(march.kernel(first + 1 - start), values)
        result[row] = task.starts[row] @ values[:, first]
    return result


def _stencils(places: Array, parts: int) -> tuple[Array, Array]:
    """Nodes and weights that interpolate at `places` without crossing a multiple of `parts`."""
    cell = parts * np.floor(places / parts)
    first = np.clip(np.floor(places) - _STENCIL // 2 + 1, cell, cell + parts + 1 - _STENCIL)
    k = np.arange(_STENCIL)
    return first.astype(int)[:, None] + k, lagrange(k, places - first)


def _rounded(task: Task, span: float, parts: int, fast: bool) -> Array:
    """The probability is smooth between the lattice lines of x, and of x plus the premiums."""
    chain, step = task.chain, span / parts
    levels, level_weights = _stencils(task.x / step, parts)
    tops, top_weights = _stencils((task.x + chain.drift.far[0] * task.horizon) / step, parts)
    steps = tops[:, :, None] - levels[:, None, :]
    march = _March(chain, step, tops.max() + 2, fast)
    whole, values = march.kernel(1.0), np.zeros((chain.count, march.count))
    table = np.zeros(steps.shape)
    for done in range(1, steps.max() + 1):
        values = march.back(whole, values)
        if done >= steps.min():
            row, top, level = np.nonzero(steps == done)
            by_state = values[:, levels[row, level]].T
            table[row, top, level] = (task.starts[row] * by_state).sum(axis=1)
    return np.einsum("kt,ktl,kl->k", top_weights, table, level_weights)


def _work(task: Task, step: float) -> tuple[float, float]:
    """The cost of marching with plain sums, and with the FFT."""
    chain = task.chain
    travel = chain.drift.far[0] * task.horizon / step
    levels, events = task.x.max() / step + travel, chain.activity.max() * task.horizon / travel
    reach = min(max(jumps.tail.end for jumps in chain.claims) / step, levels)
    kernel = min(reach * (10 + 30 * events**0.5), levels)
    plain = travel * (levels * kernel / 2 + 3e4) + 60 * chain.count * levels * reach
    fast = (travel + 100 * chain.count) * (150 * levels + 1e5)
    runs = (len(task.x) if chain.atomic else 1) * (np.inf if events > 200 else 1)
    return runs * chain.count**2 * plain, runs * chain.count * fast


def _march(task: Task, parts: int) -> tuple[Array, Array]:
    """The probabilities with `parts` steps to the span, and the error of rounding and the laws."""
    chain, span = task.chain, task.chain.span
    plain_work, fast_work = _work(task, span / parts)
    fast = plain_work > max(_WORK / 10, fast_work)
    value = _exact(task, span, fast) if chain.atomic else _rounded(task, span, parts, fast)
    events = chain.activity.max() * task.horizon
    steps = chain.drift.far[0] * task.horizon * parts / span + events + 20
    inherited = 10 * events * max(j.tail.law.error / j.tail.mass for j in chain.claims)
    noise = EPS if fast else 1e3 * _NEGLIGIBLE
    return value, (8 * EPS * steps + inherited) * np.abs(value) + steps * noise


def marched(task: Task, tol: float, atol: float) -> tuple[Array, Array] | None:
    """Probabilities of ruin within the horizon and their errors, or None if that is too slow."""
    chain, span = task.chain, task.chain.span
    if chain.atomic:
        return _march(task, 1) if min(_work(task, span)) < _WORK else None
    travel, parts = chain.drift.far[0] * task.horizon, _STENCIL
    while span / parts > min(travel / (2 * _STENCIL), min(j.tail.scale for j in chain.claims) / 2):
        parts *= 2
    if min(_work(task, span / parts / 4)) > _WORK / 4:
        return None
    plain = [_march(task, parts)[0], _march(task, 2 * parts)[0]]
    parts, found = 2 * parts, None
    while True:
        parts *= 2
        try:
            finest, floor = _march(task, parts)
        except Exhausted:
            return found
        plain.append(finest)
        earlier, value = eliminate(np.array(plain[-3:]), 2)
        # The second term guards against two extrapolations that agree by chance.
        error = 1.5 * np.abs(value - earlier) + np.abs(value - finest) / parts**2 + 2 * floor
        finished = (error <= atol + tol * value) | (error < 4 * floor)
        found = value, error
        if finished.all() or min(_work(task, span / parts / 2)) > _WORK:
            return found
