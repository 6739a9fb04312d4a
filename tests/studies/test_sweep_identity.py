"""A resume keeps no row of another problem, and all rows of the same one."""

import importlib
import itertools
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import hjb
from hjb._studies.sweep import job
from tests.studies.support import classical

EXPON = {"law": "expon"}
OVER = {"c": [2, 3, 4, 5, 6, 7, 8]}

# Written by version 0.1.0, under Python 3.11. Never regenerate this text.
RELEASED = """\
c,ruin,ruin_error,status,warnings,check
2,0.5,1.37e-14,ok,,hjb1-{0}-5afeed
4,0.25,6.39e-15,ok,,hjb1-{0}-7351bb
"""


class Tariff:
    factor = 1.0


def factor():
    """What no fingerprint sees."""
    return float(os.environ.get("FACTOR", "1"))


def premium(c):
    return c * Tariff.factor


@pytest.fixture(autouse=True)
def solved(tmp_path, monkeypatch):
    """The premiums at which the solver has been called, in an empty working folder."""
    monkeypatch.chdir(tmp_path)
    calls, plain = [], job.solve_with

    def solve(problem, settings):
        calls.append(problem.parameters["c"])
        return plain(problem, settings)

    monkeypatch.setattr(job, "solve_with", solve)
    return calls


def sweep(problem, over=OVER, **options):
    return hjb.sweep(problem, over, out="s.csv", resume=True, **options)


def assert_refused(problem, over=OVER, message="different problem", **options):
    before = Path("s.csv").read_bytes()
    with pytest.raises(hjb.InputError, match=message):
        sweep(problem, over, **options)
    assert Path("s.csv").read_bytes() == before


def test_a_traced_function_counts_by_its_formula(solved, monkeypatch):
    table = sweep(classical(EXPON, premium))
    assert sweep(classical(EXPON, lambda c: c * 1.0)).equals(table) and solved == OVER["c"]
    monkeypatch.setattr(Tariff, "factor", 2.0)
    assert_refused(classical(EXPON, premium))


def test_a_change_at_one_point_alone_is_seen(monkeypatch):
    problem = classical(EXPON, lambda c: np.where(c == 3, c * Tariff.factor, c))
    sweep(problem)
    monkeypatch.setattr(Tariff, "factor", 2.0)
    assert_refused(problem)


def test_what_cannot_be_traced_is_solved_again(solved, monkeypatch):
    problem = classical(EXPON, lambda c: c * factor() if c > 7 else c)
    assert sweep(problem).equals(sweep(problem)) and solved == [*OVER["c"], 2, 5, 8]
    monkeypatch.setenv("FACTOR", "1.000000001")
    assert_refused(problem, message="at c = 8 it has ruin = 0.125, but solving again gives 0.1249")


def test_a_measure_is_checked_except_where_it_never_repeats(monkeypatch):
    ticks = itertools.count()
    options = {"measure": lambda s: {"tick": next(ticks), "factor": factor()}}
    assert sweep(classical(EXPON), **options).equals(sweep(classical(EXPON), **options))
    monkeypatch.setenv("FACTOR", "2")
    assert_refused(classical(EXPON), message="has factor = 1,", **options)


SETTINGS = """
K, UNUSED = {k}, {unused}

def helper():
    return {k}

class Base:
    k = {k}

class Rates(Base):
    @property
    def own(self):
        return self.k

    @staticmethod
    def fixed():
        return K
"""


@pytest.mark.parametrize(
    "reading",
    [
        "settings.K",
        "settings.helper()",
        "settings.Rates.k",
        "settings.Rates().own",
        "settings.Rates.fixed()",
        "getattr(settings, 'K')",
    ],
)
@pytest.mark.parametrize("indent", ["", "    "])
def test_code_counts_with_what_it_reaches(tmp_path, monkeypatch, reading, indent):
    """Only c = 3 depends on the setting, and that point is not among those solved again."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    lines = [f"{indent}import settings", "def measure(s):"][:: -1 if indent else 1]
    lines.append(f"    return {reading} * (s.problem.parameters['c'] == 3)")

    def measure(**values):
        Path("settings.py").write_text(SETTINGS.format(**values))
        importlib.invalidate_caches()
        sys.modules.pop("settings", None)
        exec("\n".join(lines), scope := {"__name__": "__main__"})
        return scope["measure"]

    try:
        for unused in (1, 2):
            assert sweep(classical(EXPON), measure=measure(k=1, unused=unused)).value.sum() == 1
        assert_refused(classical(EXPON), measure=measure(k=9, unused=2))
    finally:
        sys.modules.pop("settings", None)


def test_points_that_failed_are_solved_once_the_function_is_mended(monkeypatch):
    problem = classical(EXPON, lambda c: c * factor() if c < 4 else c)
    monkeypatch.setenv("FACTOR", "none")
    assert sweep(problem).ruin.isna().sum() == 2
    monkeypatch.setenv("FACTOR", "1")
    assert sweep(problem).equals(hjb.sweep(problem, OVER))


def test_a_note_that_is_added_while_rows_are_checked_is_not_lost():
    def measure(solution):
        if Path("editing").exists():
            with open("s.csv", "a") as file:
                file.write("my note\n")
        return 1.0

    sweep(classical(EXPON), measure=measure)
    Path("editing").touch()
    with pytest.raises(hjb.InputError, match="another program changed"):
        sweep(classical(EXPON), measure=measure)
    assert Path("s.csv").read_text().endswith("my note\n")


def test_a_model_of_ones_own_counts_by_more_than_its_name():
    def model(build):
        parameters = {"c": (2, "The premium")}
        return hjb.Model(name="m", title="", equation="", parameters=parameters, build=build)

    sweep(model(lambda c: classical(EXPON).with_parameters(c=c)).problem())
    assert_refused(model(lambda c: classical(EXPON).with_parameters(c=2 * c)).problem())


LAWS = {
    "histogram": lambda far: stats.rv_histogram(([999, 1], [0, 1, far]), density=False)(),
    "values": lambda far: stats.rv_discrete(
        values=([1, 2, 3], [1 - 2e-6, 2e-6 - 1e-7 * far, 1e-7 * far])
    )(),
    "mixture": lambda far: stats.Mixture(
        [stats.Uniform(a=0, b=1), stats.Uniform(a=1, b=far)], weights=[1 - 1e-6, 1e-6]
    ),
    "of hjb": lambda far: hjb.to_law({"values": [1, far], "weights": [10**6, 1]}),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_law_counts_with_its_tail(name):
    """The measure does not depend on the law, so only the fingerprint can tell."""
    options = {"over": {"c": [2]}, "measure": lambda s: 1.0}
    law = LAWS[name](5)
    sweep(classical(law), **options)
    sweep(classical(law), **options)
    sweep(classical(LAWS[name](5)), **options)
    assert_refused(classical(LAWS[name](9)), **options)


def test_a_swept_file_counts_by_its_content(solved):
    for name in "abc":
        Path(name).write_text("Loss\n1\n")
    problem = classical({"file": "a"})
    sweep(problem, {"claim.file": ["a", "b"]})
    with pytest.warns(hjb.HJBWarning, match="1 rows from outside"):
        sweep(problem, {"claim.file": ["c", "a"]})
    assert len(solved) == 3
    Path("b").write_text("Loss\n2\n")
    assert_refused(problem, {"claim.file": ["a", "b", "c"]})
    with pytest.raises(hjb.InputError, match="is an input"):
        hjb.sweep(problem, {"claim.file": ["a", "b"]}, out="b", overwrite=True)


@pytest.mark.parametrize(
    ("fingerprint", "problem", "again"),
    [
        ("e7fa4bd76248", lambda: classical(stats.expon()), []),
        ("5e4c43759682", lambda: classical(hjb.to_law(EXPON)), [2, 4]),
        pytest.param(
            "f760ca9f5d96",
            lambda: classical(EXPON, premium),
            [2, 4],
            marks=pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="other bytecode"),
        ),
    ],
)
def test_a_released_table_resumes_with_its_rows_unchanged(solved, fingerprint, problem, again):
    Path("s.csv").write_text(text := RELEASED.format(fingerprint))
    assert sweep(problem(), {"c": [2, 4, 5]}).ruin.tolist() == pytest.approx([0.5, 0.25, 0.2])
    assert solved == [*again, 5]
    sweep(problem(), {"c": [2, 4, 5]})
    assert Path("s.csv").read_text().startswith(text)


def test_a_released_table_of_another_problem_is_refused(monkeypatch):
    Path("s.csv").write_text(RELEASED.format("5e4c43759682"))
    assert_refused(classical(hjb.to_law({"law": "expon", "scale": 1.001})))
    Path("s.csv").write_text(RELEASED.format("f760ca9f5d96"))
    monkeypatch.setattr(Tariff, "factor", 2.0)
    assert_refused(classical(EXPON, premium))


def test_the_time_limit_is_no_part_of_the_problem(solved):
    problem = classical({"law": "lomax", "c": 3}).replace(interest=0.01)
    late = sweep(problem, {"c": [2, 3]}, time_limit=1e-9)
    assert late.status.str.match("not solved: .*time limit").all()
    table = sweep(problem.replace(solver={"time_limit": 600}), {"c": [2, 3]})
    assert (table.status == "ok").all()
    assert sweep(problem, {"c": [2, 3]}).equals(table) and solved == [2, 3, 2, 3]


def test_each_point_has_the_time_limit_once(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])

    def measure(solution):
        for x in range(int(solution.problem.parameters["c"])):
            result = solution.ruin_probability(x=x)
            now[0] += 4
        return result

    problem = classical({"law": "lomax", "c": 3})
    table = hjb.sweep(problem, {"c": [2, 3, 9]}, measure=measure, time_limit=10)
    assert table.status[:2].tolist() == ["ok", "ok"] and "time limit" in table.status[2]
