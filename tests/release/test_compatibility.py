"""What has been released keeps working: additions pass, removals and renames fail.

The pins are in pins/, and hold only what the user docs show. ``python -m
tests.release.test_compatibility`` pins what a release adds, and never removes a pin.
"""

import dataclasses
import inspect
import json
import re
import shutil
from pathlib import Path

import click
import pandas as pd
import pytest
from click.testing import CliRunner

import grids
import hjb
import problems
from hjb._cli import main

HERE = Path(__file__).parent
PINS, SAMPLES = HERE / "pins", HERE / "samples"
PROBLEMS = sorted(SAMPLES.glob("*.toml"))
SWEEP = ["sweep", str(SAMPLES / "model.toml"), "--tol", "1e-4", "--over"]
COSTS = "cost=-1,0.25,0.5"
JSON_COMMANDS = [
    "solve cramer-lundberg",
    "compare proportional-reinsurance",
    "simulate cramer-lundberg --paths 200",
    "validate proportional-reinsurance",
    "list",
]


def run(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def public_objects():
    """Yield each public name with what it stands for, and the members that the reference shows."""
    for package in (grids, hjb, problems):
        for name in package.__all__:
            thing, path = getattr(package, name), f"{package.__name__}.{name}"
            yield path, thing
            if inspect.isclass(thing) and not issubclass(thing, BaseException):
                members = inspect.getmembers(thing, lambda m: not dataclasses.is_dataclass(m))
                yield from ((f"{path}.{n}", m) for n, m in members if is_shown(thing, n, m))


def is_shown(owner, name, member):
    """Tell whether a member has a docstring, or its class's docstring names it."""
    if name.startswith("_"):
        return False
    if inspect.isroutine(member) or isinstance(member, property):
        return bool(inspect.getdoc(member))
    listed = "".join((base.__doc__ or "").partition("Attributes\n")[2] for base in owner.__mro__)
    return name == "model" or bool(re.search(rf"^ *(\w+, )*{name}\b", listed, re.MULTILINE))


def parameters(thing):
    """Return the parameters of a function, or of a class that users themselves build."""
    results = (hjb.Solution, hjb.Comparison, hjb.Validation)
    made_for_users = (*results, hjb.Law, Warning, ValueError)
    if inspect.isfunction(thing) or (
        inspect.isclass(thing) and not issubclass(thing, made_for_users)
    ):
        return list(inspect.signature(thing).parameters.values())
    return []


def signature_promises(name, thing):
    yield name
    if inspect.isclass(thing):
        bases = (base for base in thing.__mro__[1:-1] if base.__module__ == "builtins")
        yield from (f"{name} is a {base.__name__}" for base in bases)
    for place, p in enumerate(parameters(thing)):
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            yield f"{name}({'*' if p.kind is p.VAR_POSITIONAL else '**'})"
        elif p.name != "self":
            yield f"{name}({p.name})"
            if p.kind is not p.KEYWORD_ONLY:
                yield f"{name}({p.name}) is at {place}"
            if p.default is not p.empty:
                plain = p.default is None or isinstance(p.default, int | float | str)
                yield f"{name}({p.name}) is optional" + (f", {p.default!r}" if plain else "")


def python_promises():
    for name, thing in public_objects():
        yield from signature_promises(name, thing)


def command_promises():
    context = click.Context(main)
    commands = {name: main.get_command(context, name) for name in main.list_commands(context)}
    for name, command in {"": main, **commands}.items():
        prefix = f"hjb {name}".strip()
        yield prefix
        for option in (p for p in command.params if isinstance(p, click.Option)):
            for flag in option.opts + option.secondary_opts:
                yield f"{prefix} {flag}" + " VALUE" * (not option.is_flag)
                yield from [f"{prefix} {flag} repeats"] * option.multiple
                yield from (f"{prefix} {flag} {c}" for c in getattr(option.type, "choices", ()))


def catalogue_promises():
    for model in problems.MODELS:
        problem = model.problem()
        yield from (f"{model.name} takes {name}" for name in model.parameters)
        yield from (f"{model.name} reports {report.name}" for report in problem.reports)


def shape(path, value):
    """Yield the path and the type of everything in a JSON value."""
    if isinstance(value, dict):
        for key, entry in value.items():
            yield from shape(f"{path}.{key}", entry)
    elif isinstance(value, list):
        yield f"{path}[]"
        for entry in value:
            yield from shape(f"{path}[]", entry)
    elif value is not None:
        yield f"{path}: {'number' if type(value) in (int, float) else type(value).__name__}"


def json_promises():
    for command in JSON_COMMANDS:
        yield from shape(f"{command}: ", json.loads(run(*command.split(), "--json")))


PROMISES = {
    "python": python_promises,
    "commands": command_promises,
    "catalogue": catalogue_promises,
    "json": json_promises,
}


def pinned(kind):
    return set((PINS / f"{kind}.txt").read_text(encoding="utf-8").splitlines())


def solve(path):
    results = json.loads(run("solve", path, "--json"))["results"]
    return {name: {key: r[key] for key in ("value", "error")} for name, r in results.items()}


@pytest.mark.parametrize("kind", PROMISES)
def test_promises_are_kept(kind):
    assert pinned(kind)
    assert sorted(pinned(kind) - set(PROMISES[kind]())) == []


def test_no_released_call_needs_a_new_argument():
    released = pinned("python")
    assert [
        f"{name}({p.name})"
        for name, thing in public_objects()
        for p in parameters(thing)
        if name in released and f"{name}({p.name})" not in released and p.name != "self"
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ] == []


def test_the_reference_lists_every_public_name():
    page = (HERE.parents[1] / "docs/api.md").read_text(encoding="utf-8").splitlines()
    assert {line[8:] for line in page if line.startswith("::: hjb.")} == set(hjb.__all__)


@pytest.mark.parametrize("path", PROBLEMS, ids=lambda path: path.stem)
def test_released_files_keep_their_meaning(path):
    then, now = json.loads((PINS / f"{path.stem}.json").read_text()), solve(path)
    for name, old in then.items():
        numbers = zip(*old.values(), *now[name].values(), strict=True)
        for value, error, new_value, new_error in numbers:
            if isinstance(value, float):
                assert new_value == pytest.approx(value, rel=1e-12, abs=error + new_error), name
            else:
                assert new_value == value, name


def test_a_released_sweep_table_resumes_and_keeps_its_columns(tmp_path):
    path = shutil.copy(PINS / "sweep.csv", tmp_path)
    run(*SWEEP, f"{COSTS},1", "--out", path, "--resume")
    then, now = pd.read_csv(PINS / "sweep.csv"), pd.read_csv(path)
    pd.testing.assert_frame_equal(now.loc[then.index, then.columns], then)
    assert list(now.status[len(then) :]) == ["ok"]


@pytest.mark.parametrize("name", ["ruin", "stopping", "horizon"])
def test_a_released_sweep_of_the_default_report_resumes(tmp_path, name):
    """The default report's points are part of the fingerprint, so they may not move."""
    path = Path(shutil.copy(PINS / f"sweep-{name}.csv", tmp_path))
    then = path.read_text()
    problem, swept = hjb.load(SAMPLES / f"{name}.toml"), then.partition(",")[0]
    with pytest.warns(hjb.HJBWarning):
        problem = problem.replace(report={}, parameters={swept: 1, **problem.parameters})
        hjb.sweep(problem, {swept: [problem.parameters[swept]]}, out=path, resume=True)
    assert path.read_text() == then


def add_pins():
    PINS.mkdir(exist_ok=True)
    for kind, promises in PROMISES.items():
        (PINS / f"{kind}.txt").touch()
        lines = sorted(pinned(kind) | set(promises()))
        (PINS / f"{kind}.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
    for path in PROBLEMS:
        if not (pin := PINS / f"{path.stem}.json").exists():
            pin.write_text(json.dumps(solve(path)) + "\n")
    if not (PINS / "sweep.csv").exists():
        run(*SWEEP, COSTS, "--out", PINS / "sweep.csv")


if __name__ == "__main__":
    add_pins()
