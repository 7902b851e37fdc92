"""The stages of one scene's run: plan, solve the blocks, write the results."""

import itertools
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from functools import partial
from pathlib import Path

from unmix.driver.cluster import connected, run_on_cluster
from unmix.driver.preview import Preview, choose_preview
from unmix.driver.tally import merge_tallies
from unmix.driver.task import Job, TaskResult
from unmix.driver.threads import Save, run_on_threads, single_threaded_blas
from unmix.errors import InputError, OutputError
from unmix.notes import Note, announce, listed
from unmix.options import Options
from unmix.plan.block_layout import Layout, choose_layout
from unmix.plan.outputs.pixel_areas import measure_pixel_areas
from unmix.plan.scene import make_plan
from unmix.readers.cubes.cube import Cube, Window
from unmix.readers.libraries.library import Library
from unmix.running.provenance import changes, command_line, describe_request
from unmix.writers import store as block_store
from unmix.writers.folder import REPORT, SUMMARY, OutputFolder
from unmix.writers.rasters import describe_rasters, write_raster
from unmix.writers.store import BlockStore
from unmix.writers.summary import Summary, as_json_values, describe_plan, describe_results, write_summary

Progress = Callable[[str, float], None]


class Run:
    def __init__(
        self, cube: Cube, library: Library, folder: OutputFolder, options: Options, progress: Progress | None
    ) -> None:
        self.cube, self.library, self.folder, self.options = cube, library, folder, options
        self.request = describe_request(cube, library, options)
        self._progress = progress or (lambda stage, share: None)
        self._summary: Summary = {}
        self._seconds: dict[str, float] = {}

    def describe(self) -> Summary:
        """Plan without solving or writing."""
        with single_threaded_blas():
            self._plan()
        return as_json_values(self._summary)

    def execute(self) -> Summary:
        """The folder must be claimed."""
        with single_threaded_blas(), self._scheduler() as run_tasks:
            earlier_shape = self._interrupted_block_shape()
            job, layout = self._plan()
            if earlier_shape is None:
                self._start_afresh()
            try:
                with closing(BlockStore(self.folder.store_path)) as store:
                    if earlier_shape is None:
                        store.begin({**self.request, "block_shape": layout.block_shape})
                    self._solve(
                        partial(run_tasks, job, workers=layout.workers), earlier_shape or layout.block_shape, store
                    )
                    summary = self._write(job, layout.workers, store)
            except InputError:
                # Mending the input will change it, so these blocks could never be resumed.
                if earlier_shape is None:
                    self.folder.discard_blocks()
                raise
        self.folder.publish()
        return summary

    @contextmanager
    def _scheduler(self) -> Iterator[Callable[..., None]]:
        """Connects first, so that a wrong address is refused before any work."""
        if self.options.scheduler is None:
            yield run_on_threads
        else:
            with connected(self.options.scheduler) as client:
                yield lambda job, windows, save, workers: run_on_cluster(client, job, windows, save)

    def _interrupted_block_shape(self) -> tuple[int, int] | None:
        """With `resume`, how the interrupted run cut the scene; it may have had other workers or memory."""
        if not (self.options.resume and self.folder.store_path.exists()):
            return None
        try:
            with closing(BlockStore(self.folder.store_path)) as store:
                header = store.header()
        except sqlite3.OperationalError:
            raise
        except sqlite3.DatabaseError:
            raise self._cannot_resume("its saved blocks are damaged") from None
        if header is None:
            return None
        if header["format_version"] > block_store.FORMAT_VERSION:
            raise self._cannot_resume("a newer unmix began it")
        if changed := changes(header, self.request):
            raise self._cannot_resume(f"these changed since it was interrupted: {listed(changed)}")
        rows, cols = header["block_shape"]
        return rows, cols

    def _cannot_resume(self, cause: str) -> OutputError:
        return OutputError(f"{self.folder.path}: cannot resume the run, as {cause}. Leave out --resume to start over.")

    def _start_afresh(self) -> None:
        if self.folder.store_path.exists() and not self.options.resume:
            self._note(Note("resume", "Starting over: the interrupted run in this folder is dropped (no --resume)."))
        self.folder.discard_blocks()

    def _plan(self) -> tuple[Job, Layout]:
        with self._stage("plan"):
            plan = make_plan(self.cube, self.library, self.options)
            layout = choose_layout(self.cube, plan, self.options)
            preview = None if self.options.no_report else choose_preview(self.cube.grid, plan)
            job = Job(self.cube, plan, layout.slab_pixels, measure_pixel_areas(self.cube.grid), preview)
        self._summary = describe_plan(self.request, plan, self.library) | {
            "command": command_line(self.cube, self.library, self.folder.path, self.options),
            "folder": str(self.folder.path),
            "running": {"workers": layout.workers, "block_shape": layout.block_shape},
        }
        self._note(*plan.notes, *layout.notes)
        return job, layout

    def _solve(
        self, run_tasks: Callable[[list[Window], Save], None], block_shape: tuple[int, int], store: BlockStore
    ) -> None:
        windows, finished = list(self.cube.grid.window.split(*block_shape)), store.finished()
        waiting = [window for window in windows if window not in finished]
        if finished:
            self._note(Note("resume", f"Resuming: {len(finished):,} of {len(windows):,} blocks are finished."))
        self._summary["running"] |= {"block_shape": block_shape, "blocks": len(windows), "resumed": len(finished)}
        saved = itertools.count(len(finished) + 1)

        def save(result: TaskResult) -> None:
            store.save(result)
            self._progress("solve", next(saved) / len(windows))

        with self._stage("solve"):
            run_tasks(waiting, save)

    def _write(self, job: Job, threads: int, store: BlockStore) -> Summary:
        """Into the staging folder."""
        grid, staging = self.cube.grid, self.folder.new_staging()
        with self._stage("write"):
            tally = merge_tallies(store.tallies())
            self._summary |= describe_results(grid, job.plan, tally, store)
            self._note(*_result_notes(self._summary))
            rasters = describe_rasters(grid, job.plan, tally)
            for done, raster in enumerate(rasters, start=1):
                write_raster(staging / f"{raster.layer}.tif", raster, store, threads, self.options.cog)
                self._progress("write", done / len(rasters))
        if job.preview is not None:
            with self._stage("report"):
                self._write_report(job, job.preview, store, staging)
        summary = self._summary_so_far(staging)
        write_summary(staging / SUMMARY, summary)
        return summary

    def _write_report(self, job: Job, preview: Preview, store: BlockStore, staging: Path) -> None:
        try:
            # Imported here: matplotlib takes half a second, and a fault in it must not cost the rasters.
            from unmix.writers.report.content import gather_content
            from unmix.writers.report.page import render_report

            summary = self._summary_so_far(staging)
            content = gather_content(job, preview, self.library, store, summary)
            (staging / REPORT).write_text(render_report(content, self.library, summary), "utf-8", errors="replace")
        except Exception as error:
            (staging / REPORT).unlink(missing_ok=True)
            text = f"The report could not be made ({type(error).__name__}: {error}). The rasters are complete."
            self._note(Note("report", text, warning=True))

    def _summary_so_far(self, staging: Path) -> Summary:
        files = [*sorted(path.name for path in staging.iterdir()), SUMMARY]
        seconds = {**self._seconds, "total": sum(self._seconds.values())}
        timings = {stage: round(value, 3) for stage, value in seconds.items()}
        return as_json_values(self._summary | {"files": files, "timings_s": timings})

    def _note(self, *notes: Note) -> None:
        announce(notes)
        self._summary["notes"] += map(asdict, notes)

    @contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        self._progress(name, 0.0)
        started = time.perf_counter()
        yield
        self._seconds[name] = time.perf_counter() - started


def _result_notes(summary: Summary) -> Iterator[Note]:
    if stuck := summary["pixels"]["not_converged"]:
        text = f"{stuck:,} pixels did not meet the stopping rule (see the status band); --max-iter allows more steps."
        yield Note("convergence", text, warning=True)
    if summary["truth"] and not summary["truth"]["pixels"]:
        yield Note("truth", "The truth has no value at any valid pixel, so nothing was scored.", warning=True)
