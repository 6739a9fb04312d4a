"""No command writes over a file that its run reads."""

import os
from pathlib import Path

import pytest

import hjb

CLAIMS = "Loss\n1\n2\n7\n"


@pytest.fixture
def folder(surplus, monkeypatch):
    """mine.toml reads claims.csv, which has several other names."""
    Path("claims.csv").write_text(CLAIMS)
    Path("plan.csv").write_text("theta\n1\n")
    text = Path("surplus.toml").read_text()
    law = '{ of = { file = "claims.csv" }, map = "size*mean" }'
    Path("mine.toml").write_text(text.replace('{ law = "expon", scale = "mean" }', law))
    os.mkdir("sub")
    os.link("claims.csv", "hard.csv")
    for link, target in {"soft.csv": "claims.csv", "c.png": "claims.csv", "here": "."}.items():
        os.symlink(target, link)
    os.symlink("mine.toml", "m.png")
    os.symlink("plan.csv", "p.png")
    monkeypatch.setenv("HOME", os.getcwd())
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    yield
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.parametrize(
    "arguments",
    [
        "sweep mine.toml --over theta=1 --overwrite --out claims.csv",
        "sweep mine.toml --over theta=1 --overwrite --out sub/../claims.csv",
        "sweep mine.toml --over theta=1 --overwrite --out here/claims.csv",
        "sweep mine.toml --over theta=1 --overwrite --out ~/claims.csv",
        "sweep mine.toml --over theta=1 --overwrite --out hard.csv",
        "sweep mine.toml --over theta=1 --overwrite --out new/../claims.csv",
        "sweep mine.toml --over theta=1 --resume --out soft.csv",
        "sweep mine.toml --over theta=1 --out claims.csv",
        'sweep surplus.toml --over claim={file="soft.csv"} --overwrite --out claims.csv',
        'sweep surplus.toml --over claim={file="soft.csv"} --plot c.png',
        "sweep surplus.toml --scenarios ~/plan.csv --overwrite --out plan.csv",
        "sweep surplus.toml --scenarios plan.csv --plot p.png",
        "solve mine.toml --plot c.png",
        "solve mine.toml --plot m.png",
        "simulate mine.toml --plot c.png",
        "compare mine.toml --plot c.png",
    ],
)
def test_commands(folder, run, arguments):
    result = run(*arguments.split())
    assert result.exit_code == 2 and "is an input" in result.stderr


def test_python(folder, surplus):
    read_before = hjb.to_law({"mix": [{"file": "claims.csv"}, {"law": "expon"}]})
    for problem, over, options in [
        (hjb.load("mine.toml"), {"theta": 1}, {"out": Path("hard.csv").absolute()}),
        (surplus, {"claim": [read_before]}, {"out": "claims.csv"}),
        (surplus, None, {"scenarios": Path("plan.csv"), "out": "plan.csv"}),
    ]:
        with pytest.raises(hjb.InputError, match="is an input"):
            hjb.sweep(problem, over, overwrite=True, **options)


def test_the_plot_does_not_replace_the_table(run):
    result = run("sweep", "surplus.toml", "--over", "theta=1", "-o", "s.svg", "--plot", "./s.svg")
    assert result.exit_code == 2 and "both" in result.stderr


def test_a_copy_of_an_input_may_be_replaced(folder, run):
    Path("sub/claims.csv").write_text(CLAIMS)
    result = run("sweep", "mine.toml", "--over", "theta=1", "--overwrite", "-o", "sub/claims.csv")
    assert result.exit_code == 0 and Path("sub/claims.csv").read_text().startswith("theta,")
