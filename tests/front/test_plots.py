import numpy as np
import pytest

import hjb
from hjb._plots import style


def labels(axes):
    return [entry.get_text() for entry in axes.get_legend().get_texts()]


def test_value_policy_region_and_threshold():
    solution = hjb.solve(hjb.model("technology-investment"))
    figure = solution.plot()
    value, policy = figure.axes
    x, y = value.lines[1].get_data()
    assert value.get_yscale() == "log" and x[0] == 0
    assert y == pytest.approx(np.exp(-2.5 / 0.64 * x), rel=1e-4)
    assert labels(value) == ["before", "after", "invest (before)"]
    assert value.patches[0].get_x() == pytest.approx(0.840930633626, abs=1e-5)
    assert policy.lines[1].get_ydata() == pytest.approx(0.8, abs=1e-2)
    assert figure._repr_png_().startswith(b"\x89PNG")

    value = solution.plot(window=(0, 0.5), regime="after", log=False).axes[0]
    assert (value.get_yscale(), value.get_xlim(), labels(value)) == ("linear", (0, 0.5), ["after"])
    with pytest.raises(hjb.InputError, match="Did you mean 'window'"):
        solution.plot(windows=(0, 1))


def test_a_pole_does_not_flatten_the_value():
    solution = hjb.solve(hjb.model("natural-borrowing-limit"), tol=1e-3)
    lo, hi = solution.plot().axes[0].get_ylim()
    near, far = solution.value(a=[-30, 30]).value
    assert lo < near < far < hi and far - near > 0.3 * (hi - lo)


def test_names_stay_text():
    names = [r"$\broken{$", "_hidden"]
    problem = hjb.model("proportional-reinsurance").replace(regimes={"names": names})
    figure = hjb.solve(problem, tol=1e-3).plot()
    assert len(labels(figure.axes[0])) == 2
    assert style.render(figure, "svg")  # as mathtext, the first name would not render


def test_log_scale_is_for_decaying_tails():
    x = np.linspace(0, 1, 50)
    assert style.suits_log(np.exp(-10 * x))
    assert not any(map(style.suits_log, [x, x + 1e-9, np.exp(-x), -np.exp(-10 * x), []]))


def test_comparison():
    comparison = hjb.compare(hjb.model("proportional-reinsurance"))
    values, errors, convergence = comparison.plot().axes
    assert labels(values) == ["exact", "numerical"]
    assert np.nanmax(errors.lines[0].get_ydata()) == comparison.max_error
    assert list(convergence.lines[0].get_ydata()) == [s.max_error for s in comparison.convergence]
