"""Laws and claims files: building, evaluating and reading."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import hjb
from benchmarks.harness import Row, fresh_process, in_tridiagonals

LAWS = {"Lomax": {"law": "lomax", "c": 2}, "lognormal": {"law": "lognorm", "s": 1.8}}


def rows() -> Iterator[Row]:
    x = np.linspace(0, 1000, 100_000)
    for name, spec in LAWS.items():
        work = f"Build a {name} law and take its stop-loss premium at 100,000 points"
        yield in_tridiagonals(work, lambda spec=spec: hjb.to_law(spec).stop_loss(x), 0.5)
    total = {"compound": {"law": "lognorm", "s": 1}, "count": {"law": "poisson", "mu": 20}}
    yield in_tridiagonals("A compound lognormal law to 1e-10", lambda: hjb.to_law(total), 12)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "claims.csv"
        losses = np.random.default_rng(0).lognormal(7, 1.5, 1_000_000)
        lines = (f"{i};{loss:.2f} €\n".replace(".", ",") for i, loss in enumerate(losses))
        path.write_text("id;Loss\n" + "".join(lines), encoding="cp1252")
        code = f"hjb.to_law({{'file': {str(path)!r}, 'column': 'Loss'}})"
        seconds, _ = fresh_process(code, "import hjb")
    yield Row("Read a million claims with decimal commas and currency signs", seconds, 4, "s")
