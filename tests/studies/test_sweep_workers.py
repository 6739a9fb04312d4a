"""Sweeps in other processes, and what is left when processes die."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest

import hjb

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
    child = subprocess.Popen([sys.executable, "-m", "hjb", *endless], stderr=subprocess.PIPE)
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


def test_dask_gives_the_same_table(surplus, run):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        address = cluster.scheduler_address
        table = hjb.sweep(surplus, OVER, scheduler=address, measure=lambda s: s.report())
        result = run("sweep", "surplus.toml", "--over", "theta=0.1:1:10", "--scheduler", address)
    assert table.equals(hjb.sweep(surplus, OVER))
    assert result.stdout == run("sweep", "surplus.toml", "--over", "theta=0.1:1:10").stdout
