"""The page of a validation: one HTML file with no scripts, that loads nothing else."""

import base64
import textwrap
from collections.abc import Callable
from html import escape
from typing import Any

import matplotlib

from hjb import __version__
from hjb._plots.style import STYLE, Figure, render
from hjb._results import progress
from hjb._studies.validate.checks import MISSES
from hjb._studies.validate.result import Section, Validation, tally

_CSS = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 76rem; margin: 0 auto; padding: 1rem 1.25rem 4rem; overflow-wrap: anywhere }
p, ol, ul { max-width: 50rem }
h2 { margin: 3rem 0 0; padding-top: 1rem; border-top: 1px solid #ccc }
a { color: #005a8f }
pre { background: #f5f5f5; padding: .75rem 1rem; overflow-x: auto; font-size: .85rem }
summary { cursor: pointer; font-weight: 600; margin: .75rem 0 }
.scroll { overflow-x: auto; overflow-wrap: normal }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2rem .6rem;
         border-bottom: 1px solid #e3e3e3 }
.checks td, thead th { white-space: nowrap }
thead th { border-bottom: 2px solid #999 }
tbody th { padding-top: .6rem; font-weight: 600; color: #444 }
.erratum { background: #fff4d6 } .misses { background: #ffdcd6 } .passed { background: #dff3e6 }
.outcome { padding: .75rem 1rem; font-weight: 600 }
.quiet, figcaption { color: #555; font-size: .9rem }
figure { display: inline-block; vertical-align: top; margin: 1rem 1rem 1rem 0; max-width: 35rem }
img { width: 100% }
"""
_GUIDE = """
<p>Every number is recomputed by the general solvers. <b>Printed</b> is the source's figure,
<b>reference</b> one computed independently, and <b>exact</b> the model's formula. A numerical
value <b>agrees</b> if its estimated error covers its distance from each of these, allowing one unit
of a last printed digit. At an <b>erratum</b> it agrees with the right value, and the source does
not. The <b>true error</b> is measured against the most precise of them.</p>
"""


def page(validation: Validation) -> str:
    """Return the whole page."""
    sections = validation._sections
    outcome = "passed" if validation.passed else "misses"
    body = []
    for index, section in enumerate(sections):
        progress.report(f"figures of {section.model.name}", index / len(sections))
        with progress.listening(None):
            body.append(_section(section, index))
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>hjb validation</title>
<style>{_CSS}</style>
</head>
<body>
<h1>Validation of hjb {__version__}</h1>
<p class="outcome {outcome}">{"Passed" if validation.passed else "Failed"}. {validation.summary}</p>
{_GUIDE}
<div class="scroll"><table>
<thead>
<tr><th>model</th><th>what it is</th><th>agree</th><th>errata</th><th>missed</th></tr>
</thead>
<tbody>{"".join(_contents_row(section, i) for i, section in enumerate(sections))}</tbody>
</table></div>
{"".join(body)}
</body>
</html>
"""


def _contents_row(section: Section, index: int) -> str:
    agree, errata, missed = tally(section.checks)
    model = section.model
    title = escape(model.title) + (" (reconstructed)" if model.reconstructed else "")
    return (
        f'<tr class="{"misses" if missed else "erratum" if errata else "agrees"}">'
        f'<td><a href="#model-{index}">{escape(model.name)}</a></td><td>{title}</td>'
        f"<td>{agree}</td><td>{errata}</td><td>{missed}</td></tr>\n"
    )


def _section(section: Section, index: int) -> str:
    model = section.model
    caveat = " (Reconstructed from an outline.)" if model.reconstructed else ""
    parts = [
        f'<h2 id="model-{index}">{escape(model.name)}</h2>',
        f"<p>{escape(model.title)}<br>",
        f'<span class="quiet">{escape(model.source)}{caveat}</span></p>',
        f"<pre>{escape(textwrap.dedent(model.equation).strip(chr(10)))}</pre>",
        *(_figure(caption, draw) for caption, draw in model.figures.items()),
    ]
    if section.checks:
        verdicts = [check.verdict for check in section.checks]
        table = section.table().html([verdict.lower() for verdict in verdicts])
        is_open = MISSES in verdicts or any(check.printed for check in section.checks)
        parts.append(
            f"<details{' open' if is_open or len(verdicts) <= 40 else ''}>"
            f"<summary>Numbers ({len(verdicts)})</summary>"
            f'<div class="scroll checks">{table}</div></details>'
        )
    parts.append(_list("ol", "Notes on the verdicts", section.reasons()))
    parts.append(_list("ul", "Other errata of the source", model.errata))
    parts.append(_list("ul", "Warnings", section.warnings))
    return "\n".join(parts) + "\n"


def _list(tag: str, heading: str, entries: Any) -> str:
    items = "".join(f"<li>{escape(entry)}</li>" for entry in entries)
    return f"<h3>{heading}</h3><{tag}>{items}</{tag}>" if items else ""


def _figure(caption: str, draw: Callable[[Any], None]) -> str:
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(6.4, 4.2), layout="constrained")
        draw(figure)
        picture = base64.b64encode(render(figure, "png")).decode()
    return (
        f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,{picture}">'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
