"""`--preset area` tells an exact library from a mismatched one, however many classes and bands there are."""

import numpy as np
import pytest
from planning import cube_of, plan_of

import unmix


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
    model = plan_of(cube_of(pixels.reshape(25, 25, -1)), library, **options).model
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
