"""netCDF, HDF5 and TIFF pages, whose band axis may be anywhere."""

import itertools
import pickle

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from PIL import Image
from products import write_netcdf
from rasterio.crs import CRS
from scenes import UTM, WAVELENGTHS, make_scene, write_tiff

import unmix
from unmix.options import Options
from unmix.readers.cubes.cube import Window
from unmix.readers.cubes.opening import read_scene

PIXELS = make_scene().pixels.astype(np.float32)
COUNTS = np.round(PIXELS * 1e4).astype(np.int16)
Y, X = 5_799_985.0 - 30 * np.arange(12), 400_015.0 + 30 * np.arange(10)
DIMS = ("y", "x", "wavelength")
COORDINATES = {
    "y": (["y"], Y, {"standard_name": "projection_y_coordinate", "units": "m"}),
    "x": (["x"], X, {"standard_name": "projection_x_coordinate", "units": "m"}),
    "wavelength": (["wavelength"], np.float32(WAVELENGTHS / 1000), {"units": "um"}),
    "utm": ([], np.int32(0), {"crs_wkt": CRS.from_epsg(32633).to_wkt()}),
}


def read(path, library_bands=None, **options):
    return read_scene(path, Options(**options), library_bands)


def stored_in(cube):
    return pickle.loads(pickle.dumps(cube.source)).read(cube.grid.window)


def pixels_of(path):
    return unmix.open_cube(path).transpose("y", "x", "band").values


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_netcdf_in_any_dimension_order(tmp_path, version, order):
    stored = COUNTS + 1000
    stored[2, 3, 4], stored[5, 5], stored[6, 1, 2] = -1, -2, 20_001
    attrs = {"scale_factor": 1e-4, "add_offset": -0.1, "_FillValue": np.int16(-1), "missing_value": np.int16(-2)}
    attrs |= {"valid_range": np.int16([-5, 20_000]), "grid_mapping": "utm"}
    data = ["time", *(DIMS[axis] for axis in order)], stored.transpose(order)[None], attrs
    path = write_netcdf(tmp_path / "a.nc", COORDINATES | {"data": data}, version)
    np.testing.assert_allclose(pixels_of(path), np.where(stored == COUNTS + 1000, COUNTS / 1e4, np.nan))
    cube = read(path)
    np.testing.assert_array_equal(cube.wavelength_nm, WAVELENGTHS)
    assert (cube.grid.transform, CRS.from_wkt(cube.grid.crs_wkt).to_epsg()) == (UTM["transform"], 32633)


def test_a_bottom_up_grid_with_cf_parameters_matches_gdal(tmp_path):
    mapping = {"grid_mapping_name": "transverse_mercator", "longitude_of_central_meridian": 15.0}
    mapping |= {"scale_factor_at_central_meridian": 0.9996, "false_easting": 5e5, "latitude_of_projection_origin": 0.0}
    variables = COORDINATES | {
        "y": (["y"], Y[::-1], COORDINATES["y"][2]),
        "utm": ([], np.int32(0), mapping),
        "data": (["wavelength", "y", "x"], PIXELS[::-1].transpose(2, 0, 1), {"grid_mapping": "utm"}),
    }
    cube = read(path := write_netcdf(tmp_path / "a.nc", variables))
    np.testing.assert_array_equal(cube.source.read(Window(1, 2, 4, 5)), PIXELS[1:5, 2:7])
    with rasterio.open(path) as expected:
        np.testing.assert_array_equal(stored_in(cube), expected.read().transpose(1, 2, 0))
        assert expected.crs and (cube.grid.transform, cube.grid.crs_wkt) == (expected.transform, expected.crs.to_wkt())
    rasterio.shutil.copy(path, tmp_path / "converted.tif")
    np.testing.assert_allclose(read(tmp_path / "converted.tif").wavelength_nm, WAVELENGTHS, rtol=1e-6)


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_band_names_and_unsigned_values(tmp_path, version):
    names, stored = ["B02", "B8A", "B11"], 30_000 + COUNTS[..., :3].astype(np.uint16)
    stored[0, 0] = 65535
    texts = (["band"], names) if version == "NETCDF4" else (["band", "n"], np.array(list(map(list, names)), "S1"))
    data = ["y", "x", "band"], stored.view(np.int16), {"_Unsigned": "true", "_FillValue": np.int16(-1)}
    path = write_netcdf(tmp_path / "a.nc", {"band_name": (*texts, {}), "data": data}, version)
    assert read(path).band_names == tuple(names)
    np.testing.assert_array_equal(pixels_of(path), np.where(stored == 65535, np.nan, stored))


def test_what_open_cube_gives_can_be_saved_and_read_back(tmp_path):
    path = write_tiff(tmp_path / "a.tif", PIXELS, WAVELENGTHS, [f"B{band}" for band in range(40)])
    unmix.open_cube(path).to_netcdf(tmp_path / "a.nc")
    before, after = read(path), read(tmp_path / "a.nc")
    assert (after.grid, after.band_names) == (before.grid, before.band_names)
    np.testing.assert_array_equal(after.wavelength_nm, WAVELENGTHS)
    np.testing.assert_array_equal(stored_in(after), PIXELS)


def test_uneven_coordinates_give_no_grid(tmp_path):
    uneven = {"x": (["x"], X + np.arange(10) ** 2, {}), "data": (DIMS, PIXELS, {})}
    cube = read(write_netcdf(tmp_path / "a.nc", COORDINATES | uneven))
    assert cube.grid.transform is None and any(note.warning for note in cube.notes)


def test_several_cubes_or_dates(tmp_path):
    error = {"error": (DIMS, PIXELS / 10, {})}
    cube = read(write_netcdf(tmp_path / "a.nc", error | {"reflectance": (DIMS, PIXELS, {})}))
    np.testing.assert_array_equal(stored_in(cube), PIXELS)
    with pytest.raises(unmix.InputError, match=r"several cubes \(data, error\)"):
        read(write_netcdf(tmp_path / "b.nc", error | {"data": (DIMS, PIXELS, {})}))
    with pytest.raises(unmix.InputError, match="time 2"):
        read(write_netcdf(tmp_path / "c.nc", {"data": (("time", *DIMS), np.stack([PIXELS] * 2), {})}))


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("clue", ["dataset", "attribute", "library", "file"])
def test_plain_hdf5(tmp_path, axis, clue):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["scan/cube"] = np.moveaxis(PIXELS, 2, axis).astype(">f4")
        if clue in ("dataset", "attribute"):
            (file if clue == "dataset" else file["scan/cube"].attrs)["Wavelengths"] = WAVELENGTHS
    np.savetxt(tmp_path / "bands.txt", WAVELENGTHS)
    cube = read(path, 40 * (clue == "library"), wavelengths=str(tmp_path / "bands.txt") if clue == "file" else None)
    np.testing.assert_array_equal(stored_in(cube), PIXELS)
    assert cube.wavelength_nm == (None if clue == "library" else pytest.approx(WAVELENGTHS))


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_truncated_netcdf_is_refused(tmp_path, version):
    path = write_netcdf(tmp_path / "a.nc", {"data": (DIMS, PIXELS, {})}, version)
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(unmix.InputError, match="cut short"):
        read(path)


def write_pages(path, planes):
    first, *rest = (Image.fromarray(np.ascontiguousarray(plane)) for plane in planes)
    first.save(path, save_all=True, append_images=rest)
    return path


def test_tiff_pages_are_bands_and_a_thumbnail_is_not(tmp_path):
    cube = read(write_pages(tmp_path / "a.tif", [*PIXELS.transpose(2, 0, 1), PIXELS[:3, :3, 0]]))
    np.testing.assert_array_equal(stored_in(cube), PIXELS)
    np.testing.assert_array_equal(cube.source.read(Window(1, 2, 4, 5)), PIXELS[1:5, 2:7])


def test_tiff_pages_that_are_rows(tmp_path):
    cube = read(write_pages(tmp_path / "a.tif", PIXELS), library_bands=40)
    np.testing.assert_array_equal(stored_in(cube), PIXELS)
    np.testing.assert_array_equal(cube.source.read(Window(1, 2, 4, 5)), PIXELS[1:5, 2:7])


def test_tiff_pages_keep_their_own_tags_and_the_grid(tmp_path):
    for band in range(3):
        plane, label = COUNTS[..., [band]], f"{WAVELENGTHS[band]} nm"
        path = write_tiff(tmp_path / "a.tif", plane, None, [label], scale=1e4, APPEND_SUBDATASET=band > 0)
    np.testing.assert_allclose(pixels_of(path), COUNTS[..., :3] / 1e4)
    np.testing.assert_array_equal(read(path).wavelength_nm, WAVELENGTHS[:3])
    assert read(path).grid.transform == UTM["transform"]
