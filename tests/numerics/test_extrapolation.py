"""Each rule's error must cover the true one, and a regular sequence must gain digits."""

import numpy as np
import pytest

from hjb._numerics.extrapolation import (
    MOVING,
    SMOOTH,
    extrapolate,
    extrapolate_beside,
    extrapolate_uneven,
    observed_order,
)


def errors_at(widths, powers, seed=0):
    """Return the errors of 200 sequences, with random multiples of these powers of the width."""
    sizes = np.random.default_rng(seed).uniform(0.5, 2, (len(powers), 200))
    return np.asarray(widths, float)[:, None] ** np.array(powers) @ sizes


HALVING = 0.1 / 2 ** np.arange(5)


@pytest.mark.parametrize("powers", [(2, 4), (2, 3), (1, 2), (1.5, 2), (0.7, 2)])
def test_halving_grids(powers):
    levels = errors_at(HALVING, powers)
    limit, error = extrapolate(levels, 1e-16)
    assert (np.abs(limit) <= error).all()
    if powers[0] == 2:
        assert (error < 0.02 * levels[-1]).all()


@pytest.mark.parametrize(("kind", "powers"), [(SMOOTH, (2, 4)), (MOVING, (2, 3)), (MOVING, (1, 2))])
def test_halving_grids_with_neighbours(kind, powers):
    levels = np.stack([1 + errors_at(HALVING, powers, seed) for seed in range(3)], axis=1)
    limit, error = extrapolate_beside(levels, kind)
    assert (np.abs(limit - 1) <= error + 1e-15).all()
    if kind == SMOOTH:
        assert (error < 0.02 * (levels[-1, 0] - 1)).all()


@pytest.mark.parametrize("count", [3, 4, 5])
@pytest.mark.parametrize("powers", [(2, 3), (1, 2), (1.5, 2)])
def test_uneven_grids(count, powers):
    factors = [2, 3, 4, 6, 8][:count]
    levels = errors_at(0.1 / np.array(factors), powers)[:, None]
    limit, error, order = extrapolate_uneven(list(levels), factors, (1, 2))
    assert (np.abs(limit) <= error).all()
    assert order == pytest.approx(powers[0], abs=0.3)


def test_two_grids_say_nothing_and_three_show_an_order():
    levels = errors_at(HALVING, (2,))
    assert np.isinf(extrapolate(levels[:2])[1]).all()
    assert observed_order(levels[:2], 1.0) is None
    assert observed_order(levels, 1.0) == pytest.approx(2)
    assert observed_order(0 * levels, 1.0) is None
