"""A scene with scattered gaps gets about the plan, and the maps, of the same scene without them."""

import numpy as np
import pytest
from planning import cube_of, plan_of, unmixed, warnings_of
from scenes import make_scene, smooth_spectra

import unmix
from unmix.driver.block import Block, unmix_block
from unmix.plan.library_review.review import review_library
from unmix.plan.sampling.filling import GapFiller, interpolated
from unmix.readers.cubes.cube import Window

WAVELENGTHS, NOISE = np.linspace(400, 2400, 100), 0.005
LIBRARY = smooth_spectra(20, WAVELENGTHS, 0)


def with_gaps(pixels, share=0.06):
    """With this share of 100 bands missing, one pixel in 500 is complete."""
    return np.where(np.random.default_rng(1).random(pixels.shape) < share, np.nan, pixels)


def fields_with_a_rare_material():
    random, truth = np.random.default_rng(0), np.zeros((40, 40, len(LIBRARY)))
    truth[..., :4] = random.dirichlet([0.5] * 4, (5, 5)).repeat(8, axis=0).repeat(8, axis=1)
    truth[3:5, 3:5] = np.eye(len(LIBRARY))[-1]
    return truth, truth @ LIBRARY + random.normal(0, NOISE, (40, 40, len(WAVELENGTHS)))


TRUTH, PIXELS = fields_with_a_rare_material()


@pytest.mark.parametrize("options", [{"prune": True, "spatial": True}, {"preset": "minerals"}], ids=str)
def test_noise_pruning_and_smoothing_are_as_good_with_gaps(options):
    whole, gappy = (unmixed(cube_of(pixels), LIBRARY, **options) for pixels in (PIXELS, with_gaps(PIXELS)))
    assert np.median(gappy.plan.model_decisions["noise"]) == pytest.approx(NOISE, rel=0.02)
    assert gappy.plan.model.spectra.tolist() == [0, 1, 2, 3, 19]
    assert np.abs(gappy.abundances - TRUTH).mean() < 1.2 * np.abs(whole.abundances - TRUTH).mean()


@pytest.mark.parametrize("error", [0, 0.05])
def test_area_judges_the_library_alike_with_gaps(error):
    scene = make_scene(25, 25, 5, NOISE, wavelengths=WAVELENGTHS)
    library = scene.spectra * (1 + error * np.sin(WAVELENGTHS / 200 + np.arange(5)[:, None]))
    whole, gappy = (
        plan_of(cube_of(pixels), library, preset="area").model_decisions
        for pixels in (scene.pixels, with_gaps(scene.pixels))
    )
    assert gappy["library_is_exact"] == (not error)
    assert gappy.get("borrowed_pixels", 0) == pytest.approx(whole.get("borrowed_pixels", 0), rel=0.1)


def test_one_dark_complete_pixel_does_not_speak_for_the_scene():
    pixels = PIXELS[:20, :20].copy()
    pixels.reshape(400, -1)[np.arange(400), np.arange(400) % 100] = np.nan
    pixels[0, 0] = 0.01 * PIXELS[0, 0]
    plan = plan_of(cube_of(1e4 * pixels), LIBRARY)
    assert plan.match.cube_scale == 1e4 and not warnings_of(plan)


def test_a_scene_with_enough_complete_pixels_learns_from_those_alone():
    gappy = with_gaps(PIXELS, 0.003)
    blanked = np.where(np.isnan(gappy).any(axis=2, keepdims=True), np.nan, gappy)
    first, second = (plan_of(cube_of(pixels), LIBRARY, spatial=True).model.smoother for pixels in (gappy, blanked))
    assert type(first) is type(second)
    np.testing.assert_array_equal(first.noise, second.noise)


@pytest.mark.parametrize(
    ("count", "complete", "is_filled"), [(400, 199, True), (300, 199, True), (300, 200, False), (150, 80, False)]
)
def test_gaps_are_filled_if_they_take_most_pixels_or_leave_under_two_for_each_band(count, complete, is_filled):
    pixels = PIXELS.reshape(-1, 100)[:count].copy()
    pixels[complete:, 0] = np.nan
    assert (GapFiller.if_needed(pixels) is not None) == is_filled


def test_a_band_with_too_few_values_is_not_learnt():
    pixels = PIXELS.reshape(-1, 100).copy()
    pixels[2:, 0] = np.nan
    assert GapFiller.if_needed(pixels) is None


@pytest.mark.parametrize(
    ("share", "options", "is_noted"),
    [(0.06, {"spatial": True}, True), (0.06, {"preset": "area"}, True), (0.06, {}, False), (0, {"prune": True}, False)],
)
def test_a_note_says_when_the_model_rests_on_filled_gaps(share, options, is_noted):
    plan = plan_of(cube_of(with_gaps(PIXELS[:16, :16], share)), LIBRARY[:4], **options)
    assert any("gaps filled" in note.text for note in plan.notes) == is_noted


def test_the_library_is_reviewed_at_the_noise_of_a_scene_with_gaps():
    cube, library = cube_of(with_gaps(PIXELS)), unmix.Library(LIBRARY[:4])
    review = review_library(cube, plan_of(cube, library), library, [0.25] * 4, None)
    assert review["separability"]["noise"] == pytest.approx(NOISE, rel=0.05)


def test_smoothing_leaves_gaps_as_gaps():
    pixels = with_gaps(PIXELS)
    smoother, rows = plan_of(cube_of(pixels), LIBRARY[:4], spatial=True).model.smoother, pixels.reshape(1600, -1)
    context = smoother.context(pixels, ~np.isnan(pixels).any(axis=2)).reshape(1600, -1)
    np.testing.assert_array_equal(np.isnan(smoother.smoothed(rows, context)), np.isnan(rows))


def test_with_stated_noise_a_pixel_with_gaps_is_not_smoothed(tmp_path):
    pixels, noise = with_gaps(PIXELS), tmp_path / "noise.txt"
    np.savetxt(noise, np.full(100, NOISE))
    plan = plan_of(cube_of(pixels), LIBRARY[:4], spatial=True, noise=noise)
    whole = unmix_block(plan, Block(pixels, Window(0, 0, 40, 40))).image("abundances")
    alone = unmix_block(plan, Block(pixels[:1], Window(0, 0, 1, 40))).image("abundances")
    assert np.isnan(pixels[0]).any(axis=1).all()
    np.testing.assert_allclose(alone, whole[:, :1], atol=1e-6)


def test_smoothing_with_gaps_ignores_masked_pixels_and_the_edges_of_blocks():
    pixels, keep = with_gaps(PIXELS), np.ones((40, 40), dtype=bool)
    plan, keep[18:22] = plan_of(cube_of(pixels), LIBRARY[:4], spatial=True), False
    whole = unmix_block(plan, Block(pixels, Window(0, 0, 40, 40), keep)).image("abundances")
    pixels[~keep] = np.nan
    part = unmix_block(plan, Block(pixels[10:], Window(5, 0, 25, 40))).image("abundances")
    np.testing.assert_allclose(part, whole[:, 15:], atol=1e-6)


def test_a_filled_value_is_like_a_measurement_even_in_a_noisy_band_that_is_mostly_missing():
    random, clean = np.random.default_rng(2), make_scene(32, 32, 4, 0, wavelengths=WAVELENGTHS).pixels.reshape(1024, -1)
    noise = np.where(np.arange(100) == 50, 10 * NOISE, NOISE)
    pixels = with_gaps(clean + noise * random.normal(size=clean.shape))
    pixels[300:, 50] = np.nan
    filler, missing = GapFiller(pixels), np.isnan(pixels)
    filled = filler.filled(pixels)
    errors = (filled - clean) / noise
    assert errors[300:, 50].std() == pytest.approx(1, rel=0.15) and errors[missing].std() == pytest.approx(1, rel=0.1)
    np.testing.assert_array_equal(filled[~missing], pixels[~missing])
    np.testing.assert_allclose(filler.filled(pixels[::-7]), filled[::-7], atol=1e-12)


def test_a_material_that_the_sample_lacks_is_filled_from_its_neighbouring_bands():
    filler = GapFiller(with_gaps(PIXELS[8:].reshape(-1, 100)))
    gappy = with_gaps(LIBRARY[4:])
    beyond_the_sample = LIBRARY[4:] - LIBRARY[4:] @ np.linalg.pinv(LIBRARY[:4]) @ LIBRARY[:4]
    assert (filler.filled(gappy) - LIBRARY[4:])[np.isnan(gappy)].std() < 0.25 * beyond_the_sample.std()


def test_interpolation_stays_within_each_row():
    rows = with_gaps(np.random.default_rng(0).random((50, 30)), 0.4)
    expected = [np.interp(np.arange(30), np.flatnonzero(~np.isnan(row)), row[~np.isnan(row)]) for row in rows]
    np.testing.assert_allclose(interpolated(rows), expected)
