import numpy as np
import pytest

from unmix.readers.text.band_labels import band_key, parse_band_label, wavelengths_in_labels

SPELLINGS = {
    "b4": ["B4", "b04", "SR_B4", "band_4", "Band 004", "B4 (Red)", "T33UUU_20240101_B04_20m", "B4, 665 nm", "B4_mean"],
    "b8a": ["B8A", "b08a", "Band 8a"],
    "b8": ["B8", "B08"],
    "b11": ["B11", "sur_refl_b11"],
    "red": ["Red", " RED ", "Red (665 nm)", "red_band"],
    "nir": ["NIR", "Near Infrared", "near-IR"],
    "rededge": ["RedEdge", "red_edge", "Red edge"],
    "rededge1": ["red edge 1", "RE1", "rededge01"],
    "swir1": ["SWIR1", "swir_1", "swir16"],
    None: ["", "4", "400 nm", "fid", "ID", "X1", "lab1", "green grass", "class", "NDVI", "b4x", None],
}


@pytest.mark.parametrize("key", SPELLINGS)
def test_spellings_of_a_band_name_share_a_key(key):
    assert [band_key(text) for text in SPELLINGS[key]] == [key] * len(SPELLINGS[key])


@pytest.mark.parametrize(
    "labels",
    [
        ["450", "650"],
        ["0.45", "0.65"],
        ["450 nm", "650nm"],
        ["X450", "X650"],
        ["Band_450", "Band_650"],
        ["wavelength=450", "wavelength=650"],
        ["band 1 (0.45 Micrometers)", "band 2 (0.65 Micrometers)"],
        ["B2 0.45 µm blue", "B4 0.65 µm red"],
        ["Resize (Band 1:scene) (450.0000)", "Resize (Band 2:scene) (650.0000)"],
    ],
)
def test_labels_that_give_wavelengths(labels):
    np.testing.assert_array_equal(wavelengths_in_labels("a", labels).centre_nm, [450, 650])


@pytest.mark.parametrize("labels", [["1", "2"], ["band_1", "band_250"], ["B8", "B8A"], ["Red", "NIR"], ["450", "fid"]])
def test_labels_that_give_no_wavelengths(labels):
    assert wavelengths_in_labels("a", labels).centre_nm is None


def test_other_titles_are_not_band_labels():
    assert [parse_band_label(text) for text in ("fid", "level_1", "sample 3", "", "Latitude")] == [None] * 5
