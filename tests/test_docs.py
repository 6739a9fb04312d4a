"""The examples in the README and in docs/ run.

A page's Python blocks run top to bottom in an empty folder, where the Python blocks may write the
files that later blocks read. Each TOML block with ``kind`` or ``model`` is solved.
"""

import re
import runpy
import textwrap
import tomllib
from pathlib import Path

import click
import pytest

import hjb
from hjb._cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        yield block[2], textwrap.dedent(block[3]), text.count("\n", 0, block.start()) + 1


def is_runnable(page):
    return any(language in ("python", "toml") for language, _, _ in blocks(page))


@pytest.mark.parametrize("page", list(filter(is_runnable, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code, line in blocks(page):
        if language == "python":
            # Padding makes a traceback give the line of the page.
            exec(compile("\n" * line + code, str(page), "exec"), names)
        elif language == "toml" and {"kind", "model"} & tomllib.loads(code).keys():
            Path("problem.toml").write_text(code, encoding="utf-8")
            assert hjb.solve(hjb.load("problem.toml")).report(), f"{page.name}, line {line}"


@each_page
def test_commands_and_options_exist(page):
    for language, code, line in blocks(page):
        if language in ("sh", "bash", "console", ""):
            commands = code.replace("\\\n", " ")
            for name, rest in re.findall(r"(?m)^(?:\$ )?(?:\S*/)?hjb (\w+)([^#\n]*)", commands):
                command = main.get_command(click.Context(main), name)
                known = {"--help", *(o for p in command.params for o in p.opts + p.secondary_opts)}
                assert set(re.findall(r" (--[\w-]+)", rest)) <= known, f"{page.name}, line {line}"


@each_page
def test_links_lead_somewhere(page):
    text = BLOCK.sub("", page.read_text(encoding="utf-8"))
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", re.sub(r"`[^`\n]*`", "", text))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_table_of_combinations_is_that_of_the_methods():
    table = runpy.run_path(str(ROOT / "docs" / "_supports.py"))["table"]()
    assert table in (ROOT / "docs" / "combinations.md").read_text(encoding="utf-8")
