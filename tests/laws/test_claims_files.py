"""Claims files as people save them give the clean file's law, or a message that says why not."""

import random
import warnings

import numpy as np
import pytest

from hjb import HJBWarning, InputError
from hjb._laws import to_law

AMOUNTS = [1234.5, 87.25, 1_000_000.0, 560.0, 43_210.99]


def point(value):
    return f"{value:,.2f}"


def comma(value, group="."):
    return point(value).replace(",", "_").replace(".", ",").replace("_", group)


def table(row, header, show=str):
    return header + "".join(row.format(i + 1, show(v)) for i, v in enumerate(AMOUNTS))


CLEAN = table("{},{},North\n", "id,Loss,region\n")
SAME = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": table("{};{} €;Zürich\n", "Nr;Loss;Ort\n", comma).encode("cp1252"),
    "semicolons": table("{};{}\n", "id;Loss\n", lambda v: comma(v, "")),
    "narrow spaces": table("{};{}\n", "id;Loss\n", lambda v: comma(v, "\u202f")),
    "swiss": table("{};CHF {}\n", "id;Loss\n", lambda v: point(v).replace(",", "'")),
    "dollars": table('{},"${}"\n', "id,Loss\n", point),
    "quoted commas": table('"{}" , "{}" \n', '"id","Loss"\n', comma),
    "title": "Claims, 2024\n\n" + CLEAN,
    "title like the heading": "Loss,,\n" + CLEAN,
    "details above": "Year:,2024\nLine:,fire\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "case and padding": table("{} | {} \n", " ID |  LOSS \n"),
    "separator hint": "sep=;\n" + table("{};{}\n", "id;Loss\n", comma),
    "aligned": table("  {}   {}\n", "  id   Loss\n"),
    "row names": table('"{}" {}\n', '"Loss"\n'),
    "pandas index": table("{},{}\n", ",Loss\n"),
    "trailing delimiter": table("{};{};\n", "id;Loss;\n"),
    "line break in a cell": table('{},"a,\nb",{}\n', "id,text,Loss\n"),
    "repeated header": CLEAN.replace("\n3,", "\nid,Loss,region\n3,"),
    "comments": "# made by the claims system\n" + CLEAN + "# end\n",
    "one column": table("{1}\n", "Loss\n"),
    "one column of decimal commas": table("{1}\n", "Loss\n", comma),
    "one column with thousands": table("{1}\n", "Loss\n", point),
    "one column with spaces": table("{1} kr\n", "Loss\n", lambda v: comma(v, " ")),
    "scientific": table("{},{}\n", "id,Loss\n", "{:.9E}".format),
}


@pytest.fixture
def read(tmp_path):
    def reader(content, **keys):
        path = tmp_path / "claims.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return to_law({"file": path, **keys})

    return reader


def values(law):
    return law.atoms[0].tolist()


@pytest.mark.parametrize("keys", [{"column": "Loss"}, {}])
@pytest.mark.parametrize("name", SAME)
def test_same_as_the_clean_file(read, name, keys):
    assert values(read(SAME[name], **keys)) == sorted(AMOUNTS)


@pytest.mark.parametrize("show", [str, point, comma])
def test_bare_column(read, show):
    assert values(read(table("{1}\n", "", show))) == sorted(AMOUNTS)


def test_says_what_was_read(read):
    assert read("Loss\n1\n2\n2\n7\n").notes == (
        "Read claims.csv: column 'Loss', 4 amounts, mean 3, maximum 7.",
    )


def test_heading_in_a_code_page(read):
    content = "年份,赔款\n2020,5\n2020,7\n".encode("gbk")
    assert values(read(content, column="赔款")) == [5, 7]


@pytest.mark.parametrize(
    ("content", "message", "keys", "expected"),
    [
        ("Paid,Loss\n2020,5\n2020,7\n", r"law\.column.*'Paid', 'Loss'", {"column": 2}, [5, 7]),
        ("Loss\n1.234\n56\n", r"law\.decimal.*'1.234' in row 2", {"decimal": ","}, [56, 1234]),
        ("a;Loss\nx;1,234\n", r"law\.decimal", {"decimal": ","}, [1.234]),
        ("1,5\n7,25\n3,5\n", 'delimiter = "none"', {"delimiter": "none"}, [1.5, 3.5, 7.25]),
        ("a,Loss\nx,5\ny,7\nTotal,12\n", "row 4.*totals", {"totals": "drop"}, [5, 7]),
        ("Loss\n5\n7\n9\n21\n", "row 5.*total", {"totals": "keep"}, [5, 7, 9, 21]),
        ("Loss\n5\n-7\n9\n", r"row 3 is negative.*skip = \[3\]", {"skip": [3]}, [5, 9]),
        ("Loss\n5\n(7.00)\n9\n", "row 3 is negative", {"skip": [3]}, [5, 9]),
        ("Loss\n5\n\n12k\n9\n", "row 4 cannot be read.*12k", {"skip": [4]}, [5, 9]),
        ("a,Loss\nx,5\ny,\nz,9\n", "row 3 is empty", {"skip": [3]}, [5, 9]),
        ("Loss\npending\n5\n9\n", "row 2", {"skip": [2]}, [5, 9]),
        ("n/a\n5\n9\n", "row 1", {"skip": [1]}, [5, 9]),
        ("a;Loss\nx;5.5\ny;7,5\nz;9.5\n", "row 3.*decimal", {"skip": [3]}, [5.5, 9.5]),
        ("a,Loss\nx,5\ny,1,234.5\nz,9\n", "row 3 has 3 cells", {"skip": [3]}, [5, 9]),
        ("Loss\n$5\n€7\n$9\n", "one currency", {"skip": [3]}, [5, 9]),
    ],
)
def test_refusal_and_the_key_that_settles_it(read, content, message, keys, expected):
    with pytest.raises(InputError, match=message):
        read(content)
    assert values(read(content, **keys)) == expected


@pytest.mark.parametrize(
    "rows",
    [
        "Id,Loss,Note/A,810.84/B,2,753.10/C,963.63",
        "Id,Loss,Note/A,810.84,/B,2,753.10,/C,963.63,",
        "Id,Loss,Note/A,810.84,glass/B,2,753.10/C,4272.27,hail",
        "Id,Loss,Note/A,8/B,12,50/C,9,75",
        "Id,Loss,Reserve/A,810/B,2,753/C,963",
        "Id,Loss,Office/A,810.84,/B,2,753.10,/C,1,260.14,/D,4,272.27,",
        "Id,Paid,Loss,Office/A,5,810/B,2,753,2900/C,7,963",
        "Name,Year,Loss,Note/Ito,2024,810,/Smith, J,2024,275,/Lee,2024,963,",
        "Name,Year,Loss,Office/Ito,2024,810/Smith, J,2024,275/Lee,2024,963",
        "Name,Year,Loss,Note/Ito,2024,810,/Smith, J,2024,275/Lee,2024,963,",
    ],
)
def test_an_unquoted_comma_that_cuts_or_moves_an_amount_is_refused(read, rows):
    with pytest.raises(InputError, match=r"row 3 .*',' inside a cell"):
        read(rows.replace("/", "\n"), column="Loss")


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        ("Loss,Age/520,72/529,/730,45", {}),
        ("Id,Loss,Note/1,520/2,529,reopened/3,730", {}),
        ("Id,Loss,Paid/A,520,300/B,529,410/C,730,700", {}),
        ("Id,Loss,Note/A,520,/B,529,17/C,730,", {"delimiter": ","}),
    ],
)
def test_numbers_may_stand_beside_the_loss(read, rows, keys):
    assert values(read(rows.replace("/", "\n"), column="Loss", **keys)) == [520, 529, 730]


def test_yen_in_the_japanese_code_page(read):
    content = '番号,損害額\n事故1,"\\1,234,000"\n事故2,\\560\n'.encode("cp932")
    assert values(read(content)) == [560, 1234000]


@pytest.mark.parametrize(("unit", "encoding"), [("zł", "cp1250"), ("руб.", "cp1251")])
def test_a_currency_in_another_code_page_asks_for_the_encoding(read, unit, encoding):
    content = table("S{};{} " + unit + "\n", "Nr;Szkoda\n", comma).encode(encoding)
    with pytest.raises(InputError, match="set encoding"):
        read(content)
    assert values(read(content, encoding=encoding)) == sorted(AMOUNTS)


def test_other_rows_settle_the_decimal_mark(read):
    assert values(read("Loss\n1.234\n0.125\n")) == [0.125, 1.234]
    assert values(read("Loss\n1.234\n2.000.000\n")) == [1234, 2e6]
    with pytest.warns(HJBWarning, match="decimal"):
        assert values(read("a,Loss\nx,1.234\ny,5.678\n")) == [1.234, 5.678]


def test_a_kind_of_claim_is_not_a_total(read):
    assert values(read("kind,Loss\nglass,5\nglass,7\nTotal loss,900\nglass,8\n")) == [5, 7, 8, 900]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (CLEAN, {"column": "Los"}, "id, Loss, region. Did you mean 'Loss'"),
        ("Loss,Loss\n1,2\n", {"column": "Loss"}, "columns 1 and 2"),
        ('a,Loss\n"x,5\ny,7\nz,9\n', {"column": "Loss"}, "row 2.*quotation"),
        (CLEAN, {"sheet": "Claims"}, r"law\.sheet"),
        (CLEAN, {"encoding": "zip"}, r"law\.encoding"),
        (CLEAN, {"skip": 3}, r"law\.skip"),
        ("", {}, "no amounts"),
        ("1 " * 600_000, {}, "million characters"),
        (b"\xd0\xcf\x11\xe0....", {}, "xlsx without a password"),
        (b"PK\x03\x04 cut short", {}, "not a readable xlsx"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_unreadable(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match=r"law\.file: cannot read"):
        to_law({"file": tmp_path / "none.csv"})
    with pytest.raises(InputError, match="not a file"):
        to_law({"file": tmp_path})


def test_a_changed_file_is_read_again(read):
    assert [read("Loss\n" + f"{v}\n" * 60_000).mean() for v in (1, 2)] == [1, 2]


def test_workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    book, path = openpyxl.Workbook(), tmp_path / "claims.xlsx"
    sheets = {
        "Fire": [["Claims of 2024"], [], [None, "Loss"], [None, 1.234], [None, "2 000,50 €"]],
        "Motor": [["Loss"], [5], [7], ["=A2*3"]],
    }
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    assert values(to_law({"file": path, "sheet": "fire"})) == [1.234, 2000.5]
    assert values(to_law({"file": path, "sheet": "Motor", "skip": [4]})) == [5, 7]
    for keys, message in (({}, "'Fire', 'Motor'"), ({"sheet": "Motor"}, "A4 is a formula")):
        with pytest.raises(InputError, match=message):
            to_law({"file": path, **keys})


def mutated(rng, content):
    content = bytearray(content if isinstance(content, bytes) else content.encode())
    bits = [
        *map(str.encode, [*",;.\"'\t\n\r -+e()€0#|", "Loss", "total", "1e999", "²", "٣"]),
        b"\0",
        b"\xff",
    ]
    for _ in range(rng.choice([1, 2, 8])):
        at = rng.randrange(len(content) + 1)
        content[at : at + rng.choice([0, 0, 1, 4, 30])] = rng.choice(bits) * rng.choice(
            [0, 1, 1, 3]
        )
    return bytes(content)


def test_fuzz_gives_a_law_or_an_input_error(read):
    rng, laws = random.Random(0), 0
    for _ in range(800):
        content = mutated(rng, rng.choice(list(SAME.values())))
        keys = rng.choice([{}, {"column": "Loss"}, {"column": 2}, {"decimal": ","}, {"skip": [1]}])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", HJBWarning)
                law = read(content, **keys)
        except InputError as error:
            assert str(error).startswith("law.")
        else:
            laws += 1
            assert law.support[0] >= 0 and np.isfinite(law.mean())
    assert laws > 100
