"""``hjb sweep``."""

import os
import re
import signal
import threading
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from hjb._cli import shared
from hjb._cli.messages import say
from hjb._errors import InputError, SolveError, suggest

if TYPE_CHECKING:
    from hjb._studies.sweep.table import Table


@click.command("sweep")
@shared.source_argument
@click.option(
    "--over",
    multiple=True,
    metavar="NAME=VALUES",
    help="A list (1,2,5), a range (first:last:count) or a logarithmic one (first:last:count:log). "
    "Several form a product.",
)
@click.option("--scenarios", metavar="PATH", help="A table with a row for each point.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook that holds the scenarios.")
@shared.set_option
@shared.solver_options
@click.option("--exact", is_flag=True, help="Add the explicit solution and the true error.")
@click.option("--jobs", "-j", type=int, default=1, help="Processes to use; -1 for every core.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option("--out", "-o", metavar="PATH", help="The CSV file to write; by default, stdout.")
@click.option("--resume", is_flag=True, help="Solve only the points that the file lacks.")
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
@shared.plot_option
@click.option("--show", multiple=True, metavar="REPORT", help="Plot only this. May be repeated.")
@click.option("--style", type=click.Choice(["curves", "map"]), help="The kind of plot.")
def command(
    source: str,
    over: Sequence[str],
    changes: Sequence[str],
    plot: str | None,
    show: Sequence[str],
    style: str | None,
    **options: Any,
) -> None:
    """Solve over ranges of parameters, into a table with a row for each point.

    \b
    hjb sweep problem.toml --over cost=0.1:2:100 --over sigma2=1.1,1.0,0.9 --jobs 2 --out s.csv
    """
    from hjb._shadowing import require_own
    from hjb._studies.sweep import fill_table

    solver = {
        name: options.pop(name) for name in ("tol", "atol", "method", "penalty", "time_limit")
    }
    problem = shared.read_problem(source, changes, **solver)
    require_own("grids")
    if (show or style) and plot is None:
        raise InputError("--show and --style describe a plot. Add --plot PATH.")
    names = list(problem.report)
    for name in show if names else ():
        if name not in names and re.sub(r"_\d+$", "", name) not in names:
            raise InputError(f"--show: there is no report '{name}'. {suggest(name, names)}")
    if (options["scenarios"] or "").startswith("{") and not os.path.exists(options["scenarios"]):
        options["scenarios"] = shared.read_value(options["scenarios"])
    if (options["sheet"] or "").isdecimal():
        options["sheet"] = int(options["sheet"])
    out = options["out"]
    if out and plot and os.path.realpath(out) == os.path.realpath(plot):
        raise InputError(f"--out and --plot are both {out}. Give each a file of its own.")
    if threading.current_thread() is threading.main_thread():
        # A batch system's SIGTERM ends the sweep as tidily as Ctrl-C.
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        click.get_current_context().call_on_close(lambda: signal.signal(signal.SIGTERM, before))
    try:
        table, keys = fill_table(problem, _read_over(over), plot=plot, **options)
    except KeyboardInterrupt:
        if out is not None and os.path.exists(out):
            say(f"The finished rows are in {out}. Add --resume to solve the rest.")
        raise
    _summarise(table, keys, out)
    if out is None:
        click.echo("".join(table.text()), nl=False)
    if plot is not None:
        from hjb._plots.sweep import plot_sweep

        plot_sweep(table.frame(keys), plot, show=show or None, style=style)
        say(f"Wrote {plot}")


def _read_over(entries: Sequence[str]) -> dict[str, Any]:
    from hjb._studies.sweep.points import spaced

    over: dict[str, Any] = {}
    for entry in entries:
        name, equals, text = (part.strip() for part in entry.partition("="))
        if not (name and equals and text):
            hint = " A table goes in --scenarios." if os.path.isfile(entry) else ""
            raise InputError(
                f"--over takes NAME=VALUES, as in --over cost=0.1:2:20, not '{entry}'.{hint}"
            )
        if name in over:
            raise InputError(f"--over {name} is given twice. Join its values with commas.")
        over[name] = []
        for part in _split(text):
            if not part:
                raise InputError(f"--over {name}: a value is missing beside a comma in '{text}'.")
            is_range = ":" in part and not part.startswith("{")
            over[name] += spaced(part, f"--over {name}") if is_range else [shared.read_value(part)]
    return over


def _split(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r"\"[^\"]*\"|'[^']*'|.", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _summarise(table: "Table", keys: list[str], out: str | None) -> None:
    """Say how it went. A sweep in which no point was solved is a failure."""
    from hjb._studies.sweep.table import OK

    solved, warned, reasons = 0, 0, Counter[str]()
    first: dict[str, str] = {}
    for record in table.records(keys):
        warned += bool(record["warnings"])
        if record["status"] == OK:
            solved += 1
            continue
        kind = record["status"].partition(":")[0]
        reasons[kind] += 1
        point = ", ".join(f"{name} = {record[name]}" for name in table.parameters)
        first.setdefault(kind, f"at {point}: {record['status']}")
    if not solved:
        error = InputError if set(reasons) == {"bad input"} else SolveError
        raise error(f"No point was solved. The first, {next(iter(first.values()))}")
    for kind, count in reasons.items():
        say(f"warning: {count} of {len(keys)} points gave no result; the first, {first[kind]}")
    if warned:
        say(f"warning: {warned} of {len(keys)} points have a remark in the column 'warnings'.")
    if out is not None:
        say(f"Wrote {out}: {solved} of {len(keys)} points solved.")
