"""Features of functions of two variables."""

import numpy as np
import pytest

from hjb._expressions import Coefficient
from hjb._numerics import Triangle
from hjb._numerics.extent import extent, level_sets
from hjb._numerics.scan import Scan


def tree(text):
    return Coefficient(text, "f", ("x", "s")).tree


def test_curves_meet_in_points():
    sets = [*level_sets(tree("x**2 + s**2"), [25.0]), *level_sets(tree("x*s"), [12.0])]
    lo, hi = extent(sets, {"x": (0, 1e6), "s": (0, 1e6)}, 1.0)
    assert np.array(sorted(lo.tolist())) == pytest.approx(np.array([[3, 4], [4, 3]]), 1e-10)
    assert (hi - lo).max() < 1e-10


@pytest.mark.parametrize("radius", [0.5, 1e-6])
def test_a_disc_has_its_extremes_and_its_chords(radius):
    disc = tree(f"(x - 7)**2 + (s - 2)**2 < {radius}**2")
    triangle = Triangle([disc], ("x", "s", "lag"), 0.0, 10.0, 10.0)
    outer, _, sharp = triangle.points
    assert sharp.all()
    assert (np.array([outer.min(), outer.max()]) - 7) / radius == pytest.approx([-1, 1])
    chord = triangle.cuts("s", "x", np.array([5, 7 + 0.6 * radius]), np.zeros(2), np.full(2, 5.0))
    assert chord.rows.tolist() == [1, 1]
    assert (chord.positions - 2) / radius == pytest.approx([-0.8, 0.8])


def test_a_wide_smooth_function_has_no_features():
    assert not Triangle([tree("exp(-x*s)/(1 + x + s)")], ("x", "s", "lag"), 0.0, 2.0, 2.0).curved


def test_samples_follow_a_disc_to_its_tips():
    scan = Scan(lambda line, share: 1.0 * (np.hypot(line - 0.6, share - 0.4) < 0.03), 0, 1, 1)
    assert np.unique(scan.tips[0].round(9)).tolist() == [0.57, 0.63]
