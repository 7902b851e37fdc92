"""Checks what `--extract` records of its endmembers, and how it works beside other options."""

import numpy as np
import xarray as xr
from scenes import WAVELENGTHS, smooth_spectra, write_tiff

import unmix
from unmix.models.steps.albedo import Hapke

SPECTRA = smooth_spectra(3, seed=4)


def fractions():
    """Mixtures, with a pure row of each material."""
    truth = np.random.default_rng(0).dirichlet([1, 1, 1], (14, 14))
    truth[-3:] = np.eye(3)[:, None]
    return truth


def noisy(pixels):
    return xr.DataArray(pixels + np.random.default_rng(1).normal(0, 3e-4, pixels.shape), dims=("y", "x", "band"))


def test_recorded_places_count_in_the_whole_file_and_hold_the_endmember(tmp_path):
    pixels = noisy(fractions() @ SPECTRA).values
    pixels[5, 3:9, :8] = np.nan
    cube = write_tiff(tmp_path / "cube.tif", pixels, WAVELENGTHS)
    library = unmix.extract_library(cube, extract=3, bounds=(400_060, 5_799_000, 401_000, 5_799_880))
    rows, cols = (list(map(int, library.metadata[axis])) for axis in ("row", "column"))
    np.testing.assert_allclose(pixels[rows, cols], library.spectra, atol=0.003)
    assert list(map(float, library.metadata["y"])) == [5_799_985 - 30 * row for row in rows]


def test_grains_are_extracted_as_albedo_and_given_as_reflectance():
    hapke, albedo = Hapke(30, 0), 0.3 + SPECTRA
    library = unmix.extract_library(noisy(hapke.reflectance(fractions() @ albedo)), extract=3, mixing="intimate")
    assert np.abs(library.spectra[:, None] - hapke.reflectance(albedo)).max(axis=-1).min(axis=0).max() < 0.01


def test_with_shade_no_endmember_is_spent_on_shadow():
    random = np.random.default_rng(2)
    spectra = SPECTRA[0] + 0.3 * (SPECTRA - SPECTRA[0])
    # Variation within the materials keeps the scene from being an exact linear mixture.
    pixels = fractions() @ spectra * (1 + 0.01 * random.normal(size=(14, 14, 20)) @ smooth_spectra(20, seed=6))
    library = unmix.extract_library(noisy(pixels * random.uniform(0.1, 1, (14, 14, 1))), extract=3, shade=True)
    found, true = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (library.spectra, spectra))
    assert np.degrees(np.arccos(found @ true.T)).min(axis=0).max() < 1


def test_a_new_endmember_keeps_its_own_band_when_the_library_has_its_name():
    library = unmix.Library(SPECTRA[:2], ["a", "b"], classes=["Endmember 1", "soil"])
    result = unmix.unmix_cube(noisy(fractions() @ SPECTRA), library, extract=1)
    assert list(result.endmember.values) == ["Endmember 1", "soil", "endmember 1 (2)"]


def test_the_table_skips_a_spectrum_that_was_set_aside(tmp_path):
    cube = write_tiff(tmp_path / "cube.tif", noisy(fractions() @ SPECTRA).values)
    library = unmix.Library(np.vstack([np.where(np.arange(40) < 25, np.nan, 0.2), SPECTRA[:2]]), ["gappy", "a", "b"])
    unmix.unmix_file(cube, library, tmp_path / "out", extract=1, no_report=True)
    written = unmix.read_library(tmp_path / "out" / "endmembers.csv")
    assert list(written.names) == ["a", "b", "endmember 1"]
    np.testing.assert_allclose(written.spectra, SPECTRA, atol=0.01)
