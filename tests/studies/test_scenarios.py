"""Scenarios from workbooks, from indexed DataFrames, and with the marks that people type."""

from pathlib import Path

import pandas as pd
import pytest

import hjb
from tests.workbooks import save

HEADER = ["scenario", "theta", "mean"]


@pytest.fixture
def points(surplus):
    def sweep(scenarios, **options):
        table = hjb.sweep(surplus, scenarios=scenarios, measure=lambda solution: 0, **options)
        return table.loc[:, :"value"].iloc[:, :-1].values.tolist()

    return sweep


def indexed(*levels, names):
    return pd.DataFrame({"mean": [2, 3, 4]}, pd.MultiIndex.from_arrays(levels, names=names))


def test_a_repeated_index_holds_for_each_row(points):
    frame = indexed([0.25, 0.25, 1], ["a", "b", "c"], names=["theta", "scenario"])
    frame.to_excel("plan.xlsx")
    assert points("plan.xlsx") == [[0.25, "a", 2], [0.25, "b", 3], [1, "c", 4]]
    assert points(frame) == [["a", 0.25, 2], ["b", 0.25, 3], ["c", 1, 4]]


@pytest.mark.parametrize("names", [[None, None], ["region", "case"], ["scenario", None]])
def test_levels_that_are_no_parameters_make_the_label(points, names):
    frame = indexed(["north", "north", "south"], ["low", "high", "low"], names=names)
    assert points(frame) == [["north / low", 2], ["north / high", 3], ["south / low", 4]]


@pytest.mark.parametrize("level", [[0.25, 0.5, 1], ["heavy", "double", "heavy"]])
def test_a_misspelt_level_is_refused(points, level):
    with pytest.raises(hjb.InputError, match="Did you mean 'theta'"):
        points(indexed(level, ["a", "b", "c"], names=["thta", "scenario"]))


def test_columns_on_two_levels_and_missing_values(points):
    columns = {("Pricing", "theta"): [1, pd.NA], ("heavy", "c"): [4, 5], ("mean", ""): [2, 3]}
    assert points(pd.DataFrame(columns).convert_dtypes()) == [[1, 4, 2], [0.5, 5, 3]]
    with pytest.raises(hjb.InputError, match="two columns"):
        points(pd.DataFrame([[1, 2]], columns=["theta", "theta"]))


def test_a_cell_merged_across_two_parameters(points):
    save("plan.xlsx", [HEADER, ["a", 2], ["b", 1, 3]], merge=["B2:C2"])
    assert points("plan.xlsx") == [["a", 2, 2], ["b", 1, 3]]


def test_labels_keep_their_digits(points):
    save("plan.xlsx", [HEADER, [2024001, 1, 2], [2024002, 1, 2]], formats={"C2:C3": "0.00 USD"})
    frame = pd.DataFrame([[2024001.0, 1, 2], [2024002.0, 1, 2]], columns=HEADER)
    assert points("plan.xlsx") == points(frame) == [[2024001, 1, 2], [2024002, 1, 2]]


@pytest.mark.parametrize("result", [0, "", None])
def test_a_formula_without_a_result_is_refused_where_it_is_needed(points, result):
    rows = [[*HEADER, "notes"], ["a", 1, "=B2*2", "=B2"]]
    save("plan.xlsx", rows, results={"C2": result, "D2": result})
    with pytest.raises(hjb.InputError, match="cell C2 is a formula"):
        points("plan.xlsx")
    save("plan.xlsx", rows, results={"C2": 2, "D2": result})
    assert points("plan.xlsx") == [["a", 1, 2]]


def test_the_sheet_is_found_or_named(points, run):
    more = {"Claims": [["Loss"], [5]], "Stress": [HEADER, ["b", 2, 3]]}
    save("plan.xlsx", [["Read me"]], more=more)
    assert points("plan.xlsx") == [["b", 2, 3]]
    save("plan.xlsx", [HEADER, ["a", 1, 2]], more=more)
    with pytest.raises(hjb.InputError, match=r"'Data', 'Stress'. Set sheet"):
        points("plan.xlsx")
    assert points("plan.xlsx", sheet="stress") == points("plan.xlsx", sheet=3) == [["b", 2, 3]]
    assert (
        "\nb,2,3,"
        in run("sweep", "surplus.toml", "--scenarios", "plan.xlsx", "--sheet", "3").stdout
    )
    with pytest.raises(hjb.InputError, match="sheet names a sheet"):
        points([{"theta": 1}], sheet="Data")


def test_hidden_rows_are_solved_and_mentioned(points):
    save("plan.xlsx", [HEADER, ["a", 1, 2], ["b", 2, 3]], hide=[3])
    with pytest.warns(hjb.HJBWarning, match="hides row 3"):
        assert len(points("plan.xlsx")) == 2


@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        ('a,2,3\nb,",4\n', "ab"),
        ('a,2,3\n",ditto,4\n', "aa"),
        ("a,2,3\n# a remark, in words\nb,2,4\n", "ab"),
        ("# 1,2,3\n# 2,2,4\n", ["# 1", "# 2"]),
    ],
)
def test_ditto_marks_and_comments(points, rows, labels):
    Path("plan.csv").write_text("scenario,theta,mean\n" + rows)
    assert points("plan.csv") == [[labels[0], 2, 3], [labels[1], 2, 4]]


def test_a_comment_that_holds_values_is_refused(points):
    Path("plan.csv").write_text("scenario,theta\n# 1,2\nb,3\n")
    with pytest.raises(hjb.InputError, match=r"row 2 .* begins with #"):
        points("plan.csv")


def test_the_keys_of_a_claims_file(points, run):
    Path("plan.csv").write_text("scenario;theta\nбаза;2\nx;?\n", encoding="cp1251")
    assert points({"file": "plan.csv", "encoding": "cp1251", "skip": [3]}) == [["база", 2]]
    result = run("sweep", "surplus.toml", "--scenarios", '{file="plan.csv", skip=[3]}')
    assert result.exit_code == 0 and len(result.stdout.splitlines()) == 2
