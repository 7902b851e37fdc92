"""What the solver for large libraries keeps between rounds must not pass from one pixel to another."""

import numpy as np
import pytest
from references import assert_on_simplex, optimality_gap

import unmix


@pytest.mark.parametrize(("count", "bands", "largest_support"), [(3001, 3, 4), (3023, 150, 65)])
def test_answers_are_optimal_whatever_the_neighbours(count, bands, largest_support):
    """The pixels fill more than one batch, and with many bands have more members than have their products kept."""
    random = np.random.default_rng(0)
    library = random.random((count, bands))
    pixels = np.array([library[random.choice(count, size)].mean(axis=0) for size in (1, 3, 20) * 14])
    pixels += random.normal(0, 0.01, pixels.shape)
    fit = unmix.solve(library, pixels, sparsity=0)
    assert np.count_nonzero(fit.abundances, axis=1).max() >= largest_support
    assert fit.converged.all()
    assert_on_simplex(fit.abundances)
    assert optimality_gap(library, pixels, fit.abundances).max() < 1e-9

    order = random.permutation(len(pixels))
    shuffled = unmix.solve(library, np.insert(pixels[order], 5, np.nan, axis=0), sparsity=0)
    np.testing.assert_array_equal(np.delete(shuffled.abundances, 5, axis=0), fit.abundances[order])
