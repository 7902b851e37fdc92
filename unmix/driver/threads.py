"""Runs the tasks with dask on this machine's threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from unmix.driver.task import Job, TaskResult, run_task
from unmix.readers.cubes.cube import Window

_FEW_TASKS = 16  # a scene this small is often solved in less time than dask takes to import
_BYTES_PER_THREAD = 50_000_000  # for the parts that are in hand; a worker's block needs as much


class Save(Protocol):
    def __call__(self, *results: TaskResult) -> None: ...


class Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


_Result = TypeVar("_Result")
_Part = TypeVar("_Part", bound=Sized)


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


def map_on_threads(function: Callable[[_Part], _Result], parts: Iterable[_Part], workers: int) -> Iterator[_Result]:
    """Yield the function's result for each part, in order."""

    def is_full(count: int, size: int) -> bool:
        return count > workers or size > workers * _BYTES_PER_THREAD

    pool = ThreadPoolExecutor(workers, thread_name_prefix="unmix")
    try:
        yield from in_order(parts, lambda part: pool.submit(function, part), Future.result, is_full)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def in_order(
    parts: Iterable[_Part],
    submit: Callable[[_Part], Any],
    fetch: Callable[[Any], _Result],
    is_full: Callable[[int, int], bool],
) -> Iterator[_Result]:
    """Submit the parts and yield their results in order. `is_full` gets the number and size of those under way."""
    running: deque[tuple[Any, int]] = deque()
    for part in parts:
        running.append((submit(part), part.nbytes))
        while running and is_full(len(running), sum(size for _, size in running)):
            yield fetch(running.popleft()[0])
    while running:
        yield fetch(running.popleft()[0])


def _run_and_save(job: Job, window: Window, save: Save) -> None:
    save(run_task(job, window))
