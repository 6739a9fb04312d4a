"""The `seconds` of the JSON."""

import builtins
import importlib
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class Stopwatch:
    """Elapsed time, less that spent on imports.

    Solvers, and SciPy itself, import modules when a problem first needs them. Loading them all
    beforehand would slow every start, so the watch stops during each import instead.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self._importing = False

    @contextmanager
    def running(self) -> Iterator[None]:
        """Add the time that the block takes to `seconds`."""
        plain = builtins.__import__, importlib.import_module
        builtins.__import__, importlib.import_module = (
            self._untimed(plain[0]),
            self._untimed(plain[1]),
        )
        start = time.perf_counter()
        try:
            yield
        finally:
            self.seconds += time.perf_counter() - start
            builtins.__import__, importlib.import_module = plain

    def _untimed(self, load: Callable[..., Any]) -> Any:
        thread = threading.get_ident()

        def untimed(*arguments: Any, **keywords: Any) -> Any:
            if self._importing or threading.get_ident() != thread:
                return load(*arguments, **keywords)
            self._importing, start = True, time.perf_counter()
            try:
                return load(*arguments, **keywords)
            finally:
                self._importing = False
                self.seconds -= time.perf_counter() - start

        return untimed
