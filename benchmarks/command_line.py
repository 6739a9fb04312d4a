"""Whole-process times of the command line."""

import subprocess
import sys
import tempfile
import time

import hjb
from benchmarks.harness import Row, best_time

# Words that mark the citations of the four papers.
PAPERS = ("Chen Shumin", "Tang Guoqiang", "Li Kuangya", "Nie Gaoqin", "monograph")


def run(*arguments):
    subprocess.run([sys.executable, "-m", "hjb", *arguments], check=True, capture_output=True)


def rows():
    for command, limit in (("--help", 0.3), ("solve technology-investment", 1.0)):
        seconds = best_time(lambda command=command: run(*command.split()))
        yield Row(f"hjb {command}", seconds, limit, "s", seconds)

    models = hjb.models().values()
    papers = [m.name for m in models if any(words in m.source for words in PAPERS)]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        run("validate", *papers, "--out", folder)
        seconds = time.perf_counter() - start
    yield Row("hjb validate: the four papers, with figures", seconds, 30, "s", seconds)
