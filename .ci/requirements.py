"""Print the run-time requirements of pyproject.toml, at their `oldest` or `newest` versions."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
operator = {"oldest": "==", "newest": ">="}[sys.argv[1]]
for requirement in project["dependencies"] + extras["dask"] + extras["xlsx"]:
    print(requirement.replace(">=", operator))
