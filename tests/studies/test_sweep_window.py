"""A table without a report of its own resumes, though the solver now picks another window."""

import numpy as np
import pytest

import hjb


@pytest.mark.filterwarnings("ignore:There is no")
def test_the_points_of_a_stored_default_report_are_recovered(tmp_path):
    state = hjb.State((0, np.inf), "mu", 1, hjb.Value(1), hjb.Value(0))
    problem = hjb.ControlProblem(sense="min", parameters={"mu": 0.5}, states={"x": state})
    x = [0.17, 0.42, 0.85, 1.27, 1.7]  # the default points of the window (0, 1.7)
    stored = problem.replace(report={"value": {"of": "value", "at": {"x": x}}})
    assert hjb.solve(problem).window["x"][1] != 1.7
    out = tmp_path / "table.csv"
    hjb.sweep(stored, {"mu": [0.5]}, out=out)
    table = hjb.sweep(problem, {"mu": [0.5, 1]}, out=out, resume=True)
    assert table["value_5"].tolist() == pytest.approx(np.exp([-1.7, -3.4]))
