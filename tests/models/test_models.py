import numpy as np
import pytest
import xarray as xr
from references import assert_on_simplex
from scenes import WAVELENGTHS, make_scene, notes_of, read_bands, read_raster, smooth_spectra, write_library, write_tiff
from simulated_scenes import simulate

import unmix
from unmix.plan.modelling.noise import estimate_noise

FINE = np.linspace(400, 2400, 100)
LIBRARY = smooth_spectra(80, FINE, seed=5)


def run(pixels, library, **options):
    library = library if isinstance(library, unmix.Library) else unmix.Library(library)
    return (
        unmix.unmix_cube(xr.DataArray(pixels, dims=("y", "x", "band")), library, **options)
        .transpose("y", "x", ...)
        .compute()
    )


def rsnr_db(truth, estimate):
    return 10 * np.log10(np.nansum(truth**2) / np.nansum((truth - estimate) ** 2))


def varied_classes(seed=0, side=20):
    """Three classes that vary along shared directions, mixed from members that the library does not hold."""
    random, means = np.random.default_rng(seed), smooth_spectra(3)
    directions = smooth_spectra(4, seed=9) - 0.3
    spectra = (
        np.repeat(means, 8, axis=0) + 0.3 * random.normal(size=(24, 4)) @ directions + random.normal(0, 0.001, (24, 40))
    )
    truth = random.dirichlet([0.5] * 3, (side, side))
    pixels = (
        truth @ means
        + 0.2 * random.normal(size=(side, side, 4)) @ directions
        + random.normal(0, 0.002, (side, side, 40))
    )
    return unmix.Library(spectra, classes=np.repeat(list("abc"), 8)), truth, pixels


def test_shade_is_taken_out_of_the_fractions_and_reported():
    scene = make_scene(noise=1e-5)
    shade = np.linspace(0, 0.8, 120).reshape(12, 10)
    pixels = scene.pixels * (1 - shade[..., None])
    result = run(pixels, scene.spectra, shade=True)
    np.testing.assert_allclose(result.abundances, scene.truth, atol=3e-3)
    np.testing.assert_allclose(result.shade, shade, atol=1e-3)
    assert result.rsnr_db.min() > 70
    pixels[0, 0] *= -1
    assert_on_simplex(run(pixels, scene.spectra, shade=True).abundances.values, 1e-6)


def test_normalising_gives_shares_of_the_signal_whatever_the_brightness():
    library = np.kron(np.eye(2), np.ones(20)) * [[0.2], [0.6]] + np.linspace(0, 1e-4, 40)
    brightness = np.linspace(0.5, 2, 9).reshape(3, 3)
    result = run(brightness[..., None] * library.mean(axis=0), library, normalize="brightness")
    # The unit pixel is (1, 3)/√10 in the unit spectra; the nearest point of their segment is found by hand.
    first = (1 + (1 - 3) / np.sqrt(10)) / 2
    np.testing.assert_allclose(result.abundances, np.broadcast_to([first, 1 - first], (3, 3, 2)), atol=0.03)
    np.testing.assert_allclose(result.brightness / brightness, float(result.brightness[0, 0]) / 0.5, rtol=1e-5)
    assert np.ptp(result.abundances.values[..., 0]) < 1e-6


def test_weighting_by_variability_lowers_the_error_where_classes_vary():
    library, truth, pixels = varied_classes()
    plain, weighted = (
        np.abs(run(pixels, library, weighting=kind).abundances - truth).mean() for kind in ("none", "variability")
    )
    assert weighted < 0.8 * plain


def test_draws_give_the_mean_and_spread_of_their_solutions():
    scene = make_scene(count=3)
    result = run(scene.pixels, unmix.Library(scene.spectra, classes=["a", "b", "b"]), draws=4, solver="fcls")
    answers = [unmix.solve(scene.spectra[[0, other]], scene.pixels, solver="fcls").abundances for other in (1, 1, 2, 2)]
    np.testing.assert_allclose(result.abundances, np.mean(answers, axis=0), atol=1e-6)
    np.testing.assert_allclose(result.uncertainty, np.std(answers, axis=0, ddof=1), atol=1e-6)


def test_the_seed_decides_the_draws_and_an_option_beats_the_preset():
    library, _, pixels = varied_classes(side=5)
    first, again, other = (run(pixels, library, preset="cover", draws=3, seed=seed).abundances for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    assert "uncertainty" not in run(pixels, library, preset="cover", draws=0)
    assert "brightness" not in run(pixels, library, preset="cover", normalize="none")


@pytest.mark.parametrize("classes", [None, ["a", "b", "c", "d"]])
def test_cover_works_with_a_note_when_no_class_has_two_spectra(pair, tmp_path, classes):
    library = write_library(tmp_path / "single.csv", make_scene().spectra, classes=classes)
    summary = unmix.unmix_file(pair[0], library, tmp_path / "out", preset="cover", no_report=True)
    assert "no variability" in notes_of(summary) and summary["suggestion"] is None
    assert np.abs(read_raster(tmp_path / "out/abundances.tif") - make_scene().truth).mean() < 0.05
    assert read_raster(tmp_path / "out/uncertainty.tif").mean() > 0


@pytest.mark.parametrize("options", [{}, {"shade": True}, {"preset": "cover", "draws": 5}, {"preset": "minerals"}])
def test_the_cap_holds_under_every_model(options):
    library, _, pixels = varied_classes(side=8)
    result = run(pixels, library, max_endmembers=2, per_spectrum=True, **options)
    assert np.count_nonzero(result.abundances, axis=-1).max() == result.endmember_count.max() == 2


@pytest.mark.parametrize(
    "options",
    [
        {"preset": "cover", "draws": 3},
        {"preset": "minerals"},
        {"spatial": True, "shade": True, "weighting": "variability"},
    ],
)
def test_models_do_not_depend_on_blocks_or_units(tmp_path, options):
    library, _, pixels = varied_classes(side=70)
    pixels[20:50] = pixels[20, 0] + np.random.default_rng(0).normal(0, 0.002, (30, 70, 40))
    pixels[30:33, 5:40], pixels[31, 50:52, 3] = np.nan, np.nan
    results = []
    for index, (unit, layout) in enumerate(
        [(1, {"blockysize": 70}), (1, {"tiled": True, "blockxsize": 16, "blockysize": 16}), (7.3, {})]
    ):
        cube = write_tiff(tmp_path / f"{index}.tif", pixels * unit, WAVELENGTHS, **layout)
        scaled = unmix.Library(library.spectra * unit, classes=library.classes)
        unmix.unmix_file(cube, scaled, tmp_path / f"{index}", workers=index + 1, no_report=True, **options)
        results.append(read_raster(tmp_path / f"{index}/abundances.tif"))
    chunked = unmix.unmix_cube(unmix.open_cube(tmp_path / "0.tif").chunk(y=33, x=23), library, **options)
    for other in (*results[1:], chunked.abundances.transpose("y", "x", ...)):
        np.testing.assert_allclose(other, results[0], atol=1e-5)
    assert read_bands(tmp_path / "0/diagnostics.tif")["status"][31, 50] == 2


def test_noise_is_estimated_band_by_band():
    members, truth, pixels = simulate(LIBRARY, 8, "textured", 30, seed=0, noise_by_band=True)
    true_noise = (pixels - truth @ LIBRARY[members]).std(axis=(0, 1))
    np.testing.assert_allclose(estimate_noise(pixels.reshape(-1, 100)), true_noise, rtol=0.1)


@pytest.mark.parametrize(("field", "by_band"), [("smooth", False), ("textured", False), ("textured", True)])
def test_pruning_finds_the_members_and_smoothing_does_no_harm(field, by_band):
    members, truth, pixels = simulate(LIBRARY, 7, field, 30, seed=1, side=48, noise_by_band=by_band)
    pruned, smoothed = (
        run(pixels, LIBRARY, prune=True, spatial=spatial).abundances.values for spatial in (False, True)
    )
    np.testing.assert_array_equal(np.flatnonzero(pruned.any(axis=(0, 1))), members)
    assert rsnr_db(truth, pruned[..., members]) > rsnr_db(truth, unmix.solve(LIBRARY[members], pixels).abundances) - 1
    assert rsnr_db(truth, smoothed[..., members]) > rsnr_db(truth, pruned[..., members]) - 0.5


@pytest.mark.parametrize(("mixed", "better", "worse"), [(True, "fcls", "gpg"), (False, "gpg", "fcls")])
def test_pruning_suits_the_penalty_to_how_mixed_the_pixels_are(mixed, better, worse):
    random, members = np.random.default_rng(0), LIBRARY[:6]
    truth = random.dirichlet([1] * 6, (48, 48)) if mixed else np.eye(6)[random.integers(6, size=(48, 48))]
    pixels = truth @ members + random.normal(0, 0.03, (48, 48, 100))
    told = {name: rsnr_db(truth, unmix.solve(members, pixels, solver=name).abundances) for name in (better, worse)}
    assert rsnr_db(truth, run(pixels, LIBRARY, prune=True).abundances.values[..., :6]) > told[better] - 0.5
    assert told[better] > told[worse] + 1.5


def test_a_small_patch_survives_pruning():
    members, _, pixels = simulate(LIBRARY, 4, "smooth", 30, seed=2, side=320)
    rare = np.setdiff1d(np.arange(80), members)[[3, 40]]
    pixels[201:211, 57:67] += 0.4 * (LIBRARY[rare[0]] - pixels[201:211, 57:67].mean(axis=(0, 1)))
    pixels[317:, 318:] = LIBRARY[rare[1]]
    found = run(pixels, LIBRARY, prune=True).abundances.values
    assert found[201:211, 57:67, rare[0]].mean() > 0.3 and found[317:, 318:, rare[1]].min() > 0.9
    assert np.count_nonzero(found.any(axis=(0, 1))) <= 8


def test_smoothing_averages_flat_areas_keeps_edges_and_judges_the_observed_pixel():
    random, spectra = np.random.default_rng(0), LIBRARY[:3]
    truth = np.where(np.arange(40)[:, None] < 17, [0.6, 0.3, 0.1], [0.2, 0.3, 0.5]) * np.ones((40, 1, 1))
    truth[9, 9] = [0.1, 0.8, 0.1]
    pixels = truth @ spectra + random.normal(0, 0.01, (40, 40, 100))
    pixels[25:30, 10:25] = np.nan
    plain, smoothed = (run(pixels, spectra, spatial=spatial) for spatial in (False, True))
    assert rsnr_db(truth, smoothed.abundances.values) > rsnr_db(truth, plain.abundances.values) + 8
    assert np.nanmax(np.abs(smoothed.abundances - truth)) < 0.05
    np.testing.assert_allclose(
        smoothed.rmse, np.sqrt(np.mean((pixels - smoothed.abundances.values @ spectra) ** 2, axis=-1)), rtol=1e-4
    )


@pytest.mark.parametrize("shape", [(1, 1, 100), (1, 30, 100), (9, 9, 6), (20, 20, 100)])
@pytest.mark.parametrize("noise", [0, 0.003])
def test_minerals_copes_with_tiny_clean_and_multispectral_scenes(shape, noise):
    random, spectra = np.random.default_rng(0), LIBRARY[:30, :: 100 // shape[2]][:, : shape[2]]
    pixels = random.dirichlet([1] * 3, shape[:2]) @ spectra[:3] + noise * random.normal(size=shape)
    result = run(pixels, spectra, preset="minerals")
    assert_on_simplex(result.abundances.values, 1e-6)
    assert result.rsnr_db.min() > 30


@pytest.mark.parametrize(("count", "classes", "preset"), [(9, list("abc") * 3, "area"), (60, None, "minerals")])
def test_a_suitable_preset_is_suggested(command, pair, tmp_path, count, classes, preset):
    library = write_library(tmp_path / "many.csv", smooth_spectra(count), classes=classes)
    assert f"--preset {preset}" in command(pair[0], library, "--no-report")[1]


@pytest.mark.parametrize(("noise_db", "floor_db"), [(20, 24), (30, 34), (40, 44)])
def test_minerals_on_dc1(data, tmp_path, noise_db, floor_db):
    folder = data / "scenes/dc1"
    summary = unmix.unmix_file(
        folder / f"cube_{noise_db}db.tif",
        folder / "library.csv",
        tmp_path,
        preset="minerals",
        truth=folder / "truth.tif",
        no_report=True,
    )
    assert summary["truth"]["abundance_rsnr_db"] >= floor_db
    assert len(summary["cover"]) == 240 and len(summary["decisions"]["model"]["pruned_to"]) == 5


@pytest.mark.parametrize(
    ("cube", "library", "column", "floor"),
    [
        ("berlin/EnMAP_BerlinUrbanGradient.bsq", "library_berlin.sli", "level_3", 0.110),
        ("samson/cube.tif", "library.csv", None, 0.030),
        ("jasper/cube.tif", "library.csv", None, 0.031),
    ],
)
def test_cover_on_real_scenes(data, tmp_path, cube, library, column, floor):
    path = data / "scenes" / cube
    summary = unmix.unmix_file(
        path,
        path.with_name(library),
        tmp_path,
        preset="cover",
        class_column=column,
        truth=path.with_name("truth.tif"),
        no_report=True,
    )
    assert summary["truth"]["mae"] <= floor
