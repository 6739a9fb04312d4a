"""What goes to stderr: messages and warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from hjb._errors import HJBWarning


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
