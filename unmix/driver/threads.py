"""Runs the tasks with dask on this machine's threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from unmix.driver.task import Job, TaskResult, run_task
from unmix.readers.cubes.cube import Window

Save = Callable[[TaskResult], None]

_FEW_TASKS = 16  # a scene this small is often solved in less time than dask takes to import


def single_threaded_blas() -> AbstractContextManager[Any]:
    """Return a context that limits BLAS to one thread, because the workers already fill the cores."""
    return threadpool_limits(limits=1, user_api="blas")


def run_on_threads(job: Job, windows: Sequence[Window], save: Save, workers: int) -> None:
    """Solve the windows on threads. Each task calls `save` with its own result, so that none can pile up."""
    tasks = [partial(_run_and_save, job, window, save) for window in windows]
    pool = ThreadPoolExecutor(workers, thread_name_prefix="unmix")
    try:
        if len(tasks) <= _FEW_TASKS:
            for finished in as_completed(map(pool.submit, tasks)):
                finished.result()
        else:
            import dask.threaded

            graph: dict[Any, Any] = {("unmix", index): (task,) for index, task in enumerate(tasks)}
            dask.threaded.get(graph, list(graph), pool=pool)
    finally:
        # After Ctrl-C or an error, nobody should wait for blocks that will not be kept.
        pool.shutdown(wait=False, cancel_futures=True)


def _run_and_save(job: Job, window: Window, save: Save) -> None:
    save(run_task(job, window))
