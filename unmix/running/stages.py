"""Runs the stages for one scene: plan, solve the blocks, write the results."""

import itertools
import operator
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from unmix.driver.cluster import Cluster, ClusterError, connected
from unmix.driver.preview import choose_preview
from unmix.driver.tally import Tally, merge_tallies, used_spectra
from unmix.driver.task import Job, TaskResult
from unmix.driver.threads import map_on_threads, run_on_threads, single_threaded_blas
from unmix.errors import InputError
from unmix.notes import Note, announce
from unmix.options import DECLARATIONS, Options
from unmix.plan.block_layout import Layout, choose_layout
from unmix.plan.outputs.pixel_areas import measure_pixel_areas
from unmix.plan.scene import Plan, make_plan
from unmix.plan.scene_library.found import spectra_used
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.library import Library
from unmix.readers.marks.opening import EndmemberSource
from unmix.running.provenance import count_spectra, describe_request
from unmix.running.recorded_command import command_line
from unmix.running.reporting import draw_report, report_excerpt, review
from unmix.running.resuming import blocks_match_plan, describe_choices, interrupted_header
from unmix.writers.assembly import PART_BYTES, write_rasters
from unmix.writers.colours import band_colours
from unmix.writers.endmember_table import ENDMEMBERS, write_endmembers
from unmix.writers.fit_summary import FitSample
from unmix.writers.folder import OutputFolder
from unmix.writers.gis.dominant import DominantMap
from unmix.writers.gis.maps import write_styles
from unmix.writers.gis.stac_item import write_item
from unmix.writers.ownership import REPORT, SUMMARY
from unmix.writers.rasters import describe_rasters
from unmix.writers.result_tables import describe_tables, note_empty_rows, write_tables
from unmix.writers.store import BlockStore
from unmix.writers.summary import (
    Summary,
    as_json_values,
    describe_acquisition,
    describe_cover,
    describe_plan,
    describe_results,
    write_summary,
)

Progress = Callable[[str, float], None]
_Result = TypeVar("_Result")


class Run:
    def __init__(
        self, cube: Cube, source: EndmemberSource, folder: OutputFolder, options: Options, progress: Progress | None
    ) -> None:
        self.cube, self.source, self.folder, self.options = cube, source, folder, options
        self.request = describe_request(cube, source, options)
        self._progress = progress or (lambda stage, share: None)
        self._summary: Summary = {}
        self._seconds: dict[str, float] = {}
        self._cluster: Cluster | None = None

    def describe(self) -> Summary:
        """Plan without solving or writing."""
        with single_threaded_blas():
            self._plan()
        return as_json_values(self._summary)

    def execute(self) -> Summary:
        """Plan, solve and publish the result, and return its summary. The caller must have claimed the folder."""
        with single_threaded_blas(), self._connection():
            earlier = interrupted_header(self.folder, self.request, self.options)
            job, layout = self._plan()
            outputs = [*self._summary["rasters"], *self._summary.get("tables", ()), SUMMARY]
            self.folder.ownership().refuse_to_replace(outputs, self.options.overwrite)
            earlier_shape = self._keep_or_discard_blocks(job, earlier)
            # One process moves the bytes of all a cluster's workers, so it must spend little CPU time on each.
            with closing(BlockStore(self.folder.store_path, direct=bool(self._cluster))) as store:
                if earlier_shape is None:
                    header = {"block_shape": layout.block_shape, "choices": describe_choices(job)}
                    store.begin(self.request | header)
                try:
                    self._solve(job, layout.workers, earlier_shape or layout.block_shape, store)
                    summary = self._write(job, layout.workers, store)
                except InputError:
                    # Fixing the input will change it, so these blocks could never be resumed. On a cluster, though,
                    # the fault may be that of one worker, which cannot see the file.
                    if earlier_shape is None and not (self._cluster and store.finished()):
                        store.close()
                        self.folder.discard_blocks()
                    raise
        self.folder.publish()
        return summary

    @contextmanager
    def _connection(self) -> Iterator[None]:
        """Connect to the cluster, if there is one. That is done first, so that a wrong address costs no work."""
        if self.options.scheduler is None:
            yield
        else:
            with connected(self.options.scheduler, self.cube.name) as self._cluster:
                yield

    def _call(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        """Call a function that needs no file, on a worker if there is a cluster."""
        return self._cluster.call(function, *arguments) if self._cluster else function(*arguments)

    def _keep_or_discard_blocks(self, job: Job, header: dict[str, Any] | None) -> tuple[int, int] | None:
        """Return the block shape of an interrupted run that can be continued. Otherwise discard any saved blocks."""
        if header is not None:
            with closing(BlockStore(self.folder.store_path)) as store:
                store.resume(header)
                if blocks_match_plan(job, store, header):
                    rows, cols = header["block_shape"]
                    return rows, cols
            text = "Starting over: this version of unmix does not give the values that the interrupted run saved."
            self._note(Note("resume", text))
        elif self.folder.store_path.exists() and not self.options.resume:
            self._note(Note("resume", "Starting over: the interrupted run in this folder is dropped (no --resume)."))
        self.folder.discard_blocks()
        return None

    def _plan(self) -> tuple[Job, Layout]:
        with self._stage("plan"):
            plan, self._library = self._make_plan()
            layout = choose_layout(self.cube, plan, self.options, self._cluster.threads() if self._cluster else 0)
            has_maps = self.cube.sample_names is None and not self.options.no_report
            preview = choose_preview(self.cube.grid, plan) if has_maps else None
            job = Job(self.cube, plan, layout.slab_pixels, self._call(measure_pixel_areas, self.cube.grid), preview)
        inputs = self.request["inputs"] | {"library": count_spectra(self._library) | self.request["inputs"]["library"]}
        self._summary = describe_plan(self.request | {"inputs": inputs}, plan, self._library) | {
            "command": command_line(self.cube, self.source, self.folder.path, self.options),
            "folder": str(self.folder.path),
            "running": {"workers": layout.workers, "block_shape": layout.block_shape},
        }
        if self.cube.sample_names is not None:
            self._summary |= {"rasters": {}, "tables": describe_tables(plan)}
        self._summary["acquired"], date_notes = describe_acquisition(self.cube)
        self._note(*plan.notes, *layout.notes, *date_notes)
        return job, layout

    def _make_plan(self) -> tuple[Plan, Library]:
        """Plan on a worker if that needs no file but the cube. The others may be on this machine only."""
        arguments = [self.cube], self.source, self.options
        names_files = any(getattr(self.options, name) for name, each in DECLARATIONS.items() if each.is_input_file)
        if self._cluster and not names_files and isinstance(self.source, Library | None):
            with suppress(InputError):  # planning here then tells a fault of the input from a worker's
                return self._cluster.call(make_plan, *arguments)
        return make_plan(*arguments)

    def _solve(self, job: Job, workers: int, block_shape: tuple[int, int], store: BlockStore) -> None:
        windows, finished = list(self.cube.grid.window.split(*block_shape)), store.finished()
        waiting = [window for window in windows if window not in finished]
        if finished:
            self._note(Note("resume", f"Resuming: {len(finished):,} of {len(windows):,} blocks are finished."))
        self._summary["running"] |= {"block_shape": block_shape, "blocks": len(windows), "resumed": len(finished)}
        saved = itertools.count(len(finished) + 1)

        def save(*results: TaskResult) -> None:
            store.save(*results)
            for _ in results:
                self._progress("solve", next(saved) / len(windows))

        with self._stage("solve"):
            if self._cluster:
                self._cluster.solve(job, waiting, save)
            else:
                run_on_threads(job, waiting, save, workers=workers)

    def _write(self, job: Job, threads: int, store: BlockStore) -> Summary:
        """Write the rasters or tables, the report and the summary to the staging folder."""
        grid, names, staging = self.cube.grid, self.cube.sample_names, self.folder.new_staging()
        with self._stage("write"):
            tally = merge_tallies(store.tallies())
            colours, colour_notes = band_colours(self.cube, self.source, self._library, job.plan)
            cover, fit = describe_cover(job.plan, tally, colours), FitSample(grid, job.plan, tally)
            if names is None:
                self._write_rasters(job, tally, cover, fit, threads, store, staging)
            else:
                write_tables(staging, names, job.plan, store)
                fit.read_from(store, grid.window)
            self._summary |= self._call(describe_results, grid, job.plan, tally, fit, cover)
            self._note(*colour_notes, *_result_notes(self._summary))
            if names is not None:
                self._note(*note_empty_rows(names, job.plan, store))
            if job.plan.endmember_decisions or "pruned_to" in job.plan.model_decisions:
                used = spectra_used(self.cube, self._library, job.plan.match, job.plan.model)
                write_endmembers(staging / ENDMEMBERS, used)
        if not self.options.no_report:
            self._resolve_name_clashes()  # so that the report shows the warnings
            with self._stage("report"):
                self._write_report(job, store, tally, staging)
        if self.cube.sample_names is None:
            self._resolve_name_clashes()  # so that the item lists no skipped file
            write_item(staging, self.cube, self._summary_so_far())
        self._resolve_name_clashes()
        summary = self._summary_so_far()
        write_summary(staging / SUMMARY, summary)
        return summary

    def _write_rasters(
        self,
        job: Job,
        tally: Tally,
        cover: list[dict[str, Any]],
        fit: FitSample,
        threads: int,
        store: BlockStore,
        staging: Path,
    ) -> None:
        is_skipped, dominant = self.folder.ownership().must_skip, DominantMap(cover)
        rasters = describe_rasters(self.cube, job.plan, tally, is_skipped)
        rasters += [dominant.raster(raster) for raster in rasters if raster.layer == dominant.layer]
        write = partial(write_rasters, staging, rasters, store, collectors=(dominant, fit))
        progress = partial(self._progress, "write")
        if cluster := self._cluster:
            # Each of a cluster's tasks costs this process milliseconds, whereas threads share its memory.
            write(
                cluster.map, progress=progress, part_bytes=3 * PART_BYTES, find_kept=cluster.kept.excerpt, direct=True
            )
        else:
            write(partial(map_on_threads, workers=threads), progress=progress, part_bytes=PART_BYTES)
        write_styles(staging, cover, dominant, is_skipped)

    def _write_report(self, job: Job, store: BlockStore, tally: Tally, staging: Path) -> None:
        """Write the report, or warn. A fault in it must not cost the rasters."""
        cluster = self._cluster if job.preview else None
        call: Callable[..., Any] = cluster.call if cluster else operator.call
        try:
            cover, used = [band["mean"] for band in self._summary["cover"]], used_spectra(tally)
            self._summary["library_review"] = call(review, job, self._library, cover, used)
            results = report_excerpt(job, store) if cluster else store
            page = call(draw_report, job, self._library, results, self._summary_so_far())
            (staging / REPORT).write_text(page, "utf-8", errors="replace")
        except ClusterError:
            raise
        except Exception as error:
            (staging / REPORT).unlink(missing_ok=True)
            outputs = "rasters" if self.cube.sample_names is None else "tables"
            text = f"The report could not be made ({type(error).__name__}: {error}). The {outputs} are complete."
            self._note(Note("report", text, warning=True))

    def _resolve_name_clashes(self) -> None:
        self._note(*(note for note in self.folder.resolve_name_clashes() if asdict(note) not in self._summary["notes"]))
        staged = self.folder.staged()
        self._summary["rasters"] = {name: bands for name, bands in self._summary["rasters"].items() if name in staged}

    def _summary_so_far(self) -> Summary:
        seconds = {**self._seconds, "total": sum(self._seconds.values())}
        timings = {stage: round(value, 3) for stage, value in seconds.items()}
        return as_json_values(self._summary | {"files": self.folder.staged(), "timings_s": timings})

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
    units, band = ("spectra", "column") if "tables" in summary else ("pixels", "band")
    if stuck := summary["pixels"]["not_converged"]:
        text = (
            f"{stuck:,} {units} did not meet the stopping rule (see the status {band}); --max-iter allows more steps."
        )
        yield Note("convergence", text, warning=True)
    if flagged := summary["pixels"].get("out_of_range"):
        text = f"{flagged:,} {units} have values that no albedo gives (status 4); the nearest albedo was used for them."
        yield Note("albedo", text, warning=True)
    if summary["truth"] and not summary["truth"]["pixels"]:
        yield Note("truth", "The truth has no value at any valid pixel, so nothing was scored.", warning=True)
