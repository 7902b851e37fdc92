"""Runs the tasks on a dask.distributed cluster. Results come back to this process, the one writer."""

import itertools
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from unmix.driver.task import Job, TaskResult, run_task
from unmix.driver.threads import Save, single_threaded_blas
from unmix.errors import InputError, UnmixError
from unmix.notes import logger
from unmix.readers.cubes.cube import Window

_CONNECT_SECONDS = 10
_TASKS_PER_THREAD = 3  # enough that no worker waits for the writer, few enough that results cannot pile up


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
    # What the cluster has to say of a failure reaches the user as our own message.
    chatter = logging.getLogger("distributed")
    level = chatter.level
    chatter.setLevel(logging.CRITICAL)
    try:
        with client:
            yield client
    finally:
        chatter.setLevel(level)


def run_on_cluster(client: Any, job: Job, windows: Sequence[Window], save: Save) -> None:
    """The scheduler runs a lost worker's tasks again elsewhere."""
    from distributed import KilledWorker, as_completed
    from distributed.client import CancelledError

    if not client.nthreads():
        logger.warning("The cluster has no workers yet; waiting for one.")
    # The job is a task of its own, so that it travels once and can be had again after its holder dies.
    shared = client.submit(_as_given, job, pure=False)
    waiting, running = iter(windows), as_completed(loop=client.loop)

    def top_up() -> None:
        room = _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1) - running.count()
        for window in itertools.islice(waiting, max(room, 0)):
            running.add(client.submit(_run_remotely, shared, *window, pure=False))

    try:
        top_up()
        for future in running:
            result = _result_of(future, job)
            top_up()
            save(result)
    except (KilledWorker, CancelledError, OSError) as error:
        raise UnmixError(
            f"{job.cube.name}: the cluster failed ({type(error).__name__}). Check its scheduler and its workers' "
            "memory, and run again with --resume."
        ) from error


def _result_of(future: Any, job: Job) -> TaskResult:
    try:
        return future.result()
    except InputError as error:
        raise InputError(f"{error} (A worker read it; workers must see {job.cube.name} at the same path.)") from None


def _as_given(job: Job) -> Job:
    return job


def _run_remotely(job: Job, *window: int) -> TaskResult:
    with single_threaded_blas():
        return run_task(job, Window(*window))
