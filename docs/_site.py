"""MkDocs hooks: the README is the home page and orders the rest, and the gallery is computed."""

import io
import re
import warnings
from pathlib import Path

from joblib import Parallel, delayed
from mkdocs.structure.files import File

import hjb

DOCS = Path(__file__).parent
README = DOCS.parent / "README.md"
PROSE_LINK = re.compile(r"```.*?```|`[^`\n]*`|\[([^\]]*)\]\(([^)\s]+)\)", re.DOTALL)


def on_config(config):
    """List the pages as the README's table does, and then any others."""
    listed = re.findall(r"(?m)^\|.*?\(docs/([\w-]+\.md)\)", README.read_text(encoding="utf-8"))
    pages = dict.fromkeys([*listed, *sorted(page.name for page in DOCS.glob("*.md"))])
    config.nav = [{"Home": "index.md"}, *(page for page in pages if page != "index.md")]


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
    folder = DOCS
    if page.file.src_uri == "index.md":
        markdown, folder = README.read_text(encoding="utf-8"), README.parent
    elif page.file.src_uri == "gallery.md":
        markdown += "".join(map(_entry, hjb.models().values()))
    return PROSE_LINK.sub(lambda link: _within_site(link, folder), markdown)


def _within_site(link, folder):
    """Point a link into the site. One to another file of the repository becomes plain text."""
    text, target = link.groups()
    if not target or re.match(r"\w+:|#", target):
        return link[0]
    path = (folder / target).resolve()
    if path.is_relative_to(DOCS.resolve()):
        return f"[{text}]({path.relative_to(DOCS.resolve()).as_posix()})"
    return text


def _entry(model):
    def prose(text):
        return re.sub(r"([*_|\[\]])", r"\\\1", str(text)).replace("<", "&lt;")

    remark = " The formulation is reconstructed from an outline." if model.reconstructed else ""
    rows = "\n".join(
        f"| `{name}` | {prose(f'{default:g}' if isinstance(default, float) else default)} "
        f"| {prose(meaning)} |"
        for name, (default, meaning) in model.parameters.items()
    )
    return f"""
## {model.name}

{prose(model.title)}.{remark} {f"Source: {prose(model.source)}." if model.source else ""}

![The solution of {model.name}](gallery/{model.name}.png){{ loading=lazy }}

```text
{model.equation}
```

| Parameter | Default | Meaning |
|---|---|---|
{rows}
"""
