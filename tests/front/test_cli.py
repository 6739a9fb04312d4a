import importlib
import json
import subprocess
import sys
import time

import numpy as np
import pytest

import hjb
from hjb._cli import shared
from hjb._cli.stopwatch import Stopwatch
from hjb._results import progress
from hjb._studies import catalogue, progress_bar


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, encoding="utf-8")


def test_json(run, write, reinsurance):
    result = run("solve", write(reinsurance), "--json", "--set", "sigma=theta", "--tol", "1e-8")
    assert (result.exit_code, result.stderr) == (0, "")
    answer = json.loads(result.stdout)
    assert list(answer) == ["results", "seconds", "warnings", "notes", "method", "levels"]
    ruin = answer["results"]["ruin"]
    assert (ruin["of"], ruin["at"]) == ("value", {"x": [0.5, 1, 2]})
    exact = np.exp(-0.625 * np.array([0.5, 1, 2]))
    assert (abs(ruin["value"] - exact) <= ruin["error"]).all()
    assert (ruin["error"] <= 1e-8 * exact).all()
    assert answer["results"]["share"]["value"] == pytest.approx([0.8], abs=1e-4)


def test_seconds_leave_out_imports(tmp_path, monkeypatch):
    for name in ("slow_by_statement", "slow_by_name"):
        (tmp_path / f"{name}.py").write_text("import time\ntime.sleep(0.2)\n")
    monkeypatch.syspath_prepend(tmp_path)
    watch, plain = Stopwatch(), importlib.import_module
    with watch.running():
        import slow_by_statement  # noqa: F401

        importlib.import_module("slow_by_name")
        time.sleep(0.02)
    assert 0.02 <= watch.seconds < 0.2
    assert importlib.import_module is plain


def test_json_has_no_infinity_or_nan():
    assert shared.json_numbers([1, np.inf, -np.inf, np.nan]) == [1, "inf", "-inf", None]


def test_text_and_plot(run, tmp_path):
    result = run("solve", "technology-investment", "--plot", "new/value.png", "-v")
    assert "0.84093" in result.stdout and "iterations" in result.stdout
    assert (tmp_path / "new/value.png").read_bytes().startswith(b"\x89PNG")


def test_a_warning_goes_once_to_stderr_and_into_the_json(run, write, reinsurance):
    file = write(reinsurance.replace("sigma = 1", "sigma = 1\nspare = 3"))
    result = run("solve", file, "--json", "--set", "eta=1.1")
    assert result.stderr == "warning: parameters.spare is not used.\n"
    assert json.loads(result.stdout)["warnings"] == ["parameters.spare is not used."]


def test_set_reaches_one_regime():
    changes = shared.read_changes(["mu.storm=2", 'law={ law = "expon" }'], {"mu": {"calm": 1}})
    assert changes == {"mu": {"calm": 1, "storm": 2}, "law": {"law": "expon"}}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solve mertn", "Did you mean 'merton'"),
        ("solve missing.toml", "cannot read missing.toml"),
        ("solve problem.toml --set sigm=1", "Did you mean 'sigma'"),
        ("solve problem.toml --set sigma", "NAME=VALUE"),
        ("solve problem.toml --set sigma=0,9", "Decimals take a point"),
        ("solve problem.toml --set sigma.calm=1", "value per regime"),
        ("solve problem.toml --tol 0", "solver.tol"),
        ("solve problem.toml --method penalti", "Did you mean 'penalty'"),
        ("solve problem.toml --plot value.docx", "must end in"),
        ("solve problem.toml --plot problem.toml/value.png", "cannot write"),
        ("solve technology-investment --set sigma1=1e200", "more moderate size"),
        ("compare problem.toml --exact y", "exact: the name 'y'"),
        ("compare problem.toml --exact ruim=1", "Did you mean 'ruin'"),
        ("compare problem.toml --exact 1 --exact 2", "REPORT=EXPR"),
        ("validate nothing", "not in the catalogue"),
        ("show nothing", "not in the catalogue"),
        ("slove", "Did you mean 'solve'"),
        ("problem.toml", "hjb solve problem.toml"),
    ],
)
def test_bad_input_is_exit_2(arguments, message, run, write, reinsurance):
    write(reinsurance)
    result = run(*arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (hjb.SolveError("no\x1b"), 3),
        (MemoryError(), 3),
        (KeyboardInterrupt(), 130),
        (KeyError(), 70),
    ],
)
def test_other_failures_are_one_line(error, code, run, monkeypatch):
    def fail(problem):
        raise error

    monkeypatch.setattr(hjb, "solve", fail)
    monkeypatch.delenv("HJB_DEBUG", raising=False)
    result = run("solve", "merton", "--json")
    assert (result.exit_code, result.stdout) == (code, "")
    assert result.stderr.startswith("error: ") and result.stderr[:-1].isprintable()


def test_show_prints_a_file_and_list_names_every_model(run, write):
    shown = run("show", "lump-dividends", "--set", "fee=1").stdout
    assert "fixed cost" in shown
    assert hjb.load(write(shown)).parameters["fee"] == 1
    listed = json.loads(run("list", "--json").stdout)["models"]
    assert [entry["name"] for entry in listed] == list(hjb.models())
    assert all(name in run("list").stdout for name in hjb.models())


def test_help_loads_no_numerics():
    result = python("-X", "importtime", "-m", "hjb", "--help")
    assert "validate" in result.stdout
    assert "click" in result.stderr and "numpy" not in result.stderr


def test_a_plain_solve_loads_nothing_heavy():
    result = python("-X", "importtime", "-m", "hjb", "solve", "technology-investment")
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert result.returncode == 0 and "numpy" in loaded
    assert not loaded & {"matplotlib", "pandas", "sympy", "findiff", "scipy.stats", "tqdm"}


@pytest.mark.parametrize("name", ["problems.py", "grids.py"])
def test_a_file_that_hides_a_package_is_named_and_not_run(name, write, tmp_path):
    write("raise SystemExit(9)", name)
    result = python("-m", "hjb", "list")
    assert result.returncode == 2
    assert f"{tmp_path / name} hides" in result.stderr


def test_other_distributions_add_models(write, tmp_path, monkeypatch):
    write("Name: extra\nVersion: 1\n", "extra-1.dist-info/METADATA")
    points = "[hjb.models]\nworks = extra_models:MODELS\nbroken = no_such_module:MODELS\n"
    write(points, "extra-1.dist-info/entry_points.txt")
    module = "import dataclasses, problems\nfirst = problems.MODELS[0]\n"
    write(module + "MODELS = [dataclasses.replace(first, name='extra')]", "extra_models.py")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(hjb.HJBWarning, match="no_such_module"):
        assert {"extra", "merton"} <= catalogue._catalogue.__wrapped__().keys()


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(terminal, capsys, monkeypatch):
    monkeypatch.setattr(progress_bar, "PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with progress_bar.progress_bar():
        progress.report("first grid", 0.5)
    assert ("first grid" in capsys.readouterr().err) == terminal
