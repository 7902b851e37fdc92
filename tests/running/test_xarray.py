import dask
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from scenes import WAVELENGTHS, make_scene, read_bands, read_raster, write_pair

import unmix

SCENE = make_scene()
LIBRARY = unmix.Library(SCENE.spectra, list("abcd"), wavelength_nm=WAVELENGTHS)
EXPECTED = unmix.solve(SCENE.spectra, SCENE.pixels).abundances


def refuse_to_compute(*arguments, **keywords):
    raise AssertionError("this should have stayed lazy")


@pytest.mark.parametrize(
    "opener",
    [unmix.open_cube, rioxarray.open_rasterio, lambda path: rioxarray.open_rasterio(path, chunks=True, masked=True)],
)
def test_any_opener_gives_the_commands_answer(samples, tmp_path, opener):
    options = {"exclude": "2000-2100", "truth": samples / "truth.tif"}
    unmix.unmix_file(samples / "cube.tif", samples / "library.csv", tmp_path, no_report=True, **options)
    result = unmix.unmix_cube(opener(samples / "cube.tif"), samples / "library.csv", **options).compute()
    np.testing.assert_array_equal(result.abundances.transpose("y", "x", ...), read_raster(tmp_path / "abundances.tif"))
    for name, band in read_bands(tmp_path / "diagnostics.tif").items():
        np.testing.assert_array_equal(result[name], band)


def test_only_a_sample_is_read_before_the_result_is_asked_for(pair):
    with dask.config.set(scheduler=refuse_to_compute):
        assert unmix.open_cube(pair[0]).chunks
    read, pixels = [], np.tile(SCENE.pixels, (200, 7, 1))
    lazy = dask.array.from_array(pixels, chunks=(8, 70, 40)).map_blocks(lambda block: read.append(block.size) or block)
    result = unmix.unmix_cube(xr.DataArray(lazy, dims=("y", "x", "band")), LIBRARY)
    assert 0 < sum(read) < 0.1 * pixels.size and all(variable.chunks for variable in result.data_vars.values())


@pytest.mark.parametrize("seed", range(5))
def test_dimension_order_chunks_and_time_change_nothing(seed):
    random = np.random.default_rng(seed)
    dates = np.stack([np.full_like(SCENE.pixels, np.nan), SCENE.pixels, SCENE.pixels[::-1]])[..., ::-1]
    coords = {
        "time": [3, 4, 5],
        "wavelength": ("wavelength", WAVELENGTHS[::-1] / 1000, {"units": "um"}),
        "lat": np.arange(12.0),
    }
    cube = xr.DataArray(dates, dims=("time", "lat", "lon", "wavelength"), coords=coords)
    cube = cube.transpose(*random.permutation(cube.dims).tolist()).chunk(
        {dim: int(random.integers(3, 20)) for dim in cube.dims}
    )
    result = unmix.unmix_cube(cube, LIBRARY)
    found = result.abundances.transpose("time", "lat", "lon", "endmember")
    np.testing.assert_allclose(found, [EXPECTED * np.nan, EXPECTED, EXPECTED[::-1]], atol=1e-6)
    assert result.time.equals(cube.time) and result.lat.equals(cube.lat) and list(result.endmember) == list("abcd")


def test_points_and_single_spectra():
    points = xr.DataArray(SCENE.pixels[0], dims=("site", "channel"))
    np.testing.assert_allclose(unmix.unmix_cube(points, LIBRARY).abundances.T, EXPECTED[0], atol=1e-6)
    np.testing.assert_allclose(unmix.unmix_cube(points[0], LIBRARY).abundances, EXPECTED[0, 0], atol=1e-6)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("angle", [0, 30])
def test_the_result_saves_with_its_georeferencing(tmp_path, angle):
    transform = Affine(30, 0, 4e5, 0, -30, 58e5) @ Affine.rotation(angle)
    unmix.open_cube(write_pair(tmp_path, SCENE, transform=transform)[0]).chunk(y=5).to_dataset().to_zarr(
        tmp_path / "cube.zarr"
    )
    result = unmix.unmix_cube(
        xr.open_zarr(tmp_path / "cube.zarr", decode_coords="all").reflectance, LIBRARY, residuals=True
    )
    result.abundances.rio.to_raster(tmp_path / "abundances.tif")
    result[["rsnr_db", "rmse"]].rio.to_raster(tmp_path / "fit.tif")
    for name in ("abundances.tif", "fit.tif"):
        with rasterio.open(tmp_path / name) as raster:
            assert raster.crs.to_epsg() == 32633 and raster.transform.almost_equals(transform)
    result.to_netcdf(tmp_path / "result.nc")
    result.to_zarr(tmp_path / "result.zarr")
    for name in ("result.nc", "result.zarr"):
        with xr.open_dataset(tmp_path / name, decode_coords="all") as saved:
            np.testing.assert_allclose(saved.abundances.sel(endmember="b"), EXPECTED[..., 1], atol=1e-5)
            assert saved.rio.crs.to_epsg() == 32633


@pytest.mark.parametrize(
    ("cube", "options", "words"),
    [
        (SCENE.pixels, {}, "DataArray"),
        (xr.DataArray(SCENE.pixels[..., :7]), {}, "Rename it 'band'"),
        (xr.DataArray(SCENE.pixels), {"resume": True}, "unmix_file"),
        (xr.DataArray(SCENE.pixels), {"sparcity": 0}, "Did you mean 'sparsity'"),
    ],
)
def test_bad_calls_are_explained(cube, options, words):
    with pytest.raises(unmix.InputError, match=words):
        unmix.unmix_cube(cube, LIBRARY, **options)
