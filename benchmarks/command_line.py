"""Whole-process times of the command line."""

import subprocess
import sys
import tempfile
import time

from harness import Row, best_time

import hjb

# The first words of the four papers' citations.
AUTHORS = ("Chen Shumin", "Tang Guoqiang", "Li Kuangya", "Nie Gaoqin")


def run(*arguments):
    subprocess.run([sys.executable, "-m", "hjb", *arguments], check=True, capture_output=True)


def rows():
    for command, limit in (("--help", 0.3), ("solve technology-investment", 1.0)):
        seconds = best_time(lambda command=command: run(*command.split()))
        yield Row(f"hjb {command}", seconds, limit, "s", seconds)

    models = hjb.models().values()
    papers = [m.name for m in models if any(author in m.source for author in AUTHORS)]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        run("validate", *papers, "--out", folder)
        seconds = time.perf_counter() - start
    yield Row("hjb validate: the four papers, with figures", seconds, 30, "s", seconds)
