"""The sweep table as a stored format: what is written, and what a resume accepts."""

import csv
from pathlib import Path

import pandas as pd
import pytest

import hjb
from hjb._studies.sweep import job

OVER = {"theta": [0.25, 0.5, 1]}

# Written by format 1. Every later version must resume it: never regenerate this text.
FORMAT_1 = """\
theta,claim,ruin_1,ruin_1_error,ruin_2,ruin_2_error,R,R_error,status,warnings,check
-2,claim,,,,,,,"bad input: loading is -2, but must be at least -1.",,hjb1-78b458c3f685-21ff5d
-2,heavy,,,,,,,"bad input: loading is -2, but must be at least -1.",,hjb1-78b458c3f685-954912
0.25,claim,0.8,1.34e-14,0.536256036828511,1.22e-14,0.2,3.78e-14,ok,,hjb1-78b458c3f685-bcdc02
0.25,heavy,0.8,1.38e-14,0.589169165222372,2.62e-13,,,"not solved: report.R: There is no adjustme\
nt coefficient: the claims have a heavy tail, so their moment generating function is infinite an\
d ruin decays more slowly than any exponential.",parameters.mean is not used.,hjb1-78b458c3f685-\
5c768b
"""


@pytest.fixture
def solved(monkeypatch):
    """The loadings at which the solver has been called."""
    calls, plain = [], job.solve_with

    def solve(problem, settings):
        calls.append(problem.parameters["theta"])
        return plain(problem, settings)

    monkeypatch.setattr(job, "solve_with", solve)
    return calls


@pytest.fixture
def whole(surplus):
    hjb.sweep(surplus, OVER, out="s.csv")
    return Path("s.csv").read_bytes()


def resume(problem, content, over=OVER, **options):
    Path("s.csv").write_bytes(content)
    return hjb.sweep(problem, over, out="s.csv", resume=True, **options)


def test_format_1_resumes(surplus, solved):
    table = resume(
        surplus, FORMAT_1.encode(), {"theta": [-2, 0.25, 1], "claim": ["claim", "heavy"]}
    )
    assert solved == [1, 1]
    assert Path("s.csv").read_text().startswith(FORMAT_1)
    assert table.R[2] == pytest.approx(0.2)


def test_pandas_reads_the_file_as_it_is_returned(surplus):
    table = hjb.sweep(surplus, OVER, out="deep/s.csv").drop(columns="warnings")
    pd.testing.assert_frame_equal(pd.read_csv("deep/s.csv")[list(table)], table, rtol=1e-13)


def test_rows_reach_the_file_as_they_finish(surplus):
    def lines(solution):
        return len(Path("s.csv").read_text().splitlines())

    assert hjb.sweep(surplus, OVER, measure=lines, out="s.csv").value.tolist() == [1, 2, 3]


def test_a_file_cut_anywhere_resumes_to_the_same_bytes(surplus, whole, solved):
    ends = [i for i, byte in enumerate(whole) if byte == ord("\n")]
    for cut in {*range(0, len(whole), 23), *(end + step for end in ends for step in (-1, 0, 1))}:
        solved.clear()
        resume(surplus, whole[:cut] + b"\0" * (cut % 2))
        assert Path("s.csv").read_bytes() == whole
        assert solved == OVER["theta"][sum(end <= cut for end in ends[1:]) :]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").replace("e-1", "E-1").encode(),
        lambda text: "\n\n".join(sorted(text.split("\n"), reverse=True)).encode(),
        lambda text: pd.read_csv("s.csv").to_csv().encode(),
    ],
)
def test_a_file_saved_by_another_program_resumes(surplus, whole, solved, save):
    resume(surplus, save(whole.decode()))
    assert (solved, Path("s.csv").read_bytes()) == ([], whole)


def test_a_sweep_can_be_extended_and_keeps_the_users_columns(surplus, whole, solved):
    noted = whole.replace(b"\n", b",seen\n")
    with pytest.warns(hjb.HJBWarning, match="2 rows from outside"):
        table = resume(surplus, noted, {"theta": [2, 1]})
    assert solved == [2] and table.theta.tolist() == [2, 1]
    saved = pd.read_csv("s.csv", keep_default_na=False)
    assert saved[["theta", "seen"]].values.tolist() == [
        [2, ""],
        *([t, "seen"] for t in (1, 0.25, 0.5)),
    ]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda data: data.replace(b"0.666666666666667", b"0.666666667"), "line 3 .* has changed"),
        (lambda data: data.replace(b"\n0.5,", b"\n0.6,"), "line 3 .* has changed"),
        (lambda data: data.replace(b"R,R_error", b"R_error,R"), "line 2 .* has changed"),
        (lambda data: data.replace(b"hjb1", b"hjb3"), "newer hjb"),
        (lambda data: data.replace(b"\n0.5,", b"\nnote\n0.5,"), "line 3 .* not a row"),
        (lambda data: data + b"checked by Finance\n", "line 5 .* not a row"),
        (lambda data: data + b"checked by Finance", "line 5 .* not a row"),
        (lambda data: data + b"0.5,0.67\n", "line 5 .* not a row"),
        (lambda data: data + b"2,0.33", "line 5 .* not a row"),
        (lambda data: data + b"0.5,looks high", "line 5 .* not a row"),
        (lambda data: data + b",,,,,,,,,,my note", "line 5 .* not a row"),
        (lambda data: data + b"sep=my note\n", "line 5 .* not a row"),
        (lambda data: data[:-1] + b",a\n" + data.split()[-1] + b",b\n", "line 5 .* other notes"),
        (lambda data: b"theta,1,2,3", "not a sweep table"),
        (lambda data: b"My results\n" + data, "above its header"),
        (lambda data: b"theta,loss\n1,2\n", "not a sweep table"),
        (lambda data: b"theta is the loading", "not a sweep table"),
        (lambda data: bytes(range(256)), "not a sweep table"),
    ],
)
def test_a_changed_or_foreign_file_is_refused_and_left_alone(surplus, whole, edit, message):
    with pytest.raises(hjb.InputError, match=message):
        resume(surplus, edit(whole))
    assert Path("s.csv").read_bytes() == edit(whole)


@pytest.mark.parametrize("place", [0, 1, 99])
def test_notes_without_a_heading_are_kept(surplus, whole, solved, place):
    rows = list(csv.reader(whole.decode().splitlines()))
    for row, note in zip(rows, ["", "geprüft", "", "7"], strict=True):
        row.insert(place, note)
    content = "".join(",".join(row) + "\n" for row in rows).encode("cp1252")
    for _ in range(2):
        resume(surplus, content)
        content = Path("s.csv").read_bytes()
        saved = pd.read_csv("s.csv", keep_default_na=False, encoding="cp1252")
        assert (solved, saved["unnamed 1"].tolist()) == ([], ["geprüft", "", "7"])


def with_column(content, *cells, encoding="utf-8", form="{0},{1}\n"):
    lines = zip(content.decode().splitlines(), cells, strict=True)
    return "".join(form.format(*line) for line in lines).encode(encoding)


@pytest.mark.parametrize(
    ("note", "encoding"),
    [("Łódź", "cp1250"), ("проверено", "cp1251"), ("geprüft", "mac_roman"), ("確認済", "cp932")],
)
def test_notes_in_a_code_page_keep_their_bytes(surplus, whole, note, encoding):
    noted = with_column(whole, "mine", note, "", note, encoding=encoding)
    resume(surplus, noted, {"theta": [0.25, 0.5, 1, 2]})
    assert Path("s.csv").read_bytes().startswith(noted)


def test_a_label_that_the_code_page_lacks_is_refused(surplus):
    scenarios = [{"scenario": "base", "theta": 1}, {"scenario": "ก", "theta": 2}]
    hjb.sweep(surplus, scenarios=scenarios[:1], out="s.csv")
    noted = with_column(Path("s.csv").read_bytes(), "mine", "geprüft", encoding="cp1252")
    with pytest.raises(hjb.InputError, match="save it as UTF-8"):
        resume(surplus, noted, None, scenarios=scenarios)


def test_a_headed_column_on_the_left_is_kept(surplus, whole, solved):
    resume(surplus, with_column(whole, "mine", "a", "", "7", form="{1},{0}\n"))
    assert (solved, Path("s.csv").read_bytes()) == ([], with_column(whole, "mine", "a", "", "7"))


def test_rows_stay_where_formulas_expect_them(surplus, whole):
    cells = "mine", "=B2*100", "=B3*100", "=B4*100"
    noted = with_column(whole, *cells)
    table = resume(surplus, noted, {"theta": [0.1, 0.25, 0.3, 0.5, 1]})
    assert table.theta.tolist() == [0.1, 0.25, 0.3, 0.5, 1]
    assert Path("s.csv").read_bytes().startswith(noted)
    for moving in (
        noted.replace(b"\n0.5", b"\n\n0.5"),
        with_column(whole, *cells, form="{1},{0}\n"),
        with_column(whole, *cells, form="{0},,{1}\n"),
    ):
        with pytest.raises(hjb.InputError, match=r"formula \(=B2\*100\)"):
            resume(surplus, moving)
        assert Path("s.csv").read_bytes() == moving


def test_no_column_is_put_under_a_formula(surplus):
    options = {"measure": lambda s: [1.0] * int(s.problem.parameters["theta"])}
    hjb.sweep(surplus, {"theta": [1]}, out="s.csv", **options)
    noted = with_column(Path("s.csv").read_bytes(), "mine", "=D2")
    with pytest.raises(hjb.InputError, match=r"formula .* add a column"):
        resume(surplus, noted, {"theta": [1, 2]}, **options)
    assert Path("s.csv").read_bytes() == noted


def test_a_note_under_warnings_outlasts_solving_again(surplus):
    hjb.sweep(surplus, OVER, out="s.csv", time_limit=1e-9)
    table = resume(surplus, Path("s.csv").read_bytes().replace(b",,hjb", b",ask Ito,hjb"))
    assert table[["status", "warnings"]].values.tolist() == [["ok", "ask Ito"]] * 3


@pytest.mark.parametrize(
    "rows", ["a,1,2/b,2,2/Total,3,", "a,1,2/b,2,3/Yhteensä,3,5", "a,1,/b,2,/c,4,/,7,"]
)
def test_a_total_is_no_scenario(surplus, rows):
    Path("plan.csv").write_text(f"scenario,theta,mean/{rows}/".replace("/", "\n"), "utf-8")
    with pytest.raises(hjb.InputError, match=r"row [45] of plan.csv looks like a total"):
        hjb.sweep(surplus, scenarios="plan.csv")
    Path("plan.csv").write_text("scenario,theta\nlow,1\nhigh,2\nAverage,3\n")
    assert len(hjb.sweep(surplus, scenarios="plan.csv")) == 3


def test_notes_beside_an_interrupted_point_are_kept(surplus):
    def measure(solution):
        if not Path("more memory").exists() and solution.problem.parameters["theta"] == 1:
            raise MemoryError
        return 1.0

    hjb.sweep(surplus, OVER, measure=measure, out="s.csv")
    noted = Path("s.csv").read_bytes().replace(b"\n", b",mine\n")
    Path("more memory").touch()
    resume(surplus, noted, measure=measure)
    assert pd.read_csv("s.csv")[["status", "mine"]].values.tolist() == [["ok", "mine"]] * 3


def test_a_cut_through_a_character_resumes(surplus):
    over = {"theta": {"σ low": 0.25, "σ high, or not": 0.5}}
    hjb.sweep(surplus, over, out="s.csv")
    whole = Path("s.csv").read_bytes()
    for content in (whole, whole.decode("utf-8-sig").encode()):
        for extra in (1, 2, 9):
            resume(surplus, content[: content.rindex("σ".encode()) + extra], over)
            assert Path("s.csv").read_bytes() == whole


def test_a_different_problem_is_refused(surplus, whole):
    others = [
        (surplus.with_parameters(mean=2), OVER, {}),
        (surplus.replace(interest=0.01), OVER, {}),
        (surplus.replace(report={"R": {"of": "adjustment_coefficient"}}), OVER, {}),
        (surplus, OVER, {"tol": 1e-9}),
        (surplus, {"mean": [1]}, {}),
        (surplus, {**OVER, "mean": [1]}, {}),
    ]
    for problem, over, options in others:
        with pytest.raises(hjb.InputError, match="from a different"):
            resume(problem, whole, over, **options)


def test_functions_and_claims_count_by_their_content(surplus):
    def sweep(x, claims, **options):
        Path(claims).write_text("Loss\n1\n2\n" if claims != "c.csv" else "Loss\n1\n3\n")
        problem = surplus.replace(laws={**surplus.laws, "double": {"file": claims}})
        measure = lambda s: s.ruin_probability(x=x)  # noqa: E731
        return hjb.sweep(problem, OVER, measure=measure, out="s.csv", resume=True)

    assert sweep(1.0, "a.csv").equals(sweep(1.0, "b.csv"))
    for x, claims in ((2.0, "a.csv"), (1.0, "c.csv")):
        with pytest.raises(hjb.InputError, match="different problem"):
            sweep(x, claims)


def test_a_file_is_replaced_only_when_asked(surplus, whole):
    with pytest.raises(hjb.InputError, match="exists"):
        hjb.sweep(surplus, {"mean": [1]}, out="s.csv")
    assert Path("s.csv").read_bytes() == whole
    hjb.sweep(surplus, {"mean": [1]}, out="s.csv", overwrite=True)
    assert Path("s.csv").read_text().startswith("mean,")


def test_a_second_writer_is_noticed(surplus):
    with pytest.raises(hjb.InputError, match="another program changed"):
        hjb.sweep(surplus, OVER, measure=lambda s: Path("s.csv").write_text("x"), out="s.csv")


def test_text_stays_text(surplus, solved):
    labels = [
        "=1+1",
        "-high",
        "@a",
        "007",
        "1-2",
        "Mar-1",
        "NA",
        "TRUE",
        "'q",
        "a;=1",
        "σ big",
        "12",
    ]
    over = {"theta": dict.fromkeys(labels, 0.5)}
    table = hjb.sweep(surplus, over, out="s.csv")
    with open("s.csv", encoding="utf-8-sig") as file:
        cells = [row[0] for row in csv.reader(file)][1:]
    assert cells == [f"'{label}" for label in labels[:-3]] + labels[-3:]
    assert table.theta.tolist() == [*labels[:-1], 12]
    assert hjb.sweep(surplus, over, out="s.csv", resume=True).equals(table) and len(solved) == 12


def test_written_errors_cover_written_values(surplus):
    exact = {"third": hjb.Estimate(1 / 3, 0), "wide": hjb.Estimate(1, 0.12301)}
    table = hjb.sweep(surplus, {"theta": 1}, measure=lambda s: exact)
    assert 0 < abs(table.third[0] - 1 / 3) <= table.third_error[0] < 1e-15
    assert table.wide_error[0] == 0.124
