"""Runs the command and collects what users rely on: file names, band names, JSON keys and values.

The JSON and npz files beside this one hold what release 0.1.0 (commit e19c52b) gave. They are never recorded with
later code. To add a case, record again with that commit:

    PYTHONPATH=<a checkout of e19c52b>:tests python tests/release/recording.py
"""

import contextlib
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from scenes import WAVELENGTHS, make_scene, read_summary, write_library, write_tiff

from unmix import cli

NAMES = Path(__file__).with_name("names_0.1.0.json")
VALUES = Path(__file__).with_name("values_0.1.0.npz")
SAMPLES = Path(__file__).parents[2] / "data_samples"

SAMPLE_RUNS = {"defaults": "", "fcls": "--solver fcls", "shade": "--shade", "cover": "--preset cover"}
# The stride shares no factor with the sample's width, so the pixels come from every part of the scene.
_PIXEL_STRIDE = 89

SMALL_RUNS = {
    "defaults": "cube.tif library.csv",
    "per spectrum": "cube.tif library.csv --per-spectrum --no-report --cog",
    "cover": "cube.tif library.csv --preset cover --draws 2 --no-report",
    "every output": "cube.tif library.csv --prune --spatial --shade --draws 2 --residuals --no-report "
    "--truth truth.tif --mask mask.tif --wavelengths wavelengths.txt --exclude 1340-1445",
    "dry run": "cube.tif library.csv --dry-run",
    "batch": "cube.tif other.tif missing.tif library.csv --no-report",
    "batch dry run": "cube.tif other.tif library.csv --dry-run",
}


def sample_values(command, folder, run):
    """Return each band at a spread of pixels, each band's mean, and the summary's figures for one run on the sample."""
    inputs = (SAMPLES / "cube.tif", SAMPLES / "library.csv", "--truth", SAMPLES / "truth.tif")
    code, _, err = command(*inputs, *SAMPLE_RUNS[run].split(), "--no-report", "-o", "out")
    assert code == 0, err
    values = {}
    for path in sorted((folder / "out").glob("*.tif")):
        with rasterio.open(path) as raster:
            for name, band in zip(raster.descriptions, raster.read(), strict=True):
                values[f"{path.name}/{name}"] = np.append(band.ravel()[::_PIXEL_STRIDE], np.nanmean(band))
    summary = read_summary(folder / "out")
    figures = {key: summary[key] for key in ("pixels", "cover", "diagnostics", "residuals", "truth")}
    for path, leaves in json_leaves(figures).items():
        if numbers := [leaf for leaf in leaves if isinstance(leaf, int | float)]:
            values[f"summary.json/{path}"] = numbers
    return values


def small_run_names(command, folder, run):
    """Return the exit code, the files with their bands, and the JSON keys with their types for one small run."""
    _write_small_inputs(folder)
    inputs = set(folder.iterdir())
    code, out, _ = command(*SMALL_RUNS[run].split(), "--json")
    files = {
        path.relative_to(folder).as_posix(): _band_names(path)
        for path in sorted(folder.rglob("*"))
        if path.is_file() and path not in inputs
    }
    types = {path: sorted(set(map(_json_type, leaves))) for path, leaves in json_leaves(json.loads(out)).items()}
    return {"exit_code": code, "files": files, "keys": {path: " ".join(names) for path, names in types.items()}}


def json_leaves(document):
    """Return the plain values of a JSON document, listed by their path. All the items of a list share the step `[]`."""
    leaves = {}
    for path, value in _walk(document):
        leaves.setdefault(path, []).append(value)
    return leaves


def _write_small_inputs(folder):
    scene = make_scene(count=6)
    for name in ("cube.tif", "other.tif"):
        write_tiff(folder / name, scene.pixels.astype(np.float32), WAVELENGTHS)
    write_library(folder / "library.csv", scene.spectra, classes=["soil"] * 3 + ["grass"] * 3)
    write_tiff(folder / "truth.tif", scene.truth.reshape(12, 10, 2, 3).sum(axis=-1), descriptions=("soil", "grass"))
    write_tiff(folder / "mask.tif", np.ones((12, 10, 1), np.uint8))
    np.savetxt(folder / "wavelengths.txt", WAVELENGTHS)


def _band_names(path):
    if path.suffix != ".tif":
        return []
    with rasterio.open(path) as raster:
        return list(raster.descriptions)


def _walk(value, path=""):
    if isinstance(value, dict) and value:
        for key, item in value.items():
            yield from _walk(item, f"{path}/{key}" if path else key)
    elif isinstance(value, list) and value:
        for item in value:
            yield from _walk(item, f"{path}/[]")
    else:
        yield path, value


def _json_type(value):
    return {bool: "boolean", int: "number", float: "number", str: "string"}.get(type(value), "empty")


def _record(collect, run):
    def command(*arguments):
        with contextlib.redirect_stdout(io.StringIO()) as out:
            return cli.run([str(argument) for argument in arguments]), out.getvalue(), ""

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return collect(command, Path(folder), run)


if __name__ == "__main__":
    NAMES.write_text(json.dumps({run: _record(small_run_names, run) for run in SMALL_RUNS}, indent=1) + "\n")
    recorded = {run: _record(sample_values, run) for run in SAMPLE_RUNS}
    arrays = {f"{run}/{name}": np.float32(values) for run in recorded for name, values in recorded[run].items()}
    np.savez_compressed(VALUES, **arrays)
