"""Workbooks of claims: formulas, formats, merged cells and filters."""

import datetime

import pandas as pd
import pytest
from openpyxl.worksheet.formula import ArrayFormula

from hjb import InputError, to_law
from tests.workbooks import save

PLAIN = [["Year", "Loss"], [2021, 100], [2021, 250], [2022, 420]]
FORMULA = [["Year", "Loss"], [2021, 100], [2021, "=125*2"], [2022, 420]]
CLAIMS = [100, 250, 420]


@pytest.fixture
def read(tmp_path):
    def reader(rows, keys=None, **how):
        return to_law({"file": save(tmp_path / "claims.xlsx", rows, **how), **(keys or {})})

    return reader


def values(law):
    return law.atoms[0].tolist()


@pytest.mark.parametrize("results", [{}, {"B3": 0}, {"B3": "0"}, {"B3": ""}, {"B3": None}])
@pytest.mark.parametrize("calculated", [False, True])
def test_a_formula_without_a_result_is_refused(read, results, calculated):
    with pytest.raises(InputError, match="cell B3 is a formula with no calculated result"):
        read(FORMULA, results=results, calculated=calculated)
    assert values(read(FORMULA, {"skip": [3]}, results=results)) == [100, 420]


def test_a_column_of_such_formulas_is_not_passed_over(read):
    with pytest.raises(InputError, match="several columns"):
        read([["Age", "X"], [31, "=1+1"], [45, "=2+2"]])
    with pytest.raises(InputError, match="cell A2 is a formula"):
        read([["Loss"], [ArrayFormula("A2:A3", "=C2:C3")], [0]], results={"A2": 0})


def test_calculated_formulas_are_read(read):
    assert values(read(FORMULA, results={"B3": 250})) == CLAIMS
    rows = [*FORMULA, [2022, "=B4-420"], ['=IF(C6,1,"")', '=IF(C6,1,"")']]
    results = {"B3": 250, "B5": 0, "A6": "", "B6": ""}
    assert values(read(rows, results=results, calculated=True)) == [0, *CLAIMS]


@pytest.mark.parametrize("result", [0, None])
def test_formulas_that_are_not_needed_do_no_harm(read, result):
    rows = [["Loss", "Net"], *([v, f"=A{n}/2"] for n, v in enumerate([*CLAIMS, None], 2))]
    results = dict.fromkeys(["B2", "B3", "B4", "B5"], result)
    assert values(read(rows, {"column": "Loss"}, results=results)) == CLAIMS


@pytest.mark.parametrize(
    "formula", ["=SUM(B2:B4)", "=SUBTOTAL(9,$B$2:$B$4)", "=SUBTOTAL(109,[Loss])"]
)
@pytest.mark.parametrize("results", [{}, {"B5": 0}, {"B5": 770}, {"B5": 520}])
def test_a_total_by_formula_need_not_add_up(read, formula, results):
    rows = [*PLAIN, [2022, formula]]
    assert values(read(rows, {"totals": "drop"}, results=results)) == CLAIMS
    with pytest.raises(InputError, match=r"row 5 looks like a total|cell B5"):
        read(rows, results=results)


def test_a_sum_across_a_row_is_a_claim(read):
    rows = [["Paid", "Reserve", "Loss"], [60, 40, "=SUM(A2:B2)"], [5, 2, "=SUM(A3:B3)"]]
    assert values(read(rows, {"column": "Loss"}, results={"C2": 100, "C3": 7})) == [7, 100]


@pytest.mark.parametrize(
    "shown",
    [
        *("#,##0.00 USD", "0 DKK", "CHF #,##0", '#,##0.00 "SEK"', r"0.00\ \k\r", "General USD"),
        *("[$€-407] #,##0.00", "#,##0.00 [$USD];[Red]-#,##0.00 [$USD]", '#,##0,"k"', "0.00E+00"),
        '_("$"* #,##0.00_);_("$"* (#,##0.00);_("$"* "-"??_);_(@_)',
    ],
)
def test_a_number_is_read_whatever_its_format(read, shown):
    assert values(read(PLAIN, formats={"B2:B4": shown})) == CLAIMS


@pytest.mark.parametrize("shown", ["dd.mm.yyyy", "[$-409]mmm-yy", "mm:ss.00", "[h]:mm"])
def test_a_date_is_no_amount(read, shown):
    rows = [["On", "X"], *([datetime.date(2024, 1, 3), v] for v in CLAIMS)]
    assert values(read(rows, formats={"A2:A4": shown})) == CLAIMS
    with pytest.raises(InputError, match="row 3 cannot be read"):
        read(PLAIN, formats={"B3": shown})


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        ("#,##0.00 [$€-407]", "[$$-409]#,##0.00"),
        ('0 "EUR"', "0 USD"),
        ('"£"#,##0', r"\$#,##0"),
        ('_-* #,##0 "kr"_-', "[$CHF] 0"),
        ("General", "[$JPY] 0"),
        ("[$¥-411]0", "[$¥-804]0"),
        ("[$$-409]0", "[$$-1009]0"),
        ("0 [$kr-414]", "0 [$kr.-406]"),
    ],
)
def test_currencies_that_differ_by_format_are_refused(read, usual, other):
    formats = {"B2:B4": usual, "B3": other}
    with pytest.raises(InputError, match=r"row 3 .*one currency"):
        read(PLAIN, formats=formats)
    assert values(read(PLAIN, {"currencies": "ignore"}, formats=formats)) == CLAIMS


def test_one_currency_in_several_formats(read):
    formats = {"B2": "0 [$€-407]", "B3": '"EUR" 0', "B4": "[$€-40C]0.00"}
    assert values(read(PLAIN, formats=formats)) == CLAIMS
    with pytest.raises(InputError, match="one currency"):
        read([*PLAIN, [2022, "USD 9"]], formats=formats)


def test_merged_titles_headings_and_labels(read):
    rows = [["Claims of 2021 and 2022"], ["Year", "Amounts"], [None, "Loss", "Net"]]
    rows += [[2021, 100, 1], [None, 250, 2], [2022, 420, 3]]
    law = read(rows, {"column": "Loss"}, merge=["A1:C1", "A2:A3", "B2:C2", "A4:A5"])
    assert values(law) == CLAIMS


def test_a_merged_currency_holds_for_each_row(read):
    rows = [["Currency", "Loss"], [None, 9], ["EUR", 100], [None, 250], [None, 420]]
    assert values(read(rows, merge=["A3:A5"])) == [9, *CLAIMS]


def test_a_tall_row_is_one_claim(read):
    rows = [["Year", "Loss"], [2021, 100], [], [2021, 250], [2022, 420]]
    assert read(rows, merge=["A2:A3", "B2:B3"]).mean() == pytest.approx(770 / 3)


def test_an_amount_merged_over_two_claimants_is_refused(read):
    rows = [["Claimant", "Loss"], ["Ito", 100], ["Lee", None], ["Kim", 250]]
    with pytest.raises(InputError, match=r"row 2 is merged with row 3.*skip = \[3\]"):
        read(rows, merge=["B2:B3"])
    assert values(read(rows, {"skip": [3]}, merge=["B2:B3"])) == [100, 250]


def test_subtotals_under_the_merged_index_of_pandas(tmp_path):
    index = [(2021, "A1"), (2021, "A2"), (2021, "Σ"), (2022, "A3"), (2022, "Σ")]
    index = pd.MultiIndex.from_tuples(index, names=["Year", "Claim"])
    pd.DataFrame({"Loss": [100, 250, 350, 420, 420]}, index).to_excel(tmp_path / "a.xlsx")
    assert values(to_law({"file": tmp_path / "a.xlsx", "totals": "drop"})) == CLAIMS


def test_rows_that_a_filter_hides_are_read_and_mentioned(read):
    law = read(PLAIN, hide=[2, 4])
    assert values(law) == CLAIMS
    assert law.notes[0].endswith("That includes rows 2, 4, hidden by a filter or by hand.")
    assert "hidden" not in read(PLAIN, {"skip": [2]}, hide=[2]).notes[0]
