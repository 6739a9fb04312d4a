import dataclasses
import json
import re

import numpy as np
import pytest

import hjb
from hjb._studies import catalogue

MARKUP = "<script>alert('x')</script>"


def growth(exact=np.exp, **published):
    """Return the model y' = y, with a published figure for y(1) = 2.718281828..."""
    return hjb.Model(
        name="growth",
        title="Growth",
        equation="y' = y",
        parameters={"rate": (1.0, "its rate")},
        build=lambda rate: hjb.VolterraProblem(domain=(0, 1), kernel=rate, forcing=1),
        exact=exact and (lambda rate: {"value": lambda x: exact(rate * x)}),
        published=[
            hjb.Published(label="Table 1", report={"of": "value", "at": {"x": 1}}, **published)
        ],
    )


@pytest.mark.parametrize(
    ("model", "verdict"),
    [
        (growth(printed=["2.7183"]), "agrees"),
        (growth(printed=["2.7182"]), "agrees"),
        (growth(printed=["2.7181"]), "MISSES"),
        (growth(printed=["3"]), "MISSES"),
        (growth(printed=["2.7183", "1.0"]), "MISSES"),
        (growth(printed=["2.7181"], erratum="A slip."), "erratum"),
        (growth(printed=["2.7183"], erratum="Not this one."), "agrees"),
        (growth(printed=["2.9"], reference=["2.80"], erratum="A slip."), "MISSES"),
        (growth(printed=["2.9"], erratum="Nothing is right.", exact=None), "MISSES"),
        (growth(exact=lambda x: np.exp(x) * 1.00001, printed=["2.718"]), "MISSES"),
        (growth(exact=None, reference=["7.389056099"], parameters={"rate": 2}), "agrees"),
        (growth(parameters={"speed": 2}), "MISSES"),
    ],
)
def test_verdicts(model, verdict):
    validation = hjb.validate(model)
    assert [check.verdict for check in validation.checks] == [verdict]
    assert validation.passed == (verdict != "MISSES")


@pytest.mark.parametrize("error", [1e-9, 1.0], ids=["confident", "vague"])
def test_a_faulty_solver_fails_the_command(error, run, monkeypatch):
    monkeypatch.setattr(catalogue, "_catalogue", lambda: {"growth": growth()})
    assert run("validate").exit_code == 0
    wrong = hjb.Estimate([2.73], error)
    monkeypatch.setattr(hjb.VolterraSolution, "value", lambda self, x: wrong)
    result = run("validate", "--json")
    assert result.exit_code == 1
    assert json.loads(result.stdout)["checks"][0]["true_error"] == pytest.approx(2.73 - np.e)


def test_the_page_is_self_contained_and_text_stays_text(tmp_path):
    model = dataclasses.replace(
        growth(printed=[MARKUP], erratum=MARKUP),
        **dict.fromkeys(("name", "title", "equation", "source"), MARKUP),
        errata=[MARKUP],
        figures={f'"{MARKUP}': lambda figure: figure.subplots().plot([0, 1])},
    )
    hjb.validate(model, out=tmp_path / "new")
    page = (tmp_path / "new/index.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script" in page
    assert "2.71828" in page and 'class="erratum"' in page
    assert set(re.findall(r'(?:src|href)="(#|data:image/png|.)', page)) == {"#", "data:image/png"}


def test_the_three_papers():
    papers = ["technology-investment", "profit-target-retention", "joint-var-stop-loss"]
    validation = hjb.validate(papers)
    assert [check for check in validation.checks if check.verdict == "MISSES"] == []
    frame = validation.to_frame()
    errata = frame[frame.verdict == "erratum"]
    assert {"8.4575", "12.9659", "34.5938", "5.7402"} <= set(errata.printed)
    tables = errata.label.str.extract(r"Table (\d)")[0].dropna()
    assert set(tables) == {"2", "5", "6"}
    assert (frame.printed[frame.model == "joint-var-stop-loss"] != "").sum() == 72
