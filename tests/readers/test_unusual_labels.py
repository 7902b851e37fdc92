"""Tests cubes whose wavelengths or data file are found in less usual ways."""

import numpy as np
import pytest
import xarray as xr

from unmix.options import Options
from unmix.readers.cubes.band_tags import BandTags
from unmix.readers.cubes.opening import read_scene

PIXELS = np.arange(24, dtype="<i2").reshape(2, 4, 3)


@pytest.mark.parametrize("descriptions", [["450,5 nm", "650,0 nm"], ["0,4505", "0,650"], ["450.5 nm", "650 nm"]])
def test_descriptions_may_have_decimal_commas(descriptions):
    assert BandTags([{}, {}], {}).wavelengths("a", descriptions).centre_nm.tolist() == [450.5, 650]


@pytest.mark.parametrize(("steps", "are_wavelengths"), [([490, 665, 842], True), ([301, 302, 303], False)])
def test_a_band_coordinate_of_whole_numbers(tmp_path, steps, are_wavelengths):
    xr.DataArray(PIXELS, dims=("y", "x", "band"), coords={"band": steps}, name="r").to_netcdf(tmp_path / "a.nc")
    found = read_scene(tmp_path / "a.nc", Options()).wavelength_nm
    assert found.tolist() == steps if are_wavelengths else found is None


@pytest.mark.parametrize(
    "header",
    [
        "NROWS 2\nNCOLS 4\nNBANDS 3\nNBITS 16\nLAYOUT BIP\n",
        "ENVI\nlines = 2\nsamples = 4\nbands = 3\ndata type = 2\ninterleave = bip\n",
    ],
)
def test_a_header_finds_the_data_file_of_its_own_layout(tmp_path, header):
    (tmp_path / "a.hdr").write_text(header)
    PIXELS.tofile(tmp_path / "a.bip")
    PIXELS.transpose(2, 0, 1).tofile(tmp_path / "a.bsq")
    cube = read_scene(tmp_path / "a.hdr", Options())
    np.testing.assert_array_equal(cube.source.read(cube.grid.window), PIXELS)
