"""Extraction on plain arrays, against the spectra and abundances that made each scene."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime, linear_sum_assignment, nnls

import unmix
from unmix.plan.extraction import (
    choose_count,
    choose_missing_count,
    find_endmembers,
    find_missing,
    fit_by_count,
    identify,
)
from unmix.plan.extraction.facets import _misfit
from unmix.plan.extraction.mixing import Brightness, fit, unit
from unmix.plan.extraction.screening import sound_pixels


def materials(count, bands=60, seed=0):
    random, place = np.random.default_rng(seed), np.linspace(0, 1, bands)
    bumps = np.exp(-(((place - random.random((count, 6, 1))) / 0.08) ** 2))
    return 0.08 + 0.25 * np.sum(bumps * random.random((count, 6, 1)), axis=1)


def scene(spectra, pixels=1500, purest=1.0, uneven=False, by_band=False, cover=0.3):
    """Return the abundances and the pixels, with noise at 30 dB."""
    random = np.random.default_rng(1)
    truth = random.dirichlet(np.broadcast_to(cover, len(spectra)), 6 * pixels)
    truth = truth[truth.max(axis=1) <= purest][:pixels]
    clean = truth @ spectra * (random.uniform(0.6, 1.2, (pixels, 1)) if uneven else 1)
    noise = np.exp(by_band * np.sin(np.linspace(0, 9, spectra.shape[1])))
    noise *= np.sqrt(1e-3 * np.mean(clean**2) / np.mean(noise**2))
    return truth, clean + noise * random.normal(size=clean.shape)


def worst_angle(found, true):
    angles = np.degrees(np.arccos(np.clip(unit(found) @ unit(true).T, -1, 1)))
    return angles[linear_sum_assignment(angles)].max()


def spoil(pixels):
    """Return the pixels with the first twenty spiked, saturated, partly dropped, glinting or black."""
    spoilt = pixels.copy()
    spoilt[range(4), [3, 17, 17, 40]] += 1
    spoilt[4:10] = 1
    spoilt[10:15, 20:35] = 0
    spoilt[15:19] += 1.2
    spoilt[19] = 0
    return spoilt


def test_free_brightness_is_non_negative_least_squares():
    spectra = materials(4)
    pixels = scene(spectra, 30, uneven=True)[1]
    expected = [nnls(spectra.T, pixel)[0] for pixel in pixels]
    np.testing.assert_allclose(fit(pixels, spectra, Brightness.FREE)[0], expected, atol=1e-5)


def test_the_gradient_of_the_facet_likelihood_matches_differences():
    random = np.random.default_rng(0)
    given = 3 * random.random((40, 3)) - 0.5, np.eye(3) + 0.2 * random.random((3, 3))
    place = np.concatenate([np.eye(3).ravel(), np.zeros(6)]) + 0.1 * random.normal(size=15)
    differences = approx_fprime(place, lambda parameters: _misfit(parameters, *given)[0])
    np.testing.assert_allclose(_misfit(place, *given)[1], differences, atol=1e-5)


@pytest.mark.parametrize(("purest", "uneven"), [(1, False), (0.7, False), (0.7, True)])
def test_spectra_are_recovered_in_reflectance_even_without_pure_pixels(purest, uneven):
    spectra = materials(4)
    found = find_endmembers(scene(spectra, purest=purest, uneven=uneven)[1], 4, normalize=uneven, seed=0).spectra
    assert worst_angle(found, spectra) < 1
    mean_light = 0.9 if uneven else 1
    np.testing.assert_allclose(np.sort(found.mean(axis=1)), mean_light * np.sort(spectra.mean(axis=1)), rtol=0.05)


def test_endmembers_come_by_cover_with_a_pure_pixel_each_and_repeat():
    spectra = materials(3)
    truth, pixels = scene(spectra, cover=[0.1, 0.6, 0.3])
    found, again = (find_endmembers(pixels, 3, normalize=False, seed=3) for _ in range(2))
    np.testing.assert_allclose(found.spectra, spectra[[1, 2, 0]], atol=0.01)
    assert truth[found.pixel, [1, 2, 0]].min() > 0.95
    np.testing.assert_array_equal(found.spectra, again.spectra)


@pytest.mark.parametrize("normalize", [False, True])
def test_bad_pixels_and_dark_water_do_not_mislead(normalize):
    spectra = materials(4) * [[1], [1], [1], [0.1]]
    pixels = spoil(scene(spectra, cover=0.1)[1])
    found = find_endmembers(pixels, 4, normalize=normalize, seed=0)
    assert worst_angle(found.spectra, spectra) < 3
    assert found.pixel.min() >= 20
    assert choose_count(pixels, normalize=normalize, seed=0) == 4


def test_screening_keeps_a_rare_material():
    spectra = materials(4)
    pixels = spoil(scene(spectra[:3])[1])
    pixels[20:30] += np.linspace(0.5, 1, 10)[:, None] * (spectra[3] - pixels[20:30])
    np.testing.assert_array_equal(sound_pixels(pixels)[1], np.arange(20, len(pixels)))


@pytest.mark.parametrize("count", [3, 7, 12])
@pytest.mark.parametrize("by_band", [False, True])
def test_the_count_is_found(count, by_band):
    even, uneven = (scene(materials(count, 100), 3000, uneven=each, by_band=by_band)[1] for each in (False, True))
    assert choose_count(even, normalize=False, seed=0) == count
    assert choose_count(uneven, normalize=True, seed=0) == count


@pytest.mark.parametrize("normalize", [False, True])
def test_as_many_pixels_as_endmembers_are_the_endmembers(normalize):
    spectra = materials(5)
    found = find_endmembers(spectra, 5, normalize=normalize, seed=0)
    assert sorted(found.pixel) == list(range(5))
    np.testing.assert_allclose(found.spectra, spectra[found.pixel], atol=1e-4)


def test_a_few_bands_are_enough():
    spectra = np.array([[0.04, 0.08, 0.04, 0.5], [0.15, 0.2, 0.28, 0.33], [0.3, 0.25, 0.15, 0.1]])
    found = find_endmembers(scene(spectra, cover=0.15)[1], 3, normalize=False, seed=0)
    assert worst_angle(found.spectra, spectra) < 2


@pytest.mark.parametrize("level", [0, 0.3])
@pytest.mark.parametrize("normalize", [False, True])
def test_a_uniform_scene_gives_its_one_spectrum(level, normalize):
    pixels = np.full((800, 30), float(level))
    count = choose_count(pixels, normalize=normalize, seed=0)
    np.testing.assert_allclose(find_endmembers(pixels, count, normalize=normalize, seed=0).spectra, level, atol=1e-9)


def test_the_fit_falls_to_the_noise_at_the_true_count():
    spectra = materials(4)
    truth, pixels = scene(spectra, cover=0.15)
    curve, noise = fit_by_count(pixels, 4, normalize=False, seed=0), np.std(pixels - truth @ spectra)
    assert list(curve) == list(range(1, 9))
    assert curve[3] > 2 * noise
    assert [curve[4], curve[8]] == pytest.approx([noise, noise], rel=0.1)
    added = fit_by_count(pixels, 1, normalize=False, seed=0, library_spectra=spectra[1:])
    assert added[0] > 2 * noise
    assert added[1] == pytest.approx(noise, rel=0.1)


@pytest.mark.parametrize(
    ("missing", "normalize", "shade"), [(0, False, False), (1, False, False), (2, True, False), (1, False, True)]
)
def test_what_a_library_lacks_is_counted_and_found(missing, normalize, shade):
    spectra, model = materials(5), {"normalize": normalize, "shade": shade, "seed": 0}
    pixels = spoil(scene(spectra, uneven=normalize or shade, cover=0.1)[1])
    library = spectra[missing:] * (1.2 if shade else 1)
    assert choose_missing_count(pixels, library, **model) == missing
    found = find_missing(pixels, library, missing, **model).spectra
    assert worst_angle(np.vstack([found, library]), spectra) < 2.5


def test_a_small_patch_is_found_beside_a_large_library():
    spectra = materials(4)
    pixels = scene(spectra[:3])[1]
    pixels[:12] = scene(spectra[3:], 12)[1]
    library = np.repeat(spectra[:3], 40, axis=0) * np.random.default_rng(0).uniform(0.9, 1.1, (120, 1))
    found = find_missing(pixels, library, 1, normalize=False, shade=False, seed=0)
    assert found.pixel[0] < 12
    np.testing.assert_allclose(found.spectra[0], spectra[3], atol=0.02)


def test_identify_gives_the_closest_label_and_another_as_runner_up():
    def at(degrees):
        return [np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]

    references, labels = np.array([at(5), at(8), at(20), at(50)]), ["leaf", "leaf", "soil", "road"]
    vivid, dull, far = identify(0.3 * np.array([at(0), at(45), at(85)]), references, labels)
    assert (vivid.label, vivid.runner_up) == ("leaf", "soil")
    assert (vivid.angle_deg, vivid.runner_up_angle_deg) == pytest.approx((5, 20))
    assert (dull.label, dull.closest, dull.angle_deg) == (None, "road", pytest.approx(5))
    assert far.label is None
    assert identify(references[:1], references[:2], labels[:2])[0].runner_up is None


@pytest.mark.parametrize(("name", "limit"), [("samson", 0.05), ("jasper", 0.08)])
def test_public_scenes(data, name, limit):
    folder = data / "scenes" / name
    cube, truth = (
        unmix.open_cube(folder / file).transpose("y", "x", "band").values for file in ("cube.tif", "truth.tif")
    )
    pixels, truth = cube.reshape(-1, cube.shape[-1]), truth.reshape(-1, truth.shape[-1])
    found = find_endmembers(pixels, truth.shape[1], normalize=True, seed=0).spectra
    errors = np.mean((unmix.solve(unit(found), unit(pixels)).abundances[:, :, None] - truth[:, None]) ** 2, axis=0)
    assert np.sqrt(errors[linear_sum_assignment(errors)].mean()) < limit


def test_a_very_noisy_band_is_not_given_an_endmember():
    spectra = materials(4)
    pixels = scene(spectra, cover=0.1)[1]
    pixels[:, 30] += np.random.default_rng(0).normal(0, 0.6, len(pixels))
    found = find_endmembers(pixels, 4, normalize=False, seed=0).spectra
    assert worst_angle(np.delete(found, 30, axis=1), np.delete(spectra, 30, axis=1)) < 2
