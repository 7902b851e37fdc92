import json
import subprocess
import sys

import numpy as np
import pytest
import rasterio
from affine import Affine
from references import assert_on_simplex
from scenes import (
    WAVELENGTHS,
    make_scene,
    read_bands,
    read_raster,
    read_summary,
    write_library,
    write_pair,
    write_rows,
    write_tiff,
)

import unmix

REAL_SCENES = {
    "berlin": ("EnMAP_BerlinUrbanGradient.bsq", "library_berlin.sli", "level_3", 0.137),
    "samson": ("cube.tif", "library.csv", None, 0.082),
    "jasper": ("cube.tif", "library.csv", None, 0.031),
}


def test_the_sample_gives_georeferenced_maps_and_honest_figures(command, samples, tmp_path):
    code, out, _ = command(samples / "cube.tif", samples / "library.csv", "--truth", samples / "truth.tif")
    folder = tmp_path / "cube_unmixed"
    assert code == 0
    assert all(words in out for words in ("green vegetation", "Median RSNR", "cube_unmixed"))
    with rasterio.open(folder / "abundances.tif") as ours, rasterio.open(samples / "truth.tif") as true:
        assert (ours.crs, ours.transform, ours.descriptions) == (true.crs, true.transform, true.descriptions)
        assert ours.profile["tiled"] and ours.compression and ours.dtypes[0] == "float32" and np.isnan(ours.nodata)
        tags = ours.tags(1)
    abundances, truth = read_raster(folder / "abundances.tif"), read_raster(samples / "truth.tif")
    valid = ~np.isnan(truth[..., 0])
    assert np.isnan(abundances[~valid]).all() and np.isnan(read_raster(folder / "diagnostics.tif")[~valid]).all()
    assert_on_simplex(abundances[valid], 1e-6)
    assert (abundances[valid] == 0).mean() > 0.3

    summary, error = read_summary(folder), (abundances - truth)[valid].astype(float)
    assert summary["truth"]["mae"] == pytest.approx(np.abs(error).mean(), rel=1e-5)
    assert summary["truth"]["mae"] < 0.01
    assert summary["truth"]["abundance_rsnr_db"] == pytest.approx(
        10 * np.log10((truth[valid] ** 2).sum() / (error**2).sum()), abs=1e-3
    )
    assert (summary["pixels"]["valid"], summary["pixels"]["nodata"]) == (valid.sum(), (~valid).sum())
    first = abundances[valid][:, 0].astype(float)
    assert summary["cover"][0]["area_km2"] == pytest.approx(first.sum() * 9e-4)
    assert [float(tags[f"STATISTICS_{key}"]) for key in ("MEAN", "STDDEV", "MAXIMUM")] == pytest.approx(
        [first.mean(), first.std(), first.max()]
    )
    assert sorted(path.name for path in folder.iterdir()) == sorted(summary["files"])


def test_diagnostics_follow_their_definitions(tmp_path):
    scene = make_scene()
    rotated = Affine(30, 0, 4e5, 0, -30, 58e5) @ Affine.rotation(25)
    summary = unmix.unmix_file(
        *write_pair(tmp_path, scene, transform=rotated), tmp_path / "out", residuals=True, no_report=True
    )
    abundances, found = read_raster(tmp_path / "out/abundances.tif"), read_bands(tmp_path / "out/diagnostics.tif")
    fitted = abundances @ scene.spectra
    residual, length = scene.pixels - fitted, np.linalg.norm(scene.pixels, axis=-1)
    np.testing.assert_allclose(found["rsnr_db"], 20 * np.log10(length / np.linalg.norm(residual, axis=-1)), atol=1e-3)
    np.testing.assert_allclose(found["rmse"], np.sqrt((residual**2).mean(axis=-1)), rtol=1e-4)
    cosine = (fitted * scene.pixels).sum(axis=-1) / length / np.linalg.norm(fitted, axis=-1)
    np.testing.assert_allclose(found["spectral_angle_deg"], np.degrees(np.arccos(cosine)), rtol=1e-3)
    np.testing.assert_array_equal(found["endmember_count"], np.count_nonzero(abundances, axis=-1))
    assert not found["status"].any()
    np.testing.assert_allclose(read_raster(tmp_path / "out/residuals.tif"), residual, atol=1e-6)
    np.testing.assert_allclose(summary["residuals"]["mean"], residual.mean(axis=(0, 1)), atol=1e-6)
    assert summary["diagnostics"]["rsnr_db"]["median"] == pytest.approx(np.median(found["rsnr_db"]))
    np.testing.assert_allclose(unmix.open_cube(tmp_path / "out/residuals.tif").wavelength, WAVELENGTHS)
    with rasterio.open(tmp_path / "out/abundances.tif") as raster:
        assert raster.transform.almost_equals(rotated)


def test_classes_add_up_their_spectra_in_order_of_appearance(pair, tmp_path):
    library = write_library(tmp_path / "classes.csv", make_scene().spectra, classes=["soil", "grass", "soil", "ash"])
    unmix.unmix_file(pair[0], library, tmp_path / "classes", no_report=True)
    unmix.unmix_file(pair[0], library, tmp_path / "each", per_spectrum=True, no_report=True)
    classes, each = read_bands(tmp_path / "classes/abundances.tif"), read_bands(tmp_path / "each/abundances.tif")
    assert (list(classes), list(each)) == (["soil", "grass", "ash"], ["m0", "m1", "m2", "m3"])
    np.testing.assert_allclose(classes["soil"], each["m0"] + each["m2"], atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_blocks_workers_and_units_change_nothing(tmp_path, seed):
    random, scene = np.random.default_rng(seed), make_scene(90, 70, count=25, seed=seed)
    scene.pixels[random.random((90, 70)) < 0.1] = np.nan
    scene.pixels[5, :9, 3] = np.nan
    results = []
    for index, (unit, workers, layout) in enumerate(
        [
            (1, 1, {"blockysize": 90}),
            (1, 3, {"tiled": True, "blockxsize": 16, "blockysize": 32, "compress": "lzw"}),
            (1, 2, {"interleave": "band", "blockysize": int(random.integers(1, 9))}),
            (10 ** random.uniform(-4, 6), 2, {}),
        ]
    ):
        cube = write_tiff(tmp_path / f"{index}.tif", scene.pixels * unit, WAVELENGTHS, **layout)
        library = write_library(tmp_path / f"{index}.csv", scene.spectra * unit)
        unmix.unmix_file(cube, library, tmp_path / f"out{index}", workers=workers, no_report=True)
        results.append(read_raster(tmp_path / f"out{index}/abundances.tif"))
    np.testing.assert_array_equal(results[1], results[0])
    np.testing.assert_array_equal(results[2], results[0])
    np.testing.assert_allclose(results[3], results[0], atol=1e-6)


@pytest.mark.parametrize("name", REAL_SCENES)
def test_sparsity_costs_little_accuracy_on_real_scenes(data, tmp_path, name):
    cube, library, column, known_mae = REAL_SCENES[name]
    folder = data / "scenes" / name
    exact, sparse = (
        unmix.unmix_file(
            folder / cube,
            folder / library,
            tmp_path / solver,
            solver=solver,
            class_column=column,
            truth=folder / "truth.tif",
            no_report=True,
        )
        for solver in ("fcls", "gpg")
    )
    assert exact["truth"]["mae"] == pytest.approx(known_mae, abs=1e-3)
    assert sparse["truth"]["mae"] <= 1.05 * exact["truth"]["mae"]
    assert sparse["diagnostics"]["endmember_count"]["mean"] <= 2 / 3 * exact["diagnostics"]["endmember_count"]["mean"]
    assert sparse["pixels"]["not_converged"] == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("absent.tif library.csv", ["absent.tif", "no such file"]),
        ("cube.tif absent.csv", ["absent.csv", "no such file"]),
        ("library.csv cube.tif", ["library.csv", "cube first"]),
        ("cube.tif short.csv", ["40 bands", "has 7"]),
        ("cube.tif typo.csv", ["typo.csv", "row 3, column 3", "'o.2'"]),
        ("cube.tif library.csv -o cube.tif/out", ["cube.tif/out", "-o"]),
        ("cube.tif library.csv --class-column kind", ["'kind'", "name"]),
        ("cube.tif library.csv --truth cube.tif", ["band names", "m0"]),
        ("cube.tif library.csv --sparsity lots", ["--sparsity", "auto"]),
        ("cube.tif library.csv --sparse", ["--sparse"]),
        ("cube.tif", ["library"]),
    ],
)
def test_bad_input_gives_one_message_and_no_output(command, pair, tmp_path, arguments, words):
    write_library(tmp_path / "short.csv", np.ones((2, 7)), wavelengths=None)
    write_rows(tmp_path / "typo.csv", [["name", 400, 500, 600], ["a", 0.1, 0.2, 0.3], ["b", 0.1, "o.2", 0.3]])
    before = set(tmp_path.iterdir())
    code, out, err = command(*arguments.split())
    assert (code, out, len(err.splitlines())) == (2, "", 1)
    assert all(word in err for word in words), err
    assert set(tmp_path.iterdir()) == before


def test_a_result_is_replaced_only_on_request(command, pair, tmp_path):
    assert command(*pair, "--quiet") == (0, "", "")
    stale = tmp_path / "cube_unmixed/abundances.tif.aux.xml"
    stale.write_text("<PAMDataset/>")
    code, _, err = command(*pair)
    assert code == 2 and "--overwrite" in err
    code, out, _ = command(*pair, "--overwrite", "--solver", "fcls", "--json")
    assert code == 0 and json.loads(out) == read_summary(tmp_path / "cube_unmixed")
    assert json.loads(out)["settings"]["solver"] == "fcls" and not stale.exists()


def test_help_imports_nothing_heavy():
    code = "import sys; from unmix import cli; cli.run(['--help']); print(*sys.modules)"
    words = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "Examples:" in words
    assert not {"numpy", "numba", "rasterio", "dask", "xarray", "rich"} & set(words)
