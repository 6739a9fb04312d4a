"""Everything that goes to stderr: messages, warnings and progress."""

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from hjb._errors import HJBWarning

#: Seconds before a progress bar appears, so that quick solves stay quiet.
PATIENCE = 1.0


def say(message: str) -> None:
    """Print to stderr. Control characters from a user's file must not reach the terminal."""
    shown = "".join(c if c.isprintable() or c == "\n" else " " for c in message)
    click.echo(("\r\x1b[K" if sys.stderr.isatty() else "") + shown, err=True)


def shown_warnings() -> list[str]:
    """Return the warnings that the running command has printed."""
    return click.get_current_context().meta.setdefault("hjb.warnings", [])


def show_warning(message: object, *details: Any, **more: Any) -> None:
    """Print a warning, unless it was printed before."""
    context = click.get_current_context(silent=True)  # there is none in a worker thread
    shown = shown_warnings() if context else []
    if str(message) not in shown:
        shown.append(str(message))
        say(f"warning: {message}")


@contextmanager
def showing_warnings() -> Iterator[None]:
    """Print each warning once, on one line."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", HJBWarning)
        warnings.showwarning = show_warning
        yield


@contextmanager
def progress_bar() -> Iterator[None]:
    """Show the progress of the enclosed work, if it is long and stderr is a terminal."""
    from hjb._results.progress import listening

    bar: Any = None
    start = time.monotonic()

    def listen(stage: str, done: float | None) -> None:
        nonlocal bar
        if time.monotonic() - start < PATIENCE:
            return
        if bar is None:
            from tqdm import tqdm

            bar = tqdm(total=1.0, leave=False, bar_format="{desc}", miniters=0)
            bar.start_t -= time.monotonic() - start
        meter = "" if done is None else " {percentage:3.0f}%|{bar}|"
        bar.bar_format = "{desc}" + meter + " {elapsed}"
        bar.update(min(max(done or 0.0, 0.0), 1.0) - bar.n)
        bar.set_description_str(stage, refresh=stage != bar.desc)

    try:
        with listening(listen if sys.stderr.isatty() else None):
            yield
    finally:
        if bar is not None:
            bar.close()
