"""What release 0.1.0 wrote is still written, under the same names and with the same values. More may be added."""

import json

import numpy as np
import pytest
import rasterio
from release.recording import NAMES, SAMPLE_RUNS, SMALL_RUNS, VALUES, sample_values, small_run_names


@pytest.mark.parametrize("run", SAMPLE_RUNS)
def test_the_sample_gives_the_released_values(command, samples, tmp_path, run):
    values = sample_values(command, tmp_path, run)
    with np.load(VALUES) as stored:
        released = {key.removeprefix(f"{run}/"): stored[key] for key in stored if key.startswith(f"{run}/")}
    assert "abundances.tif/soil" in released
    for name, expected in released.items():
        # Fractions agree to 1e-4. Decibels, degrees and areas agree to that share of their size.
        assert values[name] == pytest.approx(expected, abs=1e-4, rel=1e-4, nan_ok=True), name

    with rasterio.open(samples / "cube.tif") as cube:
        for name in ("abundances.tif", "diagnostics.tif"):
            with rasterio.open(tmp_path / "out" / name) as raster:
                assert (raster.crs, raster.transform, raster.shape) == (cube.crs, cube.transform, cube.shape)
                assert set(raster.dtypes) == {"float32"} and np.isnan(raster.nodata)


@pytest.mark.parametrize("run", SMALL_RUNS)
def test_files_bands_and_json_keys_keep_their_names(command, tmp_path, run):
    now, released = small_run_names(command, tmp_path, run), json.loads(NAMES.read_text())[run]
    assert now["exit_code"] == released["exit_code"]
    assert bool(now["files"]) == bool(released["files"])
    for name, bands in released["files"].items():
        # Scripts read bands by number too, so a new diagnostic must come last.
        assert now["files"][name][: len(bands) if name.endswith("diagnostics.tif") else None] == bands, name
    for key, types in released["keys"].items():
        if types == "empty":
            assert any(f"{path}/".startswith(f"{key}/") for path in now["keys"]), key
        else:
            assert set(types.split()) - {"empty"} <= set(now["keys"][key].split()), key
