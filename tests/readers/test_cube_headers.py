"""ENVI and ESRI headers, on plain values and beside GeoTIFFs."""

import gzip

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from affine import Affine
from products import AXES, braces, write_envi
from rasterio.crs import CRS
from scenes import WAVELENGTHS, make_scene, write_tiff

import unmix
from unmix.options import Options
from unmix.readers.cubes.aligned import open_mask
from unmix.readers.cubes.cube import Window
from unmix.readers.cubes.opening import read_scene

COUNTS = np.round(make_scene().pixels * 1e4).astype(np.int16)


def read(path):
    return read_scene(path, Options())


def pixels_of(path):
    return unmix.open_cube(path).transpose("y", "x", "band").values


def framed(image, interleave, major, minor):
    def padded(data, sides):
        return b"\x55" * sides[0] + data + b"\x66" * sides[1]

    frames = image.transpose(AXES[interleave])
    return b"".join(padded(b"".join(padded(run.tobytes(), minor) for run in frame), major) for frame in frames)


def side_header(path, fields):
    header = write_envi(path.with_suffix(".gone"), COUNTS, fields={"file type": "TIFF"} | fields)
    path.with_suffix(".gone").unlink()
    return header


@pytest.mark.parametrize("interleave", AXES)
@pytest.mark.parametrize(("major", "minor"), [((8, 4), (0, 0)), ((0, 0), (3, 0)), ((5, 2), (1, 6))])
def test_envi_frame_offsets(tmp_path, interleave, major, minor):
    fields = {"major frame offsets": braces(major), "minor frame offsets": braces(minor)}
    header = write_envi(tmp_path / "a.img", COUNTS, interleave, fields, offset=7)
    (tmp_path / "a.img").write_bytes(bytes(7) + framed(COUNTS, interleave, major, minor))
    cube = read(header)
    np.testing.assert_array_equal(cube.source.read(cube.grid.window), COUNTS)
    np.testing.assert_array_equal(cube.source.read(Window(3, 2, 5, 4)), COUNTS[3:8, 2:6])
    assert not any(note.warning for note in cube.notes)


@pytest.mark.parametrize(
    ("zone", "northing", "epsg"),
    [("34, H", 6.2e6, 32734), ("34H", 6.2e6, 32734), ("34, M", 9.9e6, 32734), ("34, N", 5e5, 32634),
     ("34, U", 5.8e6, 32634), ("34, S", 6.2e6, 32734), ("34, S", 4.2e6, 32634), ("34, South", 4.2e6, 32734)],
)  # fmt: skip
def test_utm_latitude_letters_in_a_cube_and_its_mask(tmp_path, zone, northing, epsg):
    fields = {"map info": f"{{UTM, 1, 1, 300000, {northing}, 30, 30, {zone}, WGS-84, units=Meters}}"}
    grid = read(write_envi(tmp_path / "a.img", COUNTS, fields=fields)).grid
    assert (CRS.from_wkt(grid.crs_wkt).to_epsg(), grid.transform) == (epsg, Affine(30, 0, 3e5, 0, -30, northing))
    header = write_envi(tmp_path / "mask.img", COUNTS[..., :1], fields=fields | {"wavelength": ""})
    np.testing.assert_array_equal(open_mask(str(header), grid).read(grid.window), COUNTS[..., :1])


def test_a_data_file_longer_than_its_header_says(tmp_path):
    header = write_envi(tmp_path / "a.img", COUNTS, fields={"lines": 6})
    (warning,) = (note.text for note in read(header).notes if note.warning)
    assert "9,600 bytes" in warning and "4,800" in warning


def test_the_key_wavelengths_and_band_names(tmp_path):
    header = write_envi(tmp_path / "a.img", COUNTS, fields={"band names": braces(f"B{n}" for n in range(40))})
    header.write_text(header.read_text().replace("wavelength =", "Wavelengths ="))
    np.testing.assert_array_equal(read(header).wavelength_nm, WAVELENGTHS)
    assert read(header).band_names[:2] == ("B0", "B1")


@pytest.mark.parametrize(
    ("layout", "fields", "dtype", "major", "minor"),
    [
        ("bil", "NBITS 16\nBYTEORDER M\nPIXELTYPE SIGNEDINT", ">i2", 0, 0),
        ("bil", "nbits 12\nbyteorder I\nBANDROWBYTES 24\nTOTALROWBYTES 966", "<u2", 6, 4),
        ("bip", "NBITS 32\nBYTEORDER I\nPIXELTYPE FLOAT\nTOTALROWBYTES 1608", "<f4", 8, 0),
        ("bsq", "NBITS 16\nBYTEORDER I\nBANDGAPBYTES 10", "<u2", 10, 0),
    ],
)
def test_esri_headers(tmp_path, layout, fields, dtype, major, minor):
    data, header = tmp_path / f"a.{layout}", tmp_path / "a.hdr"
    data.write_bytes(bytes(16) + framed(COUNTS.astype(dtype), layout, (0, major), (0, minor)))
    header.write_text(
        f"NROWS 12\nNCOLS 10\nNBANDS 40\nLAYOUT {layout.upper()}\nSKIPBYTES 16\nNODATA {COUNTS[0, 0, 0]}\n{fields}\n"
        "ULXMAP 400015\nULYMAP 5799985\nXDIM 30\nYDIM 30\n"
        + "\n".join(["WAVELENGTHS", *map(str, WAVELENGTHS), "WAVELENGTHS_END"])
    )
    for path in (data, header):
        np.testing.assert_array_equal(pixels_of(path), np.where(COUNTS[0, 0, 0] == COUNTS, np.nan, COUNTS))
        np.testing.assert_array_equal(read(path).wavelength_nm, WAVELENGTHS)
        assert read(path).grid.transform == Affine(30, 0, 400_000, 0, -30, 5_800_000)
    data.write_bytes(data.read_bytes()[:-50])
    with pytest.raises(unmix.InputError, match="truncated"):
        read(header)


def test_an_esri_file_written_by_gdal_keeps_its_crs(tmp_path):
    rasterio.shutil.copy(write_tiff(tmp_path / "source.tif", COUNTS), tmp_path / "a.bil", driver="EHdr")
    cube = read(tmp_path / "a.hdr")
    np.testing.assert_array_equal(cube.source.read(cube.grid.window), COUNTS)
    assert CRS.from_wkt(cube.grid.crs_wkt).to_epsg() == 32633 and tmp_path / "a.prj" in cube.files


@pytest.mark.parametrize("name", ["a.tif", "a.img"])
@pytest.mark.parametrize(("wavelengths", "nodata"), [(None, None), (WAVELENGTHS, -32768)])
def test_a_header_beside_a_geotiff(tmp_path, name, wavelengths, nodata):
    stored, gain = COUNTS.copy(), np.linspace(1e-4, 2e-4, 40)
    stored[1, 2, :6], stored[3, 3] = 15000, nodata or 15000
    tiff = write_tiff(tmp_path / name, stored, wavelengths, nodata=nodata)
    fields = {"data gain values": braces(gain), "data offset values": braces([-0.1] * 40), "data ignore value": 15000}
    header = side_header(tiff, fields)
    for path in (tiff, header):
        np.testing.assert_allclose(pixels_of(path), np.where(stored == COUNTS, COUNTS * gain - 0.1, np.nan))
        np.testing.assert_array_equal(read(path).wavelength_nm, WAVELENGTHS)
        assert set(read(path).files) == {tiff, header}


def test_a_scale_in_both_the_geotiff_and_its_header_is_applied_once(tmp_path):
    tiff = write_tiff(tmp_path / "a.tif", COUNTS, scale=1e4)
    side_header(tiff, {"reflectance scale factor": 10000})
    np.testing.assert_allclose(pixels_of(tiff), COUNTS / 1e4)


def test_the_header_of_an_envi_file_does_not_scale_its_converted_copy(tmp_path):
    write_envi(tmp_path / "a.img", COUNTS, fields={"reflectance scale factor": 10000})
    tiff = write_tiff(tmp_path / "a.tif", COUNTS / 1e4)
    np.testing.assert_array_equal(pixels_of(tiff), COUNTS / 1e4)
    np.testing.assert_array_equal(read(tiff).wavelength_nm, WAVELENGTHS)


def test_a_gzipped_tiff_is_not_read_as_plain_values(tmp_path):
    header = write_envi(tmp_path / "a.img", COUNTS)
    (tmp_path / "a.img").write_bytes(gzip.compress(write_tiff(tmp_path / "b.tif", COUNTS).read_bytes()))
    with pytest.raises(unmix.InputError, match="holds a TIFF"):
        read(header)


def test_a_header_is_not_applied_to_a_quicklook_of_the_same_name(tmp_path):
    header = write_envi(tmp_path / "a.hyspex", COUNTS, fields={"reflectance scale factor": 10000})
    quicklook = write_tiff(tmp_path / "a.tif", COUNTS[..., :3])
    assert read(quicklook).gain is None
    with pytest.raises(unmix.InputError, match=r"40 bands, and a\.tif has 3"):
        read(header)


def test_a_header_edited_by_hand(tmp_path):
    fields = {"map info": "{UTM, 1, 1, 300000, 5800000, 30, 30, 33, North, WGS-84}", "lines": '"12"'}
    header = write_envi(tmp_path / "a.img", COUNTS, fields=fields | {"samples": "10 ; checked"})
    header.write_text(header.read_text().replace(" ", "\u00a0"), encoding="utf-8")
    np.testing.assert_array_equal(pixels_of(header), COUNTS)
    assert read(header).grid.transform == Affine(30, 0, 300_000, 0, -30, 5_800_000)


def test_map_info_that_gives_no_grid_is_reported(tmp_path):
    cube = read(write_envi(tmp_path / "a.img", COUNTS, fields={"map info": "{UTM, 1, 1}"}))
    assert cube.grid.transform is None and "map info" in next(note.text for note in cube.notes if note.warning)
