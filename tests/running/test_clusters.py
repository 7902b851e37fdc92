"""A cluster on loopback gives the result that threads give, and its failures are explained."""

import errno
import itertools
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
import weakref
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from running.test_swaths import with_coordinates
from scenes import make_scene, read_summary, write_library, write_pair, write_tiff

import unmix
from unmix.driver import cluster as cluster_driver
from unmix.driver import packing, task
from unmix.driver.kept import KeptBlocks
from unmix.notes import logger
from unmix.plan import scene as scene_plan
from unmix.readers.gdal import gdal_errors
from unmix.writers.store import BlockStore

distributed = pytest.importorskip("distributed")

LOOPBACK = {
    "host": "127.0.0.1",
    "protocol": "tcp",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
    "silence_logs": 50,
}


@pytest.fixture
def large_pair(tmp_path):
    return write_pair(tmp_path, make_scene(120, 100))


@pytest.fixture(scope="module")
def address():
    """The address of a cluster in this process. Tasks and results still go through its sockets."""
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **LOOPBACK) as cluster:
        yield cluster.scheduler_address


def wait_until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_same_rasters(folder, expected):
    names = read_summary(expected)["files"]
    assert sorted(path.name for path in Path(folder).iterdir()) == sorted(names)
    for name in (name for name in names if name.endswith(".tif")):
        with rasterio.open(Path(expected, name)) as raster:
            levels = [None, *range(len(raster.overviews(1)))]
        for level in levels:
            with (
                rasterio.open(Path(folder, name), overview_level=level) as found,
                rasterio.open(Path(expected, name), overview_level=level) as raster,
            ):
                np.testing.assert_array_equal(found.read(), raster.read(), err_msg=name)


def test_workers_do_the_writing_and_give_the_same_files(address, tmp_path, monkeypatch):
    scene = make_scene(21, 301, count=9)
    scene.pixels[:9, :77] = np.nan
    pair, options = write_pair(tmp_path, scene), {"cog": True, "residuals": True}
    local = unmix.unmix_file(*pair, tmp_path / "threads", **options)
    unpack, unpackers = packing._unpack, set()
    monkeypatch.setattr(
        packing, "_unpack", lambda *given: (unpackers.add(threading.current_thread()), unpack(*given))[1]
    )
    monkeypatch.setattr("unmix.running.stages.PART_BYTES", 5000)  # so that a pixel's bands go to several workers
    remote = unmix.unmix_file(*pair, tmp_path / "cluster", scheduler=address, **options)
    assert_same_rasters(tmp_path / "cluster", tmp_path / "threads")
    for section in ("files", "pixels", "cover", "diagnostics", "library_review", "notes"):
        assert remote[section] == local[section], section
    assert "report.html" in remote["files"] and any("Dask" in thread.name for thread in unpackers)
    assert not any(thread.name.startswith("unmix") for thread in unpackers)


@pytest.mark.parametrize("room", ["all", "some", "none", "too wide"])
def test_only_blocks_that_the_workers_did_not_keep_are_sent_out_again(address, tmp_path, monkeypatch, room):
    pair, options = write_pair(tmp_path, make_scene(261, 521)), {"no_report": True, "cog": True, "workers": 2}
    unmix.unmix_file(*pair, tmp_path / "threads", **options)
    offer, excerpt, sent_rows = KeptBlocks.offer, BlockStore.excerpt, set()

    def offer_lower_blocks(kept, future, results):
        if results[-1].window.row + results[-1].window.height > 255:
            offer(kept, future, results)

    def recorded(store, layer, bands, window):
        if window.width == 521:
            sent_rows.add(window.row)
        return excerpt(store, layer, bands, window)

    monkeypatch.setattr(BlockStore, "excerpt", recorded)
    monkeypatch.setattr("unmix.writers.bulk_file._LEAST_DIRECT_BYTES", 1)
    if room == "some":
        monkeypatch.setattr(KeptBlocks, "offer", offer_lower_blocks)
    if room == "too wide":
        monkeypatch.setattr("unmix.driver.kept._MOST_FETCHED_BYTES", 1)
    if room == "none":
        monkeypatch.setattr("unmix.driver.cluster._KEPT_SHARE", 1e-9)
    unmix.unmix_file(*pair, tmp_path / "cluster", scheduler=address, **options)
    assert sent_rows == {"all": set(), "some": {0}}.get(room, {0, 255})
    assert_same_rasters(tmp_path / "cluster", tmp_path / "threads")


def test_a_kept_task_that_is_run_again_may_stop_at_another_block(address, large_pair, tmp_path, monkeypatch):
    options, kept_results, counts = {"no_report": True, "workers": 4}, cluster_driver._kept_results, []
    unmix.unmix_file(*large_pair, tmp_path / "threads", **options)

    def from_first_block(job, blocks, solved):
        counts.append(len(blocks))
        return kept_results(job, blocks, cluster_driver._as_array(cluster_driver._solve_some, blocks[:1], job))

    monkeypatch.setattr(cluster_driver, "_kept_results", from_first_block)
    unmix.unmix_file(*large_pair, tmp_path / "cluster", scheduler=address, **options)
    assert max(counts) > 1
    assert_same_rasters(tmp_path / "cluster", tmp_path / "threads")


def test_blocks_that_die_with_their_worker_are_not_solved_again(large_pair, tmp_path, monkeypatch):
    options, run_task, solved = {"no_report": True, "workers": 4}, task.run_task, []
    unmix.unmix_file(*large_pair, tmp_path / "threads", **options)
    monkeypatch.setattr(cluster_driver, "run_task", lambda *given: (solved.append(given[1]), run_task(*given))[1])
    monkeypatch.setattr(cluster_driver, "_POLL_SECONDS", 0.1)
    offer, offered = KeptBlocks.offer, weakref.WeakSet()
    monkeypatch.setattr(KeptBlocks, "offer", lambda *given: (offered.add(given[1]), offer(*given)))
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOOPBACK) as cluster:

        def lose_the_worker(stage, share):
            if (stage, share) == ("write", 0):
                keys.extend(future.key for future in offered)
                cluster.sync(cluster.workers[0].close)
                wait_until(lambda: all(future.status == "lost" for future in offered))

        def replace_the_worker(*warning):
            wait_until(lambda: not any(key in cluster.scheduler.tasks for key in keys))
            cluster.scale(2)

        keys = []
        monkeypatch.setattr(logger, "warning", replace_the_worker)
        where = {"scheduler": cluster.scheduler_address, "progress": lose_the_worker}
        summary = unmix.unmix_file(*large_pair, tmp_path / "cluster", **where, **options)
    assert keys and len(solved) == summary["running"]["blocks"]
    assert_same_rasters(tmp_path / "cluster", tmp_path / "threads")


def test_a_worker_that_stays_paused_is_named_once(pair, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_driver, "_POLL_SECONDS", 0.1)
    with distributed.LocalCluster(1, threads_per_worker=1, processes=False, memory_limit="1MB", **LOOPBACK) as cluster:

        def add_a_worker_without_a_limit(*warning):
            warnings.append(warning[-1])
            cluster.new_spec["options"]["memory_limit"] = 0
            cluster.scale(2)

        warnings, paused = [], cluster.workers[0].address
        wait_until(lambda: not cluster.scheduler.running)
        monkeypatch.setattr(logger, "warning", add_a_worker_without_a_limit)
        summary = unmix.unmix_file(*pair, tmp_path / "out", no_report=True, scheduler=cluster.scheduler_address)
        assert cluster_driver._describe_workers(cluster.scheduler) == (2, 1_000_000, {paused})
    (warning,) = warnings
    assert paused in warning and "--memory-limit" in warning and summary["pixels"]["valid"] == 120


def test_blocks_that_a_task_had_no_room_for_are_sent_again(address, large_pair, tmp_path, monkeypatch):
    monkeypatch.setattr("unmix.driver.cluster._TASK_BYTES", 1)
    options = {"no_report": True, "workers": 4}
    unmix.unmix_file(*large_pair, tmp_path / "threads", **options)
    summary = unmix.unmix_file(*large_pair, tmp_path / "cluster", scheduler=address, **options)
    assert summary["running"]["blocks"] > 4 and summary["pixels"]["valid"] == 120 * 100
    assert_same_rasters(tmp_path / "cluster", tmp_path / "threads")


def test_a_plan_that_needs_other_files_is_made_here_and_a_worker_draws_its_report(address, pair, tmp_path, monkeypatch):
    truth = write_tiff(tmp_path / "truth.tif", make_scene().truth, descriptions=["m0", "m1", "m2", "m3"])
    settle, planners = scene_plan.settle_endmembers, []
    monkeypatch.setattr(
        scene_plan, "settle_endmembers", lambda *given: (planners.append(threading.current_thread()), settle(*given))[1]
    )
    pictures = []
    for name, scheduler in (("threads", None), ("cluster", address)):
        unmix.unmix_file(*pair, tmp_path / name, truth=truth, scheduler=scheduler)
        pictures.append(re.findall(r"data:image/[^\"]+", (tmp_path / name / "report.html").read_text("utf-8")))
    assert planners == [threading.current_thread()] * 2 and pictures[0] and pictures[0] == pictures[1]


def test_a_fault_of_the_input_is_worded_as_without_a_cluster(address, command, pair):
    words = *pair, "--exclude", "300-2500", "--quiet"
    alone = command(*words)
    assert alone[0] == 2 and command(*words, "--scheduler", address) == alone


def test_workers_write_a_swaths_coordinates(address, tmp_path):
    pair = with_coordinates(tmp_path), write_library(tmp_path / "library.csv", make_scene().spectra)
    unmix.unmix_file(*pair, tmp_path / "threads", no_report=True)
    assert (
        "geolocation.tif" in unmix.unmix_file(*pair, tmp_path / "cluster", no_report=True, scheduler=address)["files"]
    )
    assert_same_rasters(tmp_path / "cluster", tmp_path / "threads")


@pytest.mark.parametrize("stopped_in", ["solve", "write"])
@pytest.mark.parametrize("begins_on_cluster", [False, True])
def test_threads_and_a_cluster_resume_each_others_runs(address, large_pair, tmp_path, stopped_in, begins_on_cluster):
    def press_ctrl_c(stage, share):
        if stage == stopped_in and share > 0:
            raise KeyboardInterrupt

    def run(folder, **options):
        return unmix.unmix_file(*large_pair, tmp_path / folder, no_report=True, workers=1, **options)

    first, second = (address, None) if begins_on_cluster else (None, address)
    with pytest.raises(KeyboardInterrupt):
        run("out", scheduler=first, progress=press_ctrl_c)
    running = run("out", scheduler=second, resume=True)["running"]
    assert running["resumed"] > 0 and (running["resumed"] == running["blocks"]) == (stopped_in == "write")
    run("whole")
    assert_same_rasters(tmp_path / "out", tmp_path / "whole")


def test_a_cluster_with_another_version_is_refused(address, command, pair, monkeypatch):
    monkeypatch.setattr("unmix._version.__version__", "0.0.1")  # the command's own copy was imported earlier
    code, _, err = command(*pair, "--quiet", "--scheduler", address)
    (error,) = err.splitlines()
    assert code == 2 and "is not installed on tcp://127.0.0.1" in error and "its scheduler" in error


def test_a_full_disk_is_not_blamed_on_the_cluster(address, command, large_pair, monkeypatch):
    def fail(*arguments, **keywords):
        raise OSError(errno.ENOSPC, "No space left on device")

    for step in ("bulk_file.BulkFile.append", "geotiff.file.TiledFile.add"):
        with monkeypatch.context() as patch:
            patch.setattr(f"unmix.writers.{step}", fail)
            code, _, err = command(*large_pair, "--no-report", "--quiet", "--resume", "--scheduler", address)
        (error,) = err.splitlines()
        assert code == 1 and "writing failed (No space left on device)" in error


@pytest.mark.parametrize("blocks_read", [0, 3])
def test_a_worker_that_cannot_see_the_cube_is_explained_and_costs_no_block(
    address, command, large_pair, tmp_path, monkeypatch, blocks_read
):
    saved, run_task, save = threading.Event(), task.run_task, BlockStore.save
    started = itertools.count()

    def in_gdal(*arguments):
        if next(started) < blocks_read:
            return run_task(*arguments)
        assert not blocks_read or saved.wait(60)
        with gdal_errors("cube.tif", "cannot be read", "Restore it."), rasterio.open(tmp_path / "lost.vrt") as lost:
            return lost.read()

    shutil.copy(large_pair[0], tmp_path / "lost.tif")
    rasterio.shutil.copy(tmp_path / "lost.tif", tmp_path / "lost.vrt", driver="VRT")
    (tmp_path / "lost.tif").unlink()
    words = *large_pair, "--no-report", "--quiet", "--workers", "2", "--scheduler", address
    with monkeypatch.context() as patch:
        patch.setattr("unmix.driver.cluster._TASK_BLOCKS", 1)
        patch.setattr("unmix.driver.cluster.run_task", in_gdal)
        patch.setattr(BlockStore, "save", lambda *arguments: (save(*arguments), saved.set()))
        code, _, err = command(*words)
    (error,) = err.splitlines()
    assert code == 2 and "cannot be read" in error and "at the same path" in error and "Unexpected" not in error
    assert Path("cube_unmixed").exists() == bool(blocks_read)
    assert command(*words, "--resume")[0] == 0
    assert bool(read_summary("cube_unmixed")["running"]["resumed"]) == bool(blocks_read)


def test_a_fault_of_a_workers_machine_is_not_blamed_on_the_connection(address, command, pair, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.EMFILE, "Too many open files")

    with monkeypatch.context() as patch:
        patch.setattr("unmix.driver.cluster.run_task", fail)
        code, _, err = command(*pair, "--quiet", "--scheduler", address)
    (error,) = err.splitlines()
    assert code == 1 and "A worker failed" in error and "Too many open files" in error
    monkeypatch.setattr("unmix.writers.report.content.gather_content", fail)
    code, _, err = command(*pair, "--quiet", "--resume", "--scheduler", address)
    assert code == 0 and "The report could not be made" in err and "Too many open files" in err


def test_losing_every_worker_and_then_the_scheduler_is_explained(command, large_pair, monkeypatch):
    save, warn = BlockStore.save, logger.warning
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOOPBACK) as cluster,
        monkeypatch.context() as patch,
    ):
        patch.setattr(
            BlockStore,
            "save",
            lambda *arguments: (
                save(*arguments),
                [cluster.sync(worker.close) for worker in list(cluster.workers.values())],
            ),
        )
        patch.setattr("unmix.driver.cluster._POLL_SECONDS", 0.2)
        patch.setattr(logger, "warning", lambda *arguments: (warn(*arguments), cluster.close()))
        code, _, err = command(*large_pair, "--no-report", "--quiet", "--scheduler", cluster.scheduler_address)
    warning, error = [line for line in err.splitlines() if line.startswith(("warning", "error"))]
    assert code == 1 and "no workers" in warning and "dask worker tcp://127.0.0.1" in warning
    assert "cluster failed" in error and "--resume" in error
    assert command(*large_pair, "--no-report", "--resume")[0] == 0
    assert read_summary("cube_unmixed")["running"]["resumed"] >= 1


def test_a_killed_scheduler_gives_one_message(pair, tmp_path):
    words = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--host", "127.0.0.1", "--port", "0"]
    words += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as scheduler:
        try:
            address = next(line for line in scheduler.stderr if "Scheduler at:" in line).split()[-1]
            words = [sys.executable, "-m", "unmix", *pair, "-o", tmp_path / "out", "--quiet", "--scheduler", address]
            with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
                warning = process.stderr.readline()
                scheduler.kill()
                (error,) = process.stderr.readlines()
        finally:
            scheduler.kill()
    assert process.returncode == 1 and "no workers" in warning and "cluster failed" in error


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and three worker processes on loopback."""
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as scheduler:
        words = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            scheduler.scheduler_address,
            "--host",
            "127.0.0.1",
        ]
        words += [
            "--nthreads",
            "1",
            "--no-nanny",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            "--local-directory",
            str(tmp_path),
        ]
        workers = [subprocess.Popen(words, stderr=subprocess.DEVNULL, cwd=tmp_path.parent) for _ in range(3)]
        try:
            wait_until(lambda: len(scheduler.scheduler.workers) == 3)
            yield scheduler.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_cluster_gives_the_same_result_even_when_workers_die(cluster, tmp_path, monkeypatch):
    (address, workers), options = (
        cluster,
        {"spatial": True, "cog": True, "no_report": True, "workers": 8, "memory": "4GB"},
    )
    write_pair(tmp_path, make_scene(600, 60))
    monkeypatch.chdir(tmp_path)

    def kill_one_in_each_stage(stage, share):
        if stage in ("solve", "write") and share > 0:
            workers[stage == "write"].kill()

    unmix.unmix_file("cube.tif", "library.csv", "threads", **options)
    unmix.unmix_file(
        "cube.tif", "library.csv", "wounded", scheduler=address, progress=kill_one_in_each_stage, **options
    )
    assert [worker.poll() for worker in workers] == [-signal.SIGKILL, -signal.SIGKILL, None]
    assert_same_rasters("wounded", "threads")
