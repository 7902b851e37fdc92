"""A pixel with missing values must get the answer of a model that is prepared for its own bands."""

from dataclasses import replace

import numpy as np
import pytest
from scenes import make_scene
from scipy.linalg import fractional_matrix_power, solve_triangular
from scipy.optimize import nnls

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
from unmix.plan.modelling.variability import draw_band_weights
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
    # A diagonal matrix mixes no bands, so here the weights mean what they do on a pixel's own bands.
    "whitening and band weights": ((Normalizing(), Weighting(np.diag(VARIANCES)), OF_BANDS), {"sparsity": 0.0002}),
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
    "capped area": (
        (BORROWING, WHITENING, CappedMean(), BRIGHTNESS, OF_SPECTRA),
        {"sparsity": 0.002, "max_endmembers": 3},
    ),
    "capped draws": ((CappedMean(), OF_BANDS), {"max_endmembers": 3}),
}
PREPARED_FOR_EACH = {"paper": ((), {"solver": "gpg-paper", "max_iter": 5})}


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


def test_whitened_pixels_that_share_many_gaps_in_any_order():
    scene = make_scene(2, 3, SPECTRA, wavelengths=np.linspace(400, 2350, 290))
    whitening = Weighting(np.cov(scene.spectra.T) + np.diag(np.linspace(0.001, 0.002, 290)))
    pixels = scene.pixels.reshape(-1, 290).copy()
    pixels[::2, 20:90] = pixels[1::2, 150:183] = pixels[3, 0] = np.nan
    assert_one_preparation_serves(make_model((whitening,), {"sparsity": 0.002}, scene.spectra), pixels)


def fit_on_simplex(spectra, pixel):
    # The solution for differences from the pixel has the direction of that on the simplex.
    weights = nnls(np.vstack([(spectra - pixel).T, np.ones(len(spectra))]), np.eye(len(pixel) + 1)[-1])[0]
    return weights / weights.sum()


def test_a_whitened_pixel_may_lack_hundreds_of_bands():
    random, bands = np.random.default_rng(3), np.arange(1040)
    spectra, errors = random.random((2, 4, len(bands)))
    covariance = errors.T @ errors + np.diag(1 + bands / 500)
    pixel = random.dirichlet(np.ones(4)) @ spectra + random.normal(0, 0.1, len(bands))
    pixel[500:760], has = np.nan, np.r_[:500, 760 : len(bands)]
    problem = Problem(spectra, Grouping(np.arange(4)), bands, SolverSettings(solver="fcls"))
    found = prepare_for_gaps([Weighting(covariance)], problem)(pixel[None])
    root = np.linalg.cholesky(covariance[np.ix_(has, has)])
    whitened = solve_triangular(root, np.vstack([spectra, pixel]).T[has], lower=True).T
    assert found.converged.all()
    np.testing.assert_allclose(found.abundances[0], fit_on_simplex(whitened[:-1], whitened[-1]), atol=1e-8)


def test_draws_of_whitened_bands_fit_the_missing_values_too(either_solver):
    model, pixels = make_model((WHITENING, OF_BANDS), {"solver": "fcls"}), with_gaps(SCENE.pixels[:2], [1, 0, 3, 10])
    found = model.estimate(pixels, np.isnan(pixels).any(axis=1))
    whitening = fractional_matrix_power(WHITENING.covariance, -0.5)
    for row, pixel in enumerate(pixels):
        fits = []
        for draw in OF_BANDS.draws:
            weighted = whitening * draw.band_weights
            spectra, free = np.vstack([SCENE.spectra, np.nan_to_num(pixel)]) @ weighted, weighted[np.isnan(pixel)]
            spectra -= spectra @ np.linalg.pinv(free) @ free
            fits.append(fit_on_simplex(spectra[:-1], spectra[-1]))
        np.testing.assert_allclose(found.abundances[row], np.mean(fits, axis=0), atol=1e-7)
        np.testing.assert_allclose(
            found.spread[row], model.grouping.total(np.array(fits)).std(axis=0, ddof=1), atol=1e-6
        )


def test_draws_of_whitened_bands_spread_as_the_noise_does_without_the_telling_bands():
    random, place = np.random.default_rng(2), np.arange(120)
    spectra = 0.5 - np.outer([0, 1], 0.2 * np.exp(-(((place - 60) / 6) ** 2)) + 0.02 * np.sin(place))
    covariance = 1e-5 * (np.eye(120) + 3 * np.exp(-np.abs(place[:, None] - place) / 20))
    steps = Weighting(covariance), Draws(draw_band_weights(2, 120, 100, random))
    model = Model(spectra, np.arange(2), Grouping(np.arange(2)), SolverSettings(solver="fcls"), steps)
    pixels = random.multivariate_normal(spectra.mean(axis=0), covariance, 400)
    complete = model.estimate(pixels)
    pixels[:, 48:72] = np.nan
    found = model.estimate(pixels, np.ones(len(pixels), dtype=bool))
    error = np.sqrt(np.mean((found.abundances - 0.5) ** 2))
    assert error > 1.3 * complete.spread.mean()
    assert found.spread.mean() == pytest.approx(error, rel=0.15)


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


def test_a_draw_that_cannot_be_solved_with_gaps_sends_the_pixel_to_its_own_bands():
    weights, pixels = np.ones(BANDS), SCENE.pixels[0].copy()
    weights[7], pixels[:, 7] = 1e7, np.nan
    model = make_model((WholeFitWithSpread(Draws((*OF_BANDS.draws, Draw(np.arange(SPECTRA), weights)))),), {})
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


def test_a_whitened_pixel_with_band_weights_does_not_depend_on_the_others_in_its_block():
    model, pixels = make_model((WHITENING, OF_BANDS), {"sparsity": 0.002}), with_gaps(SCENE.pixels, [1, 10, 2])
    pixels[5:9] = np.where(np.isnan(pixels[4]), np.nan, SCENE.pixels[1, :4])
    together = model.estimate(pixels, np.ones(len(pixels), dtype=bool)).abundances
    alone = [model.estimate(pixel[None], np.ones(1, dtype=bool)).abundances[0] for pixel in pixels]
    np.testing.assert_allclose(together, alone, atol=1e-9)  # BLAS rounds a lone row differently


@pytest.mark.parametrize("name", ["default", "cap and shade", "area", "exact library", "rare spectra", "capped cover"])
def test_a_pixel_that_runs_out_of_steps_keeps_its_answer(name, monkeypatch):
    monkeypatch.delattr(Model, "_estimate_on_fewer_bands")
    (steps, settings), pixels = MODELS[name], with_gaps(WIDE.pixels, [1, 3])
    spectra = SCENE.spectra if BORROWING in steps else WIDE.spectra
    found = make_model(steps, settings | {"max_iter": 1}, spectra).estimate(pixels, np.ones(len(pixels), dtype=bool))
    assert not found.converged.all()
    assert found.abundances.min() >= 0 and np.ptp(found.abundances, axis=1).min() > 0.1
    np.testing.assert_allclose(found.abundances.sum(axis=1), 1)


def test_few_steps_still_fit_better_than_any_one_spectrum(either_solver, monkeypatch):
    monkeypatch.delattr(Model, "_estimate_on_fewer_bands")
    model, pixels = make_model((), {"max_iter": 2}, WIDE.spectra), with_gaps(WIDE.pixels, [1, 3])
    found = model.estimate(pixels, np.ones(len(pixels), dtype=bool))
    nearest = np.nansum((pixels[:, None] - WIDE.spectra) ** 2, axis=2).min(axis=1)
    assert not found.converged.all()
    assert (np.nansum((pixels - model.fitted(found)) ** 2, axis=1) < nearest).all()
