"""Whatever the input, the readers give a result or an InputError.

HJB_FUZZ=100 runs a hundred times as many cases.
"""

import os
import random
import re
import warnings

import numpy as np
import pytest

import hjb
from benchmarks.audit._features import FEATURES, statement
from hjb._expressions import Coefficient, switches
from hjb._studies.starter import _lines, starter_file

SCALE = int(os.environ.get("HJB_FUZZ", "1"))

TOKENS = r"""
x a e pi inf nan t regime lambda size σ ｘ __import__ os True None if else not in for
exp( log( sqrt( min( max( where( clip( gamma( mean( sf( quantile( floor( open(
+ - * / ** ^ // % < <= == != = := ( ) ) ) [ ] { } , , . : ; @ ~ & | ' " \ # − ² ×
0 1 2.5 1e308 1e999 1e-999 9**9**9 0x1f 1_0 1j 007 .5 f'{x}' ... *x **x
"""
WORDS = [*TOKENS.split(), "9" * 400, "9" * 5000, "\0", "\n", " ", "\ud800"]
WORDS += ["(" * 300, "-" * 3000, "x+" * 3000]
LITERALS = r"""
0 -1 2 0.5 1e308 1e-308 inf -inf nan true "" "x" "size" "1/0" "t" "claim" "calm" "\u0000"
[] [[]] [1] [1,0] [0,inf] [[1,2],[3]] [{}] {} {a=1} {value=1} 1979-05-27 07:32:00
["a","a"] [nan,nan] [true] {law="expon"} {law=1} {file="none.csv"} {file=1} {file="."}
{mix=[]} {sum=[1]} {values=[]} {values=[1],weights=[0]} {of="claim"} {choices=[]}
"""
VALUES = [*LITERALS.split(), "9" * 400, "[" * 500 + "]" * 500, "{a=" * 60 + "1" + "}" * 60]
LAWS = """
kind = "control"
sense = "max"
discount = "mean(claim)/10"
correlation = [[1, 0.5], [0.5, 1]]
regimes = { names = ["calm", "storm"], generator = [[-1, 1], [2, -2]] }
states.x = { domain = [0, 1], drift = "mu", lower = "constrained", upper = { slope = 1 } }
states.y = { domain = [-inf, inf], volatility = 1 }
jumps = [{ rate = 1, size = "claim", to = { y = "y - size" }, regime = "calm", next = "storm" }]
[parameters]
mu = { calm = 1, storm = 0.2 }
[laws]
claim = { mix = [{ values = [1, 2], weights = [0.5, 0.5] }, "phases"], weights = [0.5, 0.5] }
phases = { initial = [1, 0], generator = [[-2, 2], [0, -2]] }
net = { of = { law = "gamma", a = 2, scale = 1 }, map = "min(size, 3)" }
[solver]
tol = 0.001
method = "penalty"
"""


def random_expression(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(WORDS) if rng.random() < 0.1 else rng.choice(["x", "a", "0", "2", "inf"])
    parts = [random_expression(rng, depth - 1) for _ in range(3)]
    shapes = ["({} + {})", "{} ** {}", "{} / {}", "-{}", "log({})", "min({}, {})", "({} < {})"]
    return rng.choice([*shapes, "where({}, {}, {})", "gamma({})", "{} {}"]).format(*parts)


def test_expressions():
    rng, accepted, count = random.Random(1), 0, 2000 * SCALE
    x = np.array([-1.0, 0.0, 0.5, 1e300])
    for _ in range(count):
        soup = "".join(rng.choices(WORDS, k=rng.randint(0, 8)))
        text = soup if rng.random() < 0.4 else random_expression(rng, 4)
        try:
            coefficient = Coefficient(text, "key", ["x", "a"])
            switches(coefficient.tree)
            result = coefficient(x=x, a=2.0)
        except hjb.InputError as error:
            assert str(error).startswith("key"), text
        else:
            assert result.shape == x.shape and np.isfinite(result).all(), text
            accepted += 1
    assert 0.05 * count < accepted < 0.95 * count


@pytest.mark.parametrize(
    "text",
    ["__import__('os').mkdir('ran')", "open('ran', 'w')", "x.__class__", "(lambda: 1)()", "[x][0]"],
)
def test_an_expression_never_runs_code(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(hjb.InputError):
        Coefficient(text, "key", ["x"])(x=1.0)
    assert not os.listdir()


def seed_files():
    files = [LAWS]
    files += ["\n".join(_lines({"kind": "control", **statement([name])})) for name in FEATURES]
    for model in hjb.models().values():
        for short in (False, True):
            text = starter_file(model, model.problem(), short)
            files.append(re.sub(r"(?m)^#.*\n", "", text))
    return files


def mutate(rng, text):
    """Change one value, key or line, which keeps most files valid TOML; or else some bytes."""
    choice = rng.random()
    if choice < 0.75:
        value = r'"[^"\n]*"|(?<![\w"])-?(\d[\d.e-]*|inf)|(?<== )\[[^][\n]*\]|\{[^{}\n]*\}'
        pattern = rng.choice([value, value, r"(?m)(?<== ).*$", r"\w+(?= =)"])
        spot = rng.choice(list(re.finditer(pattern, text)))
        keys = [*re.findall(r"\w+(?= =)", text), "file", "kind", "self", "cls", '""']
        new = rng.choice(keys if pattern.startswith(r"\w") else VALUES)
        return (text[: spot.start()] + new + text[spot.end() :]).encode()
    if choice < 0.85:
        lines = text.split("\n")
        moved = lines.pop(rng.randrange(len(lines)))
        lines.insert(rng.randrange(len(lines)), rng.choice([moved, ""]))
        return "\n".join(lines).encode()
    content = bytearray(text.encode(rng.choice(["utf-8", "utf-8", "utf-16"])))
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(content))
        noise = rng.choice([rng.randbytes(2), rng.choice("“”‘’−\"'#\\\r").encode(), b""])
        content[at : at + rng.randint(0, 3)] = noise
    return bytes(content)


def test_problem_files(tmp_path):
    rng, seeds, accepted, count = random.Random(2), seed_files(), 0, 400 * SCALE
    path = tmp_path / "problem.toml"
    for _ in range(count):
        content = mutate(rng, rng.choice(seeds) if rng.random() < 0.85 else LAWS)
        path.write_bytes(content)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hjb.HJBWarning)
            try:
                accepted += isinstance(hjb.load(path), hjb.Problem)
            except hjb.InputError:
                pass
            except Exception as error:
                pytest.fail(f"{error!r} from:\n{content.decode(errors='replace')}")
    assert 0.02 * count < accepted < 0.9 * count
