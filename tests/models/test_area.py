import numpy as np
import pytest
import xarray as xr
from planning import cube_of, plan_of
from references import assert_on_simplex, simplex_least_squares
from scenes import WAVELENGTHS, make_scene, read_raster, smooth_spectra, write_library, write_tiff

import unmix
from unmix.models.grouping import Grouping
from unmix.models.step import Borrowed, Problem, prepare_steps
from unmix.models.steps.borrowing import Borrowing
from unmix.models.steps.draws import Draw, Draws
from unmix.models.steps.fitted_brightness import FittedBrightness
from unmix.models.steps.levelling import Levelling
from unmix.models.steps.shade import Shade
from unmix.models.steps.sharpening import Sharpening
from unmix.models.steps.uncertainty import Uncertainty
from unmix.models.steps.weighting import Weighting
from unmix.plan.modelling.variability import draw_evenly
from unmix.solvers.solution import SolverSettings

SPECTRA = smooth_spectra(4, seed=3)


def estimate(steps, pixels, spectra=SPECTRA, classes=None, **settings):
    grouping = Grouping(np.arange(len(spectra)) if classes is None else np.array(classes))
    problem = Problem(spectra, grouping, np.arange(40), SolverSettings(sparsity=0.0, **settings))
    return prepare_steps(steps, problem)(pixels)


def run(pixels, library, **options):
    cube = xr.DataArray(pixels, dims=("y", "x", "band"))
    return unmix.unmix_cube(cube, library, **{"preset": "area"} | options).transpose("y", "x", ...).compute()


def mismatched_scene(seed=0, side=16, mismatch=1.0):
    """Three of the library's four classes, in variants and under a calibration that the library does not hold."""
    random = np.random.default_rng(seed)
    means, directions = smooth_spectra(4) * [[1], [0.3], [1.2], [0.8]], mismatch * (smooth_spectra(12, seed=9) - 0.3)
    library = np.repeat(means, 6, axis=0) * (1 + 0.4 * random.normal(size=(24, 12)) @ directions)
    truth = np.zeros((side, side, 4))
    truth[..., :3] = random.dirichlet([0.3] * 3, (side, side))
    variants = means * (1 + 0.4 * random.normal(size=(side, side, 4, 12)) @ directions)
    pixels = np.einsum("yxc,yxcb->yxb", truth, variants) * random.normal(1, 0.1 * mismatch, (side, side, 1))
    return (
        unmix.Library(library, classes=np.repeat(list("abcd"), 6)),
        truth,
        pixels + random.normal(0, 1e-3, pixels.shape),
    )


def test_sharpening_projects_class_fractions_and_keeps_shares_within_a_class():
    abundances = np.random.default_rng(0).dirichlet([0.4] * 6, 20)
    classes = Grouping(np.array([0, 1, 0, 2, 3, 2]))
    sharpened = Sharpening(classes, 1.3).sharpened(abundances)
    nearest = [simplex_least_squares(np.eye(4), 1.3 * fractions) for fractions in classes.total(abundances)]
    np.testing.assert_allclose(classes.total(sharpened), nearest, atol=1e-9)
    np.testing.assert_allclose(sharpened[:, 0] * abundances[:, 2], sharpened[:, 2] * abundances[:, 0], atol=1e-12)
    assert (classes.total(sharpened) == 0).any()


def test_a_fitted_brightness_absorbs_small_changes_of_light_only():
    truth = np.array([[0.5, 0.3, 0.2, 0]] * 3)
    pixels = truth @ SPECTRA * [[0.95], [1.05], [0.7]]
    found = estimate([FittedBrightness(Draw(np.arange(4)))], pixels)
    np.testing.assert_allclose(found.weights[:2], truth[:2] * [[0.95], [1.05]], atol=1e-6)
    np.testing.assert_allclose(found.abundances[:2], truth[:2], atol=1e-6)
    np.testing.assert_allclose(found.weights[2], simplex_least_squares(0.94 * SPECTRA, pixels[2]) * 0.94, atol=1e-6)
    np.testing.assert_allclose(found.misfit, np.sum((pixels - found.weights @ SPECTRA) ** 2, axis=1), atol=1e-9)


def test_shade_takes_all_the_darkness_that_a_fitted_brightness_could_share():
    truth, light = np.random.default_rng(0).dirichlet([1] * 4, 6), np.array([0.2, 0.5, 0.9, 0.97, 1.0, 1.05])
    found = estimate([FittedBrightness(Draw(np.arange(4))), Shade()], truth @ SPECTRA * light[:, None])
    np.testing.assert_allclose(found.extras["shade"], np.maximum(1 - light, 0), atol=1e-6)
    np.testing.assert_allclose(found.abundances, truth, atol=1e-6)
    np.testing.assert_allclose(found.weights, truth * light[:, None], atol=1e-6)


def test_a_cap_leaves_the_first_fit_both_copies_of_a_spectrum():
    found = estimate([FittedBrightness(Draw(np.arange(4)))], 1.02 * SPECTRA, max_endmembers=1)
    np.testing.assert_allclose(found.weights, 1.02 * np.eye(4), atol=1e-6)


def test_a_first_fit_that_runs_out_of_steps_is_reported():
    pixel = SPECTRA.mean(axis=0, keepdims=True)
    assert estimate([], pixel, max_iter=1).converged.all()
    assert not estimate([FittedBrightness(Draw(np.arange(4)))], pixel, max_iter=1).converged.any()


def test_the_first_fit_of_brightness_uses_its_own_draw_and_the_others_use_theirs():
    draws = Draws((Draw(np.array([0, 1])), Draw(np.array([1, 2]))))
    pixel = 1.04 * (0.3 * SPECTRA[0] + 0.7 * SPECTRA[1])
    found = estimate([FittedBrightness(draws.draws[0]), draws], pixel[None])
    each = np.array([[0.3, 0.7, 0, 0], [0, *simplex_least_squares(SPECTRA[1:3], pixel / 1.04), 0]])
    np.testing.assert_allclose(found.abundances[0], each.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(found.spread[0], each.std(axis=0, ddof=1), atol=1e-6)


def test_levelling_solves_on_levelled_spectra_and_fits_in_reflectance():
    level, pixel = np.linspace(0.5, 2, 40), 0.8 * SPECTRA.mean(axis=0) + 0.01
    found = estimate([Levelling(level, 0.2)], pixel[None])
    spectra, target = (
        each / level / np.linalg.norm(each / level, axis=-1, keepdims=True) ** 0.2 for each in (SPECTRA, pixel)
    )
    expected = simplex_least_squares(spectra, target)
    np.testing.assert_allclose(found.abundances[0], expected, atol=1e-7)
    np.testing.assert_allclose(found.extras["brightness"], np.linalg.lstsq((expected @ SPECTRA)[:, None], pixel)[0])


def test_a_borrowed_pixel_counts_as_the_mixture_it_stands_for():
    own = smooth_spectra(2, seed=8)
    borrowed = Borrowing(Borrowed(own, np.array([[0.7, 0, 0.3, 0], [0, 0, 0, 1]])))
    draws = Draws((Draw(np.array([0, 1]), borrowed=np.array([0])), Draw(np.array([1, 2]), borrowed=np.array([1]))))
    pixel, noise = 0.6 * own[0] + 0.4 * SPECTRA[1], np.linspace(1, 3, 40)
    found = estimate([borrowed, Weighting(noise**2), draws], pixel[None], classes=[0, 1, 1, 2])
    second = simplex_least_squares(np.vstack([SPECTRA[1:3], own[1]]) / noise, pixel / noise)
    each = np.array([[0.42, 0.4, 0.18, 0], [0, *second]])
    np.testing.assert_allclose(found.abundances[0], each.mean(axis=0), atol=1e-7)
    np.testing.assert_allclose(found.spread[0], np.std(each @ np.eye(3)[[0, 1, 1, 2]], axis=0, ddof=1), atol=1e-6)


def test_a_borrowed_pixel_serves_a_pixel_that_lacks_bands():
    own, stands_for, bands = smooth_spectra(1, seed=8), np.array([[0.7, 0, 0.3, 0]]), np.arange(10, 40)
    steps = [Borrowing(Borrowed(own, stands_for)), Draws((Draw(np.arange(4), borrowed=np.array([0])),))]
    problem = Problem(SPECTRA[:, bands], Grouping(np.arange(4)), bands, SolverSettings(sparsity=0.0))
    np.testing.assert_allclose(prepare_steps(steps, problem)(own[:, bands]).abundances, stands_for, atol=1e-6)


def test_uncertainty_grows_with_spread_and_misfit():
    draws, pixel = Draws((Draw(np.array([0])), Draw(np.array([0])))), SPECTRA[:1] + 0.01
    found = estimate([Uncertainty(1.7, 0.03**2, 0.4), draws], pixel)
    np.testing.assert_allclose(found.spread, np.sqrt(0.03**2 + 0.4 * 40 * 0.01**2), rtol=1e-6)
    apart = estimate([Uncertainty(1.7, 0, 0), Draws((Draw(np.array([0])), Draw(np.array([1]))))], pixel)
    np.testing.assert_allclose(apart.spread[0], [0.5, 0.5, 0, 0])


def test_area_beats_the_default_on_a_mismatched_scene_and_knows_its_error():
    library, truth, pixels = mismatched_scene()
    area, default = run(pixels, library), run(pixels, library, preset=None)
    error = area.abundances.values - truth
    assert_on_simplex(area.abundances.values, 1e-6)
    assert np.abs(error).mean() < 0.8 * np.abs(default.abundances - truth).mean()
    assert np.mean(area.abundances[..., 3] == 0) > 0.7
    assert np.mean(np.abs(error) <= 2 * area.uncertainty) > 0.85 and area.uncertainty.mean() < 0.15
    by_spectrum = run(pixels, library, per_spectrum=True).abundances.values
    np.testing.assert_allclose(by_spectrum.reshape(16, 16, 4, 6).sum(axis=-1), area.abundances, atol=1e-5)


def test_brightness_is_fitted_to_few_spectra_but_some_of_every_class():
    _, _, pixels = mismatched_scene()
    classes = np.array(list("a" * 30 + "b" + "c" * 30 + "d"))
    plan = plan_of(cube_of(pixels), unmix.Library(smooth_spectra(62), classes=classes), preset="area")
    steps = {type(step): step for step in plan.model.steps}
    part, first = steps[FittedBrightness].draw, steps[Draws].draws[0]
    assert set(classes[part.spectra]) == set("abcd") and len(part.spectra) < len(first.spectra) / 2
    assert set(part.borrowed) < set(first.borrowed) and len(part.borrowed)


def test_rounding_the_cube_to_float32_hardly_changes_the_fractions():
    library, _, pixels = mismatched_scene()
    exact, rounded = (run(each, library).abundances.values for each in (pixels, pixels.astype(np.float32)))
    assert np.mean(np.abs(exact - rounded) > 1e-4) < 0.05


def test_one_more_pixel_to_borrow_from_leaves_most_draws_as_they_were():
    members = np.arange(1, 900)
    before, after = (
        draw_evenly([each], 4, 12, np.random.default_rng(0), population=900) for each in (members, np.arange(900))
    )
    assert sum(np.array_equal(*pair) for pair in zip(before, after, strict=True)) >= 10


def test_a_slight_mismatch_gets_no_allowances():
    library, truth, pixels = mismatched_scene(mismatch=0.07)
    area, exact = run(pixels, library), run(pixels, library, preset=None, solver="fcls")
    error = area.abundances.values - truth
    assert np.std(error) < 1.1 * np.std(exact.abundances.values - truth)
    assert np.mean(np.abs(error) <= 2 * area.uncertainty) > 0.85


def test_an_exact_library_is_used_as_it_is():
    scene = make_scene(16, 16)
    result = run(scene.pixels, unmix.Library(scene.spectra))
    exact = unmix.solve(scene.spectra, scene.pixels, solver="fcls").abundances
    assert np.std(result.abundances - scene.truth) < 1.1 * np.std(exact - scene.truth)
    assert 0.5 < np.sqrt(np.mean(result.uncertainty**2)) / np.std(exact - scene.truth) < 1.5


@pytest.mark.parametrize(
    "options",
    [
        {"draws": 0},
        {"draws": 1, "shade": True},
        {"max_endmembers": 2, "solver": "fcls"},
        {"normalize": "brightness", "weighting": "variability"},
        {"normalize": "none", "weighting": "none", "prune": True},
        {"mixing": "intimate"},
    ],
    ids=str,
)
def test_area_works_beside_other_options_and_with_gaps(options):
    library, truth, pixels = mismatched_scene()
    pixels[0, 0, 5] = np.nan
    result = run(pixels, library, **options)
    assert_on_simplex(result.abundances.values, 1e-6)
    assert np.abs(result.abundances - truth).mean() < 0.13 and np.isfinite(result.rsnr_db).all()


@pytest.mark.parametrize(("side", "spectra", "bands"), [(1, 24, 40), (16, 1, 40), (16, 24, 2)])
def test_area_copes_with_very_little(side, spectra, bands):
    library, _, pixels = mismatched_scene()
    few = unmix.Library(library.spectra[:spectra, :bands], classes=library.classes[:spectra])
    result = run(pixels[:side, :side, :bands], few)
    assert_on_simplex(result.abundances.values, 1e-6)
    assert np.isfinite(result.uncertainty).all()


def test_area_does_not_depend_on_the_layout(tmp_path):
    library, _, pixels = mismatched_scene(side=48)
    path = write_library(tmp_path / "library.csv", library.spectra, classes=list(library.classes))
    cube = write_tiff(tmp_path / "cube.tif", pixels, WAVELENGTHS, tiled=True, blockxsize=16, blockysize=16)
    summary = unmix.unmix_file(cube, path, tmp_path / "out", preset="area", workers=2, no_report=True)
    np.testing.assert_allclose(read_raster(tmp_path / "out/abundances.tif"), run(pixels, library).abundances, atol=1e-5)
    assert summary["fractions_of"] == "area" and "--preset area" in summary["command"]
    assert "--preset area" in unmix.unmix_file(cube, path, tmp_path / "dry", dry_run=True)["suggestion"]


@pytest.mark.parametrize(
    ("name", "files", "most"),
    [
        ("berlin", ("EnMAP_BerlinUrbanGradient.bsq", "library_berlin.sli"), 0.102),
        ("muufl", ("cube.tif", "library.csv"), 0.076),
        ("hysu", ("cube.tif", "library.csv"), 0.045),
    ],
)
def test_area_on_real_scenes(data, tmp_path, name, files, most):
    folder = data / "scenes" / name
    options = {"preset": "area", "truth": folder / "truth.tif", "class_column": "level_3" if name == "berlin" else None}
    scores = unmix.unmix_file(*(folder / file for file in files), tmp_path, no_report=True, **options)["truth"]
    truth = read_raster(folder / "truth.tif")
    known = ~np.isnan(truth[..., 0])
    error, deviation = (
        (read_raster(tmp_path / "abundances.tif") - truth)[known],
        read_raster(tmp_path / "uncertainty.tif")[known],
    )
    assert scores["mae"] < most
    assert np.mean(np.abs(error) <= 2 * deviation) > 0.85 and np.sqrt(np.mean(deviation**2)) < 1.5 * scores["rmse"]
