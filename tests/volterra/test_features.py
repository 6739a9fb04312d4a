"""Kernels that live on a small part of the triangle."""

import numpy as np
import pytest

import hjb

#: Each kernel acts where the solution is still 1, so the solution gains its integral.
FIGURES = {
    "disc": ("(x - 7)**2 + (s - 2)**2 < 0.04", 0.04 * np.pi),
    "box": (lambda x, s: (x > 7) & (x <= 7.1) & (s > 2) & (s <= 2.3), 0.03),
    "wedge": ("(abs(s - 2) < (x - 7)/10)*(x < 7.5)", 0.025),
    "spike": ("1e6*exp(-((x - 7)**2 + (s - 2)**2)/1e-6)", np.pi),
    "ridges": ("1e6*exp(-(x + s - 9)**2/2e-6)*exp(-(x - 2*s - 3)**2/2e-6)", 2 * np.pi / 3),
    "power": ("1e6*2**(-((x - 7)**2 + (s - 2)**2)/1e-6)", np.pi / np.log(2)),
    "untraced": (lambda x, s: np.hypot(np.asarray(x) - 7, s - 2) < 0.2, 0.04 * np.pi),
}


@pytest.mark.parametrize("name", FIGURES)
def test_a_kernel_on_a_figure(name):
    kernel, gain = FIGURES[name]
    solution = hjb.solve(hjb.VolterraProblem(domain=(0, 10), initial=1, kernel=kernel))
    found = solution.value(10)
    assert abs(found - (1 + gain)) <= found.error + 1e-12 < 1e-6 * found
    assert any("could not be traced" in note for note in solution.notes) == (name == "untraced")


def test_a_narrow_pulse_comes_back_through_a_narrow_kernel():
    problem = hjb.VolterraProblem(
        domain=(0, 1),
        forcing="exp(-((x - 0.1)/1e-5)**2)",
        kernel="exp(-((lag - 0.27)/1e-5)**2)/(1e-5*sqrt(pi))",
    )
    # The echoes keep their area, and their variances add up.
    found = hjb.solve(problem).value(0.1 + 3 * 0.27)
    assert abs(found - 0.5) <= found.error < 1e-6


@pytest.mark.parametrize("width", [1e-3, 3e-3, 3e-2])
@pytest.mark.parametrize("centre", [3, 7.77])
def test_a_smooth_spike_in_a_function_that_cannot_be_traced(centre, width):
    def forcing(x):
        return 1 + np.sin(np.asarray(x)) + np.exp(-(((x - centre) / width) ** 2))

    problem = hjb.VolterraProblem(domain=(0, 10), initial=0, kernel=0, forcing=forcing)
    found = hjb.solve(problem).value(10)
    assert abs(found - (11 - np.cos(10) + width * np.sqrt(np.pi))) <= found.error < 1e-6


def test_a_smooth_law_in_the_forcing():
    laws = {"L": {"law": "logistic", "loc": 3, "scale": 1e-6}}
    keys = {"domain": (0, 10), "initial": 0, "kernel": 0, "laws": laws}
    found = hjb.solve(hjb.VolterraProblem(forcing="cdf(L, x)*sf(L, x)", **keys)).value(10)
    assert abs(found - 1e-6) <= found.error < 1e-12


@pytest.mark.parametrize("side", ["x", "s"])
def test_the_rounding_of_a_thin_box_is_in_the_error(side):
    x, s = (1e-6, 0.5) if side == "x" else (0.5, 1e-6)
    kernel = f"5e5*(abs(x - 107.1) < {x})*(abs(s - 102.1) < {s})"
    found = hjb.solve(hjb.VolterraProblem(domain=(100, 110), initial=1, kernel=kernel)).value(110)
    assert abs(found - 2) <= found.error < 1e-6


def test_a_thin_band_of_lags_feels_the_rounding_of_its_edges():
    problem = hjb.VolterraProblem(domain=(0, 3), kernel="1e7*(abs(lag - 1) < 5e-8)", forcing=1)
    found = hjb.solve(problem).value(2.5)
    assert abs(found.value - 3) <= found.error < 1e-6
