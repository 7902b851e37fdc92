"""PRISMA, Tanager, AVIRIS, Wyvern and PACE, on files made to their published layouts."""

import pickle

import h5py
import numpy as np
import pytest
import rasterio
from multispectral import pack
from products import write_netcdf
from rasterio.crs import CRS
from scenes import UTM, WAVELENGTHS, make_scene, write_tiff

import unmix
from unmix.options import Options
from unmix.readers.cubes.cube import Window
from unmix.readers.cubes.opening import read_scene
from unmix.readers.cubes.quality import Flag

PIXELS = make_scene().pixels.astype(np.float32)
LAT, LON = np.mgrid[52:51.9:12j, 13:13.1:10j]
PART = Window(1, 2, 5, 6)


def read(path, **options):
    return pickle.loads(pickle.dumps(read_scene(path, Options(**options))))


def pixels_of(path):
    return unmix.open_cube(path).transpose("y", "x", "band").values


def warnings_of(cube):
    return " ".join(note.text for note in cube.notes if note.warning)


def flags_of(cube):
    flags = cube.quality.source.read(cube.grid.window)
    np.testing.assert_array_equal(cube.quality.source.read(PART), flags[PART.slices])
    return {(row, col): flags[row, col] for row, col in np.argwhere(flags).tolist()}


def assert_on_utm(cube, code=32633):
    assert (cube.grid.transform, CRS.from_wkt(cube.grid.crs_wkt).to_epsg()) == (UTM["transform"], code)


def assert_is_swath(cube):
    assert cube.grid.transform is None
    np.testing.assert_array_equal(cube.geolocation.coordinates.read(PART), np.dstack([LON, LAT])[PART.slices])


def without(path, part):
    with h5py.File(path, "r+") as file:
        del (file.attrs if part in file.attrs else file)[part]
    return path


def write_prisma(path, level):
    with h5py.File(path, "w") as file:
        swath = file.create_group(f"HDFEOS/SWATHS/PRS_{level}_HCO")
        swath["Geolocation Fields/Latitude"], swath["Geolocation Fields/Longitude"] = LAT, LON
        for name, bands, low, high in (("Vnir", slice(12), -0.1, 0.9), ("Swir", slice(12, None), 0.0, 1.2)):
            # The bands descend, after two that were not acquired.
            centres = np.r_[0, 0, WAVELENGTHS[bands][::-1]].astype(np.float32)
            counts = np.zeros((12, len(centres), 10), np.uint16)
            counts[1:, 2:] = np.round((PIXELS[1:, :, bands] - low) / (high - low) * 65535).transpose(0, 2, 1)[:, ::-1]
            errors = np.zeros(counts.shape, np.uint8)
            errors[:, np.isin(centres, (0, 1400, 1900))], errors[2, 5, 3], errors[4, 5, 4] = 3, 3, 2
            swath[f"Data Fields/{name.upper()}_Cube"] = counts
            swath[f"Data Fields/{name.upper()}_PIXEL_L2_ERR_MATRIX"] = errors
            file.attrs.update({f"List_Cw_{name}": centres, f"List_Fwhm_{name}": centres / 100})
            file.attrs.update({f"L2Scale{name}Min": np.float32(low), f"L2Scale{name}Max": np.float32(high)})
        file.attrs.update(Epsg_Code=32633, Product_ULcorner_easting=400_015.0, Product_ULcorner_northing=5_799_985.0)
    return path


@pytest.mark.parametrize("level", ["L2D", "L2C", "L2B"])
def test_prisma(tmp_path, level):
    cube = read(path := write_prisma(tmp_path / "a.he5", level))
    np.testing.assert_allclose(pixels_of(path)[5:], PIXELS[5:], atol=1e-5)
    assert np.isnan(pixels_of(path)[0]).all()
    np.testing.assert_allclose([cube.wavelength_nm, cube.fwhm_nm], [WAVELENGTHS, WAVELENGTHS / 100])
    (assert_on_utm if level == "L2D" else assert_is_swath)(cube)
    assert flags_of(cube) == {(2, 3): Flag.SATURATED}
    assert "L2B is radiance" in warnings_of(cube) if level == "L2B" else not warnings_of(cube)


def test_prisma_level_1_is_radiance_with_a_cloud_mask(tmp_path):
    with h5py.File(path := write_prisma(tmp_path / "a.he5", "L1"), "r+") as file:
        file.attrs.update(ScaleFactor_Vnir=100.0, Offset_Vnir=0.0, ScaleFactor_Swir=50.0, Offset_Swir=2.0)
        file.create_dataset("HDFEOS/SWATHS/PRS_L1_HCO/Data Fields/Cloud_Mask", (12, 10), np.uint8)[3, 4] = 1
    cube = read(path)
    assert (cube.gain[[0, -1]].tolist(), cube.offset[[0, -1]].tolist()) == ([0.01, 0.02], [0, -2])
    assert "L1 is radiance" in warnings_of(cube) and flags_of(cube) == {(3, 4): Flag.CLOUD}


def test_prisma_names_a_missing_part(tmp_path):
    for part in ("HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields/SWIR_Cube", "List_Cw_Vnir", "L2ScaleSwirMax"):
        with pytest.raises(unmix.InputError, match=f"lacks .*{part.rpartition('/')[2]}"):
            read(without(write_prisma(tmp_path / "a.he5", "L2D"), part))
    cube = read(without(write_prisma(tmp_path / "a.he5", "L2D"), "Epsg_Code"))
    assert "lacks Epsg_Code" in warnings_of(cube)
    assert_is_swath(cube)


def write_tanager(path, layout="GRIDS", name="surface_reflectance"):
    with h5py.File(path, "w") as file:
        fields = file.create_group(f"HDFEOS/{layout}/HYP/Data Fields")
        for each, values in ((name, PIXELS), (f"{name}_uncertainty", PIXELS / 50)):
            fields.create_dataset(each, data=values.transpose(2, 0, 1), chunks=(14, 4, 5))
        fields[name].attrs.update(
            wavelengths=WAVELENGTHS, fwhm=[5.5] * 40, good_wavelengths=np.uint8(WAVELENGTHS != 1400)
        )
        for mask, cols in (("beta_cloud_mask", [3]), ("beta_cirrus_mask", [3, 4]), ("nodata_pixels", [9])):
            fields.create_dataset(mask, (12, 10), np.uint8)[2, cols] = 1
        if layout == "SWATHS":
            fields.parent["Geolocation Fields/Latitude"], fields.parent["Geolocation Fields/Longitude"] = LAT, LON
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(
            "GROUP=GRID_1\n\t\tXDim=10\n\t\tYDim=12\n\t\tUpperLeftPointMtrs=(400000.00,5800000.00)\n"
            "\t\tLowerRightMtrs=(400300.00,5799640.00)\n\t\tProjection=HE5_GCTP_UTM\n\t\tZoneCode=-33\n"
        )
    return path


def test_tanager(tmp_path):
    cube = read(path := write_tanager(tmp_path / "a.h5"))
    assert_on_utm(cube, 32733)
    np.testing.assert_array_equal(pixels_of(path)[3:], PIXELS[3:])
    assert np.isnan(pixels_of(path)[2, 9]).all() and not cube.notes
    np.testing.assert_array_equal([cube.wavelength_nm, cube.good_bands], [WAVELENGTHS, WAVELENGTHS != 1400])
    assert flags_of(cube) == {(2, 3): Flag.CLOUD, (2, 4): Flag.CIRRUS}
    assert "StructMetadata" in warnings_of(read(without(path, "HDFEOS INFORMATION")))
    assert "beta_cloud_mask" in warnings_of(read(without(path, "HDFEOS/GRIDS/HYP/Data Fields/beta_cloud_mask")))
    with pytest.raises(unmix.InputError, match="lacks the cube surface_reflectance"):
        read(without(path, "HDFEOS/GRIDS/HYP/Data Fields/surface_reflectance"))
    basic = read(write_tanager(tmp_path / "b.h5", "SWATHS", "toa_radiance"))
    assert_is_swath(basic)
    assert "is radiance" in warnings_of(basic)


def aviris_variables(group, dims):
    mapping = {"spatial_ref": CRS.from_epsg(32633).to_wkt(), "GeoTransform": "400000 30 0 5800000 0 -30"}
    return {
        "transverse_mercator": ([], np.int8(0), mapping),
        f"{group}/{group}": (["wavelength", *dims], PIXELS.transpose(2, 0, 1), {"_FillValue": -9999}),
        f"{group}/wavelength": (["wavelength"], np.float32(WAVELENGTHS), {"units": "nm"}),
        f"{group}/fwhm": (["wavelength"], np.full(40, 7.5), {}),
    }


def test_aviris_reflectance(tmp_path):
    variables = aviris_variables("reflectance", ["northing", "easting"])
    cube = read(path := write_netcdf(tmp_path / "a.nc", variables))
    assert_on_utm(cube)
    assert cube.format == "AVIRIS" and not cube.notes
    np.testing.assert_array_equal(pixels_of(path), PIXELS)
    np.testing.assert_array_equal([cube.wavelength_nm, cube.fwhm_nm], [WAVELENGTHS, [7.5] * 40])
    del variables["reflectance/wavelength"]
    assert "lacks reflectance/wavelength" in warnings_of(read(write_netcdf(tmp_path / "b.nc", variables)))


def test_aviris_radiance_is_not_put_on_its_lookup_table_grid(tmp_path):
    dims = ["lines", "samples"]
    swath = {"lat": (dims, LAT, {}), "lon": (dims, LON, {})}
    swath["geolocation_lookup_table/line"] = ["northing", "easting"], np.ones((15, 14), np.int32), {}
    cube = read(write_netcdf(tmp_path / "a.nc", aviris_variables("radiance", dims) | swath))
    assert_is_swath(cube)
    assert "AVIRIS L1B is radiance" in warnings_of(cube)


def test_wyvern(tmp_path):
    stem, names = "wyvern_dragonette-004_20250923T153600_c87b879b", [f"Band_{centre:.0f}" for centre in WAVELENGTHS]
    image = write_tiff(tmp_path / f"{stem}_l2a.tiff", np.uint16(PIXELS * 1e4), descriptions=names, nodata=65535)
    with rasterio.open(image, "r+") as raster:
        for band in raster.indexes:
            raster.update_tags(band, FWHM="20")
    assert f"lacks {stem}_l2a_data_mask.tiff" in warnings_of(read(image))
    mask = np.zeros((12, 10, 4), np.uint8)
    mask[2, [3, 4, 5, 6], [0, 1, 2, 3]], mask[0] = 1, 255
    write_tiff(tmp_path / f"{stem}_l2a_data_mask.tiff", mask)
    cube = read(tmp_path)
    np.testing.assert_allclose(pixels_of(image)[3:], PIXELS[3:], atol=1e-4)
    np.testing.assert_array_equal([cube.wavelength_nm, cube.fwhm_nm], [WAVELENGTHS, [20] * 40])
    assert flags_of(cube) == {(2, 4): Flag.CLOUD, (2, 6): Flag.CLOUD_SHADOW} and not warnings_of(cube)
    radiance = read(write_tiff(tmp_path / f"{stem}.tiff", PIXELS * 300, descriptions=names))
    assert "L1B is radiance" in warnings_of(radiance) and radiance.gain is None


def test_pace_has_geolocation_flags_and_widths(tmp_path):
    dims, bits = ["number_of_lines", "pixels_per_line", "wavelength_3d"], np.full((12, 10), 2, np.int32)
    bits[2, 3] |= 512
    meanings = {"flag_meanings": "ATMFAIL LAND CLDICE SPARE", "flag_masks": np.int32([1, 2, 512, -(2**31)])}
    variables = {
        "geophysical_data/rhos": (dims, PIXELS[..., :4], {}),
        "geophysical_data/l2_flags": (dims[:2], bits, meanings),
        "sensor_band_parameters/wavelength_3d": (dims[2:], [442, 865, 1038, 2131], {"units": "nm"}),
        "navigation_data/latitude": (dims[:2], LAT, {}),
        "navigation_data/longitude": (dims[:2], LON, {}),
    }
    cube = read(write_netcdf(tmp_path / "a.nc", variables))
    assert_is_swath(cube)
    assert flags_of(cube) == {(2, 3): Flag.CLOUD} and cube.fwhm_nm.tolist() == [5, 5, 80, 50] and not warnings_of(cube)
    del variables["geophysical_data/l2_flags"], variables["navigation_data/longitude"]
    lacking = warnings_of(read(write_netcdf(tmp_path / "b.nc", variables)))
    assert "l2_flags" in lacking and "longitude" in lacking


@pytest.mark.parametrize("compressed", [True, False])
def test_prisma_is_read_from_its_zip_or_folder(tmp_path, compressed):
    (folder := tmp_path / "PRS_L2C_STD").mkdir()
    expected = pixels_of(write_prisma(folder / "PRS_L2C_STD.he5", "L2C"))
    path = pack(folder, tmp_path / "PRS_L2C_STD.zip", compressed)
    np.testing.assert_array_equal([pixels_of(path), pixels_of(folder)], [expected, expected])
    pickled = pickle.dumps(cube := read(path))
    assert cube.files == (path,) and b"unmix-" not in pickled and b"/proc/" not in pickled
    assert flags_of(cube) == {(2, 3): Flag.SATURATED}
    assert_is_swath(cube)
    without(folder / "PRS_L2C_STD.he5", "List_Cw_Vnir")
    with pytest.raises(unmix.InputError, match=r"a\.zip: this PRISMA product lacks the attribute List_Cw_Vnir"):
        read(pack(folder, tmp_path / "a.zip"))
    write_prisma(folder / "other.he5", "L2D")
    with pytest.raises(unmix.InputError, match=r"holds 2 data files.*Unpack it"):
        read(pack(folder, tmp_path / "b.zip"))


@pytest.mark.parametrize(("first_nm", "gain"), [(503, 1e-4), (1503, None)])
def test_wyvern_is_told_by_its_bands_under_any_name(tmp_path, first_nm, gain):
    names = [f"Band_{first_nm + 10 * band}" for band in range(40)]
    with rasterio.open(write_tiff(tmp_path / "lake.tif", np.uint16(PIXELS * 500), descriptions=names), "r+") as raster:
        for band in raster.indexes:
            raster.update_tags(band, FWHM="20")
    np.testing.assert_array_equal(read(tmp_path / "lake.tif").gain, gain)


def test_wyvern_is_read_from_its_zip_with_its_mask(tmp_path):
    (folder := tmp_path / "order").mkdir()
    write_tiff(folder / "wyvern_a_l2a.tiff", np.uint16(PIXELS * 1e4), descriptions=[f"Band_{c}" for c in WAVELENGTHS])
    mask = np.zeros((12, 10, 4), np.uint8)
    mask[2, 4, 1] = 1
    for ending in ("data_mask", "pixel_quality_mask"):
        write_tiff(folder / f"wyvern_a_l2a_{ending}.tiff", mask)
    path = pack(folder, tmp_path / "order.zip")
    assert flags_of(read(path)) == {(2, 4): Flag.CLOUD}
    np.testing.assert_allclose(pixels_of(path)[3:], PIXELS[3:], atol=1e-4)


def test_a_variable_that_cannot_be_used_gets_a_warning(tmp_path):
    for path in (write_prisma(tmp_path / "a.he5", "L2D"), write_tiff(tmp_path / "a.tif", PIXELS)):
        assert "--variable is not used" in warnings_of(read(path, variable="rfl"))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["rfl"] = file["other"] = PIXELS
    assert "--variable is not used" not in warnings_of(read(tmp_path / "a.h5", variable="rfl"))


def test_prisma_drops_a_band_that_is_flagged_as_not_acquired(tmp_path):
    with h5py.File(path := write_prisma(tmp_path / "a.he5", "L2D"), "r+") as file:
        file.attrs["List_Cw_Vnir_Flags"] = np.uint8([0, 0, 0] + [1] * 11)
    np.testing.assert_allclose(read(path).wavelength_nm, np.delete(WAVELENGTHS, 11))


def test_longitudes_up_to_360_are_counted_from_minus_180(tmp_path):
    with h5py.File(path := write_prisma(tmp_path / "a.he5", "L2C"), "r+") as file:
        file["HDFEOS/SWATHS/PRS_L2C_HCO/Geolocation Fields/Longitude"][:] = LON + 300
    np.testing.assert_allclose(read(path).geolocation.coordinates.read(PART)[..., 0], LON[PART.slices] - 60)
