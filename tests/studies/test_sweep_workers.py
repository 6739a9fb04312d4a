"""Sweeps in other processes, and what is left when processes die."""

import copyreg
import importlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hjb
from tests.studies.support import classical

OVER = {"theta": "0.1:1:10"}
posix = pytest.mark.skipif(os.name != "posix", reason="sends signals")


def test_processes_take_lambdas_and_one_blas_thread(surplus, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    problem = surplus.replace(loading=lambda theta: theta)
    tables = [
        hjb.sweep(
            problem,
            OVER,
            jobs=jobs,
            measure=lambda s: {**s.report(), "threads": int(os.environ["OPENBLAS_NUM_THREADS"])},
        )
        for jobs in (1, 2)
    ]
    assert (tables[1].threads == 1).all()
    pd.testing.assert_frame_equal(*(table.drop(columns="threads") for table in tables))


def test_a_point_that_kills_its_worker_is_marked_and_tried_again(surplus, tmp_path):
    fuse = tmp_path / "fuse"

    def measure(solution):
        if solution.problem.parameters["theta"] == 0.3 and fuse.exists():
            os._exit(1)
        return solution.report()

    fuse.touch()
    table = hjb.sweep(surplus, OVER, measure=measure, jobs=2, out="s.csv")
    assert table.status[2].startswith("interrupted: the worker died")
    assert (table.status.drop(2) == "ok").all()
    fuse.unlink()
    table = hjb.sweep(surplus, OVER, measure=measure, out="s.csv", resume=True)
    assert table.equals(hjb.sweep(surplus, OVER))


def test_what_cannot_be_sent_is_refused_before_the_file_is_made(surplus):
    held = (n for n in range(3))
    with pytest.raises(hjb.InputError, match="cannot be sent"):
        hjb.sweep(surplus, OVER, measure=lambda s: next(held), jobs=2, out="s.csv")
    assert not Path("s.csv").exists()


@posix
@pytest.mark.parametrize(("name", "code"), [("SIGKILL", -9), ("SIGINT", 130)])
def test_a_sweep_killed_and_resumed_equals_an_uninterrupted_one(run, name, code):
    arguments = ["sweep", "surplus.toml", "--over", "theta=0.1:1:30", "--out"]
    # The points past those of the sweep under test keep it running until it is killed.
    endless = [*arguments[:3], "theta=0.1:1:30,2:3:3000", "--out", "s.csv", "--jobs", "2"]
    child = subprocess.Popen(
        [sys.executable, "-m", "hjb", *endless],
        stderr=subprocess.PIPE,
        # A shell's background job ignores SIGINT, and its children would too.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while child.poll() is None and not (os.path.exists("s.csv") and rows("s.csv") >= 5):
            time.sleep(0.002)
    finally:
        child.send_signal(getattr(signal, name))
    # The pipe closes only when the workers have gone too.
    message = child.communicate(timeout=60)[1].decode()
    assert child.returncode == code and "Traceback" not in message
    assert run(*arguments, "s.csv", "--resume").exit_code == 0
    assert run(*arguments, "whole.csv").exit_code == 0
    assert Path("s.csv").read_text().startswith(Path("whole.csv").read_text())


def rows(path):
    return Path(path).read_text().count("\n") - 1


@pytest.fixture(scope="module")
def cluster():
    """The address of a Dask cluster, whose worker knows nothing of the tests' folders."""
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as local:
        yield local.scheduler_address


@pytest.fixture
def everywhere(cluster):
    """Sweep in this process, in two others and on the cluster, and return the one table."""

    def sweep(problem, over, **options):
        here = hjb.sweep(problem, over, **options)
        for elsewhere in ({"jobs": 2}, {"scheduler": cluster}):
            pd.testing.assert_frame_equal(hjb.sweep(problem, over, **options, **elsewhere), here)
        return here

    return sweep


def test_dask_gives_the_same_table(surplus, run, cluster, everywhere):
    everywhere(surplus, OVER, measure=lambda s: s.report())
    result = run("sweep", "surplus.toml", "--over", "theta=0.1:1:10", "--scheduler", cluster)
    assert result.stdout == run("sweep", "surplus.toml", "--over", "theta=0.1:1:10").stdout


def test_claims_files_are_those_of_the_callers_folder(everywhere, tmp_path, monkeypatch):
    problems = []
    for mean in (2, 3):
        (tmp_path / str(mean)).mkdir()
        monkeypatch.chdir(tmp_path / str(mean))
        Path("claims.csv").write_text(f"A,B\n{mean},1\n{mean},1\n")
        Path("other.csv").write_text(f"A\n{2 * mean}\n")
        problems.append(problem := classical({"file": "claims.csv", "column": "A"}))
        for over, means in (
            ({"c": [10]}, [mean]),
            ({"claim": [{"mix": [{"file": "other.csv"}]}]}, [2 * mean]),
            ({"claim.column": ["A", "B"]}, [mean, 1]),
            ({"claim.file": ["other.csv", "missing.csv"]}, [2 * mean, np.nan]),
        ):
            assert (10 * everywhere(problem, over).ruin).tolist() == pytest.approx(
                means, nan_ok=True
            )
    assert everywhere(problems[0], {"c": [10]}).ruin[0] == pytest.approx(0.2)


@pytest.mark.parametrize("is_swept", [False, True])
@pytest.mark.parametrize("is_model", [False, True])
def test_a_file_that_changes_during_a_sweep_is_read_once(surplus, is_swept, is_model):
    def measure(solution):
        Path("claims.csv").write_text("Loss\n4\n")
        return solution.problem.scope.law("claim", "claim").mean()

    Path("claims.csv").write_text("Loss\n2\n")
    claim = {"file": "claims.csv"}
    parameters = {"claim": (None, "The claims' law"), "c": (10, "The premium")}
    model = hjb.Model(
        name="mine",
        title="",
        equation="",
        parameters=parameters,
        build=lambda claim, c: classical(claim).with_parameters(c=c),
    )
    problem = model.problem(claim=claim) if is_model else classical(claim)
    over = {"c": [10, 11, 12], **({"claim": [claim]} if is_swept else {})}
    assert hjb.sweep(problem, over, measure=measure).value.tolist() == [2, 2, 2]


MODULE = """
import functools, threading
import numpy as np

LOCK, SHARE = threading.Lock(), 1.0

@functools.cache
def factor():
    return {factor}

def traced(c):
    return c * factor() * SHARE

def untraced(c):
    return float(c) * factor() * SHARE

def locked(solution):
    with LOCK:
        return SHARE
"""


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Writes the user's module with a given factor, and loads it again."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(factor):
        (tmp_path / "premiums.py").write_text(MODULE.format(factor=factor))
        importlib.invalidate_caches()
        return importlib.reload(importlib.import_module("premiums"))

    yield load
    del sys.modules["premiums"]


@pytest.mark.parametrize("name", ["traced", "untraced"])
def test_a_module_is_as_the_caller_has_it(everywhere, module, name):
    for factor, share in ((1, 1), (2, 1), (2, 4)):
        premiums = module(factor)
        premiums.SHARE = share
        table = everywhere(classical({"law": "expon"}, getattr(premiums, name)), {"c": [5, 10]})
        assert (table.ruin * table.c * factor * share).tolist() == pytest.approx([1, 1])


def test_a_module_that_is_imported_inside_a_function_is_the_callers(everywhere, surplus, module):
    def measure(solution):
        import premiums
        from premiums import SHARE

        return premiums.SHARE + SHARE + importlib.import_module("premiums").SHARE

    premiums = module(1)
    del premiums.LOCK
    for premiums.SHARE in (2, 5):
        table = everywhere(surplus, {"theta": [1, 2]}, measure=measure)
        assert (table.value == 3 * premiums.SHARE).all()


def test_a_cached_value_is_the_callers(everywhere, surplus, module):
    premiums = module("SHARE")
    del premiums.LOCK
    premiums.factor()
    premiums.SHARE = 6
    assert everywhere(surplus, {"theta": [1]}, measure=lambda s: premiums.factor()).value[0] == 1


def test_a_module_with_a_lock_still_serves(surplus, module):
    premiums = module(1)
    premiums.SHARE = 3
    table = hjb.sweep(surplus, OVER, measure=lambda s: premiums.locked(s), jobs=2)
    assert (table.value == 3).all()


def test_reused_workers_take_the_callers_folder_and_environment(surplus, monkeypatch):
    def measure(solution):
        return int(Path("number").read_text()) + int(os.environ.get("EXTRA", 0))

    for number in (1, 2):
        os.mkdir("inner")
        monkeypatch.chdir("inner")
        Path("number").write_text(str(number))
        monkeypatch.setenv("EXTRA", str(10 * number))
        assert (hjb.sweep(surplus, OVER, measure=measure, jobs=2).value == 11 * number).all()


def test_a_traced_function_needs_nothing_on_the_worker(everywhere, surplus):
    Path("factor").write_text("2")
    problem = classical(
        {"law": "expon"}, lambda x, c: c * float(Path("factor").read_text()) + 0 * x
    )
    assert everywhere(problem, {"c": [5, 10]}).ruin.tolist() == pytest.approx([0.1, 0.05])


def test_a_function_that_tells_numbers_from_arrays_keeps_its_meaning():
    problem = classical({"law": "expon"}, lambda c: 2 * c if isinstance(c, float) else c)
    assert hjb.sweep(problem, {"c": [5]}).ruin[0] == pytest.approx(0.1)


def test_a_swept_normal_keeps_its_parameters(everywhere, monkeypatch):
    monkeypatch.delitem(copyreg.dispatch_table, stats.Normal, raising=False)
    problem, over = (
        classical({"law": "expon"}),
        {"claim": [stats.exp(stats.Normal(mu=2, sigma=0.5))]},
    )
    assert hjb.sweep(problem, over, jobs=2).ruin[0] == pytest.approx(np.exp(2.125) / 10)
    everywhere(problem, over)
