"""A swath's outputs keep its geolocation. GDAL's warper must put each pixel where the input said that it was."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from products import write_netcdf
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import rowcol
from rasterio.warp import reproject
from scenes import WAVELENGTHS, make_scene, notes_of, read_raster, write_library, write_tiff

import unmix
from unmix.options import Options
from unmix.readers.cubes.opening import read_scene

SCENE = make_scene()
PIXELS = SCENE.pixels.astype(np.float32)
UNPLACED = {"crs": None, "transform": None}


def place(row, col):
    """Return the longitude and latitude of a point of a swath that lies askew. A pixel's centre is at a half."""
    return 13 + 0.01 * col + 0.003 * row, 52 - 0.01 * row + 0.002 * col


LON, LAT = place(*np.indices((12, 10)) + 0.5)


def with_coordinates(folder):
    dims, latitude = ["line", "sample"], np.round(LAT * 1e6).astype(np.int32)
    latitude[0, 0] = -1
    variables = {
        "reflectance": ([*dims, "wavelength"], PIXELS, {"wavelengths": WAVELENGTHS}),
        "navigation/phi": (dims, latitude, {"units": "degrees_north", "scale_factor": 1e-6, "_FillValue": -1}),
        "navigation/lon": (dims[::-1], LON.T, {}),
    }
    return write_netcdf(folder / "cube.nc", variables)


def with_control_points(folder):
    points = [GroundControlPoint(row, col, *place(row, col)) for row in (0, 12) for col in (0, 10)]
    return write_tiff(folder / "cube.tif", PIXELS, WAVELENGTHS, gcps=points, crs="EPSG:4326", transform=None)


def with_rpcs(folder):
    (col_lon, col_lat), (row_lon, row_lat) = np.linalg.inv([[0.01, 0.003], [0.002, -0.01]])
    one, rest = [1.0] + [0.0] * 19, [0.0] * 17
    # RPCs count from the centre of the first pixel.
    scales = dict.fromkeys(("height_scale", "lat_scale", "long_scale", "line_scale", "samp_scale"), 1)
    rpcs = RPC(
        **scales,
        **{"height_off": 0, "lat_off": 52, "long_off": 13, "line_off": -0.5, "samp_off": -0.5},
        **{"line_num_coeff": [0, row_lon, row_lat, *rest], "samp_num_coeff": [0, col_lon, col_lat, *rest]},
        **{"line_den_coeff": one, "samp_den_coeff": one},
    )
    return write_tiff(folder / "cube.tif", PIXELS, WAVELENGTHS, rpcs=rpcs, **UNPLACED)


def with_envi_points(folder):
    PIXELS.tofile(folder / "cube.img")
    points = [(col + 1, row + 1, *place(row, col)[::-1]) for row in (0, 12) for col in (0, 10)]
    (folder / "cube.hdr").write_text(
        "ENVI\nsamples = 10\nlines = 12\nbands = 40\ndata type = 4\ninterleave = bip\nbyte order = 0\n"
        f"geo points = {{{', '.join(map(str, np.ravel(points)))}}}\n"
    )
    return folder / "cube.img"


@pytest.mark.parametrize("write", [with_coordinates, with_control_points, with_rpcs, with_envi_points])
@pytest.mark.parametrize("options", [{}, {"bounds": (2, 3, 9, 11), "cog": True}], ids=["whole", "part"])
def test_outputs_are_mapped_after_the_folder_is_moved(tmp_path, write, options):
    library = write_library(tmp_path / "library.csv", SCENE.spectra)
    summary = unmix.unmix_file(write(tmp_path), library, tmp_path / "out", no_report=True, **options)
    assert "is a swath" in notes_of(summary)
    assert ("geolocation.tif" in summary["files"]) == (write is with_coordinates)
    folder, (left, top) = (tmp_path / "out").rename(tmp_path / "moved"), options.get("bounds", (0, 0))[:2]
    fine, (rows, cols) = Affine(0.001, 0, 12.9, 0, -0.001, 52.1), np.mgrid[4:10, 3:8].reshape(2, -1)
    for name in ("abundances.tif", "diagnostics.tif"):
        mapped = np.empty((300, 300), np.float32)
        with rasterio.open(folder / name) as raster:
            reproject(rasterio.band(raster, 1), mapped, dst_transform=fine, dst_crs="EPSG:4326")
        # Points near two opposite corners of each pixel show a shift of half a pixel.
        for within in (0.2, 0.8):
            found = mapped[rowcol(fine, *place(rows + within, cols + within))]
            np.testing.assert_array_equal(found, read_raster(folder / name)[rows - top, cols - left, 0])


def test_a_result_is_read_back_as_a_swath(tmp_path):
    library = write_library(tmp_path / "library.csv", SCENE.spectra)
    unmix.unmix_file(with_coordinates(tmp_path), library, tmp_path / "out", no_report=True)
    cube = read_scene(tmp_path / "out/abundances.tif", Options())
    expected = np.dstack([LON, LAT])
    expected[0, 0] = np.nan
    np.testing.assert_allclose(cube.geolocation.coordinates.read(cube.grid.window), expected, atol=1e-6)
    (tmp_path / "out/geolocation.tif").unlink()
    assert "(geolocation.tif) are missing" in read_scene(tmp_path / "out/abundances.tif", Options()).notes[-1].text


def test_a_users_file_of_that_name_is_kept_and_maps_nothing(tmp_path):
    (own := tmp_path / "geolocation.tif").write_text("mine")
    library = write_library(tmp_path / "library.csv", SCENE.spectra)
    summary = unmix.unmix_file(with_coordinates(tmp_path), library, tmp_path, no_report=True)
    assert own.read_text() == "mine" and "that output is skipped" in notes_of(summary)
    with rasterio.open(tmp_path / "abundances.tif") as raster:
        assert not raster.tags(ns="GEOLOCATION")


def test_an_opened_swath_and_its_result_have_each_pixels_position(tmp_path):
    cube = unmix.open_cube(with_coordinates(tmp_path), bounds=(2, 3, 9, 8))
    result = unmix.unmix_cube(cube, write_library(tmp_path / "library.csv", SCENE.spectra))
    assert cube.latitude.chunks
    for each in (cube, result):
        np.testing.assert_allclose([each.longitude, each.latitude], [LON[3:8, 2:9], LAT[3:8, 2:9]], atol=1e-5)
