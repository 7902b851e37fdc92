"""Runs tasks on a dask.distributed cluster. This process only sends them, and saves what comes back."""

import logging
import math
import queue
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from unmix._version import __version__
from unmix.driver.kept import KeptBlocks, KeptExcerpt, Wanted
from unmix.driver.packing import Excerpt
from unmix.driver.task import Job, TaskResult, run_task
from unmix.driver.threads import Save, Sized, in_order, single_threaded_blas
from unmix.errors import InputError, UnmixError
from unmix.notes import listed, logger
from unmix.readers.cubes.cube import Window

_Result = TypeVar("_Result")
_Part = TypeVar("_Part", bound=Sized)

_CONNECT_SECONDS = 10
_TASKS_PER_THREAD = 2  # enough that no worker waits for this process, few enough that results cannot pile up
_POLL_SECONDS = 5
# A task costs this process milliseconds, so one solves several blocks. It stops at the first of these limits.
_TASK_BLOCKS, _TASK_SECONDS, _TASK_BYTES = 64, 10.0, 32_000_000
_MOST_BYTES_SENT = 500_000_000  # the scheduler holds a task's data until its result is fetched
_KEPT_SHARE = 0.25  # of the workers' memory limits, for solved blocks that wait there to be written
# dask gives some loggers levels of their own, so silencing their parent is not enough.
_LIBRARY_LOGGERS = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")
_SETTINGS = {
    # dask advises against large tasks, but data that is sent in any other way is lost when its worker dies.
    "distributed.admin.large-graph-warning-threshold": "1TB",
    "distributed.client.scheduler-info-interval": "1h",  # it is fetched only to show a client in a notebook
    "distributed.client.heartbeat": "30s",
}
_NO_WORKERS = (
    "The cluster has no workers, so the run is waiting. Start one with 'dask worker {address}', "
    "or press Ctrl-C and run again later with --resume."
)
_PAUSED = (
    "A worker that pauses near its memory limit holds up the run, and these have stayed paused: {workers}. "
    "Stop each, and start it with a higher --memory-limit. The run will then continue."
)


class ClusterError(UnmixError):
    """The cluster failed, rather than the task that it was given."""


class _Workers(NamedTuple):
    """Sums up a cluster's workers."""

    threads: int
    memory: int  # their limits; one without a limit would never spill to its disk, so it counts as 0
    paused: set[str]  # the addresses of those short of memory; dask may leave their tasks with them for ever


@contextmanager
def connected(address: str, cube_name: str) -> Iterator["Cluster"]:
    try:
        import dask.config
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs dask.distributed. Install unmix with its extra: '.[distributed]'."
        ) from None
    try:
        with dask.config.set(_SETTINGS):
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
        with dask.config.set(_SETTINGS):
            cluster = Cluster(client, cube_name)
            cluster.require_same_version()
            yield cluster
    finally:
        with suppress(Exception):  # closing fails when the scheduler has gone
            client.close(timeout=_CONNECT_SECONDS)
        for library, level in levels.items():
            library.setLevel(level)


class Cluster:
    """Runs functions on the workers. The scheduler runs a lost worker's tasks again."""

    def __init__(self, client: Any, cube_name: str) -> None:
        self._client, self._cube_name = client, cube_name
        self._workers, self._polled_at = _Workers(1, 0, set()), -math.inf
        self._warned_of: set[str] = set()
        self._job: Any = None
        self.kept = KeptBlocks()

    def require_same_version(self) -> None:
        """Refuse a cluster that lacks this code. A task that a worker cannot unpickle would end that worker."""
        with self._explained():
            found = self._client.run(_installed_version, on_error="return")
        try:
            found["its scheduler"] = self._client.run_on_scheduler(_installed_version)
        except Exception as error:
            found["its scheduler"] = error
        # A machine that cannot be reached is left to the handling of lost workers and schedulers.
        if others := [name for name, each in found.items() if each != __version__ and not isinstance(each, OSError)]:
            raise InputError(
                f"--scheduler {self._client.scheduler.address}: unmix {__version__} is not installed on "
                f"{listed(others)}. Install it on every machine of the cluster, and start the cluster again."
            )

    def call(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        return self._fetch(self._submit(partial(function, *arguments)))

    def map(self, function: Callable[[_Part], _Result], parts: Iterable[_Part]) -> Iterator[_Result]:
        """Yield the function's result for each part, in order. A part's `source` may come from `kept`."""

        def is_full(count: int, size: int) -> bool:
            return count >= _TASKS_PER_THREAD * self.threads() or size > _MOST_BYTES_SENT

        def submit(part: Any) -> Any:
            if not isinstance(kept := part.source, KeptExcerpt):
                return self._submit(partial(_as_array, function, part))
            given = function, replace(part, source=None), kept.wanted, list(kept.tasks.values())
            return self._submit(partial(_as_array, _with_kept_source, *given), self._job, *kept.tasks)

        return in_order(parts, submit, lambda future: _from_array(self._fetch(future)), is_full)

    def solve(self, job: Job, windows: Sequence[Window], save: Save) -> None:
        """Solve the windows, and save the results of each task as it ends."""
        waiting, running = deque(windows), dict[Any, list[Window]]()
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # The job is a task of its own, so that it travels once and is computed again if its worker dies.
        self._job = self._submit(partial(_as_given, job)) if windows else None
        self.kept = KeptBlocks(int(_KEPT_SHARE * self._ask_for_workers().memory))
        while waiting or running:
            most = _TASKS_PER_THREAD * self.threads()
            while waiting and len(running) < most:
                # Tasks shrink towards the end, so that the workers finish together.
                offered = [waiting.popleft() for _ in range(min(math.ceil(len(waiting) / most), _TASK_BLOCKS))]
                running[future := self._submit(partial(_as_array, _solve_some, offered), self._job)] = offered
                future.add_done_callback(done.put)
            try:
                future = done.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            results = _from_array(self._fetch(future))
            waiting.extendleft(reversed(running.pop(future)[len(results) :]))
            save(*results)
            self.kept.offer(future, results)

    def _submit(self, task: Callable[..., Any], *inputs: Any) -> Any:
        """Start a task. dask does not look inside a `partial`, so its arguments arrive as they are."""
        with self._explained():
            return self._client.submit(_run_remotely, task, *inputs, pure=False)

    def _fetch(self, future: Any) -> Any:
        """Wait for a task's result, however long it takes to compute or to arrive, while watching the cluster."""
        import asyncio

        async def gather() -> Any:
            return await self._client.gather(future, asynchronous=True)

        with self._explained():
            arriving = asyncio.run_coroutine_threadsafe(gather(), self._client.loop.asyncio_loop)
            while not futures.wait([arriving], _POLL_SECONDS).done:
                self._watch()
            return arriving.result()

    def threads(self) -> int:
        """Return the number of the workers' threads, but at least one."""
        self._watch()
        return max(self._workers.threads, 1)

    def _watch(self) -> None:
        """Look at the workers, if it is time to. Drop the blocks that they lost, and warn of what stalls the run."""
        if time.monotonic() - self._polled_at < _POLL_SECONDS:
            return
        earlier, self._workers, self._polled_at = self._workers, self._ask_for_workers(), time.monotonic()
        self.kept.drop_lost()
        if earlier.threads and not self._workers.threads:
            logger.warning("%s", _NO_WORKERS.format(address=self._client.scheduler.address))
        # One look is not enough, because a worker also pauses briefly while it spills results to its disk.
        if stalled := (earlier.paused & self._workers.paused) - self._warned_of:
            logger.warning("%s", _PAUSED.format(workers=listed(sorted(stalled))))
            self._warned_of |= stalled

    def _ask_for_workers(self) -> _Workers:
        with self._explained():
            return self._client.run_on_scheduler(_describe_workers)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except ClusterError:
            raise
        except InputError as error:
            hint = f"A worker read it; workers must see {self._cube_name} at the same path."
            raise InputError(f"{error} ({hint})") from None
        except Exception as error:
            if self._client.status != "running" or isinstance(error, OSError | futures.CancelledError):
                cause, remedy = "the connection was lost", "Check that its scheduler is running"
            elif isinstance(error, KilledWorker):
                cause = "a task killed every worker that ran it"
                remedy = "Give the workers more memory, or lower --memory"
            else:
                raise
            raise ClusterError(
                f"{self._cube_name}: the cluster failed ({cause}). {remedy}, and run again with --resume."
            ) from error


def _installed_version() -> str:
    from unmix import _version

    return _version.__version__


def _describe_workers(dask_scheduler: Any) -> _Workers:
    workers = dask_scheduler.workers.values()
    return _Workers(
        threads=sum(worker.nthreads for worker in workers),
        memory=sum(worker.memory_limit or 0 for worker in workers),
        paused={worker.address for worker in workers if worker.status.name == "paused"},
    )


def _as_given(job: Job) -> Job:
    return job


def _as_array(function: Callable[..., Any], *arguments: Any) -> np.ndarray:
    """Return the function's result as an array of bytes, which is all that the scheduler passes on without a copy."""
    from distributed.protocol import serialize_bytes

    return np.frombuffer(serialize_bytes(function(*arguments), compression=False), np.uint8)


def _from_array(array: np.ndarray) -> Any:
    """Return the result that `_as_array` packed. Its read-only arrays share this one's memory; others are copies."""
    from distributed.protocol import deserialize_bytes

    return deserialize_bytes(array.data.toreadonly())


def _run_remotely(task: Callable[..., _Result], *inputs: Any) -> _Result:
    """Run a task, and raise its faults in a form that the command can tell from those of the connection."""
    failure: UnmixError
    try:
        with single_threaded_blas():
            return task(*inputs)
    except UnmixError as error:
        kind = InputError if isinstance(error, InputError) else UnmixError
        failure = kind(str(error)).with_traceback(error.__traceback__)
    except OSError as error:
        failure = UnmixError(
            f"A worker failed on {socket.gethostname()} ({error}). Fix that machine's fault, and run again with "
            "--resume."
        )
    # It is raised here to have no context. GDAL's errors do not unpickle, so dask would send a plain Exception.
    raise failure


def _solve_some(windows: Sequence[Window], job: Job) -> list[TaskResult]:
    """Solve the first of the windows, and as many of the next as fit in a task's time and size."""
    results, size, started = [], 0, time.monotonic()
    for window in windows:
        results.append(run_task(job, window))
        size += results[-1].nbytes
        if size >= _TASK_BYTES or time.monotonic() - started >= _TASK_SECONDS:
            break
    return results


def _with_kept_source(
    function: Callable[[Any], _Result],
    part: Any,
    wanted: Wanted,
    blocks: Sequence[Sequence[Window]],
    job: Job,
    *solved: np.ndarray,
) -> _Result:
    """Call the function on a part whose pieces are in the results of earlier tasks. `blocks` has those of each."""
    results = [result for each in zip(blocks, solved, strict=True) for result in _kept_results(job, *each)]
    return function(replace(part, source=Excerpt(list(wanted.among(results)))))


def _kept_results(job: Job, blocks: Sequence[Window], solved: np.ndarray) -> list[TaskResult]:
    """Return the results for a task's blocks. If dask ran that task again, it may have stopped at another block."""
    results = _from_array(solved)[: len(blocks)]
    return [*results, *(run_task(job, window) for window in blocks[len(results) :])]
