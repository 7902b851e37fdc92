"""Batches, interruptions and full disks, with real processes and real signals."""

import json
import shutil
import signal
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
from scenes import WAVELENGTHS, make_scene, read_raster, read_summary, write_pair, write_tiff

import unmix
from unmix.writers.folder import OutputFolder

# The command, which says when a block is saved and then waits, so that a signal can be aimed at a known moment.
PAUSING = """
import signal, sys, time, unmix.cli
from unmix.writers.store import BlockStore
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs inherit it ignored
save, saved = BlockStore.save, []
def save_then_wait(store, result):
    save(store, result)
    saved.append(result.window)
    if len(saved) == 3:
        print("paused", flush=True)
        time.sleep(60)
BlockStore.save = save_then_wait
unmix.cli.main()
"""


@pytest.fixture
def large_pair(tmp_path):
    return write_pair(tmp_path, make_scene(120, 100))


def paused_run(*arguments):
    words = [sys.executable, "-c", PAUSING, *map(str, arguments), "--workers", "1", "--quiet"]
    process = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    assert process.stdout.readline() == "paused\n"
    return process


def names_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_killed_run_resumes_to_the_same_result(command, large_pair, tmp_path):
    assert command(*large_pair, "-o", "whole")[0] == 0
    with paused_run(*large_pair, "-o", "out") as process:
        code, _, err = command(*large_pair, "-o", "out")
        assert code == 2 and "another run" in err
        process.kill()
    assert contents(tmp_path / "out") == {}

    code, _, err = command(*large_pair, "-o", "out", "--resume", "--sparsity", "0")
    assert code == 2 and "--sparsity" in err
    assert command(*large_pair, "-o", "out", "--resume", "--workers", "3")[0] == 0
    resumed, whole = read_summary(tmp_path / "out"), read_summary(tmp_path / "whole")
    assert resumed["running"]["resumed"] == 3 and resumed["pixels"] == whole["pixels"]
    assert resumed["files"] == whole["files"] and names_in("out") == sorted(whole["files"])
    for name in ("abundances.tif", "diagnostics.tif"):
        np.testing.assert_array_equal(read_raster(tmp_path / "out" / name), read_raster(tmp_path / "whole" / name))

    finished = contents(tmp_path / "out")
    assert "skipped" in command(*large_pair, "-o", "out", "--resume")[2]
    write_pair(tmp_path, make_scene(120, 100, noise=0.01))
    code, _, err = command(*large_pair, "-o", "out", "--resume")
    assert code == 2 and "the cube" in err and contents(tmp_path / "out") == finished


def test_ctrl_c_spares_the_earlier_result(command, large_pair, tmp_path):
    command(*large_pair, "-o", "out", "--no-report")
    earlier = contents(tmp_path / "out")
    with paused_run(*large_pair, "-o", "out", "--overwrite", "--solver", "fcls") as process:
        process.send_signal(signal.SIGINT)
        err = process.communicate(timeout=30)[1]
    assert process.returncode == 130 and "--resume" in err and "Traceback" not in err
    assert contents(tmp_path / "out") == earlier


@pytest.mark.parametrize("stage", ["run_on_threads", "describe_rasters"])
def test_a_full_disk_spares_the_earlier_result(command, large_pair, tmp_path, stage):
    command(*large_pair, "-o", "out", "--no-report")
    earlier = contents(tmp_path / "out")
    # A limit on the size of a file makes writes fail as a full disk does.
    code = f"""
import resource, unmix.cli, unmix.running.stages
stage = unmix.running.stages.{stage}
def fill_disk_first(*arguments, **keywords):
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
    return stage(*arguments, **keywords)
unmix.running.stages.{stage} = fill_disk_first
unmix.cli.main()"""
    arguments = [*large_pair, "-o", "out", "--overwrite", "--residuals", "--quiet", "--no-report"]
    failed = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)
    assert failed.returncode == 1 and failed.stderr.startswith("error: out: writing failed"), failed.stderr
    assert len(failed.stderr.splitlines()) == 1 and contents(tmp_path / "out") == earlier
    assert command(*arguments, "--resume")[0] == 0 and (tmp_path / "out/residuals.tif").exists()


def test_renames_that_were_cut_short_are_finished_by_the_next_run(pair, tmp_path, monkeypatch):
    unmix.unmix_file(*pair, tmp_path / "out", no_report=True, residuals=True)
    rename = Path.replace

    def die_at_diagnostics(path, target):
        if target.name == "diagnostics.tif":
            raise KeyboardInterrupt
        return rename(path, target)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", die_at_diagnostics)
        unmix.unmix_file(*pair, tmp_path / "out", no_report=True, solver="fcls", overwrite=True)
    with OutputFolder(tmp_path / "out").claimed():
        pass
    assert read_summary(tmp_path / "out")["settings"]["solver"] == "fcls"
    assert names_in(tmp_path / "out") == sorted(read_summary(tmp_path / "out")["files"])
    assert {"abundances.tif", "diagnostics.tif"} < set(names_in(tmp_path / "out"))


def test_an_input_is_never_replaced(command, pair, tmp_path):
    command(*pair, "-o", "out", "--no-report")
    code, _, err = command(*pair, "-o", "out", "--overwrite", "--truth", "out/abundances.tif")
    assert code == 2 and "an input of this run" in err


def test_a_batch_goes_on_past_a_bad_cube_and_keeps_namesakes_apart(command, pair, tmp_path):
    for folder, seed in (("may", 1), ("june", 2)):
        (tmp_path / folder).mkdir()
        write_tiff(tmp_path / folder / "scene.tif", make_scene(seed=seed).pixels, WAVELENGTHS)
    (tmp_path / "broken.tif").write_bytes(b"II*\0 and nothing more")
    cubes = ["may/scene.tif", "broken.tif", "june/scene.tif", "cube.tif"]
    code, out, _ = command(*cubes, pair[1], "--no-report")
    assert code == 1 and [line.split()[1] for line in out.splitlines()[1:]] == ["done", "failed", "done", "done"]
    assert names_in("unmixed") == [".unmix-batch", "cover.csv", "cube", "june_scene", "may_scene"]
    assert read_summary("unmixed/june_scene")["inputs"]["cube"]["path"] == "june/scene.tif"

    shutil.copy(pair[0], "broken.tif")
    code, out, _ = command(*cubes[::-1], pair[1], "--no-report", "--resume", "--json")
    assert code == 0 and [cube["status"] for cube in json.loads(out)["cubes"]] == [
        "skipped",
        "skipped",
        "done",
        "skipped",
    ]


def test_version_1_results_and_resume_state_still_open(command, tmp_path):
    """The archive holds a cube, its library, a finished result and an interrupted run. It must never be made again."""
    with tarfile.open(Path(__file__).with_name("format_version_1.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    assert "skipped" in command("cube.tif", "library.csv", "-o", "finished", "--resume")[2]
    assert command("cube.tif", "library.csv", "-o", "interrupted", "--resume")[0] == 0
    summary = read_summary(tmp_path / "interrupted")
    assert summary["running"]["resumed"] == 1 and summary["pixels"] == read_summary(tmp_path / "finished")["pixels"]
    assert "report.html" in summary["files"]
    np.testing.assert_allclose(
        *(read_raster(tmp_path / name / "abundances.tif") for name in ("interrupted", "finished")), atol=1e-4
    )


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no device that is always full")
def test_output_that_cannot_be_printed_gives_no_traceback(command, pair):
    words = [sys.executable, "-m", "unmix", *pair, "--no-report", "--resume"]
    with Path("/dev/full").open("w") as full:
        failed = subprocess.run([*words, "--json", "--quiet"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert failed.returncode == 1 and failed.stderr.startswith("error: cannot write to standard output")
    assert len(failed.stderr.splitlines()) == 1 and read_summary("cube_unmixed")["pixels"]["valid"] == 120
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        process.stdout.close()
        assert process.stderr.read() == "cube_unmixed is already finished; skipped.\n"


def test_unmix_debug_shows_where_a_cube_of_a_batch_failed(command, pair, monkeypatch):
    arguments = ["absent.tif", *pair, "--dry-run"]
    assert "Traceback" not in command(*arguments)[2]
    monkeypatch.setenv("UNMIX_DEBUG", "1")
    code, out, err = command(*arguments)
    assert code == 1 and "planned" in out and "Traceback" in err and "read_scene" in err
