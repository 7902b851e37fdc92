"""Runs the tasks on a dask.distributed cluster. Results come back to this process, the one writer."""

import logging
import queue
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from unmix.driver.task import Job, TaskResult, run_task
from unmix.driver.threads import Save, single_threaded_blas
from unmix.errors import InputError, UnmixError
from unmix.notes import logger
from unmix.readers.cubes.cube import Window

_CONNECT_SECONDS = 10
_TASKS_PER_THREAD = 3  # enough that no worker waits for the writer, few enough that results cannot pile up
_POLL_SECONDS = 1
# dask gives some loggers levels of their own, so silencing their parent is not enough.
_LIBRARY_LOGGERS = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")
_NO_WORKERS = (
    "The cluster has no workers, so the run is waiting. Start one with 'dask worker {address}', "
    "or press Ctrl-C and run again later with --resume."
)


@contextmanager
def connected(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs dask.distributed. Install unmix with its extra: '.[distributed]'."
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"--scheduler {address}: no dask scheduler answers there. Check the address (tcp://HOST:PORT), or start "
            "one with 'dask scheduler'."
        ) from None
    # Failures reach the user as our own messages, so these libraries' tracebacks would only repeat them.
    levels = {library: library.level for library in map(logging.getLogger, _LIBRARY_LOGGERS)}
    for library in levels:
        library.setLevel(logging.CRITICAL + 1)
    try:
        yield client
    finally:
        with suppress(Exception):  # closing fails when the scheduler has gone
            client.close(timeout=_CONNECT_SECONDS)
        for library, level in levels.items():
            library.setLevel(level)


def run_on_cluster(client: Any, job: Job, windows: Sequence[Window], save: Save) -> None:
    """Solve the windows on the cluster, and save each result. The scheduler runs a lost worker's tasks again."""
    for result in _results(client, job, windows):
        save(result)


def _results(client: Any, job: Job, windows: Sequence[Window]) -> Iterator[TaskResult]:
    from distributed import KilledWorker
    from distributed.client import CancelledError

    waiting, running, had_workers = deque(windows), set[Any](), True
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        # The job is a task of its own, so that it travels once and is computed again if its worker dies.
        shared = client.submit(_as_given, job, pure=False)
        while waiting or running:
            threads = sum(client.nthreads().values())
            if had_workers and not threads:
                logger.warning("%s", _NO_WORKERS.format(address=client.scheduler.address))
            had_workers = bool(threads)
            while waiting and len(running) < _TASKS_PER_THREAD * max(threads, 1):
                running.add(future := client.submit(_run_remotely, shared, *waiting.popleft(), pure=False))
                future.add_done_callback(done.put)
            try:
                future = done.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            if (result := _result_of(future, job)) is None:
                future.add_done_callback(done.put)
            else:
                running.remove(future)
                yield result
    except Exception as error:
        if client.status != "running" or isinstance(error, OSError | CancelledError):
            cause, remedy = "the connection was lost", "Check that its scheduler is running"
        elif isinstance(error, KilledWorker):
            cause, remedy = "a block killed every worker that ran it", "Give the workers more memory, or lower --memory"
        else:
            raise
        raise UnmixError(
            f"{job.cube.name}: the cluster failed ({cause}). {remedy}, and run again with --resume."
        ) from error


def _result_of(future: Any, job: Job) -> TaskResult | None:
    """Return a finished task's result, or None if it was lost with its worker and is being computed again."""
    try:
        return future.result(timeout=_POLL_SECONDS)
    except TimeoutError:
        if future.status == "error":
            raise
        return None
    except InputError as error:
        raise InputError(f"{error} (A worker read it; workers must see {job.cube.name} at the same path.)") from None


def _as_given(job: Job) -> Job:
    return job


def _run_remotely(job: Job, *window: int) -> TaskResult:
    with single_threaded_blas():
        return run_task(job, Window(*window))
