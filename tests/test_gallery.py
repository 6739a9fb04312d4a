"""The gallery's equations, which docs/_equations.py generates from the models' statements."""

import importlib
import re
from pathlib import Path

import pytest

import hjb


@pytest.fixture
def docs(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "docs")
    return importlib.import_module("_equations")


@pytest.mark.parametrize(
    ("expression", "typeset"),
    [
        ("a - (b - c)", r"a - \left(b - c\right)"),
        ("a + (b - c)", "a + b - c"),
        ("a*-b", r"a\,\left(-b\right)"),
        ("-(a + b)/c", r"-\frac{\left(a + b\right)}{c}"),
        ("(-x)**2 - x**2", r"{\left(-x\right)}^{2} - {x}^{2}"),
        ("(a/b)**(1 - gamma)", r"{\left(\frac{a}{b}\right)}^{1 - \gamma}"),
        ("rate*sigma1*2", r"\text{rate} \cdot \sigma_{1} \cdot 2"),
        (2.5e-7, r"2.5 \cdot 10^{-7}"),
    ],
)
def test_an_expression_keeps_its_meaning(docs, expression, typeset):
    assert docs.latex(expression) == typeset


def test_de_finettis_equation(docs):
    text = docs.equation(hjb.model("dividend-barrier"))
    assert r"\max\left\{ H,\;\; 1 - V' \right\} = 0" in text
    assert r"H = \frac{1}{2}\,{\sigma}^{2}\,V'' + \mu\,V' - \delta\,V" in text
    assert r"$V = 0$ for $x \le 0$" in text


@pytest.mark.parametrize("name", hjb.models())
def test_every_parameter_of_a_statement_is_in_its_equation(docs, name):
    problem = hjb.model(name)
    text = docs.equation(problem)
    stated = repr({k: v for k, v in problem.to_dict().items() if k not in ("parameters", "report")})
    used = [p for p in problem.parameters if re.search(rf"\b{p}\b(?!':)", stated)]
    assert used and [p for p in used if docs.latex(p) not in text] == []
    assert text.count("{") == text.count("}") and text.count(r"\left") == text.count(r"\right")


def test_a_key_that_cannot_be_typeset_is_not_left_out(docs):
    problem = hjb.model("american-put").replace(events=[{"times": [0.1], "payoff": 1}])
    with pytest.raises(TypeError, match="events"):
        docs.equation(problem)
