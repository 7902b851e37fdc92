"""`--preset area` tells an exact library from a mismatched one, however many classes and bands there are."""

import numpy as np
import pytest
from planning import cube_of, plan_of

import unmix
from unmix.models.grouping import Grouping
from unmix.models.step import Estimate
from unmix.plan.modelling.exactness import compare_with_draws, draws_leave_no_doubt


def scene(classes, bands, spectra, *, exact, noise=0.002, variation=1.0):
    """Three classes in each pixel: the library's own spectra, or other variants under uneven light."""
    random, pixels, angles = np.random.default_rng(0), 625, np.linspace(0, np.pi, bands)

    def curves(count):
        orders = np.arange(1, 21)[:, None]
        waves = np.cos(orders * angles + random.uniform(0, 6, (count, 20, 1))) / orders**0.7
        return (random.normal(size=(count, 20, 1)) * waves).sum(axis=1) / 1.5

    def variants(means):
        return means * np.exp(variation * (0.04 * curves(len(means)) + 0.05 * random.normal(size=(len(means), 1))))

    means = random.uniform(0.1, 0.35, (classes, 1)) * np.exp(0.3 * curves(classes))
    library = variants(np.repeat(means, spectra, axis=0))
    held, shares = random.random((pixels, classes)).argsort(axis=1)[:, :3], random.dirichlet([0.7] * 3, pixels)
    truth = np.zeros((pixels, classes))
    np.put_along_axis(truth, held, shares, axis=1)
    if exact:
        parts = library[held * spectra + random.integers(spectra, size=held.shape)]
    else:
        light = 1 + variation * random.uniform(-0.05, 0.05, (pixels, 1, 1))
        parts = light * variants(means[held.ravel()]).reshape(pixels, 3, bands)
    mixed = np.einsum("pc,pcb->pb", shares, parts) + random.normal(0, noise, (pixels, bands))
    return unmix.Library(library, classes=[f"c{index // spectra:02}" for index in range(len(library))]), truth, mixed


def errors(library, truth, pixels, **options):
    model = plan_of(cube_of(pixels.reshape(25, -1, pixels.shape[1])), library, **options).model
    found = model.estimate(pixels)
    return np.abs(model.grouping.total(found.abundances) - truth), found.spread


@pytest.mark.parametrize(("classes", "bands", "spectra"), [(40, 40, 7), (60, 150, 1), (25, 20, 3)])
def test_many_classes_do_not_hide_a_mismatch(classes, bands, spectra):
    library, truth, pixels = scene(classes, bands, spectra, exact=False)
    (area, _), (default, _) = errors(library, truth, pixels, preset="area"), errors(library, truth, pixels)
    assert area.mean() < default.mean()


def test_the_uncertainty_covers_the_classes_that_are_present_among_many():
    library, truth, pixels = scene(40, 40, 7, exact=False)
    error, deviation = errors(library, truth, pixels, preset="area")
    assert np.mean((error <= 2 * deviation)[truth > 0]) > 0.7


@pytest.mark.parametrize(
    ("classes", "bands", "spectra", "noise", "variation"),
    [(3, 40, 20, 0.004, 0.5), (60, 100, 1, 0.002, 0.5), (40, 40, 3, 0.002, 0.5), (25, 100, 4, 0.001, 3.0)],
    ids=["noise is no mismatch", "many classes", "too many classes to estimate the noise", "variants far apart"],
)
def test_an_exact_library_loses_nothing_to_the_defaults(classes, bands, spectra, noise, variation):
    library, truth, pixels = scene(classes, bands, spectra, exact=True, noise=noise, variation=variation)
    (area, _), (default, _) = errors(library, truth, pixels, preset="area"), errors(library, truth, pixels)
    assert area.mean() < 1.1 * default.mean()


def test_an_exact_library_is_found_with_as_many_pixels_as_bands():
    library, truth, pixels = scene(6, 100, 12, exact=True, variation=2.0)
    (area, _), (default, _) = (errors(library, truth[:100], pixels[:100], preset=each) for each in ("area", None))
    assert area.mean() < 1.1 * default.mean()


def is_taken_for_exact(library, pixels, wavelength_nm=None):
    cube = cube_of(pixels.reshape(25, 25, -1), wavelength_nm=wavelength_nm)
    return plan_of(cube, library, preset="area").model_decisions["library_is_exact"]


@pytest.mark.parametrize(
    ("classes", "bands", "spectra", "noise", "variation"),
    [(4, 12, 30, 0.004, 2.0), (30, 20, 1, 0.003, 1.0)],
    ids=["white residuals but the variants matter", "small but smooth residuals"],
)
def test_a_close_fit_does_not_make_a_library_exact(classes, bands, spectra, noise, variation):
    library, _, pixels = scene(classes, bands, spectra, exact=False, noise=noise, variation=variation)
    assert not is_taken_for_exact(library, pixels)


def test_a_smooth_residual_shows_in_any_order_of_bands():
    library, _, pixels = scene(60, 30, 1, exact=False)
    order = np.arange(30) * 11 % 30
    wavelength_nm = np.linspace(400, 2400, 30)[order]
    shuffled = unmix.Library(library.spectra[:, order], classes=library.classes, wavelength_nm=wavelength_nm)
    assert not is_taken_for_exact(shuffled, pixels[:, order], wavelength_nm)


@pytest.mark.parametrize(
    ("spread", "misfit", "expected"), [(0.01, 1e-4, True), (0.05, 1e-4, False), (0.01, 0.1, False)]
)
def test_doubt_comes_from_the_spread_or_from_the_misfit_of_a_small_class(spread, misfit, expected):
    abundances = np.eye(2)[[0] * 9 + [1]]
    drawn = Estimate(abundances, abundances, np.ones(10), np.full((10, 2), spread), misfit=misfit * abundances[:, 1])
    assert draws_leave_no_doubt(drawn, Grouping(np.arange(2)), separation=1.0) == expected


@pytest.mark.parametrize(("bands", "expected"), [(6, False), (30, True)])
def test_fitting_better_than_the_draws_counts_only_with_bands_to_spare(bands, expected):
    random, equal = np.random.default_rng(0), np.full((100, 6), 1 / 6)
    library = random.uniform(0.1, 0.6, (6, bands))
    pixels = random.dirichlet([5] * 6, 100) @ library + random.normal(0, 1e-4, (100, bands))
    plain, drawn = plan_of(cube_of(pixels[None]), library).model, Estimate(equal, equal, np.ones(100), equal)
    compared = compare_with_draws(plain, drawn, plain.grouping, pixels, np.full(bands, 1e-4), np.arange(bands))
    assert compared.fits_far_better == expected
