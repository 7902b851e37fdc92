"""Sensor products that resemble each other are told apart, and named for what they are."""

import zipfile

import h5py
import numpy as np
import pytest
from affine import Affine
from products import write_desis_xml, write_emit, write_enmap_xml, write_netcdf
from rasterio.crs import CRS
from scenes import WAVELENGTHS, make_scene, write_tiff

import unmix
from unmix.options import Options
from unmix.readers.cubes.aligned import open_mask
from unmix.readers.cubes.opening import read_scene

PIXELS = make_scene().pixels.astype(np.float32)
COUNTS = np.round(PIXELS * 1e4).astype(np.int16)
V001 = ["Cloud flag", "Cirrus flag", "Water flag", "Spacecraft Flag", "Dilated Cloud Flag", "AOD550", "H2O (g cm-2)"]
SPECTF = ["SpecTf-Cloud Probability", "SpecTf-Cloud Flag", "SpecTf-Buffer Distance"]
V003 = ["Cloud Flag", "Cirrus Flag", "Water Flag", "Dilated Cloud Flag", *SPECTF]


def read(path):
    return read_scene(path, Options())


def pixels_of(path):
    return unmix.open_cube(path).transpose("y", "x", "band").values


def warnings_of(cube):
    return " ".join(note.text for note in cube.notes if note.warning)


@pytest.mark.parametrize(
    ("bands", "masking", "words"),
    [
        ([*V001, "Aggregate Flag"], [7], "water is masked too"),
        ([*V001, "Aggregate Flag", *SPECTF], [7, 9], "water is masked too"),
        (V003, [0, 1, 3, 5], "water is kept"),
    ],
)
def test_emit_masks_of_each_version(tmp_path, bands, masking, words):
    rows, cols = np.indices((12, 10)) + 1
    path = write_emit(tmp_path / "mask.nc", PIXELS, rows, cols, np.ones(40, bool))
    grid = read(path).grid
    with h5py.File(path, "r+") as file:
        del file["reflectance"]
        # Each band is set in the row of its own number.
        file["mask"] = np.repeat(np.eye(12, len(bands), dtype=np.float32)[:, None], 10, axis=1)
        file["sensor_band_parameters/mask_bands"] = bands
    mask = open_mask(str(path), grid)
    assert np.flatnonzero(mask.read(grid.window)[:, 0, 0] == 0).tolist() == masking
    assert words in mask.notes[-1].text and mask.files == (path,)


def test_emit_l3(tmp_path):
    stored, transform = PIXELS.copy(), Affine(0.00055, 0, 61.6, 0, -0.00055, 36.4)
    stored[0] = -9999
    crs = {"spatial_ref": CRS.from_epsg(4326).to_wkt(), "GeoTransform": " ".join(map(str, transform.to_gdal()))}
    variables = {
        "crs": ([], np.int8(0), crs),
        "lat": (["lat"], 36.4 - 0.00055 * np.arange(0.5, 12), {}),
        "lon": (["lon"], 61.6 + 0.00055 * np.arange(0.5, 10), {}),
        "sensor_band_parameters/wavelengths": (["bands"], np.float32(WAVELENGTHS), {}),
        "sensor_band_parameters/fwhm": (["bands"], np.full(40, 8.4, np.float32), {}),
        "sensor_band_parameters/good_wavelengths": (["bands"], np.uint8(np.arange(40) != 20), {}),
    }
    data = ["bands", "lat", "lon"], stored.transpose(2, 0, 1), {"_FillValue": -9999, "grid_mapping": "crs"}
    cube = read(path := write_netcdf(tmp_path / "a.nc", variables | {"reflectance": data}))
    assert (cube.format, cube.grid.transform, CRS.from_wkt(cube.grid.crs_wkt).to_epsg()) == ("EMIT L3", transform, 4326)
    np.testing.assert_array_equal(pixels_of(path), np.where(stored == -9999, np.nan, PIXELS))
    np.testing.assert_array_equal([cube.wavelength_nm, cube.fwhm_nm], [WAVELENGTHS, [8.4] * 40])
    assert np.flatnonzero(~cube.good_bands).tolist() == [20]
    with pytest.raises(unmix.InputError, match="EMIT L3 product without reflectance"):
        read(write_netcdf(tmp_path / "b.nc", variables | {"reflectance_uncertainty": data}))


def test_pace(tmp_path):
    dims = ["number_of_lines", "pixels_per_line", "wavelength_3d"]
    variables = {
        "sensor_band_parameters/wavelength": (["number_of_bands"], np.arange(300, 586), {}),
        "sensor_band_parameters/wavelength_3d": (dims[2:], np.int32(WAVELENGTHS), {"units": "nm"}),
        "navigation_data/latitude": (dims[:2], PIXELS[..., 0], {}),
    }
    data = dims, COUNTS - 5000, {"scale_factor": np.float32(1e-4), "add_offset": np.float32(0.5), "_FillValue": -32767}
    cube = read(path := write_netcdf(tmp_path / "a.nc", variables | {"geophysical_data/rhos": data}))
    assert cube.format == "PACE" and "longitude" in warnings_of(cube)
    np.testing.assert_allclose(pixels_of(path), COUNTS / 1e4)
    np.testing.assert_array_equal(cube.wavelength_nm, WAVELENGTHS)
    with pytest.raises(unmix.InputError, match=r"PACE .* SFREFL"):
        read(write_netcdf(tmp_path / "b.nc", variables | {"geophysical_data/Rrs": data}))


@pytest.mark.parametrize("stem", ["DESIS-HSI-L2A-DT01", "renamed"])
def test_desis_by_image_xml_or_folder(tmp_path, stem):
    stored = COUNTS.copy()
    stored[0] = -32768
    image = write_tiff(tmp_path / f"{stem}-SPECTRAL_IMAGE.tif", stored, nodata=-32768)
    for path in (image, write_desis_xml(tmp_path / f"{stem}-METADATA.xml"), tmp_path):
        cube = read(path)
        assert (cube.format, warnings_of(cube)) == ("DESIS", "")
        np.testing.assert_array_equal([cube.wavelength_nm, cube.fwhm_nm], [WAVELENGTHS, [3.5] * 40])
        np.testing.assert_allclose(pixels_of(path), np.where(stored == -32768, np.nan, COUNTS / 1e4))
    write_desis_xml(tmp_path / f"{stem}-METADATA.xml", level="L1C")
    assert "DESIS L1C, which is radiance" in warnings_of(read(image))


@pytest.mark.parametrize("level", ["L1C", "L2A"])
def test_enmap_radiance_is_named(tmp_path, level):
    write_enmap_xml(tmp_path / "P-METADATA.XML", WAVELENGTHS, level)
    cube = read(write_tiff(tmp_path / "P-SPECTRAL_IMAGE.TIF", COUNTS))
    assert ("EnMAP L1C, which is radiance" in warnings_of(cube)) == (level == "L1C")


@pytest.mark.parametrize("level", ["L1B", "L1C"])
def test_the_real_enmap_levels(data, tmp_path, level):
    with zipfile.ZipFile(data / f"files/enmap_levels/enmap_{level}_gtif_qualification.zip") as archive:
        archive.extractall(tmp_path)
    with pytest.raises(unmix.InputError, match=f"EnMAP {level}, which is radiance"):
        read(next(tmp_path.rglob("*METADATA.XML")))


@pytest.mark.parametrize(("old", "new", "is_damaged"), [("</level_X>", "", True), ("FWHMOfBand", "width", False)])
def test_only_broken_metadata_is_called_damaged(tmp_path, old, new, is_damaged):
    xml = write_enmap_xml(tmp_path / "P-METADATA.XML", WAVELENGTHS)
    xml.write_text(xml.read_text().replace(old, new))
    with pytest.raises(unmix.InputError, match=r"METADATA\.XML") as refusal:
        read(write_tiff(tmp_path / "P-SPECTRAL_IMAGE.TIF", COUNTS))
    assert ("damaged" in str(refusal.value).replace(str(tmp_path), "")) == is_damaged
