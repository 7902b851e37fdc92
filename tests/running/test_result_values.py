"""The summary's figures, the rasters' tags and the pixels chosen agree with what numpy works out from the inputs."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from references import simplex_least_squares
from scenes import UTM, WAVELENGTHS, make_scene, read_bands, read_raster, write_library, write_pair, write_tiff

import unmix

SCENE = make_scene()


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *inputs, **options: unmix.unmix_file(*inputs, "out", no_report=True, **options)


def test_figures_add_up_over_blocks_and_over_pixels_that_lack_bands(run, tmp_path):
    scene = make_scene(90, 40)
    scene.pixels[::2, :, 7], scene.pixels[40:45] = np.nan, np.nan
    summary = run(*write_pair(tmp_path, scene, blockysize=2), exclude="400-500", residuals=True, workers=2)
    assert summary["running"]["blocks"] > 1
    assert (summary["pixels"]["fewer_bands"], summary["pixels"]["not_converged"]) == (42 * 40, 0)

    residuals = (scene.pixels - read_raster("out/abundances.tif") @ scene.spectra)[..., 3:]
    np.testing.assert_allclose(summary["residuals"]["mean"], np.nanmean(residuals, axis=(0, 1)), atol=1e-7)
    np.testing.assert_allclose(summary["residuals"]["rms"], np.nanmean(residuals**2, axis=(0, 1)) ** 0.5, rtol=1e-4)
    rmse, figures = (
        np.sqrt(np.ma.masked_invalid(residuals**2).mean(axis=-1)).compressed(),
        summary["diagnostics"]["rmse"],
    )
    keys = ("minimum", "p5", "p25", "median", "p75", "p95", "maximum")
    expected = np.percentile(rmse, [0, 5, 25, 50, 75, 95, 100])
    np.testing.assert_allclose([figures[key] for key in keys], expected, rtol=1e-4)

    with rasterio.open("out/residuals.tif") as raster:
        assert [float(raster.tags(band)["wavelength"]) for band in raster.indexes] == pytest.approx(WAVELENGTHS[3:])


def test_areas_follow_the_latitude_of_each_block(run, tmp_path):
    place = {"crs": "+proj=longlat +R=6371000", "transform": Affine(0.5, 0, 0, 0, -0.5, 70)}
    summary = run(*write_pair(tmp_path, make_scene(100, 40), blockysize=2, **place), workers=2)
    assert summary["running"]["blocks"] > 1
    # A zone of a sphere has the area R² Δλ Δ(sin φ).
    row_km2 = 6371**2 * np.radians(0.5) * -np.diff(np.sin(np.radians(70 - 0.5 * np.arange(101))))
    expected = row_km2 @ read_raster("out/abundances.tif").sum(axis=1)
    np.testing.assert_allclose([cover["area_km2"] for cover in summary["cover"]], expected, rtol=1e-4)


def test_scores_skip_unmapped_pixels_and_count_a_band_that_the_truth_lacks(run, pair):
    stored = SCENE.truth[..., :3].copy()
    stored[0], stored[1] = 0, np.nan
    scores = run(*pair, truth=write_tiff("truth.tif", stored, descriptions=("m0", "m1", "m2")))["truth"]
    truth = SCENE.truth[2:] * [1, 1, 1, 0]
    error = read_raster("out/abundances.tif")[2:] - truth
    assert scores["pixels"] == 100
    assert [scores[key] for key in ("mae", "rmse", "abundance_rsnr_db")] == pytest.approx(
        [np.abs(error).mean(), np.mean(error**2) ** 0.5, 10 * np.log10(np.sum(truth**2) / np.sum(error**2))], rel=1e-5
    )
    rsnr_db = read_bands("out/diagnostics.tif")["abundance_rsnr_db"]
    assert np.isnan(rsnr_db[:2]).all()
    np.testing.assert_allclose(rsnr_db[2:], 10 * np.log10(np.sum(truth**2, -1) / np.sum(error**2, -1)), atol=1e-3)


def test_a_mask_hides_its_zeros_and_its_nodata(run, pair):
    values = np.random.default_rng(0).choice(np.uint8([0, 1, 7, 255]), (12, 10, 1))
    run(*pair, mask=write_tiff("mask.tif", values, nodata=255))
    np.testing.assert_array_equal(np.isnan(read_raster("out/abundances.tif")[..., :1]), np.isin(values, [0, 255]))


def test_bounds_take_every_pixel_that_they_touch(run, pair):
    (left, top), (right, bottom) = UTM["transform"] @ (2.9, 1.9), UTM["transform"] @ (6.1, 8.1)
    run(*pair, bounds=(left, bottom, right, top))
    expected = unmix.solve(SCENE.spectra, SCENE.pixels[1:9, 2:7]).abundances
    np.testing.assert_allclose(read_raster("out/abundances.tif"), expected, atol=1e-5)


def test_each_band_is_solved_with_its_own_declared_scale_and_offset(run):
    gain, offset = np.linspace(1e-4, 2e-4, 40), np.linspace(-0.1, -0.2, 40)
    counts = np.round((SCENE.pixels - offset) / gain).astype(np.uint16)
    with rasterio.open(write_tiff("cube.tif", counts, WAVELENGTHS), "r+") as raster:
        raster.scales, raster.offsets = gain, offset
    run("cube.tif", write_library("library.csv", SCENE.spectra), exclude="400-500", solver="fcls")
    pixels = (counts * gain + offset).reshape(-1, 40)
    expected = [simplex_least_squares(SCENE.spectra[:, 3:], pixel[3:]) for pixel in pixels]
    np.testing.assert_allclose(read_raster("out/abundances.tif").reshape(-1, 4), expected, atol=1e-5)


def test_overviews_invent_no_status_codes(run, tmp_path):
    scene = make_scene(300, 8)
    scene.pixels[np.random.default_rng(0).random((300, 8)) < 0.3, 7] = np.nan
    run(*write_pair(tmp_path, scene), cog=True)
    with rasterio.open("out/diagnostics.tif", overview_level=0) as raster:
        status = raster.read(list(read_bands("out/diagnostics.tif")).index("status") + 1)
    assert status.shape == (150, 4) and np.unique(status).tolist() == [0, 2]
