import pytest
from click.testing import CliRunner

import hjb
from hjb._cli import main

SURPLUS = """\
kind = "ruin"
loading = "theta"

[[claims]]
rate = 1
size = "claim"

[parameters]
theta = 0.5
mean = 1

[laws]
claim = { law = "expon", scale = "mean" }
double = { law = "expon", scale = 2 }
heavy = { law = "lomax", c = 3, scale = 2 }

[report]
ruin = { of = "ruin_probability", at = { x = [0, 2] } }
R = { of = "adjustment_coefficient" }
"""


@pytest.fixture
def surplus(tmp_path, monkeypatch):
    """The classical model, also saved as surplus.toml in an empty working folder."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "surplus.toml").write_text(SURPLUS)
    return hjb.load("surplus.toml")


@pytest.fixture
def run(surplus):
    return lambda *arguments: CliRunner().invoke(main, arguments, catch_exceptions=False)
