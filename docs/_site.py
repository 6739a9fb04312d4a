"""MkDocs hooks: the README is the home page and orders the rest, and the gallery is computed."""

import io
import itertools
import os
import re
import warnings
from html import unescape
from pathlib import Path

from _equations import equation
from joblib import Parallel, delayed
from latex2mathml.converter import convert
from mkdocs.structure.files import File

import hjb
from hjb._studies.starter import starter_file

DOCS = Path(__file__).parent
README = DOCS.parent / "README.md"
PROSE_LINK = re.compile(r"```.*?```|`[^`\n]*`|\[([^\]]*)\]\(([^)\s]+)\)", re.DOTALL)
EQUATION = re.compile(r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# Where the converter's MathML looks wrong in a browser. A font's primes are raised already, and are
# tiny as superscripts. Infinity is spaced as an operator, and a logarithm touches its argument.
MENDS = [
    ("''", r"\\hspace{0.1em}\\text{″}"),
    ("'", r"\\hspace{0.1em}\\text{′}"),
    (r"\\infty", r"\\text{∞}"),
    (r"(\\log(?:\^\d)?) ", r"\1\\,"),
]


def on_config(config):
    """Make a section of each table of pages in the README."""
    tables = re.findall(r"(?m)^\| (.+) \| Contents \|\n((?:\|.*\n)+)", README.read_text("utf-8"))
    config.nav = [{"Home": "index.md"}, "tutorial.md"] + [
        {heading: [{title: page} for title, page in re.findall(r"\[(.+?)\]\(docs/(.+?)\)", rows)]}
        for heading, rows in tables
    ]


def on_files(files, config):
    """Solve every model of the catalogue, and add its plot to the site."""

    # Local, so that it is sent whole: workers cannot import a hook by its name.
    def picture(name):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hjb.HJBWarning)
            figure = hjb.solve(hjb.model(name)).plot()
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=100)
        return image.getvalue()

    names = list(hjb.models())
    for name, image in zip(names, Parallel(2)(map(delayed(picture), names)), strict=True):
        files.append(File.generated(config, f"gallery/{name}.png", content=image))


def on_page_markdown(markdown, page, **_):
    """Fill in the home page and the gallery."""
    folder = (DOCS / page.file.src_uri).parent
    if page.file.src_uri == "index.md":
        markdown, folder = README.read_text(encoding="utf-8"), README.parent
    elif page.file.src_uri == "gallery.md":
        markdown += _gallery()
    here = (DOCS / page.file.src_uri).parent
    return PROSE_LINK.sub(lambda link: _within_site(link, folder, here), markdown)


def on_page_content(html, **_):
    """Typeset the equations as MathML, so that the site needs no script and no network."""
    return EQUATION.sub(_mathml, html)


def _mathml(found):
    source = unescape(found[2])
    for pattern, replacement in MENDS:
        source = re.sub(pattern, replacement, source)
    if found[1] == "span":
        return convert(source)
    # In a display, LaTeX puts these subscripts underneath. The converter has to be told.
    return convert(
        re.sub(r"(\\(?:max|min|sup|inf|lim|sum))_", r"\1\\limits_", source), display="block"
    )


def _within_site(link, folder, here):
    """Point a link into the site. One to another file of the repository becomes plain text."""
    text, target = link.groups()
    if not target or re.match(r"\w+:|#", target):
        return link[0]
    path = (folder / target).resolve()
    if path.is_relative_to(DOCS.resolve()):
        return f"[{text}]({Path(os.path.relpath(path, here.resolve())).as_posix()})"
    return text


def _gallery():
    """Return an entry for each model, under a heading for its kind of problem."""
    kinds = {}
    for model in hjb.models().values():
        kinds.setdefault(model.problem().kind, []).append(_entry(model))
    return "".join(f"\n## {kind.title()} problems\n{''.join(own)}" for kind, own in kinds.items())


def _entry(model):
    def prose(text):
        return re.sub(r"([*_|\[\]])", r"\\\1", str(text)).replace("<", "&lt;")

    remark = " The formulation is reconstructed from an outline." if model.reconstructed else ""
    rows = "\n".join(
        f"| `{name}` | {prose(f'{default:g}' if isinstance(default, float) else default)} "
        f"| {prose(meaning)} |"
        for name, (default, meaning) in model.parameters.items()
    )
    lines = starter_file(model, model.problem(), short=False).splitlines()
    statement = "\n".join(itertools.dropwhile(lambda line: line[:1] in ("#", ""), lines))
    return f"""
### {model.name}

{prose(model.title)}.{remark} {f"Source: {prose(model.source)}." if model.source else ""}

{equation(model.problem())}

![The solution of {model.name}](gallery/{model.name}.png){{ loading=lazy }}

| Parameter | Default | Meaning |
|---|---|---|
{rows}

```toml
{statement}
```

<details markdown><summary>The model's notes, with its explicit solution if it has one</summary>

```text
{model.equation}
```

</details>
"""
