"""Currencies, ditto marks, rows that begin with #, and the choice of the column.

In these files a bar ends a row. Each that is read holds the claims 100, 250 and 420.
"""

import pytest

from hjb import InputError, to_law

READ = {
    "one currency in a column": "Currency,Loss|EUR,100|eur,250|€,420",
    "the currency given once": "Ccy,Loss|EUR,100|,250|,420",
    "a sign and its code": "Loss|€100|EUR 250|420 euros",
    "a sign on the first amount": "Loss|$100|250|420",
    "converted from other currencies": "Currency,Loss (EUR)|USD,100|JPY,250|EUR,420",
    "converted, with an underscore": "Currency,loss_usd|USD,100|JPY,250|EUR,420",
    "countries": "Country,Loss|USA,100|DEU,250|CHE,420",
    "sexes": "Sex,Loss|m,100|f,250|f,420",
    "a branch in Madrid": "Branch,Loss|MAD,100|BCN,250|VLC,420",
    "two ditto marks": 'Line,Loss|Fire,100|",250|",420',
    "one ditto mark": 'Line,Loss|Fire,100|",250|Motor,420',
    "ditto marks side by side": 'Line,Place,Loss|Fire,Oslo,100|",",250|", " ,420',
    "ditto marks last": 'Loss;Line|100;Fire|250;"|420;"',
    "ditto marks between tabs": 'Line\tLoss|Fire\t100|"\t250|"\t420',
    "ditto marks as Excel quotes them": 'Line,Loss|Fire,100|"""",250|"""",420',
    "ditto marks for the currency": 'Ccy,Loss|EUR,100|",250|do.,420',
    "a cell that is a comma": 'Mark,Loss|a,100|",",250|b,420',
    "a cell that begins with a line break": 'Loss,Text|100,a|250,"|see file"|420,b',
    "a cell that ends with a line break": 'Text,Loss|a,100|"see file|",250|b,420',
    "an address on two lines": 'Loss,Text|100,a|250,"12 High St|Leeds, UK"|420,b',
    "inches": 'Text,Loss|3" pipe,100|5" pipe,250|hail,420',
    "every claim number has a #": "Claim,Loss|# 101,100|# 102,250|# 103,420",
    "every claim number has a #, closed up": "Claim,Loss|#101,100|#102,250|#103,420",
    "comments": "# exported 2024,05|Line,Loss|Fire,100|# checked, twice|Fire,250|# end,|Fire,420",
    "an amount struck out": "Loss|100|# 999|250|420",
    "a failed look-up": "Line,Loss|#N/A,100|Fire,250|#REF!,420",
    "a column called #": "#,Loss|1,100|2,250|3,420",
    "a title and no header": "Claims,|Fire,100|Motor,250|Fire,420",
    "below a caption": "Policy:,12345||Claim,Loss|A,100|B,250|C,420",
    "beside years": "Accident year,Paid out|2021,100|2021,250|2022,420",
    "beside codes and dates": "Ref,On,X|CL-7,03/01/2024,100|CL-9,2024-02-01,250|A12,2024Q1,420",
    "beside addresses": "Address,Loss|12 High St,100|7 Mill Rd,250|1 Quay,420",
}

REFUSED = {
    "currencies in a column": (
        "Currency,Loss|EUR,100|JPY,250",
        r"EUR but row 3 in JPY.*'Currency'",
    ),
    "currencies under any heading": ("Loss,X|100,€|250,$", "€|EUR but row 3 in"),
    "currencies by name": ("Währung;Loss|Euro;100|Kronen;250", "one currency"),
    "currencies between spaces": ("100 EUR a|250 USD b|420 EUR c", "one currency"),
    "a late currency": ("Ccy,Loss|" + "EUR,7|" * 900 + "USD,5", "row 902 in USD"),
    "only the foreign one is named": ("Ccy,Loss|,100|USD,250|,420|,9", "row 3 is in USD but most"),
    "only the foreign one is marked": ("Loss|100|USD 250|420", "row 3 is in USD but most"),
    "dollars of two kinds": ("Loss|$100|CAD 250", "one currency"),
    "against the heading": ("Loss (EUR)|100|USD 250|420", "heading says EUR"),
    "scales": ("Loss,Unit|1.2,m|850,k", "row 2 is in M but row 3 in K"),
    "a ditto mark for an amount": ('Line,Loss|Fire,100|Motor,"|Fire,420', "row 3 is a ditto"),
    "a ditto mark in a bare column": ('Loss|100|"|420', "row 3 is a ditto"),
    "a word for ditto": ("Line,Loss|Fire,100|Motor,dito", "row 3 is a ditto"),
    "stray quotation marks": ('Name,Loss|Ito,100|"Lee,250|Kim",420|Berg,9', "row 3.*quotation"),
    "some claim numbers have a #": (
        "Claim,Loss|# 101,100|A102,250|A103,420",
        "row 2 begins with #",
    ),
    "a row struck out": ("Year,Loss|2021,100|#2021,250|2022,420", r"row 3 begins.*skip = \[3\]"),
    "a # claim with no amount": ("Claim,Loss|# 101,100|# 102,|# 103,420", "row 3 is empty"),
    "the first amount is empty": ("Line,Loss|Fire,|Motor,250|Fire,420", "row 2 .* empty"),
    "the first two are empty": ("Line,Loss|Fire,|Hail,|Motor,250|Fire,420", "row 3 .* empty"),
    "empty, with no header": ("Fire,Oslo,|Motor,Bern,250|Fire,Oslo,420", "row 1 .* empty"),
    "a year as the heading": ("Claim,2023|A,100|B,250", r"row 1 .2023. may be a heading"),
    "a year above cents": ("2023|100.5|250.25", "may be a heading"),
    "as pandas heads a series": ("0|250|100|420", r"row 1 .0. may be a heading.*skip = \[1\]"),
    "a spoilt first claim": ("Fire,tbc|Fire,250|Hail,420", "row 1 may be the header"),
    "losses in millions": ("Year,Loss|2021,1.2m|2021,850k|2022,3.4m", "column"),
    "the same beside ages": ("Age,X|31,1.2m|45,850k|52,3.4m", "'Age' may not.*'1.2m'"),
    "the same without a header": ("2021,1.2m|2021,850k|2022,3.4m", "1.2m|column"),
    "losses in words": ("Policy,Loss|7001,large|7005,small", "'Loss' holds 'large'"),
    "losses that failed": ("Policy,X|7001,#VALUE!|7005,#VALUE!", "'X' holds '#VALUE!'"),
    "losses left empty": ("Policy,Amount|7001,|7005,", "'Amount' is empty"),
    "losses in an unknown currency": ("Policy,X|7001,MNT 1200|7005,MNT 900", "'MNT 1200'"),
    "losses in bands": ("Policy,X|7001,100-500|7005,>5000", "'X' holds"),
    "years alone": ("Line,Periode|Fire,2021|Motor,2022", "look like years"),
    "losses that count up": ("Age,Loss|31,1|45,2|52,3", "several columns"),
}


@pytest.fixture
def read(tmp_path):
    def reader(rows, saved_as="utf-8", **keys):
        path = tmp_path / "claims.csv"
        path.write_text(rows.replace("|", "\n") + "\n", encoding=saved_as)
        return to_law({"file": path, **keys}).atoms[0].tolist()

    return reader


@pytest.mark.parametrize("name", READ)
def test_read(read, name):
    assert read(READ[name]) == [100, 250, 420]


@pytest.mark.parametrize("name", REFUSED)
def test_refused_by_name(read, name):
    rows, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read(rows)


def test_amounts_may_be_declared_to_be_in_one_currency(read):
    assert read("Original currency,Loss|EUR,100|JPY,250", currencies="ignore") == [100, 250]


def test_a_rate_of_exchange_is_no_currency(read):
    assert read("Currency rate,Loss|1.08,100|0.91,250", column="Loss") == [100, 250]


def test_first_claims_that_only_resemble_headings(read):
    assert read("2023|100|250") == [100, 250, 2023]
    assert read("Fire,2023|Hail,100|Fire,250") == [100, 250, 2023]
    assert read("0|90|250") == [0, 90, 250]
    assert read("0|250|100", column="0") == read("0|250|100", skip=[1]) == [100, 250]


def test_a_header_as_numpy_writes_it(read):
    assert read("# year loss|2021 100|2022 250", column="loss") == [100, 250]


def test_a_code_page_that_is_not_recognised_is_asked_for(read):
    rows = "Год;Убыток|2021;100|2022;250"
    with pytest.raises(InputError, match="set encoding"):
        read(rows, "cp1251", column="Убыток")
    assert read(rows, "cp1251", column="Убыток", encoding="cp1251") == [100, 250]
    assert read(rows, "cp1251", column=2) == [100, 250]
