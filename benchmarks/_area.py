"""Print one area's rows as JSON. Each area gets a process, so that none disturbs the next."""

import dataclasses
import importlib
import json
import sys

if __name__ == "__main__":
    for row in importlib.import_module(f"benchmarks.{sys.argv[1]}").rows():
        print(json.dumps(dataclasses.asdict(row), default=float), flush=True)
