"""Nothing in a default run may grow with the square of the bands."""

import tracemalloc

import numpy as np
import pytest
from scenes import smooth_spectra

from unmix.plan.matching.resampling import resample, spectral_response

SENSOR_NM = np.linspace(450, 2300, 4000)


@pytest.mark.parametrize(
    "library_nm",
    [SENSOR_NM, SENSOR_NM[::-1], np.linspace(440.2, 2310, 4001), np.linspace(440, 2310, 12_000)],
    ids=["equal", "reversed", "shifted", "finer"],
)
def test_resampling_takes_memory_in_proportion_to_the_bands(library_nm):
    spectra = smooth_spectra(3, library_nm)
    tracemalloc.start()
    try:
        resampled, _ = resample(spectra, library_nm, spectral_response(SENSOR_NM, None, library_nm, None).weights)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(
        resampled, smooth_spectra(3, SENSOR_NM), atol=2e-4
    )  # channels within 0.06 nm are taken as they are
    assert peak < 0.1 * 8 * len(SENSOR_NM) * len(library_nm)
