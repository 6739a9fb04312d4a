"""voles, by both of its routes: samples on an even grid, and functions on any mesh."""

from functools import partial

import numpy as np
import voles

LOAD = 1 / 1.1  # expected claims over premium; both laws have mean 1
SURPLUS = [10, 100, 1000]


def lomax():
    """Return the kernel and forcing of the renewal equation for the ruin probability."""
    return (lambda u: LOAD / (1 + u) ** 2), (lambda x: LOAD / (1 + x)), SURPLUS


def lognormal():
    from scipy.special import ndtr

    def z(x):
        return (np.log(np.maximum(x, 1e-300)) + 1.62) / 1.8

    return (
        lambda u: LOAD * ndtr(-z(u)),
        lambda x: LOAD * (ndtr(1.8 - z(x)) - x * ndtr(-z(x))),
        SURPLUS,
    )


def convolution():
    return (lambda u: np.exp(-u)), (lambda x: (np.sin(x) + np.cos(x) - np.exp(-x)) / 2), [1, 5, 10]


def sampled(equation, quadrature, steps):
    kernel, forcing, points = equation()

    def solve():
        x = np.linspace(0, points[-1], steps + 1)
        y = voles.solve_VIE_2(
            kernel_values=kernel(x),
            g_values=forcing(x),
            time_step=x[1],
            coll_divs=4,
            quadrature=quadrature,
        )
        return np.interp(points, x, y)

    return solve


def meshed(equation, graded, panels):
    kernel, forcing, points = equation()

    def solve():
        # Radau nodes are most accurate at the ends of panels, so the points are among those.
        mesh = np.union1d(points, np.linspace(0, points[-1], panels + 1))
        if graded:
            mesh = np.union1d([0, *points], np.geomspace(graded, points[-1], panels))
        _, y = voles.function_solve_VIE_2(
            kernel=kernel,
            g=forcing,
            mesh_breakpoints=mesh,
            coll_nodes=voles.radau_iia_nodes(5),  # the most that it has
            return_function=True,
        )
        return y(np.array(points, dtype=float))

    return solve


def routes(equation, steps, graded, meshes):
    return {
        "samples, product": (partial(sampled, equation, "product"), steps),
        "samples, collocation": (partial(sampled, equation, "collocation"), steps),
        "functions, panels": (partial(meshed, equation, graded), meshes),
    }


ENTRIES = {
    "lomax": routes(
        lomax,
        [1600 * n for n in (4, 10, 20, 40, 80, 160, 320)],
        0.5,
        [12, 24, 48, 72, 96, 128, 192],
    ),
    "lognormal": routes(
        lognormal,
        [1600 * n for n in (10, 40, 160, 320, 640)],
        0.05,
        [8, 12, 16, 24, 32, 48, 64],
    ),
    "convolution": routes(
        convolution,
        [160 * n for n in (1, 2, 3, 4, 6, 8, 12, 16)],
        None,
        [4, 8, 16, 32],
    ),
}
