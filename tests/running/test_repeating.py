"""A resumed run keeps only blocks of the same plan and inputs, and the recorded command repeats a run."""

import json
import os
import shlex
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio.shutil
from scenes import WAVELENGTHS, make_scene, notes_of, read_raster, read_summary, write_pair, write_rows, write_tiff

import unmix
from unmix.models.model import Model
from unmix.running import stages

SCENE = make_scene(60, 50)
SCENE.pixels[:25] = np.nan  # so that the first block says nothing about the plan


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_pair(tmp_path, SCENE)


def run(folder="out", **options):
    return unmix.unmix_file("cube.tif", "library.csv", folder, no_report=True, workers=1, **options)


def interrupt(**options):
    def stop(stage, share):
        if stage == "write":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(progress=stop, **options)


def as_first_release(record):
    """Remove from a summary or a store's header what release 0.1.0 did not write."""
    if "mask" in record["inputs"]:
        del record["inputs"]["mask"]["files"][1:]
    return {key: value for key, value in record.items() if key not in ("choices", "turned_off")}


def make_header_old():
    with closing(sqlite3.connect("out/.unmix-partial/blocks.sqlite")) as store, store:
        header = json.loads(store.execute("SELECT json FROM header").fetchone()[0])
        store.execute("UPDATE header SET json = ?", [json.dumps(as_first_release(header))])


@pytest.mark.parametrize("other_plan", [{}, {"library_scale": 1.001}, {"exclude": ((400, 410),)}, {"draws": 2}])
@pytest.mark.parametrize("is_old", [False, True])
def test_blocks_are_kept_only_if_this_plan_gives_their_values(monkeypatch, other_plan, is_old):
    make_plan = stages.make_plan
    with monkeypatch.context() as patch:
        patch.setattr(stages, "make_plan", lambda *given: make_plan(*given[:2], replace(given[2], **other_plan)))
        interrupt()
    if is_old:
        make_header_old()
    resumed, whole = run(resume=True), run("whole")
    assert resumed["running"]["resumed"] == (0 if other_plan else whole["running"]["blocks"])
    assert ("Starting over" in notes_of(resumed)) == bool(other_plan)
    for name in whole["rasters"]:
        np.testing.assert_array_equal(read_raster(f"out/{name}"), read_raster(f"whole/{name}"))


@pytest.mark.parametrize("is_changed", [False, True])
def test_blocks_start_over_if_only_pixels_with_gaps_would_differ(tmp_path, monkeypatch, is_changed):
    scene = make_scene(60, 50)
    scene.pixels[30, 49, 5] = np.nan
    write_pair(tmp_path, scene)
    estimate = Model.estimate

    def with_gaps_as_zero(model, pixels, partial=None):
        return estimate(model, np.nan_to_num(pixels))

    with monkeypatch.context() as patch:
        patch.setattr(Model, "estimate", with_gaps_as_zero if is_changed else estimate)
        interrupt()
    assert ("Starting over" in notes_of(run(resume=True))) == is_changed


@pytest.mark.parametrize("is_finished", [False, True])
@pytest.mark.parametrize("is_old", [False, True])
def test_a_change_behind_a_vrt_is_noticed(is_finished, is_old):
    write_tiff("mask.tif", np.ones((60, 50, 1), np.uint8))
    rasterio.shutil.copy("mask.tif", "mask.vrt", driver="VRT")
    Path("mask.tif").rename("kept.tif")
    os.link("kept.tif", "mask.tif")
    (run if is_finished else interrupt)(mask="mask.vrt")
    if is_old and is_finished:
        Path("out/summary.json").write_text(json.dumps(as_first_release(read_summary("out"))))
    elif is_old:
        make_header_old()

    Path("mask.tif").unlink()
    write_tiff("mask.tif", np.tri(60, 50, dtype=np.uint8)[..., None])
    os.utime("mask.tif", (Path("mask.tif").stat().st_mtime + 5,) * 2)
    with pytest.raises(unmix.OutputError, match="the mask file"):
        run(mask="mask.vrt", resume=True)
    Path("kept.tif").replace("mask.tif")
    assert bool(run(mask="mask.vrt", resume=True)["running"]["resumed"]) != is_finished


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "cover", "draws": 2, "normalize": "none"},
        {"preset": "minerals", "spatial": False},
        {"mixing": "linear", "geometry": (10, 0), "nodata": -1, "bounds": (-5, 5798200, 400600, 5800000)},
    ],
)
def test_the_recorded_command_repeats_the_run(command, options):
    Path("cube.tif").rename("-a.tif")
    labels = [["m0", "x", "soil"], ["m1", "y", "Soil"], ["m2", "y", "tree"], ["m3", "y", "tree"]]
    rows = [[*label, *spectrum] for label, spectrum in zip(labels, SCENE.spectra, strict=True)]
    write_rows("-b.csv", [["name", "class", "level 2", *WAVELENGTHS], *rows])
    first = unmix.unmix_file("-a.tif", unmix.read_library("-b.csv", class_column="level 2"), no_report=True, **options)
    expected, words = read_raster("-a_unmixed/abundances.tif"), shlex.split(first["command"])[1:]
    assert "skipped" in command(*words, "--resume")[2]
    assert command(*words, "--overwrite")[0] == 0
    assert read_summary("-a_unmixed")["rasters"]["abundances.tif"] == ["soil", "tree"]
    np.testing.assert_array_equal(read_raster("-a_unmixed/abundances.tif"), expected)
