"""No run loses a file that unmix did not write or that an input reads, or leaves two results mixed."""

import errno
import itertools
import json
import os
import socket
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import rasterio.shutil
from scenes import notes_of, read_summary

import unmix
from unmix.writers.folder import OutputFolder
from unmix.writers.store import BlockStore


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.fixture
def run(pair, out):
    return lambda **options: unmix.unmix_file(*pair, out, **{"no_report": True, "overwrite": True, **options})


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def add_files(folder, *names):
    for name in names:
        (folder / name).write_text(f"my {name}")
    return {name: f"my {name}".encode() for name in names}


def test_overwrite_removes_only_what_the_summary_lists(run, out):
    run(residuals=True)
    add_files(out, "residuals.tif.ovr", "abundances.tif.aux.xml")
    mine = add_files(out, "report.html", "uncertainty.tif", "uncertainty.tif.ovr", "notes.txt")
    written = run()["files"]
    assert {name: content for name, content in files_in(out).items() if name not in written} == mine
    assert "residuals.tif" not in written


def test_a_users_report_is_left_alone_with_a_warning(run, out):
    mine = add_files(out, "report.html")
    summary = run(no_report=False)
    assert "report.html" not in summary["files"] and "skipped" in notes_of(summary)
    run()
    assert mine.items() <= files_in(out).items()


@pytest.mark.parametrize("name", ["residuals.tif", "summary.json"])
def test_a_users_file_under_a_required_name_is_refused_or_renamed(run, out, name):
    spare, second_spare = name.replace(".", ".old."), name.replace(".", ".old2.")
    mine = add_files(out, name, spare)
    with pytest.raises(unmix.OutputError, match=name):
        run(residuals=True, overwrite=False)
    assert files_in(out) == mine
    assert second_spare in notes_of(run(residuals=True))
    assert files_in(out)[second_spare] == mine[name] and files_in(out)[spare] == mine[spare]


def test_a_source_behind_nested_vrts_is_never_replaced(run, out, tmp_path):
    run()
    earlier = files_in(out)
    rasterio.shutil.copy(out / "abundances.tif", tmp_path / "inner.vrt", driver="VRT")
    outer = (tmp_path / "inner.vrt").read_text().replace("out/abundances.tif", "inner.vrt")
    (tmp_path / "outer.vrt").write_text(outer)
    with pytest.raises(unmix.OutputError, match="an input of this run"):
        run(truth=tmp_path / "outer.vrt")
    assert files_in(out) == earlier


def test_one_cube_of_a_batch_is_not_removed_with_anothers_result(command, pair):
    command(*pair, "-o", "maps/cube", "--residuals", "--no-report")
    earlier = files_in(Path("maps/cube"))
    err = command("cube.tif", "maps/cube/residuals.tif", pair[1], "-o", "maps", "--overwrite", "--no-report")[2]
    assert "an input of this run" in err and files_in(Path("maps/cube")) == earlier


def publish(out, *names, inputs=(), text="new"):
    folder = OutputFolder(out, inputs)
    with folder.claimed():
        staging = folder.new_staging()
        for name in names:
            (staging / name).write_text(text)
        notes = folder.resolve_name_clashes()
        summary = {"program": {"name": "unmix"}, "files": folder.staged(), "text": text}
        (staging / "summary.json").write_text(json.dumps(summary))
        folder.publish()
    return notes


def test_any_staged_file_is_published_unless_its_name_is_taken(out):
    publish(out, "abundances.csv", "endmembers.csv", "stale.csv", text="old")
    mine = add_files(out, "dominant.tif")
    names = "abundances.csv", "endmembers.csv", "dominant.tif", "dominant.tif.aux.xml"
    notes = publish(out, *names, inputs=[out / "endmembers.csv"])
    assert [note.warning for note in notes] == [True, True]
    assert read_summary(out)["files"] == ["abundances.csv", "summary.json"]
    (out / "summary.json").unlink()
    assert files_in(out) == {"abundances.csv": b"new", "endmembers.csv": b"old", **mine}


def test_a_summary_cannot_name_files_outside_its_folder(out, tmp_path):
    mine = add_files(tmp_path, "mine.txt")
    listed = ["../mine.txt", str(tmp_path / "mine.txt"), "..", ""]
    (out / "summary.json").write_text(json.dumps({"program": {"name": "unmix"}, "files": listed}))
    publish(out, "abundances.tif")
    assert files_in(tmp_path) == mine


def fail_renames(patch, error, when):
    def guarded(move):
        def attempt(source, target):
            if when(Path(source), Path(target)):
                raise error
            return move(source, target)

        return attempt

    for name in ("rename", "replace"):
        patch.setattr(Path, name, guarded(getattr(Path, name)))


def test_a_raster_that_is_open_elsewhere_is_named_and_the_old_result_stays_whole(run, out, monkeypatch):
    run(residuals=True)
    earlier = files_in(out)
    with monkeypatch.context() as patch, pytest.raises(unmix.UnmixError, match=r"diagnostics.tif: .* Close") as raised:
        fail_renames(patch, PermissionError(errno.EACCES, "In use"), lambda *paths: out / "diagnostics.tif" in paths)
        run(solver="fcls")
    assert "disk" not in str(raised.value) and files_in(out) == earlier
    summary = run(solver="fcls", resume=True)
    assert summary["running"]["resumed"] == 1 and sorted(path.name for path in out.iterdir()) == summary["files"]


@pytest.mark.parametrize("step", range(1, 10))
@pytest.mark.parametrize("error", [PermissionError, SystemExit])
def test_a_failure_or_death_at_any_rename_leads_to_one_whole_result(out, monkeypatch, step, error):
    publish(out, "abundances.tif", "diagnostics.tif", "uncertainty.tif", text="old")
    mine = add_files(out, "residuals.tif")
    earlier, steps = files_in(out), itertools.count()
    with monkeypatch.context() as patch, pytest.raises((unmix.UnmixError, SystemExit)):
        fail_renames(patch, error(), lambda *paths: next(steps) == step)
        publish(out, "abundances.tif", "diagnostics.tif", "residuals.tif")
    if error is PermissionError:
        assert files_in(out) == earlier
    else:
        with OutputFolder(out).claimed():
            assert read_summary(out)["text"] == "new"
        rasters = dict.fromkeys(["abundances.tif", "diagnostics.tif", "residuals.tif"], b"new")
        (out / "summary.json").unlink()
        assert files_in(out) == rasters | {"residuals.old.tif": mine["residuals.tif"]}
    assert not (out / ".unmix-partial").exists()


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_takes_one_run_at_a_time(run, out, monkeypatch, code):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with OutputFolder(out).claimed(), pytest.raises(unmix.OutputError, match="another run"):
        run()
    (out / ".unmix-partial").mkdir()
    (out / ".unmix-partial/process").write_text(f"{socket.gethostname()} {2**31 - 1}")  # as a killed run leaves it
    assert run()["files"] == sorted(path.name for path in out.iterdir())


def test_the_block_store_takes_no_locks_whatever_its_path(tmp_path):
    path = tmp_path / "a 100%20 ?é#.sqlite"
    with closing(BlockStore(path)) as store, closing(sqlite3.connect(path, timeout=0)) as other:
        store.begin({})
        assert other.execute("SELECT count(*) FROM header").fetchone() == (1,)


def test_a_side_file_without_its_raster_is_kept_with_a_warning(out):
    mine = add_files(out, "dominant.tif.aux.xml")
    (note,) = publish(out, "dominant.tif", "dominant.tif.aux.xml")
    assert note.warning and "kept as dominant.old.tif.aux.xml" in note.text
    assert files_in(out)["dominant.old.tif.aux.xml"] == mine["dominant.tif.aux.xml"]


def test_a_result_without_its_styles_is_still_finished(command, pair, tmp_path):
    command(*pair, "-o", "out", "--no-report")
    (tmp_path / "out/abundances.qml").unlink()
    assert "already finished" in command(*pair, "-o", "out", "--no-report", "--resume")[2]
