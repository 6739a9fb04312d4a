"""What a sweep computes, from Python and from the command line."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hjb


def ruin(x, theta, mean=1.0):
    return np.exp(-theta * x / (1 + theta) / mean) / (1 + theta)


def covered(table, name, truth):
    return bool((abs(table[name] - truth) <= table[f"{name}_error"] + 1e-15).all())


def test_a_product_has_a_row_for_each_point(surplus):
    table = hjb.sweep(surplus, {"theta": "0.1:0.5:3", "mean": np.array([1, 2])})
    reports = ["ruin_1", "ruin_1_error", "ruin_2", "ruin_2_error", "R", "R_error"]
    assert list(table) == ["theta", "mean", *reports, "status", "warnings"]
    assert table.theta.tolist() == [0.1, 0.1, 0.3, 0.3, 0.5, 0.5]
    assert covered(table, "ruin_2", ruin(2, table.theta, table["mean"]))
    assert (table.ruin_2_error < 1e-6).all() and (table.status == "ok").all()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("0.01:100:5:log", [0.01, 0.1, 1, 10, 100]),
        ("1:0.5:2,1/4,3e0", [1, 0.5, "1/4", 3]),
        ("max(mean, 2),0.5:0.5:1", ["max(mean, 2)", 0.5]),
    ],
)
def test_values_on_the_command_line(run, text, values):
    table = pd.read_csv(io.StringIO(run("sweep", "surplus.toml", "--over", f"theta={text}").stdout))
    assert [str(v).lstrip("'").removesuffix(".0") for v in table.theta] == list(map(str, values))
    assert (table.status == "ok").all()


def test_a_bad_point_or_report_leaves_the_rest(surplus):
    table = hjb.sweep(surplus, {"theta": [-2, 0, 1], "claim": ["claim", "heavy"]})
    assert table.status[0].startswith("bad input: loading") and np.isnan(table.ruin_1[0])
    assert table.status[5].startswith("not solved: report.R:") and np.isnan(table.R[5])
    assert table.ruin_1[2:].tolist() == pytest.approx([1, 1, 0.5, 0.5])
    assert "certain" in table.warnings[2] and table.status[4] == "ok"


@pytest.mark.parametrize(
    ("laws", "labels"),
    [
        (["claim", "double"], ["claim", "double"]),
        ({"small": stats.expon(), "large": stats.expon(scale=2)}, ["small", "large"]),
        ([stats.expon(), {"law": "expon", "scale": 2}], ["expon 1", "expon scale=2"]),
    ],
)
@pytest.mark.filterwarnings("ignore:parameters.mean is not used")
def test_laws_are_swept(surplus, laws, labels):
    table = hjb.sweep(surplus, {"claim": laws})
    assert table.claim.tolist() == labels
    assert covered(table, "ruin_2", ruin(2, 0.5, np.array([1, 2])))


def test_one_regime_of_a_parameter():
    problem = hjb.RuinProblem(
        premium="c",
        parameters={"c": {"lean": 1.5, "fat": 2}},
        regimes={"names": ["lean", "fat"]},
        claims=[{"rate": 1, "size": {"law": "expon"}}],
        report={"p": {"of": "ruin_probability", "at": {"x": 0, "regime": ["lean", "fat"]}}},
    )
    table = hjb.sweep(problem, {"c.fat": [4, 5]})
    assert covered(table, "p_1", 1 / 1.5) and covered(table, "p_2", 1 / table["c.fat"])


def test_retention_and_volterra_problems_sweep():
    growth = hjb.VolterraProblem(domain=(0, 1), forcing=1, kernel="k", parameters={"k": 1})
    table = hjb.sweep(growth, {"k": [1, 2]}, measure=lambda s: s.value(x=1.0), tol=1e-9)
    assert covered(table, "value", np.exp(table.k)) and (table.value_error < 1e-8).all()
    table = hjb.sweep(hjb.model("joint-var-stop-loss"), {"rho": [0.1, 0.3]}, exact=True)
    assert (table.retention_true_error <= table.retention_error + 1e-12).all()


def test_the_papers_figure_2_is_one_command(run):
    over = ("--over", "cost=0.2:0.4:3", "--over", "sigma2=1.1,1.0,0.9")
    options = ("--set", "sigma1=1.2", "--exact", "--out", "s.csv", "--plot", "f.png")
    result = run("sweep", "technology-investment", *over, *options, "--show", "invest_at")
    table = pd.read_csv("s.csv")
    assert result.exit_code == 0 and Path("f.png").stat().st_size > 5000
    assert table.invest_at[:3].tolist() == pytest.approx([1.75648684, 1.06767844, 0.79726293], 1e-4)
    assert (table.invest_at_true_error <= table.invest_at_error).all()
    (axes,) = hjb.plot_sweep(table, show="invest_at", style="curves").axes
    assert axes.get_xlabel() == "cost"
    assert [line.get_label() for line in axes.lines] == ["1.1", "1", "0.9"]


def test_plots_name_the_point_of_each_column(surplus):
    report = {"ruin": {"of": "ruin_probability", "at": {"x": [0, "2*mean"]}}}
    table = hjb.sweep(surplus.replace(report=report), {"mean": [1, 2]})
    assert table.attrs["at"] == {"ruin_1": "x = 0", "ruin_2": "x = 2*mean"}
    (axes,) = hjb.plot_sweep(table).axes
    assert [line.get_label() for line in axes.lines] == ["ruin at x = 0", "ruin at x = 2*mean"]


def test_the_default_report_stays_at_the_same_points(surplus):
    with pytest.warns(hjb.HJBWarning, match="no .report.") as caught:
        table = hjb.sweep(surplus.replace(report={}), {"mean": [1, 50]})
    report = next(r for r in hjb.solve(surplus.replace(report={})).reports if "x" in r.at)
    assert str(list(map(float, report.at["x"]))) in str(caught[0].message)
    assert covered(table, f"{report.name}_3", ruin(report.at["x"][2], 0.5, table["mean"]))


def test_a_models_own_report_stays_at_the_same_points():
    problem = hjb.model("proportional-reinsurance")
    report = problem.reports[0]
    table = hjb.sweep(problem, {"sigma": [0.5, 2]}, tol=1e-4)
    assert covered(table, f"{report.name}_2", np.exp(-2.5 * report.at["x"][1] / table.sigma**2))


def test_columns_grow_with_a_report_in_any_order(surplus):
    def measure(solution):
        count = int(solution.problem.parameters["mean"]) - 1
        return {"some": hjb.Estimate(np.arange(count) + 1.0, 0.5), "plain": 7}

    for order in ([1, 2, 4], [4, 2, 1], [2, 1, 4]):
        table = hjb.sweep(surplus, {"mean": order}, measure=measure).set_index("mean")
        assert list(table)[:8:2] == ["some_1", "some_2", "some_3", "plain"]
        assert table.some_1[2] == 1 and table.some_3[4] == 3 and np.isnan(table.some_1[1])
        assert table.plain_error.isna().all()


def test_a_fault_in_the_measure_is_a_status(surplus):
    table = hjb.sweep(surplus, {"mean": [1]}, measure=lambda s: 1 / 0)
    assert table.status[0] == "failed: ZeroDivisionError: division by zero"
    table = hjb.sweep(surplus, {"mean": [1]}, measure=lambda s: {"mean": 1})
    assert "already has a column 'mean'" in table.status[0]


SCENARIOS = "scenario,theta,mean\nbase,0.5,\nstress,0.125,1500\n"


@pytest.mark.parametrize(
    "content",
    [
        SCENARIOS.encode(),
        SCENARIOS.replace("\n", "\r\n").encode("utf-16"),
        b"\xef\xbb\xbfPlan 2\n\nName;Theta;Mean\nbase;0,5;\n;;\nstress;0,125;1.500\n",
        b',scenario,theta,mean\n0,base,50%,\n1,stress,12.5 %,"1,500"\n',
    ],
)
def test_scenarios_as_people_save_them(surplus, content):
    Path("plan.csv").write_bytes(content)
    table = hjb.sweep(surplus, scenarios="plan.csv")
    assert table.iloc[:, :3].values.tolist() == [["base", 0.5, 1], ["stress", 0.125, 1500]]
    assert covered(table, "ruin_2", ruin(2, table.theta, table["mean"]))


def test_scenarios_from_python_and_workbooks_combine_with_over(surplus):
    frame = pd.DataFrame({"theta": [0.5, 1]}, index=["low", "high"])
    frame.to_excel("plan.xlsx", index_label="scenario")
    rows = [{"scenario": "low"}, {"scenario": "high", "theta": 1}]
    for scenarios in (frame, "plan.xlsx", rows):
        table = hjb.sweep(surplus, {"mean": [1, 2]}, scenarios=scenarios)
        assert table.scenario.tolist() == ["low", "low", "high", "high"]
        assert covered(table, "ruin_2", ruin(2, np.repeat([0.5, 1], 2), table["mean"]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("theta,maen\n1,2\n", "Did you mean 'mean'"),
        ("theta;mean\n1;1,500\n", "row 2 .* thousands"),
        ("theta;mean\n0,5;1.5\n", "one decimal mark"),
        ("theta,mean\n0,5,1\n1,2\n3,4\n", "row 2 .* 3 cells"),
        ("theta,mean\n1,(2)\n", "not a plain number"),
        ("theta,mean\n1,#N/A\n", "not a plain number"),
        ("theta,theta\n1,2\n", "two columns"),
        ("theta,mean\n", "no values"),
        ("1,2\n", "names a parameter"),
    ],
)
def test_doubtful_scenarios_are_refused(surplus, content, message):
    Path("plan.csv").write_text(content)
    with pytest.raises(hjb.InputError, match=message):
        hjb.sweep(surplus, scenarios="plan.csv")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "over is missing"),
        ("--over thta=1", "Did you mean 'theta'"),
        ("--over theta", "NAME=VALUES"),
        ("--over theta=1,,2", "missing"),
        ("--over theta=0:1", "first:last:count"),
        ("--over theta=0:1:0.1", "not a step"),
        ("--over theta=0:1:5:log", "cannot reach 0"),
        ("--over theta=nan", "NaN"),
        ("--over theta=1 --over theta=2", "twice"),
        ("--over theta=0:1:9000 --over mean=1:2:9000", "the most is"),
        ("--over theta=1 --jobs 0", "jobs must be"),
        ("--over theta=1 --exact", "catalogue model"),
        ("--over theta=1 --resume", "needs out"),
        ("--over theta=1 --out s.xlsx", "as CSV"),
        ("--over theta=1 --out . --overwrite", "not an ordinary file"),
        ("--over theta=1 --out surplus.toml --overwrite", "is an input"),
        ("--over theta=1 --plot p.png --show riun", "Did you mean 'ruin'"),
        ("--over theta=-2,-3", "No point was solved"),
    ],
)
def test_bad_input_is_refused(run, arguments, message):
    result = run("sweep", "surplus.toml", *arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_two_dense_parameters_make_a_heat_map():
    a, b = np.meshgrid(np.geomspace(1, 100, 9), np.arange(8.0), indexing="ij")
    columns = {"a": a.ravel(), "b": b.ravel(), "v": (a + b).ravel(), "v_error": 0, "status": "ok"}
    axes, _ = hjb.plot_sweep(pd.DataFrame(columns)).axes
    assert (axes.get_xlabel(), axes.get_xscale()) == ("a", "log")
    assert np.array_equal(axes.collections[0].get_array(), (a + b).T)
