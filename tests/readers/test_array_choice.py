"""`--variable`, files with an array for each band, and Zarr."""

import pickle
import shutil
import sys

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from products import write_netcdf
from rasterio.crs import CRS
from scenes import UTM, WAVELENGTHS, make_scene, write_pair

import unmix
from unmix.options import Options
from unmix.readers.cubes.cube import Window
from unmix.readers.cubes.opening import read_scene

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
SCENE = make_scene()
PIXELS = SCENE.pixels.astype(np.float32)
DIMS = ("y", "x", "wavelength")


def read(path, **options):
    return read_scene(path, Options(**options))


def stored_in(cube):
    whole, part = pickle.loads(pickle.dumps(cube.source)).read(cube.grid.window), Window(3, 2, 4, 5)
    np.testing.assert_array_equal(cube.source.read(part), whole[part.slices])
    assert whole.dtype == cube.dtype
    return whole


def warnings_of(cube):
    return " ".join(note.text for note in cube.notes if note.warning)


def test_variable_chooses_among_cubes(tmp_path):
    cubes = {
        "a/data": (DIMS, PIXELS, {}),
        "b/data": (DIMS, PIXELS * 2, {}),
        "b/toa_reflectance": (DIMS, PIXELS * 3, {}),
    }
    path = write_netcdf(tmp_path / "a.nc", cubes | {"b/L": (DIMS, PIXELS, {"long_name": "At-sensor radiance"})})
    np.testing.assert_array_equal(stored_in(read(path, variable="/b/data")), PIXELS * 2)
    assert "is top-of-atmosphere reflectance" in warnings_of(read(path, variable="toa_reflectance"))
    assert "is radiance" in warnings_of(read(path, variable="L"))
    for name, words in (
        (None, "--variable"),
        ("data", "a/data, b/data"),
        ("c", r"no array 'c'.* a/data \(12 × 10 × 40"),
    ):
        with pytest.raises(unmix.InputError, match=words):
            read(path, variable=name)


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_an_array_for_each_band(tmp_path, version):
    counts = np.int16(PIXELS * 1e4)
    counts[1, 1, 7] = -8
    variables = {"y": (["y"], 15.0 + 30 * np.arange(12), {}), "x": (["x"], 15.0 + 30 * np.arange(10), {})}
    for band in np.random.default_rng(0).permutation(40):
        attrs = {"scale_factor": 1e-4, "add_offset": band / 100, "_FillValue": np.int16(-1 - band)}
        variables[f"rhos_{WAVELENGTHS[band]:.0f}"] = DIMS[:2], counts[::-1, :, band], attrs
        variables[f"rhot_{WAVELENGTHS[band]:.0f}"] = DIMS[:2], PIXELS[::-1, :, band], {}
    path = write_netcdf(tmp_path / "a.nc", variables | {"l2_flags": (DIMS[:2], counts[..., 0], {})}, version)
    opened = unmix.open_cube(path).transpose("y", "x", "band")
    np.testing.assert_allclose(opened, np.where(counts == -8, np.nan, counts / 1e4 + np.arange(40) / 100))
    np.testing.assert_array_equal(opened.wavelength, WAVELENGTHS)
    top = read(path, variable="rhot")
    np.testing.assert_array_equal(stored_in(top), PIXELS)
    assert "top-of-atmosphere" in warnings_of(top)
    np.testing.assert_array_equal(stored_in(read(path, variable="rhot_500, rhot_4*")), PIXELS[..., [2, 0, 1]])


@pytest.mark.parametrize("names", [["B2", "B8", "B8A", "B11"], ["blue", "red", "nir08", "swir16"]])
def test_bands_of_one_date_are_put_in_order(tmp_path, names):
    bands = {name: (("time", "y", "x"), PIXELS[None, ..., names.index(name)], {}) for name in sorted([*names])}
    cube = read(write_netcdf(tmp_path / "a.nc", bands | {"SCL": bands[names[0]]}))
    assert cube.band_names == tuple(names) and cube.wavelength_nm is None
    np.testing.assert_array_equal(stored_in(cube), PIXELS[..., :4])


def test_bands_that_differ_in_size_or_have_unknown_names(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["first"], file["second"], file["small"] = PIXELS[..., 0], PIXELS[..., 1], PIXELS[:6, :, 2]
    np.testing.assert_array_equal(stored_in(read(path, variable="second,first")), PIXELS[..., [1, 0]])
    for name, words in ((None, "list them in order"), ("first,small", r"differ in size.*small \(6 × 10")):
        with pytest.raises(unmix.InputError, match=words):
            read(path, variable=name)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_written_by_xarray(tmp_path, version):
    dataset = unmix.open_cube(write_pair(tmp_path, SCENE)[0]).load().to_dataset()
    dataset.reflectance[3, 1, 1] = np.nan
    encoding = {"reflectance": {"_FillValue": -5.0, "chunks": (40, 5, 4)}}
    dataset.to_zarr(path := tmp_path / "a.zarr", zarr_format=version, encoding=encoding)
    for given in (path, path / "reflectance", shutil.make_archive(path, "zip", path)):
        cube = read(given)
        np.testing.assert_array_equal(stored_in(cube), dataset.reflectance.fillna(-5).transpose("y", "x", "band"))
        np.testing.assert_array_equal(cube.wavelength_nm, WAVELENGTHS)
        assert (cube.nodata, cube.block_shape, cube.grid.transform) == (-5, (5, 4), UTM["transform"])
        assert CRS.from_wkt(cube.grid.crs_wkt).to_epsg() == 32633


def test_a_rewritten_or_damaged_zarr_chunk_is_noticed(tmp_path):
    path = tmp_path / "cube"
    zarr.create_array(path, data=PIXELS, chunks=(6, 10, 40), attributes={"wavelengths": WAVELENGTHS.tolist()})
    np.testing.assert_array_equal(stored_in(read(path)), PIXELS)
    (chunk := path / "c/0/0/0").write_bytes(b"damaged")
    cube = read(path)
    assert chunk in cube.files
    with pytest.raises(unmix.InputError, match="cannot be read"):
        stored_in(cube)


def test_zarr_without_its_metadata_or_its_package(tmp_path, monkeypatch):
    xr.Dataset({"data": (DIMS, PIXELS)}).to_zarr(path := tmp_path / "a.zarr")
    monkeypatch.setitem(sys.modules, "zarr", None)
    with pytest.raises(unmix.InputError, match="pip install"):
        read(path)
    (path / "zarr.json").unlink()
    with pytest.raises(unmix.InputError, match=r"lacks its zarr\.json"):
        read(path)
