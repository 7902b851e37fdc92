"""Runs the tasks with dask on this machine's threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import dask.threaded
from threadpoolctl import threadpool_limits

from unmix.driver.task import Job, TaskResult, run_task
from unmix.readers.cubes.cube import Window

Save = Callable[[TaskResult], None]


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Return a context that limits BLAS to one thread, because the workers already fill the cores."""
    return threadpool_limits(limits=1, user_api="blas")


def run_on_threads(job: Job, windows: Sequence[Window], save: Save, workers: int) -> None:
    """Solve the windows on threads. Each task calls `save` with its own result, so that none can pile up."""
    graph: dict[Any, Any] = {
        ("unmix", index): (partial(_run_and_save, job, window, save),) for index, window in enumerate(windows)
    }
    pool = ThreadPoolExecutor(workers, thread_name_prefix="unmix")
    try:
        dask.threaded.get(graph, list(graph), pool=pool)
    finally:
        # After Ctrl-C or an error, nobody should wait for blocks that will not be kept.
        pool.shutdown(wait=False, cancel_futures=True)


def _run_and_save(job: Job, window: Window, save: Save) -> None:
    save(run_task(job, window))
