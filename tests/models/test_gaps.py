"""A pixel with missing values must get the answer of a model that is prepared for its own bands."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import make_scene

from unmix.models.gaps.chain import prepare_for_gaps
from unmix.models.grouping import Grouping
from unmix.models.model import Model
from unmix.models.step import Borrowed, Problem, prepare_steps
from unmix.models.steps.albedo import Albedo, Hapke
from unmix.models.steps.borrowing import Borrowing
from unmix.models.steps.cap import CappedMean
from unmix.models.steps.draws import Draw, Draws
from unmix.models.steps.finer_grains import FinerGrains
from unmix.models.steps.fitted_brightness import FittedBrightness
from unmix.models.steps.illumination import Illumination
from unmix.models.steps.levelling import Levelling
from unmix.models.steps.normalizing import FreeBrightness, Normalizing
from unmix.models.steps.rare_spectra import RareSpectra
from unmix.models.steps.shade import Shade
from unmix.models.steps.uncertainty import Uncertainty
from unmix.models.steps.weighting import Weighting
from unmix.models.steps.whole_fit import WholeFitWithSpread
from unmix.solvers.gaps.median_variance import MedianVariance
from unmix.solvers.solution import SolverSettings

BANDS, SPECTRA = 43, 9
SCENE = make_scene(4, 5, SPECTRA, wavelengths=np.linspace(400, 2350, BANDS))
WIDE = make_scene(3, 4, 70, wavelengths=np.linspace(400, 2350, BANDS))
RANDOM = np.random.default_rng(0)
VARIANCES = RANDOM.uniform(0.5, 2, BANDS)
WHITENING = Weighting(np.cov(SCENE.spectra.T) + 0.001 * np.diag(VARIANCES))
OF_SPECTRA = Draws(tuple(Draw(np.sort(RANDOM.permutation(SPECTRA)[:6]), borrowed=np.arange(2)) for _ in range(3)))
OF_BANDS = Draws(tuple(Draw(np.arange(SPECTRA), RANDOM.uniform(0.2, 2, BANDS)) for _ in range(3)))
BORROWING = Borrowing(Borrowed(SCENE.pixels[0, :2] + RANDOM.normal(0, 0.01, (2, BANDS)), SCENE.truth[0, :2]))
UNCERTAINTY = Uncertainty(1.0, 1e-4, 1.0)
BRIGHTNESS = FittedBrightness(OF_SPECTRA.draws[0])
FOR_SHORTLISTS = {
    "default": ((), {}),
    "fcls": ((), {"solver": "fcls"}),
    "given λ": ((), {"sparsity": 0.002}),
    "shade": ((Shade(),), {}),
    "illumination": ((Weighting(VARIANCES), Illumination()), {}),
    "free brightness": ((FreeBrightness(), Weighting(VARIANCES), OF_BANDS), {}),
    "cover": ((BORROWING, Normalizing(), WHITENING, OF_SPECTRA), {"sparsity": 0.0}),
    "levelling": ((Levelling(VARIANCES, 0.2), WHITENING), {}),
    "area": ((BORROWING, Levelling(VARIANCES, 0.2), WHITENING, UNCERTAINTY, BRIGHTNESS, OF_SPECTRA), {}),
    "exact library": ((Weighting(VARIANCES), WholeFitWithSpread(OF_BANDS)), {}),
    "powders": ((Albedo(Hapke(30, 0)), FinerGrains()), {"sparsity": 0.0}),
    "weights and a given λ": ((Weighting(VARIANCES),), {"sparsity": 0.002}),
    "whitening and a given λ": ((Normalizing(), WHITENING), {"sparsity": 0.0002}),
    "rare spectra": ((WHITENING, RareSpectra(np.arange(4, 9), 3.0), Illumination()), {"sparsity_factor": 0.0}),
}
MODELS = FOR_SHORTLISTS | {
    "cap of 1": ((), {"max_endmembers": 1}),
    "cap": ((), {"max_endmembers": 3}),
    "cap above all": ((), {"max_endmembers": 20}),
    "cap and shade": ((Shade(),), {"max_endmembers": 2}),
    "capped cover": (
        (BORROWING, Normalizing(), WHITENING, CappedMean(), OF_SPECTRA),
        {"sparsity": 0.0, "max_endmembers": 2},
    ),
    "capped draws": ((CappedMean(), OF_BANDS), {"max_endmembers": 3}),
}
PREPARED_FOR_EACH = {
    "paper": ((), {"solver": "gpg-paper", "max_iter": 5}),
}


def make_model(steps, settings, spectra=SCENE.spectra):
    rows = np.arange(len(spectra))
    return Model(spectra, rows, Grouping(rows // 2), SolverSettings(**settings), steps)


def with_gaps(pixels, counts):
    pixels, random = pixels.reshape(-1, BANDS).copy(), np.random.default_rng(1)
    for pixel, count in zip(pixels, np.resize(counts, len(pixels)), strict=True):
        pixel[random.permutation(BANDS)[:count]] = np.nan
    return pixels


def assert_solved_on_own_bands(model, pixels, found):
    for row, pixel in enumerate(pixels):
        bands = np.flatnonzero(~np.isnan(pixel))
        problem = Problem(model.endmembers[:, bands], model.grouping, bands, model.settings)
        expected = prepare_steps(model.steps, problem)(pixel[None, bands])
        np.testing.assert_allclose(found.abundances[row], expected.abundances[0], atol=1e-5)
        np.testing.assert_allclose(found.weights[row], expected.weights[0], atol=1e-5)
        for name, values in expected.extras.items():
            np.testing.assert_allclose(found.extras[name][row], values[0], atol=1e-5)
        if expected.spread is not None:
            np.testing.assert_allclose(found.spread[row], expected.spread[0], atol=1e-5)
        if expected.fitted is not None:
            np.testing.assert_allclose(found.fitted[row, bands], expected.fitted[0], atol=1e-5)


def assert_one_preparation_serves(model, pixels):
    problem = Problem(model.endmembers, model.grouping, np.arange(pixels.shape[1]), model.settings)
    found = prepare_for_gaps(model.steps, problem)(pixels)
    assert found.converged.all()
    assert_solved_on_own_bands(model, pixels, found)


@pytest.fixture
def shortlists(monkeypatch):
    """Sends small libraries to the solver for large ones, which then starts from a few of their spectra."""
    monkeypatch.setattr("unmix.models.gaps.chain.MOST_SPECTRA", 0)
    monkeypatch.setattr("unmix.solvers.gpg.shortlists.solver._SAMPLED", 4)


@pytest.fixture(params=["whole library", "shortlists"])
def either_solver(request):
    if request.param == "shortlists":
        request.getfixturevalue("shortlists")


@pytest.mark.parametrize("name", MODELS)
def test_one_preparation_serves_every_pattern_of_gaps(name):
    assert_one_preparation_serves(make_model(*MODELS[name]), with_gaps(SCENE.pixels, [1, 2, 3, 10]))


@pytest.mark.parametrize("name", FOR_SHORTLISTS)
def test_shortlists_serve_every_pattern_of_gaps(name, shortlists):
    assert_one_preparation_serves(make_model(*MODELS[name]), with_gaps(SCENE.pixels[:2], [1, 2, 3, 10]))


@pytest.mark.parametrize("name", ["cap", "cap and shade"])
def test_a_cap_searches_a_library_with_more_spectra_than_bands(name):
    assert_one_preparation_serves(make_model(*MODELS[name], WIDE.spectra), with_gaps(WIDE.pixels, [1, 4]))


@pytest.mark.parametrize("name", ["shade", "rare spectra"])
def test_a_pixel_that_is_all_shade_goes_to_the_nearest_shape_on_its_bands(name):
    steps, settings = MODELS[name]
    pixels = with_gaps(1e-5 * SCENE.spectra, [3, 10])
    assert_one_preparation_serves(make_model(steps, settings | {"sparsity": 0.1}), pixels)


def test_whitened_pixels_that_share_many_gaps():
    scene = make_scene(2, 3, SPECTRA, wavelengths=np.linspace(400, 2350, 90))
    model = make_model((Weighting(np.cov(scene.spectra.T) + 0.001 * np.eye(90)),), {}, scene.spectra)
    pixels = scene.pixels.reshape(-1, 90).copy()
    pixels[:3, 20:38] = pixels[3:, 50:68] = pixels[4, 0] = np.nan
    assert_one_preparation_serves(model, pixels)


@pytest.mark.parametrize("covariance", [VARIANCES, VARIANCES.round(), WHITENING.covariance, np.eye(BANDS)])
def test_the_median_variance_is_that_of_each_pixels_bands(covariance):
    pixels = with_gaps(SCENE.pixels, [1, 2, 3, 10]).repeat(2, axis=0)
    matrix = np.diag(covariance) if covariance.ndim == 1 else covariance
    medians = [np.median(np.linalg.eigvalsh(matrix[np.ix_(has, has)])) for has in ~np.isnan(pixels)]
    expected = medians / np.median(np.linalg.eigvalsh(matrix))
    median = MedianVariance(covariance) if covariance.ndim == 1 else MedianVariance(*np.linalg.eigh(covariance))
    np.testing.assert_allclose(median.relative(pixels), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["default", "shade", "cover", "cap and shade", "capped draws", *PREPARED_FOR_EACH])
def test_complete_pixels_few_gaps_and_many_gaps_keep_their_order(name, either_solver):
    model, pixels = make_model(*(MODELS | PREPARED_FOR_EACH)[name]), with_gaps(SCENE.pixels[:2], [2, 0, 14, 1])
    pixels[3] *= -1  # which is all shade
    assert_solved_on_own_bands(model, pixels, model.estimate(pixels, np.isnan(pixels).any(axis=1)))


@pytest.mark.parametrize("name", ["default", "free brightness"])
def test_a_spike_of_the_library_in_the_missing_band_costs_no_accuracy(name, either_solver):
    spectra, pixels = SCENE.spectra.copy(), SCENE.pixels[0].copy()
    spectra[2, 7], pixels[:, 7] = 1e7, np.nan
    model = make_model(*MODELS[name], spectra)
    assert_solved_on_own_bands(model, pixels, model.estimate(pixels, np.ones(len(pixels), dtype=bool)))


def test_a_library_with_more_spectra_than_bands_and_a_repeated_one(either_solver):
    model = make_model((), {"solver": "fcls"}, np.vstack([WIDE.spectra, WIDE.spectra[:1]]))
    pixels = with_gaps(np.vstack([WIDE.pixels.reshape(-1, BANDS), WIDE.spectra[:2]]), [1, 4])
    abundances = model.estimate(pixels, np.ones(len(pixels), dtype=bool)).abundances
    gradients = np.nan_to_num(abundances @ model.endmembers - pixels) @ model.endmembers.T
    # At the optimum, every spectrum in use has the lowest gradient.
    np.testing.assert_allclose((abundances * gradients).sum(axis=1), gradients.min(axis=1), atol=1e-9)
    np.testing.assert_allclose(abundances.sum(axis=1), 1)


@pytest.mark.parametrize("name", ["default", "cap", "weights and a given λ"])
def test_a_pixel_does_not_depend_on_the_others_in_its_block(name, either_solver):
    model, pixels = make_model(*MODELS[name]), with_gaps(SCENE.pixels, [1, 5, 2])
    pixels[5:9] = np.where(np.isnan(pixels[4]), np.nan, SCENE.pixels[1, :4])  # these share its Gram matrix
    together = model.estimate(pixels, np.ones(len(pixels), dtype=bool)).abundances
    alone = [replace(model).estimate(pixel[None], np.ones(1, dtype=bool)).abundances[0] for pixel in pixels]
    np.testing.assert_array_equal(together, alone)
