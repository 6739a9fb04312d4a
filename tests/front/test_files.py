import re

import pytest

import hjb
from hjb._studies.starter import starter_file
from hjb._studies.toml_text import MAX_BYTES, parse_tables

SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "accents in a comment": lambda text: ("# Cramér\n" + text).encode("cp1252"),
    "curly quotes": lambda text: re.sub(r'"([^"]*)"', r"“\1”", text),
    "german quotes": lambda text: re.sub(r'"([^"]*)"', r"„\1“", text),
    "single curly quotes": lambda text: re.sub(r'"([^"]*)"', r"‘\1’", text),
    "non-breaking spaces": lambda text: text.replace(" = ", "\u00a0=\u00a0"),
}


@pytest.mark.parametrize("how", SAVED_AS)
def test_the_way_a_file_was_saved_does_not_matter(how, write, reinsurance):
    plain = hjb.load(write(reinsurance))
    assert hjb.load(write(SAVED_AS[how](reinsurance))).to_dict() == plain.to_dict()


def test_typography_is_mended_only_outside_strings():
    tables = parse_tables('a = [−1, 1e–3] # it’s “so”\nb = "“x” − σ = 1"\nσ = { ξ = 2 }', "f")
    assert tables == {"a": [-1, 1e-3], "b": "“x” − σ = 1", "σ": {"ξ": 2}}


@pytest.mark.parametrize(
    ("line", "mend"),
    [
        ("a = mu*x", "goes in quotes"),
        ("a = 2*x", "goes in quotes"),
        ("a = [0, x]", "goes in quotes"),
        ("a = 0,5", "with a point"),
        ("a = .5", "digit on each side"),
        ("a = 5%", "fraction"),
        ("a = True", "lower case"),
        ("a = [0, ∞]", "as inf"),
        ("a = (0, 1)", "square brackets"),
        ("a: 1", "equals sign"),
        ("a = { b = 1,\n c = 2 }", "must close on the line"),
        ("a =", "missing"),
        ('a = "C:\\claims.csv"', "forward slashes"),
        ('a = "x”', "straight quotes"),
        ("kind = 2", "only once"),
        ("a ＝ 1", "fullwidth equals sign"),
        ("```", "Markdown"),
    ],
)
def test_a_slip_of_syntax_names_its_line_and_mend(line, mend, write):
    with pytest.raises(hjb.InputError, match=f"problem.toml, line 2: .*{mend}"):
        hjb.load(write(f'kind = "control"\n{line}\n'))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "kind is missing"),
        ('kind = "contrl"', "Did you mean 'control'"),
        ('Kind = "control"', "Did you mean 'kind'"),
        ('[parameters]\nkind = "ruin"', "above the first"),
        ('kind = "ruin"\nmodel = "merton"', "both given"),
        ('model = "merten"', "Did you mean 'merton'"),
        ("model = []", "not in the catalogue"),
        ('model = "technology-investment"\ncost = 1', r"Move it under \[parameters\]"),
        ('model = "technology-investment"\nstop = 1', "stop is not a known key"),
        ('model = "technology-investment"\nparameters.costs = 1', "Did you mean 'cost'"),
        ('{"kind": "control"}', "JSON"),
        (b"PK\x03\x04\x00\xff", "not text"),
        ("#" * (MAX_BYTES + 1), "larger than"),
        ("a = " + "[" * 5000 + "]" * 5000, "nested"),
        ("a = " + "[" * 50 + "]" * 50, "nested"),
        ("a." * 400_000 + "a = 1", "nested"),
        ("a = " + "9" * 5000, "limit"),
        ("“" * 300_000, "line 1"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_refusals(content, message, write):
    with pytest.raises(hjb.InputError, match=message):
        hjb.load(write(content))


@pytest.mark.parametrize("path", ["missing.toml", ".", "a\0b", 3])
def test_what_is_not_a_file(path, write):
    with pytest.raises(hjb.InputError):
        hjb.load(path)


def test_paths_are_relative_to_the_file(write, monkeypatch):
    write("Loss\n1\n2\n6\n", "data/claims.csv")
    text = """
        kind = "ruin"
        premium = "file + mean(parameters)"
        claims = [{ rate = 1, size = { mix = [{ file = '..\\data\\claims.csv' }], weights = [1] } }]
        parameters.file = "2 + 2"
        laws.parameters = { of = { file = "../data/claims.csv" }, map = "2*size" }
    """
    problem = hjb.load(write(text, "models/problem.toml"))
    monkeypatch.chdir("/")
    changed = problem.with_parameters(file=5)
    assert changed.process.jumps[0].size.mean() == pytest.approx(3)
    assert changed.scope.number(changed.premium, "premium") == pytest.approx(11)


def test_a_model_file_changes_the_defaults_and_keeps_its_model(write):
    problem = hjb.load(
        write("""
            model = "technology-investment"
            parameters.cost = "sigma1/2"
            solver.tol = 1e-4
            report.there = { of = "thresholds" }
        """)
    )
    assert problem.model is hjb.models()["technology-investment"]
    assert problem.model_parameters["cost"] == 0.5
    assert (problem.settings.tol, list(problem.report)) == (1e-4, ["there"])


@pytest.mark.parametrize("short", [False, True])
def test_every_starter_file_states_its_model(short, write):
    for model in hjb.models().values():
        problem = model.problem()
        loaded = hjb.load(write(starter_file(model, problem, short)))
        assert loaded.to_dict() == problem.to_dict(), model.name
        assert (loaded.model is model) == short, model.name
