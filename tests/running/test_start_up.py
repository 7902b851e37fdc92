"""A run pays at start-up only for what it uses."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio

import unmix
from unmix import cores
from unmix.notes import logger
from unmix.options import parse_options
from unmix.readers.cubes.formats.gdal_raster import RasterLayout
from unmix.readers.cubes.opening import read_scene
from unmix.readers.cubes.remembered import remembering
from unmix.readers.signatures import has_several_images
from unmix.terminal.messages import Messages
from unmix.terminal.plain_text import print_table

SAMPLE = [Path(__file__).parents[2] / "data_samples" / name for name in ("cube.tif", "library.csv")]


def test_a_small_plain_run_imports_only_what_it_uses(pair, tmp_path):
    unmix.unmix_file(*pair, tmp_path / "first", no_report=True)  # caches the kernels
    code = "import sys; from unmix import cli; assert cli.run(sys.argv[1:]) == 0; print(*sys.modules)"
    words = [sys.executable, "-c", code, *pair, "-o", tmp_path / "second", "--no-report", "--quiet"]
    imported = set(subprocess.run(words, capture_output=True, text=True, check=True).stdout.split())
    assert "llvmlite" in imported and "numba" not in imported
    assert not imported & {"dask", "scipy", "matplotlib", "jinja2", "PIL", "rich.console"}
    assert not imported & {"xarray", "h5py", "zarr", "shapely", "pyogrio", "openpyxl", "charset_normalizer"}
    formats = {name.partition("unmix.readers.cubes.formats.")[2] for name in imported}
    assert formats == {"", "remote", "gdal_raster"}
    unused = (
        "readers.matlab",
        "readers.hdf5",
        "readers.cubes.sensors.stack",
        "plan.modelling.minerals",
        "running.batch",
        "solvers.as_printed",
        "solvers.gpg.shortlists",
    )
    assert not imported & {f"unmix.{name}" for name in unused}


@pytest.mark.parametrize(
    "layout", [{}, {"BIGTIFF": "YES"}, {"ENDIANNESS": "BIG"}, {"BIGTIFF": "YES", "ENDIANNESS": "BIG"}]
)
def test_a_second_page_is_seen_without_gdal(tmp_path, layout):
    for pages in (1, 2):
        appended = {"APPEND_SUBDATASET": pages > 1}
        with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 5, 4, 1, dtype="uint8", **layout, **appended) as tiff:
            tiff.write(np.ones((1, 4, 5), np.uint8))
        assert has_several_images(tmp_path / "a.tif") == (pages > 1)
    (tmp_path / "cut.tif").write_bytes((tmp_path / "a.tif").read_bytes()[:7])
    assert has_several_images(tmp_path / "cut.tif")  # GDAL is left to name the fault


def test_a_small_scene_is_read_once_and_shared_between_workers(tmp_path, monkeypatch):
    windows, read = [], RasterLayout.read
    monkeypatch.setattr(RasterLayout, "read", lambda *given: (windows.append(given[2]), read(*given))[1])
    results = []
    for workers in (1, 2):
        summary = unmix.unmix_file(*SAMPLE, tmp_path / str(workers), no_report=True, workers=workers)
        assert summary["running"]["blocks"] == len(windows) == workers
        with rasterio.open(tmp_path / str(workers) / "abundances.tif") as raster:
            results.append(raster.read())
    np.testing.assert_array_equal(*results)


def test_writing_to_remembered_pixels_does_not_change_the_next_read():
    cube = read_scene(SAMPLE[0], parse_options({}))
    source, whole = remembering(cube).source, cube.grid.window
    source.read(whole)[:] = 0
    np.testing.assert_array_equal(source.read(whole), cube.source.read(whole))


def test_a_table_lines_up_wide_letters_and_folds_long_names(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    print_table([["Class", "Cover"], ["森林", "1.0%"], ["[b]dry\x1b grass on sand", "99.0%"]])
    lines = ["Class          Cover", "─" * 20, "森林            1.0%", "[b]dry grass   99.0%", "on sand"]
    assert capsys.readouterr().out.splitlines() == lines


@pytest.mark.parametrize("is_terminal", [False, True])
def test_only_a_terminal_gets_colours_and_a_bar(capsys, monkeypatch, is_terminal):
    for name in ("FORCE_COLOR", "NO_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    messages = Messages(quiet=False)
    with messages.shown():
        messages.progress("solve", 0.5)
        logger.warning("[red]a name")
    shown = capsys.readouterr().err
    if is_terminal:
        assert "\x1b[33mwarning: \x1b[0m[red]a name" in shown and "Unmixing" in shown
    else:
        assert shown == "warning: [red]a name\n"


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000", "jobs/7/cpu.max": "200000 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
    ],
)
def test_cores_stay_within_a_quota(tmp_path, monkeypatch, files, expected):
    for name, text in (files | {"own": "0::/jobs/7"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(8)), raising=False)
    assert cores.usable_cores() == expected
