import importlib
from pathlib import Path

import pytest


@pytest.fixture
def audit(monkeypatch):
    """The audit's random problems, with their high-precision answers."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    return importlib.import_module("benchmarks.audit.ruin")
