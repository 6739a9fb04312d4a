"""Speed of the Volterra solver."""

from collections.abc import Iterator

import numpy as np
from scipy import signal

import hjb
from benchmarks.harness import Row, best_time

POINTS = np.array([1, 4.3, 10])


def smooth() -> hjb.VolterraProblem:
    """Return a convolution equation whose solution is sin x."""
    return hjb.VolterraProblem(
        domain=(0, 10), kernel="exp(-lag)", forcing="(sin(x) + cos(x) - exp(-x))/2"
    )


def rows() -> Iterator[Row]:
    problem = smooth()
    x = np.linspace(0, 10, 2**20)

    def on_grid() -> None:
        found = hjb.solve(problem, grid={"x": x}).value(POINTS)
        assert abs(found.value - np.sin(POINTS)).max() < 1e-9

    one = best_time(lambda: signal.fftconvolve(x, x))
    seconds = best_time(on_grid, 3)
    yield Row("convolution equation on 2^20 points", seconds / one, 12, "FFT convolutions", seconds)
