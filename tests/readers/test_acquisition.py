"""A cube's date comes from what it declares or from its name, and never from when it was processed."""

from dataclasses import replace
from datetime import datetime

import h5py
import numpy as np
import pytest
import rasterio
from products import write_envi, write_netcdf
from scenes import WAVELENGTHS, make_scene, write_tiff

from unmix.options import Options
from unmix.readers.cubes.acquisition import find_acquisition
from unmix.readers.cubes.opening import read_scene
from unmix.readers.text.dates import date_in_name

PIXELS = make_scene().pixels.astype(np.float32)


def when(path):
    found = find_acquisition(read_scene(path, Options()))
    return found and found.moment.isoformat()


@pytest.mark.parametrize(
    ("name", "day"),
    [
        ("site_2021-06-05.tif", "2021-06-05"),
        ("ang20140912t192359_corr_v1c_img", "2014-09-12"),
        ("LC08_L2SP_008059_20191201_20200825_02_T1_stack.tif", "2019-12-01"),
        ("S2A_MSIL2A_20190212T192651_N0212_R013_T07HFE_20201007T160857.zip", "2019-02-12"),
        ("PRS_L2D_STD_20200615101500_20200615101504_0001.he5", "2020-06-15"),
        ("HLS.S30.T33UUU.2020061T101021.v2.0.tif", "2020-03-01"),
        ("f080611t01p00r06rdn_c", "2008-06-11"),
        ("site_20210605_processed_20230101.tif", "2021-06-05"),
        ("site_processed_2023-01-01.tif", None),
        ("mosaic_20210101_20211231.tif", None),
        ("site_05-06-2021.tif", None),
        ("tile_20211341.tif", None),
        ("id_120210605.tif", None),
        ("plot_20950605.tif", None),
    ],
)
def test_dates_in_names(name, day):
    found = date_in_name(name)
    assert (found and found.isoformat()) == day


@pytest.mark.parametrize(
    ("tags", "expected"),
    [
        ({"ACQUISITION_DATE": "2020-05-04"}, "2020-05-04"),
        ({"ns": "IMAGERY", "ACQUISITIONDATETIME": "2020-05-04 10:11:12"}, "2020-05-04T10:11:12+00:00"),
        ({"SENSING_TIME": "2020-05-04T23:30:00.5-02:00"}, "2020-05-05T01:30:00+00:00"),
        ({"ns": "IMAGERY", "ACQUISITIONDATETIME": "1970-01-01 00:00:00"}, None),
        ({"TIFFTAG_DATETIME": "2020:05:04 10:11:12", "PROCESSING_DATE": "2020-05-04"}, None),
    ],
)
def test_tiff_tags(tmp_path, tags, expected):
    with rasterio.open(cube := write_tiff(tmp_path / "cube.tif", PIXELS), "r+") as raster:
        raster.update_tags(**tags)
    assert when(cube) == expected


def test_an_envi_header_wins_over_the_name(tmp_path):
    write_envi(tmp_path / "cube_20230101.img", PIXELS, fields={"acquisition time": "2020-05-04T10:11:12.3Z"})
    assert when(tmp_path / "cube_20230101.img") == "2020-05-04T10:11:12+00:00"


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_netcdf_time_coordinate(tmp_path, version):
    variables = {
        "reflectance": (["time", "y", "x", "wavelength"], PIXELS[None], {"wavelengths": WAVELENGTHS}),
        "time": (["time"], np.array([31.5]), {"units": "days since 2020-01-01"}),
    }
    assert when(write_netcdf(tmp_path / "cube.nc", variables, version)) == "2020-02-01T12:00:00+00:00"


def test_a_netcdf_attribute(tmp_path):
    cube = write_netcdf(tmp_path / "cube.nc", {"reflectance": (["y", "x", "wavelength"], PIXELS, {})})
    with h5py.File(cube, "r+") as file:
        file.attrs.update(date_created="2024-01-01T00:00:00Z", time_coverage_start="2022-08-27T06:07:53+0000")
    assert when(cube) == "2022-08-27T06:07:53+00:00"


def test_a_catalogue_wins(pair):
    cube = replace(read_scene(pair[0], Options()), acquired=datetime.fromisoformat("2020-05-04T01:00+02:00"))
    assert list(find_acquisition(cube).described().values())[:2] == ["2020-05-03", "23:00:00"]


def test_a_real_landsat_product(data):
    assert when(data / "files/landsat_c2/LC08_L2SP_008059") == "2019-12-01T15:13:51+00:00"
