import shutil

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from affine import Affine
from products import braces, write_emit, write_enmap_xml, write_envi, write_neon
from rasterio.warp import transform_bounds
from scenes import UTM, WAVELENGTHS, make_scene, read_raster, write_library, write_tiff

import unmix

SCENE = make_scene()
PIXELS, COUNTS = SCENE.pixels.astype(np.float32), np.round(SCENE.pixels * 1e4).astype(np.int16)


def pixels_of(path, **options):
    return unmix.open_cube(path, **options).transpose("y", "x", "band").values


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize(("dtype", "offset", "compress"), [("<i2", 0, False), (">i2", 37, False), ("<f4", 0, True)])
def test_envi_layouts(tmp_path, interleave, dtype, offset, compress):
    stored = COUNTS.astype(dtype)
    stored[2, 3] = -99
    fields = {"reflectance scale factor": 10000, "data ignore value": -99}
    header = write_envi(tmp_path / "scene", stored, interleave, fields, offset=offset, compress=compress)
    expected = np.where(stored == -99, np.nan, COUNTS / 1e4)
    np.testing.assert_allclose(pixels_of(header), expected)
    np.testing.assert_allclose(pixels_of(tmp_path / "scene", bounds=(2, 1, 7, 9)), expected[1:9, 2:7])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["scene", "scene.hdr"]


def test_envi_map_info_and_band_fields(tmp_path):
    fields = {
        "map info": "{UTM, 1, 1, 736600, 4078126, 2.7, 2.7, 12, North, WGS-84, units=Meters, rotation=-66}",
        "bbl": braces([0.0] + [1.0] * 39),
        "wavelength": braces(WAVELENGTHS / 1000),
        "fwhm": braces([0.00555] * 40),
        "wavelength units": "Unknown",
    }
    cube = unmix.open_cube(write_envi(tmp_path / "a.img", PIXELS, fields=fields))
    with rasterio.open(tmp_path / "a.img") as expected:
        assert cube.spatial_ref.GeoTransform.split() == [str(value) for value in expected.transform.to_gdal()]
        assert expected.transform.b and cube.spatial_ref.crs_wkt == expected.crs.to_wkt()
    np.testing.assert_allclose([cube.wavelength, cube.fwhm], [WAVELENGTHS, [5.55] * 40])
    assert cube.good_band.values.tolist() == [False] + [True] * 39


TAGGINGS = {
    "band tags": lambda raster, band, nm: raster.update_tags(
        band, wavelength=nm / 1000, wavelength_units="Micrometres"
    ),
    "ENVI domain": lambda raster, band, nm: raster.update_tags(band, ns="ENVI", wavelength=nm),
    "dataset": lambda raster, band, nm: raster.update_tags(ns="ENVI", wavelength=braces(WAVELENGTHS)),
    "IMAGERY": lambda raster, band, nm: raster.update_tags(band, ns="IMAGERY", CENTRAL_WAVELENGTH_UM=nm / 1000),
    "descriptions": lambda raster, band, nm: raster.set_band_description(band, f"band {band} ({nm} Nanometers)"),
}


@pytest.mark.parametrize("place", TAGGINGS)
def test_wavelengths_wherever_they_are_kept(tmp_path, place):
    path = write_tiff(tmp_path / "a.tif", COUNTS, descriptions=[f"{nm + 7} nm" for nm in WAVELENGTHS], scale=1e4)
    with rasterio.open(path, "r+") as raster:
        for band, nm in enumerate(WAVELENGTHS, start=1):
            TAGGINGS[place](raster, band, nm)
    np.testing.assert_allclose(unmix.open_cube(path).wavelength, WAVELENGTHS)


@pytest.mark.parametrize("driver", ["VRT", "COG"])
def test_copies_in_other_drivers(tmp_path, driver):
    rasterio.shutil.copy(
        write_tiff(tmp_path / "a.tif", COUNTS, WAVELENGTHS, scale=1e4), tmp_path / "copy", driver=driver
    )
    np.testing.assert_allclose(pixels_of(tmp_path / "copy"), COUNTS / 1e4)
    np.testing.assert_allclose(unmix.open_cube(tmp_path / "copy").wavelength, WAVELENGTHS)


def test_offset_and_mask_band(tmp_path):
    path, valid = write_tiff(tmp_path / "a.tif", COUNTS, scale=1e4), SCENE.truth[..., 0] > 0.1
    with rasterio.open(path, "r+") as raster:
        raster.offsets = [-0.1] * 40
        raster.write_mask(valid)
    np.testing.assert_allclose(pixels_of(path), np.where(valid[..., None], COUNTS / 1e4 - 0.1, np.nan))


@pytest.mark.parametrize("ending", ["SPECTRAL_IMAGE.TIF", "Spectral_Image_cog.tiff"])
def test_enmap_by_image_xml_or_folder(tmp_path, ending):
    stored = COUNTS.copy()
    stored[0] = -32768
    image = write_tiff(tmp_path / f"ENMAP01-L2A-{ending}", stored, scale=1e4)
    for path in (image, write_enmap_xml(tmp_path / "ENMAP01-L2A-METADATA.XML", WAVELENGTHS), tmp_path):
        np.testing.assert_allclose(pixels_of(path), np.where(stored == -32768, np.nan, COUNTS / 1e4))
        np.testing.assert_allclose(unmix.open_cube(path).wavelength, WAVELENGTHS)


def test_the_real_enmap_xml(data, tmp_path):
    shutil.copy(next((data / "files/enmap").glob("*.XML")), tmp_path / "P-METADATA.XML")
    cube = unmix.open_cube(write_tiff(tmp_path / "P-SPECTRAL_IMAGE.TIF", np.full((2, 2, 218), 500, np.int16)))
    assert (float(cube.wavelength[0]), float(cube.fwhm[1]), float(cube[0, 0, 0])) == (423.03, 6.58, pytest.approx(0.05))
    with pytest.raises(unmix.InputError, match="218 bands"):
        unmix.open_cube(write_tiff(tmp_path / "P-SPECTRAL_IMAGE.TIF", COUNTS))


def test_emit_results_are_looked_up_onto_the_map(pair, tmp_path):
    rows, cols = np.random.default_rng(0).integers(0, [[[13]], [[11]]], (2, 15, 14))
    good = np.arange(40) % 9 > 0
    unmix.unmix_file(
        write_emit(tmp_path / "EMIT.nc", PIXELS, rows, cols, good), pair[1], tmp_path / "out", no_report=True
    )
    swath = unmix.solve(SCENE.spectra[:, good], PIXELS[..., good]).abundances
    expected = np.where(((rows > 0) & (cols > 0))[..., None], swath[rows - 1, cols - 1], np.nan)
    np.testing.assert_allclose(read_raster(tmp_path / "out/abundances.tif"), expected, atol=1e-6)
    with rasterio.open(tmp_path / "out/abundances.tif") as raster:
        assert (raster.crs.to_epsg(), raster.transform) == (4326, Affine(5e-4, 0, 61.6, 0, -5e-4, 36.4))


def test_the_real_emit_mask_is_a_mask_and_no_cube(data, tmp_path):
    import h5py

    product = next((data / "files/emit").glob("*.nc"))
    with h5py.File(product) as file:
        rows, cols, flag = file["location/glt_y"][:], file["location/glt_x"][:], file["mask"][..., 7]
        place = {"crs": "EPSG:4326", "transform": Affine.from_gdal(*file.attrs["geotransform"])}
    cube = write_tiff(tmp_path / "a.tif", np.tile(PIXELS[0, 0, :3], (*rows.shape, 1)), **place)
    library = write_library(tmp_path / "a.csv", SCENE.spectra[:, :3], None)
    unmix.unmix_file(cube, library, tmp_path / "out", mask=product, no_report=True)
    clear = (rows > 0) & (flag[rows - 1, cols - 1] == 0)
    np.testing.assert_array_equal(~np.isnan(read_raster(tmp_path / "out/abundances.tif")[..., 0]), clear)
    with pytest.raises(unmix.InputError, match="--mask"):
        unmix.open_cube(product)


def test_neon(tmp_path):
    cube = unmix.open_cube(write_neon(tmp_path / "a.h5", SCENE.pixels))
    np.testing.assert_allclose(cube.transpose("y", "x", "band"), COUNTS / 1e4)
    assert (float(cube.x[0]), float(cube.y[0])) == (257000.5, 4111999.5)
    assert cube.wavelength[~cube.good_band].values.tolist() == [1350, 1400]


def test_real_wavelength_tags(data):
    for path in (data / "files/wavelength_tags").glob("*[fq]"):
        found = unmix.open_cube(path).coords.get("wavelength")
        assert found is None if path.stem == "gdal_no_info" else found.values.tolist() == [400, 500]


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-700])
    return path


def with_corrupt_tile(path):
    write_tiff(
        path, make_scene(160, 160).pixels, WAVELENGTHS, tiled=True, blockxsize=16, blockysize=16, compress="deflate"
    )
    with rasterio.open(path) as raster:
        offset = int(raster.get_tag_item("BLOCK_OFFSET_9_9", "TIFF", bidx=1))
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(bytes(300))
    return path


DAMAGE = {
    "truncated": lambda f: write_envi(f / "bad.img", PIXELS) and cut_short(f / "bad.img"),
    "gzip data is truncated": lambda f: write_envi(f / "bad.img", PIXELS, compress=True) and cut_short(f / "bad.img"),
    "limits": lambda f: write_envi(f / "bad.img", PIXELS, fields={"lines": 10**15}),
    "'samples' is": lambda f: write_envi(f / "bad.img", PIXELS, fields={"samples": "many"}),
    "cannot be read": lambda f: with_corrupt_tile(f / "bad.tif"),
    "damaged or incomplete": lambda f: cut_short(write_tiff(f / "bad.tif", make_scene(160, 160).pixels, WAVELENGTHS)),
    "cut short": lambda f: cut_short(write_neon(f / "bad.h5", SCENE.pixels)),
    "no pixel is valid": lambda f: write_tiff(f / "bad.tif", PIXELS * 0 - 0.005, WAVELENGTHS),
    "overlap": lambda f: write_tiff(f / "bad.tif", PIXELS, WAVELENGTHS + 7000),
}


@pytest.mark.parametrize("words", DAMAGE)
def test_a_bad_cube_gives_one_message_and_no_output(command, pair, tmp_path, words):
    code, out, err = command(DAMAGE[words](tmp_path), pair[1], "--quiet", "-o", "deep/out")
    assert (code, out, len(err.splitlines())) == (2, "", 1)
    assert words in err and "bad." in err
    assert not (tmp_path / "deep").exists()


def test_bounds_select_pixels_and_move_the_grid(command, pair, tmp_path):
    assert command(*pair, "--bounds", 400_060, 5_799_730, 400_200, 5_799_970, "--no-report")[0] == 0
    with rasterio.open(tmp_path / "cube_unmixed/abundances.tif") as raster:
        assert raster.transform == Affine(30, 0, 400_060, 0, -30, 5_799_970)
    expected = unmix.solve(SCENE.spectra, PIXELS[1:9, 2:7]).abundances
    np.testing.assert_allclose(read_raster(tmp_path / "cube_unmixed/abundances.tif"), expected, atol=1e-6)
    assert "400000,5799640,400300,5800000" in command(*pair, "--bounds", "-5,0,1,1")[2]


def test_mask_and_truth_on_other_grids_are_aligned(pair, tmp_path):
    fine = np.random.default_rng(0).dirichlet([1] * 4, (24, 20))
    truth = write_tiff(
        tmp_path / "truth.tif",
        100 * fine[..., ::-1],
        descriptions=["M3", "m2", "m1", "m0"],
        transform=Affine(15, 0, 400_000, 0, -15, 5_800_000),
    )
    west, south, east, north = transform_bounds(UTM["crs"], "EPSG:4326", 399_000, 5_799_000, 400_150, 5_801_000)
    place = {"crs": "EPSG:4326", "transform": Affine((east - west) / 50, 0, west, 0, (south - north) / 50, north)}
    mask = write_tiff(tmp_path / "mask.tif", np.ones((50, 50, 1), np.uint8), **place)
    summary = unmix.unmix_file(*pair, tmp_path / "out", truth=truth, mask=mask, no_report=True)
    abundances = read_raster(tmp_path / "out/abundances.tif")
    assert not np.isnan(abundances[:, :5]).any() and np.isnan(abundances[:, 7:]).all()
    assert summary["pixels"]["nodata_by_cause"]["masked"] == np.isnan(abundances[..., 0]).sum()
    assert summary["truth"]["mae"] == pytest.approx(
        np.nanmean(np.abs(abundances - fine.reshape(12, 2, 10, 2, 4).mean(axis=(1, 3)))), rel=1e-4
    )

    loose = write_tiff(tmp_path / "loose.tif", np.ones((5, 6, 1), np.uint8), crs=None, transform=None)
    with pytest.raises(unmix.InputError, match=r"5 × 6 .* 12 × 10"):
        unmix.unmix_file(*pair, tmp_path / "other", mask=loose)


def test_a_geotiff_converted_to_envi_keeps_its_wavelengths(pair, tmp_path):
    rasterio.shutil.copy(pair[0], tmp_path / "converted.dat", driver="ENVI")
    assert "wavelength" not in (tmp_path / "converted.hdr").read_text()
    np.testing.assert_array_equal(unmix.open_cube(tmp_path / "converted.hdr").wavelength, WAVELENGTHS)
