"""Totals are found by their arithmetic, and claims that merely add up are kept.

In these files a slash ends a row, and a star marks a total.
"""

import random

import numpy as np
import pytest

from hjb import InputError, to_law

WORDS = [
    *("{} Total", "{} Ergebnis", "Total {}", "Somme {}", "Totale {}", "{} Totaal", "{} Summa"),
    *("{} Yhteensä", "Razem {}", "{} Celkem", "{} Összesen", "{} Toplam", "{} Итог", "{} 集計"),
    *("{} 汇总", "{} 요약", "Σύνολο {}", "إجمالي {}", "Σ {}", "Yhteensä", ""),
]

TOTALS = {
    "unlabelled": "Year,Loss/2021,100/2021,250/2022,400/*,750",
    "of two claims": "Year,Loss/2021,100/2022,250/*,350",
    "of one claim": "Year,Loss/2021,100/*Total,100",
    "after an empty row": "Loss/100.5/250.25/400//*750.75",
    "on top": "Year,Loss/*Alle,750/2021,100/2021,250/2022,400",
    "without a header": "*750.75/100.5/250.25/400",
    "rounded to units": "Year,Loss/2021,100.4/2021,250.4/2022,400.4/2022,730.4/*,1482",
    "cut to units": "Year,Loss/2021,100.4/2021,250.4/2022,400.4/2022,730.4/*,1481",
    "rounded to hundreds": "Year,Loss/2021,100.4/2021,250.4/2022,400.4/2022,730.4/*ca.,1500",
    "rounded to thousands": "Line,Loss/Fire,48211/Motor,90417/Fire,12950/*Kaikki,152000",
    "rounded, in a bare column": "Loss/1100.4/2250.4/1400.4/730.4/*5482",
    "of rounded claims": "Year,Loss/2021,100/2021,250/2022,400/2022,730/*,1482",
    "of claims in millions": "Year,Loss/2021,1.24/2021,0.86/2022,3.41/*,5.5",
    "with the year filled down": "Year,Loss/2022,1100.15/2022,250.32/2022,400.9/*2022,1751.37",
    "with a date": "Date,Text,Loss/2024-01-03,glass,100/2024-05-09,hail,250/*2024-12-31,Total,350",
    "labelled last": "Loss,Year,Remark/100,2021,/250,2021,/400,2022,/*750,,Razem",
    "as pandas appends it": ",Year,Loss/0,2021,100.15/1,2021,250.32/2,2022,400.9/*3,6064,751.37",
    "with other totals": "Line,Paid,Loss/Fire,80,100/Motor,90,250/Fire,95,400/*Kaikki,265,750",
    "that is out of date": "Year,Loss/2021,100/2021,250/2022,400/*Total,990",
    "with claims of zero": "Year,Loss/2021,0/2021,100/2021,250/*2021 Σ,350/2022,0/2022,9/*2022 Σ,9",
    "twice": "Year,Loss/*Alle,750/2021,100/2021,250/2022,400/*Alle,750",
    "statistics": "Id,Loss/A1,100/A2,250/A3,430/*Kaikki,780/*Keski,260/*Suurin,430/*N,3",
    "a mean alone": "Year,Loss/2021,100.5/2021,250/2022,430/*Mittelwert,260.17",
    "means by year": "Year,Loss/2021,101/2021,250/*2021 MW,175.5/2022,400/2022,733/*2022 MW,566.5",
    "subtotals in a bare column": "Loss/101.5/250/*351.5/400/720.25/*1120.25/*1471.75",
    "subtotals like claims": "Year,Loss/2021,101.5/2021,250/*2021,351.5/2022,400/2022,7/*2022,407",
    "the last group has none": "Line,Loss/Fire,100/Fire,250/*Fire Σ,350/Motor,400/Motor,720",
    "groups of one": "Year,Loss/2021,100/*2021 Σ,100/2022,400/*2022 Σ,400/*Σ,500",
    "equal sums": "Year,Loss/2021,100/2021,250/*2021 Σ,350/2022,50/2022,300/*2022 Σ,350/*Σ,700",
    "each rounded": "Year,Loss/2021,100.4/2021,250.4/*,351/2022,400.4/2022,730.4/*,1131/*,1482",
    "year on the first row only": "Year,Loss/2021,101.5/,250/*,351.5/2022,400/,720/,8/*,1128",
    "among names": "Name,Loss/Ito,100/Berg,250/*Razem,350/Lee,400/Kim,720/*Razem,1120",
    "around a claim that adds up": "Year,Loss/2021,100/2021,250/2021,350/*2021 Σ,700"
    "/2022,700/2022,20/*2022 Σ,720/*Σ,1420",
    "around a claim with no year": "Year,Loss/2021,100/2021,250/,350/2022,400/*Total,1100",
    "nested": "Year,Line,Loss/2021,Fire,100/2021,Fire,250/*,Fire Ergebnis,350/2021,Motor,90"
    "/*,Motor Ergebnis,90/*2021 Ergebnis,,440/2022,Fire,400/2022,Fire,720/*,Fire Ergebnis,1120"
    "/*2022 Ergebnis,,1120/*Gesamtergebnis,,1560",
    "nested, unlabelled": "Id,Loss/A1,100/A2,250/*,350/A3,90/A4,15/*,105/*,455/A5,400/A6,720"
    "/*,1120/*,1120/*,1575",
    "a pivot table": "Row Labels,Loss/*2021,440/Fire,350/Motor,90/*2022,1135/Fire,1120/Motor,15"
    "/*Kaikki,1575",
    "a pivot table of words": "Zeilen,Loss/*Nord,440/Feuer,350/Kfz,90/*Süd,1135/Feuer,1120/Kfz,15"
    "/*Gesamtergebnis,1575",
    "by year, below all claims": "Year,Loss/2021,100/2022,400/2021,250/2022,720/2021,5/"
    "/*Razem 2021,355/*Razem 2022,1120/*Razem,1475",
    "carried forward": "Id,Loss/A1,100/A2,250/*Übertrag,350/Id,Loss/*Übertrag,350/A3,400/A4,720"
    "/*Übertrag,1470/A5,30/*Kaikki,1500",
    "by month": "Date,Loss/2024-01-03,100/2024-01-20,250/*Januar,350/2024-02-02,400"
    "/2024-02-09,720/*Februar,1120",
    "by claim, of its payments": "Claim,Type,Loss/C1,paid,100/C1,fee,25/*C1,,125/C2,paid,400"
    "/C2,fee,70/*C2,,470",
    "of round groups of one": "Peril,Loss/Fire,1000/*Yht,1000/Water,2000/*Yht,2000/Theft,3500"
    "/Theft,7300/*Yht,10800/Storm,11600/*Yht,11600/Glass,17100/*Yht,17100",
    "of round groups, and of all": "Peril,Loss/Fire,4900/*Σύνολο,4900/Water,3100/*Σύνολο,3100"
    "/Theft,200/Theft,1300/*Σύνολο,1500/Storm,2400/Storm,1900/Storm,1600/*Σύνολο,5900"
    "/Glass,14800/*Σύνολο,14800/*Σύνολο,30200",
    "below ditto marks": "Peril,Loss/Fire,130.2/*Fire Ergebnis,130.2/Water,122.1/〃,87.4"
    "/*Water Ergebnis,209.5/Theft,34.7/〃,26.7/〃,4.6/*Theft Ergebnis,66",
    "above ditto marks that add up": "Peril,Loss/*合計,42000/Fire,5000/〃,12200/〃,2100/Glass,3000"
    "/〃,2400/〃,500/Storm,3000/〃,3000/〃,2400/〃,8400",
    "with no figure": "Year,Loss/2021,100/2021,250/*Total,#REF!",
}

CLEAN = {
    "a sum of two": "Year,Loss/2021,100/2021,250/2022,350/2022,400",
    "round figures": "Loss/100/200/300/400/500",
    "small counts": "Loss/1/2/3/1/2/3",
    "ties": "Loss/500/500/500/500/1000/1000",
    "a last claim with its own number": "Claim,Loss/C-1,100/C-2,250/C-3,400/C-4,750",
    "a last claim with its own year": "Year,Loss/2021,100/2021,250/2022,400/2022,750",
    "a dated first claim": "Date,Loss/3-Jan-24,750/9-Feb-24,100/1-Mar-24,250/7-May-24,400",
    "a last claim of one line": "Line,Loss/Fire,100/Motor,250/Fire,400/Motor,750",
    "with number and date": "No,Date,Loss/7001,2024-01-03,1200.57/7002,2024-02-11,800.25"
    "/7003,2024-03-09,411.1/7004,2024-04-21,2411.92",
    "a claim with a remark": "Id,Loss,Note/A1,100,/A2,250,/A3,350,reopened/A4,90,",
    "a claim with no year": "Year,Loss/2021,100/2021,250/,420/2022,90",
    "a last claim with no year": "Year,Loss/2021,100/2021,250/2022,90/,420",
    "total losses": "Id,Kind,Loss/A1,Partial,100/A2,Partial,250/A3,Total,900/A4,Partial,90",
    "a loss called total": "Id,Kind,Loss/A1,glass,100/A2,glass,250/A3,Total loss,350/A4,hail,9",
    "an insured called Total": "Insured,Loss/Acme,100/Total SA,7000/Mean Machines,40/Lee,90",
    "a longer label": "Peril,Loss/Fire,100/Fire and theft,250/Fire,400/Storm,90",
    "years apart": "Year,Loss/2021,100/2021,250//2022,50/2022,300",
    "a large last claim": "Loss/120.5/300.25/410/95000",
    "groups named once": "Peril,Loss/Fire,520.19/Water,545.77/Theft,1779.14/,2035.29/,209473.82",
    "groups under ditto marks": "Peril,Loss/Fire,520.19/Water,545.77/Theft,1779.14/〃,209473.82",
    "a claim with no date": "Id,Date,Loss/A1,3.1.24,10/A2,4.1.24,25/A3,,42/A4,9.1.24,9/A5,9.2.24,7",
    "a date that is missing": "Date,Loss/3.1.24,10/4.1.24,25/NA,42/9.1.24,9/9.2.24,7",
    "no date, but a line": "Date,Line,Loss/3.1.24,Fire,10/4.1.24,Motor,25/,Fire,42/9.1.24,Fire,9",
    "a claimant with no age": "Name,Age,Loss/Ito,41,10/Lee,35,25/Kim,,42/Berg,62,9/Roy,28,7",
    "near the sum": "Loss/5/7/9/22",
}

DATED = (
    "Claim,Date,Loss/{}C1,3.1.24,100.5/C2,4.1.24,250/C3,9.1.24,420/{}C4,2.4.24,90/C5,8.4.24,70{}"
)

DOUBTFUL = {
    "counts": (DATED.format("", "Q1 Count,,3/", "/Q2 Count,,2/Grand Count,,5"), 5),
    "counts among numbers": ("Id,Loss/C1,10/C2,25/C3,42/Q1 Count,3/C4,9/C5,7/C6,80", 5),
    "counts among classes": ("Peril,Loss/Fire,10/Fire,25/Fire,42/Anzahl,3/Hail,90/Anzahl,1", 5),
    "a tax between totals": (DATED.format("", "", "/Netto,,930.5/MwSt,,93.05/Brutto,,1023.55"), 8),
    "brought forward": (DATED.format("Brought forward,,4000/", "", "/Total,,4930.5"), 2),
    "stale, in any language": (DATED.format("", "Mezisoučet,,890/", ""), 5),
    "stale, with no label": (DATED.format("", ",,890/", ""), 5),
    "a footer": (DATED.format("", "", "//Retention,,25"), 8),
    "a page number": ("Year,Loss/2021,100/2021,250/2022,420/Page,1", 5),
    "deep in a long file": (
        "Id,Loss/" + "/".join(f"A{i},{i % 97}.5" if i != 700 else "Page,1" for i in range(1400)),
        702,
    ),
    "blank like the claims": ("Peril,Loss/Fire,500/,500/,1000/Hail,1500/,500/,2000", 3),
    "a round sum with no year": ("Year,Loss/2021,500/2021,500/,1000/2022,700/2022,90", 4),
    "the year is filled down": ("Year,Loss/2022,100/2022,250/2022,400/2022,750", 5),
    "to the cent, with a number": ("Id,Loss/A1,1200.57/A2,800.25/A3,411.1/A4,2411.92", 5),
    "a subtotal is out of date": ("Year,Loss/2021,100/2021,250/2021 Total,390/2022,4/2022,7", 4),
    "one of three is out of date": (
        "Year,Loss/2021,1/2021,2/2021 Σ,3/2022,40/2022,70/2022 Σ,150/2023,8/2023,9/2023 Σ,17",
        7,
    ),
    "rows were filtered away": ("Year,Loss/2021,100/2021,250/2022,420/Yhteensä,990", 5),
    "rows were added": ("Id,Loss/" + "".join(f"A{i},{100 + i}/" for i in range(12)) + ",907", 14),
    "a reserve follows the total": ("Year,Loss/2021,100/2021,250/2022,400/Total,750/IBNR,300", 6),
    "a block repeats the sum": (
        "Year,Loss/2021,1.15/2022,40/2021,25/2022,72//2021,26.15/2022,112",
        7,
    ),
}


@pytest.fixture
def read(tmp_path):
    def reader(rows, **keys):
        path = tmp_path / "claims.csv"
        path.write_text(rows.replace("*", "").replace("/", "\n") + "\n", encoding="utf-8")
        named = {"column": "Loss"} if "Loss" in rows else {}
        return to_law({"file": path, **named, **keys})

    return reader


def assert_claims(law, rows):
    cells = [row.split(",") for row in rows.split("/") if row and row[0] != "*"]
    index = cells[0].index("Loss") if "Loss" in cells[0] else 0
    claims = [float(row[index]) for row in cells if row[index] != "Loss"]
    values, counts = np.unique(claims, return_counts=True)
    assert law.atoms[0].tolist() == values.tolist()
    assert law.atoms[1] == pytest.approx(counts / len(claims))


def assert_totals_found(read, rows):
    first = 1 + [row[:1] for row in rows.split("/")].index("*")
    with pytest.raises(InputError, match=f"row {first} "):
        read(rows)
    assert_claims(read(rows, totals="drop"), rows)


@pytest.mark.parametrize("name", TOTALS)
def test_totals_are_refused_or_dropped(read, name):
    assert_totals_found(read, TOTALS[name])


@pytest.mark.parametrize("word", WORDS)
@pytest.mark.parametrize("groups", [("2021", "2022"), ("Fire", "Motor")])
def test_subtotals_in_any_language(read, word, groups):
    (a, b), (of_a, of_b) = groups, map(word.format, groups)
    rows = f"Class,Loss/{a},100/{a},250/*{of_a},350/{b},400/{b},720/*{of_b},1120"
    assert_totals_found(read, rows)
    assert_totals_found(read, f"{rows}/*{word.format('').strip()},1470")


@pytest.mark.parametrize("keys", [{}, {"totals": "drop"}])
@pytest.mark.parametrize("name", CLEAN)
def test_claims_are_not_taken_for_totals(read, name, keys):
    assert_claims(read(CLEAN[name], **keys), CLEAN[name])


@pytest.mark.parametrize("name", DOUBTFUL)
def test_a_doubtful_row_is_neither_dropped_nor_kept_unasked(read, name):
    rows, row = DOUBTFUL[name]
    with pytest.raises(
        InputError, match=rf"row {row} .* may be a total or a claim.*skip = \[{row}"
    ):
        read(rows, totals="drop")
    assert_claims(read(rows, totals="keep"), rows)


def test_a_total_may_count_rows_that_are_skipped(read):
    rows = "Year,Loss/2021,100/2021,-30/2021,250/2021 Σ,320/2022,400/2022,720/2022 Σ,1120/Σ,1440"
    law = read(rows, skip=[3], totals="drop")
    assert law.atoms[0].tolist() == [100, 250, 400, 720]
    assert law.notes[0].endswith("Left out rows 3, 5, 8, 9.")


def test_a_long_report_with_three_levels(read):
    rng, rows, grand = random.Random(1), ["Year,Line,Claim,Loss"], 0
    for year in range(2001, 2021):
        in_year = 0
        for line in ("Feuer", "Kfz", "Sturm"):
            claims = [round(rng.lognormvariate(7, 1.5), 2) for _ in range(rng.choice([1, 2, 900]))]
            rows += [f"{year},{line},S{len(rows) + i},{claim}" for i, claim in enumerate(claims)]
            rows.append(f"*,{line} yhteensä,,{sum(claims):.0f}")
            in_year += sum(claims)
        rows.append(f"*{year} yhteensä,,,{in_year:.0f}")
        grand += in_year
    rows = "/".join([*rows, f"*Kaikki,,,{round(grand, -3):.0f}"])
    assert_claims(read(rows, totals="drop"), rows)


def test_untidy_files_of_claims_are_read_whole(read):
    rng = random.Random(2)
    for _ in range(40):
        rows = ["Year,Line,Note,Loss"]
        for _ in range(rng.choice([5, 30, 400])):
            year, line = rng.choice([2021, 2022, 2023] * 6 + [""]), rng.choice(["Fire", "Motor"])
            amount = rng.choice([round(rng.lognormvariate(7, 1.5), 2), 500, 1204, 1128.12])
            rows.append(f"{year},{line},{rng.choice(['', '', 'reopened', 'Total loss'])},{amount}")
        assert_claims(read("/".join(rows)), "/".join(rows))
