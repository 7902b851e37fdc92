"""Whenever a run is killed, its block store resumes. A copy of the folder at some moment is what a kill then leaves."""

import errno
import os
import shutil
import tarfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scenes import make_scene, read_raster, read_summary, write_pair

from unmix.writers.bulk_file import BulkFile
from unmix.writers.store import BlockStore

WORDS = ("cube.tif", "library.csv", "--workers", "1", "--quiet")
VALUES = Path(".unmix-partial/blocks.sqlite.values")
STEPS = (
    (BlockStore, "_set_header"),
    (BlockStore, "_record_spans"),
    (BlockStore, "close"),
    (BulkFile, "append"),
    (BulkFile, "sync"),
    (Path, "unlink"),
)


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    """Saves the time of drawing. With --no-report, the stored version 1 run would be refused."""
    monkeypatch.setattr("unmix.running.stages.Run._write_report", lambda *arguments: None)


@pytest.fixture
def copies_of_run(command, monkeypatch):
    """Runs the command, and gives copies of its folder from after each step that changed the files there."""

    def run(folder, *words):
        copies = {}

        def then_copy(step):
            def stepped(*arguments, **keywords):
                result = step(*arguments, **keywords)
                state = tuple((path, path.read_bytes()) for path in sorted(Path(folder).rglob("*")) if path.is_file())
                if state not in copies:
                    copies[state] = Path(shutil.copytree(folder, f"killed{len(copies)}"))
                return result

            return stepped

        with monkeypatch.context() as patch:
            for owner, name in STEPS:
                patch.setattr(owner, name, then_copy(getattr(owner, name)))
            assert command(*WORDS, "-o", folder, *words)[0] == 0
        return list(copies.values())

    return run


def resumed_blocks(command, folder, expected):
    assert command(*WORDS, "-o", folder, "--resume")[0] == 0
    assert sorted(path.name for path in Path(folder).iterdir()) == sorted(read_summary(folder)["files"])
    for name in ("abundances.tif", "diagnostics.tif"):
        np.testing.assert_array_equal(read_raster(Path(folder, name)), read_raster(Path(expected, name)))
    return read_summary(folder)["running"]["resumed"]


@pytest.fixture
def half_done(command, tmp_path, monkeypatch):
    """The folder of a run that saved one of its two blocks, and only the values of the other."""
    write_pair(tmp_path, make_scene(40, 50))
    syncs = iter([None])
    with monkeypatch.context() as patch:
        patch.setattr(BulkFile, "sync", lambda values: next(syncs))
        assert command(*WORDS, "-o", "out")[0] == 1
    return tmp_path / "out"


def test_a_kill_between_any_two_steps_is_resumed(command, copies_of_run, tmp_path):
    write_pair(tmp_path, make_scene(40, 50))
    copies = copies_of_run("whole")
    assert any((copy / VALUES.with_name("blocks.sqlite-journal")).exists() for copy in copies)
    assert any((copy / VALUES).exists() and not (copy / VALUES.with_suffix("")).exists() for copy in copies)
    assert {resumed_blocks(command, copy, "whole") for copy in copies} == {0, 1, 2}


def test_a_kill_while_version_1_is_upgraded_loses_no_block(command, copies_of_run, tmp_path):
    with tarfile.open(Path(__file__).with_name("format_version_1.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    copies = [copy for copy in copies_of_run("interrupted", "--resume") if not (copy / "summary.json").exists()]
    assert len(copies) > 5 and all(resumed_blocks(command, copy, "interrupted") for copy in copies)


def test_version_1_stays_until_its_copied_values_are_on_the_disk(command, tmp_path, monkeypatch):
    def fail(values):
        raise OSError(errno.ENOSPC, "No space left on device")

    with tarfile.open(Path(__file__).with_name("format_version_1.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.setattr(BulkFile, "sync", fail)
    code, _, err = command(*WORDS, "-o", "interrupted", "--resume")
    assert code == 1 and "No space left" in err
    with closing(BlockStore("interrupted" / VALUES.with_suffix(""))) as store:
        assert store.header()["format_version"] == 1


def test_values_of_a_half_saved_block_give_their_space_back(half_done):
    before = (half_done / VALUES).stat().st_size
    with closing(BlockStore(half_done / VALUES.with_suffix(""))) as store:
        store.resume(store.header())
        assert len(store.finished()) == 1 and 0 < (half_done / VALUES).stat().st_size < 0.6 * before


@pytest.mark.parametrize("damage", [os.remove, lambda path: os.truncate(path, 100)], ids=["lost", "cut short"])
def test_missing_values_are_refused_and_a_new_run_replaces_them(command, half_done, damage):
    damage(half_done / VALUES)
    code, _, err = command(*WORDS, "-o", half_done, "--resume")
    assert code == 2 and "saved blocks are damaged" in err and len(err.splitlines()) == 1
    assert command(*WORDS, "-o", "whole")[0] == command(*WORDS, "-o", half_done)[0] == 0
    assert resumed_blocks(command, half_done, "whole") == 0
