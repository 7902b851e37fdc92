"""Each part of a model gives the values of its definition, worked out here with scipy or by brute force."""

from itertools import combinations

import numpy as np
import pytest
import xarray as xr
from references import simplex_least_squares
from scenes import WAVELENGTHS, make_scene, read_raster, smooth_spectra, write_tiff

import unmix

SPECTRA = smooth_spectra(5)
# Two draws of this library take the first class's spectra in turn, whatever the seed.
TWO_DRAW_LIBRARY = unmix.Library(SPECTRA, classes=list("aabcd"))
TWO_DRAWS = ([0, 2, 3, 4], [1, 2, 3, 4])


def unmixed(pixels, library, **options):
    cube = xr.DataArray(pixels, dims=("y", "x", "band"))
    return unmix.unmix_cube(cube, library, **options).transpose("y", "x", ...).compute()


def exact(spectra, pixels):
    return np.apply_along_axis(lambda pixel: simplex_least_squares(spectra, pixel), -1, pixels)


def exact_with_shade(spectra, pixels):
    """Return the fractions without shade, and the shade."""
    fractions = exact(np.vstack([spectra, np.zeros(spectra.shape[1])]), pixels)
    return fractions[..., :-1] / (1 - fractions[..., -1:]), fractions[..., -1]


def exact_subset(spectra, pixels, members):
    fractions = np.zeros((*pixels.shape[:-1], len(spectra)))
    fractions[..., members] = exact(spectra[list(members)], pixels)
    return fractions


def misfit(fractions, spectra, pixels):
    return np.linalg.norm(fractions @ spectra - pixels, axis=-1)


def scene_with_noisy_bands():
    """Return a scene in which every third band is eight times as noisy as the rest, and each band's noise."""
    scene, noise = make_scene(30, 30, noise=0), np.where(np.arange(40) % 3, 0.004, 0.032)
    scene.pixels += noise * np.random.default_rng(1).normal(size=scene.pixels.shape)
    return scene, noise


def test_pruning_weights_each_band_by_its_noise(tmp_path):
    scene, true_noise = scene_with_noisy_bands()
    scene.pixels[0, :, 1] = np.nan
    cube = write_tiff(tmp_path / "cube.tif", scene.pixels)
    summary = unmix.unmix_file(
        cube, unmix.Library(scene.spectra), tmp_path / "out", prune=True, solver="fcls", no_report=True
    )
    noise, found = np.array(summary["decisions"]["model"]["noise"]), read_raster(tmp_path / "out/abundances.tif")
    np.testing.assert_allclose(noise, true_noise, rtol=0.15)
    spectra, pixels = scene.spectra / noise, scene.pixels / noise
    np.testing.assert_allclose(found[1:], exact(spectra, pixels[1:]), atol=1e-5)
    # The first row lacks a band, and each other band keeps its own weight there.
    np.testing.assert_allclose(found[0], exact(np.delete(spectra, 1, -1), np.delete(pixels[0], 1, -1)), atol=1e-5)


@pytest.mark.parametrize("prune", [False, True])
def test_smoothing_comes_close_to_a_fit_that_knows_the_noise(prune):
    scene, noise = scene_with_noisy_bands()
    found = unmixed(scene.pixels, unmix.Library(scene.spectra), prune=prune, spatial=True, solver="fcls").abundances
    error, weighted, unweighted = (
        np.abs(fractions - scene.truth).mean()
        for fractions in (found, exact(scene.spectra / noise, scene.pixels / noise), exact(scene.spectra, scene.pixels))
    )
    assert error < 1.1 * weighted < 0.6 * unweighted


def test_masked_pixels_take_no_part_in_smoothing(tmp_path):
    pixels = SPECTRA[:3].mean(axis=0) + np.random.default_rng(0).normal(0, 0.01, (24, 24, 40))
    keep = np.ones((24, 24, 1), np.uint8)
    keep[8:16, 5:] = 0
    mask, results = write_tiff(tmp_path / "mask.tif", keep), []
    for name, hidden in (("alike", pixels), ("cloud", pixels + 0.3)):
        cube = write_tiff(tmp_path / f"{name}.tif", np.where(keep, pixels, hidden))
        unmix.unmix_file(cube, unmix.Library(SPECTRA[:3]), tmp_path / name, mask=mask, spatial=True, no_report=True)
        results.append(read_raster(tmp_path / name / "abundances.tif"))
    np.testing.assert_array_equal(np.isnan(results[0][..., :1]), keep == 0)
    np.testing.assert_allclose(*results, atol=1e-6)


@pytest.mark.parametrize("option", [{"shade": True}, {"normalize": "brightness"}])
def test_pruning_does_not_take_shadow_for_a_material(option):
    library, random = smooth_spectra(40, np.linspace(400, 2400, 100), seed=5), np.random.default_rng(0)
    pixels = random.dirichlet([0.5] * 3, (30, 30)) @ library[[4, 17, 31]] * random.uniform(0.3, 1, (30, 30, 1))
    result = unmixed(pixels + random.normal(0, 0.002, pixels.shape), unmix.Library(library), prune=True, **option)
    assert np.flatnonzero(result.abundances.any(["y", "x"])).tolist() == [4, 17, 31]


def test_weighting_by_variability_follows_its_formula_in_any_band_order(tmp_path):
    scene, order = make_scene(6, 5, count=6, noise=0.02), np.random.default_rng(0).permutation(40)
    members = scene.spectra.reshape(2, 3, 40)
    deviations = (members - members.mean(axis=1, keepdims=True)).reshape(6, 40)
    smooth = np.exp(-9 / 40 * np.abs(np.subtract.outer(np.arange(40), np.arange(40))))
    covariance = deviations.T @ deviations / 6 + np.mean(deviations**2) * (0.1 * np.eye(40) + 0.06 * smooth)
    whitening = np.linalg.cholesky(np.linalg.inv(covariance))

    cube = write_tiff(tmp_path / "cube.tif", scene.pixels[..., order], WAVELENGTHS[order])
    library = unmix.Library(scene.spectra, classes=list("aaabbb"), wavelength_nm=WAVELENGTHS)
    options = {"weighting": "variability", "solver": "fcls", "per_spectrum": True, "no_report": True}
    unmix.unmix_file(cube, library, tmp_path / "out", **options)
    expected = exact(scene.spectra @ whitening, scene.pixels @ whitening)
    np.testing.assert_allclose(read_raster(tmp_path / "out/abundances.tif"), expected, atol=1e-5)


def test_shade_does_not_count_towards_the_cap():
    random = np.random.default_rng(0)
    truth, shade = np.zeros((6, 5, 5)), random.uniform(0.1, 0.5, (6, 5))
    for place in np.ndindex(6, 5):
        truth[place][random.choice(5, 2, replace=False)] = random.dirichlet([8, 8])
    pixels = truth @ SPECTRA * (1 - shade[..., None])
    result = unmixed(pixels, unmix.Library(SPECTRA), shade=True, max_endmembers=2, solver="fcls")
    np.testing.assert_allclose(result.abundances, truth, atol=1e-4)
    np.testing.assert_allclose(result.shade, shade, atol=1e-4)


def test_draws_average_the_shade():
    pixels = make_scene(6, 5, count=5).pixels * np.linspace(0.4, 0.9, 30).reshape(6, 5, 1)
    result = unmixed(pixels, TWO_DRAW_LIBRARY, draws=2, shade=True, solver="fcls")
    fractions, shades = zip(*(exact_with_shade(SPECTRA[draw], pixels) for draw in TWO_DRAWS), strict=True)
    np.testing.assert_allclose(result.shade, np.mean(shades, axis=0), atol=1e-5)
    np.testing.assert_allclose(result.abundances, np.mean(fractions, axis=0), atol=1e-5)
    np.testing.assert_allclose(result.uncertainty, np.std(fractions, axis=0, ddof=1), atol=1e-5)


def test_draws_with_a_cap_give_each_pixel_the_best_pair_for_its_own_mean():
    pixels = make_scene(6, 5, count=5).pixels
    result = unmixed(pixels, TWO_DRAW_LIBRARY, draws=2, max_endmembers=2, solver="fcls", per_spectrum=True)
    mean = np.mean([exact_subset(SPECTRA, pixels, draw) for draw in TWO_DRAWS], axis=0) @ SPECTRA
    pairs = np.array([exact_subset(SPECTRA, mean, pair) for pair in combinations(range(5), 2)])
    best = np.take_along_axis(pairs, misfit(pairs, SPECTRA, mean).argmin(axis=0)[None, ..., None], axis=0)[0]
    # The search is local, so it may miss the best pair now and then.
    assert np.isclose(result.abundances, best, atol=1e-5).all(axis=-1).mean() >= 0.9


def test_a_pixel_is_flagged_when_any_of_its_draws_does_not_converge():
    pixels = make_scene(count=5).pixels
    # The limit is the one at which most pixels converge in one draw and not in the other.
    converged = {
        steps: np.array([unmix.solve(SPECTRA[draw], pixels, max_iter=steps).converged for draw in TWO_DRAWS])
        for steps in range(1, 20)
    }
    steps = max(converged, key=lambda steps: np.count_nonzero(converged[steps].sum(axis=0) == 1))
    first, second = converged[steps]
    assert (first & ~second).any() and (second & ~first).any() and (first & second).any()
    np.testing.assert_array_equal(unmixed(pixels, TWO_DRAW_LIBRARY, draws=2, max_iter=steps).status, ~(first & second))


def test_draws_after_pruning_keep_each_spectrum_in_its_class_and_band():
    pixels = make_scene(20, 20, count=5).pixels
    absent = smooth_spectra(2, seed=7)
    library = unmix.Library(np.vstack([absent, SPECTRA]), classes=list("xyaabcd"))
    result = unmixed(pixels, library, prune=True, draws=2, solver="fcls")
    fractions = [exact(SPECTRA[draw], pixels) for draw in TWO_DRAWS]
    assert not result.abundances[..., :2].any() and not result.uncertainty[..., :2].any()
    # The noise is even, so its estimated weights move the answer only a little.
    assert np.abs(result.abundances[..., 2:] - np.mean(fractions, axis=0)).mean() < 0.005
    assert np.abs(result.uncertainty[..., 2:] - np.std(fractions, axis=0, ddof=1)).mean() < 0.005
