"""Tests offsets, false scales, nodata and the check of the fit."""

import re

import numpy as np
import pytest
from planning import cube_of, plan_of, unmixed, warnings_of
from scenes import make_scene

import unmix
from unmix.plan.matching.decoding import PixelState

SCENE = make_scene(wavelengths=np.linspace(450, 2200, 10))
SPECTRA, PIXELS = SCENE.spectra, SCENE.pixels
EXPECTED = unmix.solve(SPECTRA, PIXELS).abundances
CODINGS = {"Sentinel-2": (10000, -0.1), "Landsat": (36363.636, -0.2)}


def counts_of(reflectance, product):
    scale, offset = CODINGS[product]
    return (reflectance - offset) * scale


def declared(product):
    scale, offset = CODINGS[product]
    return {"gain": np.full(10, 1 / scale), "offset": np.full(10, offset)}


def advice(plan):
    """Return the options that the plan's offset warning says to give."""
    (text,) = (note.text.split("If not")[0] for note in plan.notes if note.topic == "offset" and note.warning)
    return {f"{side}_{what}": value for side, what, value in re.findall(r"--(\w+)-(\w+) (-?\d+(?:\.\d+)?)", text)}


@pytest.mark.parametrize("model", [{}, {"shade": True}, {"normalize": "brightness"}])
@pytest.mark.parametrize("product", CODINGS)
@pytest.mark.parametrize("offset_in", ["cube", "library", "library, beside a declared one"])
def test_an_offset_is_suspected_and_the_advice_gives_the_true_fractions(offset_in, product, model):
    cube = cube_of(
        PIXELS if offset_in == "library" else counts_of(PIXELS, product),
        **declared(product) if "declared" in offset_in else {},
    )
    library = SPECTRA if offset_in == "cube" else counts_of(SPECTRA, product)
    options = advice(plan_of(cube, library, **model))
    assert float(options[offset_in.split(",")[0] + "_offset"]) == CODINGS[product][1]
    found, clean = unmixed(cube, library, **model, **options), unmixed(cube_of(PIXELS), SPECTRA, **model)
    np.testing.assert_allclose(found.abundances, clean.abundances, atol=1e-4)
    assert not warnings_of(found.plan) and not warnings_of(clean.plan)


@pytest.mark.parametrize("scale", [1, 100, 10000])
@pytest.mark.parametrize("offset", [-0.1, 0.05])
def test_the_scale_is_inferred_with_the_offset_allowed_for(scale, offset):
    cube, library = cube_of((PIXELS - offset) * scale), (SPECTRA + 0.2) * 100
    found = unmixed(cube, library, cube_offset=offset, library_offset=-0.2)
    np.testing.assert_allclose(found.abundances, EXPECTED, atol=1e-5)
    match = found.plan.match
    assert (match.cube_scale, match.cube_offset, match.library_offset) == (scale, offset, -0.2)


def test_an_offset_declared_in_counts_is_scaled_with_them():
    found = unmixed(cube_of(counts_of(PIXELS, "Sentinel-2"), offset=np.full(10, -1000.0)), SPECTRA)
    np.testing.assert_allclose(found.abundances, EXPECTED, atol=1e-5)
    assert found.plan.match.cube_offset == pytest.approx(-0.1)


@pytest.mark.parametrize("brightness", [0.6, 1.0, 1.4])
def test_no_offset_is_suspected_of_a_brighter_scene_or_of_files_that_share_one(brightness):
    bright = counts_of(PIXELS, "Sentinel-2") * brightness
    assert "offset:" not in warnings_of(plan_of(cube_of(bright), counts_of(SPECTRA, "Sentinel-2")))


def test_landsats_offset_brings_its_scale():
    found = unmixed(cube_of(counts_of(PIXELS, "Landsat")), SPECTRA, cube_offset=-0.2)
    np.testing.assert_allclose(found.abundances, EXPECTED, atol=1e-5)


@pytest.mark.parametrize("given", [{}, {"cube_scale": 36363.636}])
def test_landsats_counts_are_recognised_under_cloud(given):
    spectra = SPECTRA * np.linspace(0.05, 0.7, 10)
    pixels = SCENE.truth @ spectra
    pixels[:7] = np.linspace(0.8, 0.5, 10)
    cube = cube_of(counts_of(pixels, "Landsat"))
    options = given | advice(plan_of(cube, spectra * 10000, **given))
    found = unmixed(cube, spectra * 10000, **options)
    np.testing.assert_allclose(found.abundances[7:], SCENE.truth[7:], atol=1e-3)


def test_a_scene_without_dark_values_is_suspected_even_if_the_library_absorbs_the_offset():
    spectra = SPECTRA * np.linspace(0.05, 1, 10)
    library, pixels = np.vstack([spectra, spectra + 0.1]), 10000 * SCENE.truth @ spectra
    assert advice(plan_of(cube_of(pixels + 1000), library)) == {"cube_offset": "-0.1"}
    assert not warnings_of(plan_of(cube_of(pixels), library))


def test_an_offset_removed_twice_is_warned_of():
    dark = 10000 * PIXELS * np.linspace(0.1, 1, 10)
    assert "--cube-offset 0" in warnings_of(plan_of(cube_of(dark, **declared("Sentinel-2")), SPECTRA))


def test_a_declared_scale_of_one_on_counts_is_no_declaration_but_an_option_is():
    cube, library = cube_of(PIXELS * 10000, gain=np.ones(10)), unmix.Library(SPECTRA * 10000, scale=1)
    for pair in ((cube, SPECTRA), (cube_of(PIXELS), library), (cube, library)):
        np.testing.assert_allclose(unmixed(*pair).abundances, EXPECTED, atol=1e-5)
    match = plan_of(cube, library, cube_scale=1, library_scale=1).match
    assert (match.cube_scale, match.library_scale) == (1, 1)


def assert_solved_without(found, place, band):
    rest = np.arange(10) != band
    expected = unmix.solve(SPECTRA[:, rest], PIXELS[place][rest]).abundances
    np.testing.assert_allclose(found.abundances[place], expected, atol=1e-4)
    assert found.state[place] == PixelState.PARTIAL


def test_each_band_has_its_own_nodata():
    pixels, nodata = PIXELS.astype(np.float32), np.array([-0.01, 0.7, 0, *[np.nan] * 6, 9])
    pixels[0, 0, 0], pixels[0, 1, 1], pixels[0, 2, 2], pixels[0, 3, 3], pixels[0, 4] = -0.01, 0.7, 0, 0.7, nodata
    found = unmixed(cube_of(pixels, band_nodata=nodata, good_bands=np.arange(10) >= 0), SPECTRA)
    for band in range(3):
        assert_solved_without(found, (0, band), band)
    assert found.state[0, 3:5].tolist() == [PixelState.COMPLETE, PixelState.DECLARED]
    fewer = unmixed(cube_of(pixels, band_nodata=nodata, good_bands=np.arange(10) > 0), SPECTRA)
    assert fewer.state[0, :3].tolist() == [PixelState.COMPLETE, PixelState.PARTIAL, PixelState.PARTIAL]


@pytest.mark.parametrize("by_option", [False, True])
def test_a_declared_zero_in_one_band_is_nodata_under_an_offset(by_option):
    counts = counts_of(PIXELS, "Sentinel-2")
    counts[1, 2, 4] = 0
    cube = cube_of(counts, nodata=0.0, **{} if by_option else declared("Sentinel-2"))
    assert_solved_without(unmixed(cube, SPECTRA, cube_offset=-0.1 if by_option else None), (1, 2), 4)


@pytest.mark.parametrize("value", [-999, -9999, 65535, 1e12, 1e20, -1e25, 1e30])
def test_fill_values_are_the_same_in_cubes_and_libraries(value):
    pixels, spectra = PIXELS.astype(np.float32), np.vstack([SPECTRA, np.full(10, value)])
    pixels[0, 0, 3], pixels[0, 1] = value, value * (1 + (abs(value) > 1e6) * np.arange(10))
    found = unmixed(cube_of(pixels), SPECTRA)
    assert_solved_without(found, (0, 0), 3)
    assert found.state[0, 1] == PixelState.FILL
    if value != 1e12:
        assert plan_of(cube_of(PIXELS), spectra).match.kept.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(("value", "gain", "shift"), [(32767, 60000, 0), (-999, 10000, -3500)])
def test_a_usual_fill_value_among_the_measurements_is_data(value, gain, shift):
    pixels, spectra = PIXELS * gain + shift, SPECTRA * gain + shift
    pixels[0, 0, 3] = spectra[1, 3] = value
    found = unmixed(cube_of(pixels), spectra)
    assert (found.state == PixelState.COMPLETE).all()
    np.testing.assert_allclose(found.plan.match.endmembers * found.plan.match.library_scale, spectra)


@pytest.mark.parametrize("side", ["cube", "library"])
def test_a_scale_that_would_overflow_is_refused(side):
    with pytest.raises(unmix.InputError, match=f"--{side}-scale"):
        plan_of(cube_of(PIXELS), SPECTRA, **{f"{side}_scale": 1e-30})


@pytest.mark.parametrize("model", [{"shade": True}, {"normalize": "brightness"}])
def test_the_fit_and_the_scale_are_judged_with_the_model_in_use(model):
    shaded = cube_of(10000 * PIXELS * np.random.default_rng(0).uniform(0.1, 0.3, (12, 10, 1)))
    assert "shadow (--shade)" in warnings_of(plan_of(shaded, SPECTRA, cube_scale=10000, library_scale=1))
    plan = plan_of(shaded, SPECTRA, **model)
    assert plan.match.cube_scale == 10000 and not warnings_of(plan)

    unrelated = cube_of(PIXELS * (np.arange(10) % 2 + 0.02))
    warning = warnings_of(plan_of(unrelated, SPECTRA, **model))
    assert "fits this scene poorly" in warning and "--shade" not in warning


def test_on_bright_scenes_of_varying_materials_the_offset_is_told_from_its_absence():
    slope, warned = np.linspace(-1, 1, 10), {0: 0, 1000: 0}
    bare = np.array([0.28 + 0.18 * slope, 0.3 + 0.1 * slope - 0.1 * slope**2, 0.16 + 0.03 * slope])
    library = np.vstack([bare, np.where(slope < -0.4, 0.03, 0.4), 0.02 - 0.018 * slope])
    for seed in range(12):
        random = np.random.default_rng(seed)
        level, tilt = 0.1 * random.normal(size=(2, 1, 3, 1)) + 0.12 * random.normal(size=(2, 144, 3, 1))
        pixels = np.einsum("pe,peb->pb", random.dirichlet([1, 1, 1], 144), bare * (1 + level + 0.6 * tilt * slope))
        counts = 10000 * (pixels + random.normal(0, 0.003, pixels.shape)).reshape(12, 12, 10)
        for offset in warned:
            warned[offset] += "--cube-offset -0.1" in warnings_of(plan_of(cube_of(counts + offset), library))
    assert warned[1000] >= 11 and warned[0] <= 2, warned


def test_a_large_library_that_fits_a_bright_scene_closely_does_not_hide_the_offset():
    random = np.random.default_rng(0)
    bright = 0.15 + 0.5 * SPECTRA
    library = np.vstack([bright, bright + 0.1 + random.normal(0, 0.004, bright.shape)])
    pixels = SCENE.truth @ bright + random.normal(0, 0.0003, PIXELS.shape)
    assert "--cube-offset -0.1" in warnings_of(plan_of(cube_of(10000 * pixels + 1000), library))
    assert "offset" not in warnings_of(plan_of(cube_of(10000 * pixels), library))
