"""Renewal equations whose lifetimes are up to a million times shorter than the domain."""

import numpy as np
import pytest

import hjb


@pytest.mark.parametrize(
    ("low", "length", "rate", "restart", "tol"),
    [
        (-64, 32, 552327, 0.6713480217868903, 3.8e-8),
        (0, 2**14, 419141, 0.6197030839187948, 4e-9),
        (-(2**28), 2**27, 564997, 0.45768125669603144, 2.3e-9),
        (0, 2, 78797, 0.15015158654181993, 2.6e-9),
    ],
)
def test_erlang_lifetimes_with_a_second_start(low, length, rate, restart, tol):
    lag = f"((x + -s)/{length})"
    problem = hjb.VolterraProblem(
        domain=[low, low + length],
        kernel=f"{rate**2 / length}*{lag}*exp(-{rate}*{lag})",
        forcing=f"1 + ((x - {low})/{length} > {restart})",
    )
    u = np.array([5, 29, 45, 59, 64]) / 64
    found = hjb.solve(problem, tol=tol).value(low + length * u)
    truth = (0.75 + rate * u / 2) + (u > restart) * (0.75 + rate * (u - restart) / 2)
    assert np.all(abs(found - truth) <= found.error + 2e-14 * truth)
    assert np.all(found.error <= tol * truth)
