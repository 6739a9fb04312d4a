"""Run a job at many points: in this process, in joblib's workers, or on a Dask cluster.

Each runner yields `(index, outcome)` as points finish, holds only a few points at a time, and
carries on when a worker dies.
"""

import contextlib
import os
import signal
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from hjb._errors import HJBWarning, InputError
from hjb._studies.sweep.reach import own_modules
from hjb._studies.sweep.table import INTERRUPTED, Outcome

Job = Callable[[Any], Outcome]
Packed = tuple[str, bytes]
Task = tuple[int, Any]
Finished = Iterator[tuple[int, Outcome]]

_DIED = f"{INTERRUPTED}: the worker died at this point (it may have run out of memory)"
_AHEAD = 4  # Points queued for each of Dask's threads.
_CONNECT_SECONDS = 10

_loaded: dict[str, Job] = {}
_watching = threading.Event()


class _Caller(NamedTuple):
    """The surroundings of a sweep. joblib's workers would keep those of an earlier one."""

    pid: int
    folder: str
    path: list[str]
    environment: dict[str, str]
    modules: list[str]

    def imitate(self) -> None:
        """Take on these surroundings, except for the number of threads."""
        os.chdir(self.folder)
        sys.path[:] = self.path
        for name in os.environ.keys() - self.environment.keys():
            if "THREADS" not in name:
                del os.environ[name]
        os.environ.update({k: v for k, v in self.environment.items() if "THREADS" not in k})
        for name in self.modules:  # for an import inside a function
            sys.modules.pop(name, None)


def run_here(job: Job, tasks: Iterable[Task]) -> Finished:
    """Run the points one after another in this process."""
    return ((index, job(point)) for index, point in tasks)


def run_in_processes(job: Packed, tasks: Iterable[Task], jobs: int) -> Finished:
    """Run the points in `jobs` processes with one BLAS thread each."""
    from concurrent.futures import BrokenExecutor

    from joblib import Parallel, delayed, effective_n_jobs, parallel_config

    jobs = effective_n_jobs(jobs)
    caller = _Caller(os.getpid(), os.getcwd(), sys.path, dict(os.environ), list(own_modules()))
    name, packed = job
    # As an array, a large job reaches the workers once, through a memory map.
    shared = np.frombuffer(packed, dtype=np.uint8)
    started: dict[int, Any] = {}

    def calls(some: Iterable[Task]) -> Iterator[Any]:
        for index, point in some:
            started[index] = point
            yield delayed(_run_in_child)(name, shared, index, point, caller)

    def run(some: Iterable[Task]) -> Finished:
        # With more than two points queued per worker, loky fails noisily when interrupted.
        with parallel_config("loky", inner_max_num_threads=1):
            pool = Parallel(
                jobs, return_as="generator_unordered", batch_size=1, pre_dispatch=2 * jobs
            )
        results = None
        try:
            with _deaf_to_interrupts():
                results = pool(calls(some))
            for index, outcome in results:
                del started[index]
                yield index, outcome
        finally:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # joblib's remark on the points it cancels
                if results is not None:
                    results.close()

    waiting = iter(tasks)
    while True:
        try:
            yield from run(waiting)
            return
        except BrokenExecutor:
            # Any unfinished point may have killed the worker: each gets a try on its own.
            for index, point in sorted(started.items()):
                try:
                    yield from run([(index, point)])
                except BrokenExecutor:
                    del started[index]
                    yield index, Outcome(_DIED)


@contextlib.contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Ignore Ctrl-C while workers start. They inherit that, and leave it to the parent."""
    before = signal.getsignal(signal.SIGINT)
    if before is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def connect(scheduler: Any) -> Any:
    """Return a Dask client for an address, or the client that was given."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("scheduler: Dask is not installed; install 'hjb[dask]'") from None
    if isinstance(scheduler, Client):
        return scheduler
    if not (isinstance(scheduler, str) and scheduler.strip()):
        raise InputError("scheduler: give an address such as 'tcp://host:8786', or a Dask Client")
    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as fault:
        raise InputError(f"scheduler: no Dask scheduler answers at {scheduler}: {fault}") from None


def run_on_dask(job: Packed, tasks: Iterable[Task], client: Any) -> Finished:
    """Run the points on a Dask cluster's workers."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker, as_completed

    name, packed = job
    # A task's result, unlike scattered data, is made again if its worker dies.
    shared = client.submit(bytes, packed, pure=False)
    waiting = iter(tasks)
    indices: dict[Any, Task] = {}
    suspects: list[Task] = []
    running = as_completed(loop=client.loop)

    def top_up() -> None:
        room = _AHEAD * max(sum(client.nthreads().values()), 1) - len(indices)
        for index, point in islice(waiting, max(room, 0)):
            future = client.submit(_run, name, shared, point, pure=False)
            indices[future] = index, point
            running.add(future)

    try:
        top_up()
        for batch in running.batches():
            for future in batch:
                task = indices.pop(future)
                try:
                    yield task[0], future.result()
                except KilledWorker:
                    suspects.append(task)
            top_up()
        # Dask also blames the points that were queued beside the one that killed a worker.
        for index, point in suspects:
            try:
                yield index, client.submit(_run, name, shared, point, pure=False).result()
            except KilledWorker:
                yield index, Outcome(_DIED)
    except (CancelledError, OSError) as fault:
        raise InputError(f"scheduler: the cluster was lost ({fault}); resume the sweep") from None
    except ImportError as fault:
        raise InputError(f"scheduler: {fault} on a worker; install it on every one") from None
    finally:
        for future in (*indices, shared):
            future.release()


def named(job: Job) -> Packed:
    """Return a job as it is sent, under a name by which a worker knows that it has it already."""
    from hjb._studies.sweep.packing import pack

    return uuid.uuid4().hex, pack(job)


def _run(name: str, packed: Any, point: Any) -> Outcome:
    from hjb._studies.sweep.packing import unpack

    job = _loaded.get(name)
    if job is None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HJBWarning)  # The statement's own, given before.
            job = unpack(packed)
        _loaded.clear()
        _loaded[name] = job
    return job(point)


def _run_in_child(
    name: str, packed: Any, index: int, point: Any, caller: _Caller
) -> tuple[int, Outcome]:
    if os.getpid() != caller.pid and name not in _loaded:
        caller.imitate()
    if os.getpid() != caller.pid and not _watching.is_set():
        _watching.set()
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
        threading.Thread(target=_end_with_parent, args=(os.getppid(),), daemon=True).start()
    return index, _run(name, packed, point)


def _end_with_parent(parent: int) -> None:
    """End this worker once the sweep is killed; joblib would leave it idle for minutes."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
