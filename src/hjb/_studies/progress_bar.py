"""The progress of long work, on stderr."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: Seconds before a progress bar appears, so that quick solves stay quiet.
PATIENCE = 1.0


@contextmanager
def progress_bar(shown: bool | None = None) -> Iterator[None]:
    """Show the progress of the enclosed work, if it is long. By default, only on a terminal."""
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
        with listening(listen if (sys.stderr.isatty() if shown is None else shown) else None):
            yield
    finally:
        if bar is not None:
            bar.close()
