import pytest
from click.testing import CliRunner

from hjb._cli import main

REINSURANCE = """\
# Least ruin probability; exp(-2.5 x) with these parameters.
kind = "control"
sense = "min"

[states.x]
domain = [0, inf]
drift = "a*theta - (theta - eta)"
volatility = "a*sigma"
lower = { value = 1 }
upper = { value = 0 }

[controls]
a = [0, 1]

[parameters]
eta = 1.2
theta = 2
sigma = 1

[report]
ruin = { of = "value", at = { x = [0.5, 1, 2] } }
share = { of = "control", name = "a", at = { x = 1 } }
"""


@pytest.fixture
def reinsurance():
    return REINSURANCE


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a file in an empty working folder, and return its name."""
    monkeypatch.chdir(tmp_path)

    def write(content, name="problem.toml"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    return write


@pytest.fixture
def run(write):
    return lambda *arguments: CliRunner().invoke(main, arguments, catch_exceptions=False)
