"""Band names, wavelengths, offsets and nodata, and the files that they come from."""

import subprocess
import sys

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rasterio.warp
import rioxarray
from scenes import WAVELENGTHS, make_scene, write_tiff

import unmix
from unmix.options import Options
from unmix.readers.cubes.aligned import open_truth, raster_files
from unmix.readers.cubes.from_xarray import describe_array, find_axes
from unmix.readers.cubes.opening import read_scene
from unmix.readers.gdal import GDAL_ERRORS

COUNTS = np.round(make_scene().pixels * 1e4).astype(np.int16)
NAMES = ("B2", "B8A", "Red", "SR_B4")


def pixels_of(path, **options):
    return unmix.open_cube(path, **options).transpose("y", "x", "band").values


def described(array):
    return describe_array(array, find_axes(array, 0), array.chunk().transpose("y", "x", "band").data)


def write_vrt(path, source, nodata):
    tags = ["" if value is None else f"<NoDataValue>{value}</NoDataValue>" for value in nodata]
    bands = "".join(
        f'<VRTRasterBand dataType="Int16" band="{band}">{tag}'
        f'<SimpleSource><SourceFilename relativeToVRT="1">{source}</SourceFilename><SourceBand>{band}</SourceBand>'
        "</SimpleSource></VRTRasterBand>"
        for band, tag in enumerate(tags, start=1)
    )
    path.write_text(f'<VRTDataset rasterXSize="10" rasterYSize="12">{bands}</VRTDataset>')
    return path


def test_band_names_follow_their_bands_through_xarray(tmp_path):
    path = write_tiff(tmp_path / "a.tif", COUNTS[..., :4], descriptions=NAMES)
    assert read_scene(path, Options()).band_names == NAMES
    for array in (unmix.open_cube(path), rioxarray.open_rasterio(path)):
        assert described(array).band_names == NAMES
        assert described(array.sel(band=[4, 3, 2, 1])).band_names == NAMES[::-1]
        assert described(array.sel(band=[2, 4])).band_names == ("B8A", "SR_B4")
        assert described(array.assign_coords(band=list("abcd"))).band_names == tuple("abcd")


@pytest.mark.parametrize(
    ("label", "found"),
    [("Band_{nm:.0f}", True), ("X{nm}", True), ("{um}", True), ("B{band} ({nm} nm)", True), ("{um} µm", True),
     ("Band {band}", False), ("Band {late}", False), ("B{band}", False)],
)  # fmt: skip
def test_wavelengths_in_descriptions(tmp_path, label, found):
    texts = [label.format(nm=nm, um=nm / 1000, band=band, late=band + 120) for band, nm in enumerate(WAVELENGTHS, 1)]
    cube = read_scene(write_tiff(tmp_path / "a.tif", COUNTS, descriptions=texts), Options())
    assert cube.wavelength_nm == (pytest.approx(WAVELENGTHS) if found else None)


@pytest.mark.parametrize("separator", [" ", ", "])
@pytest.mark.parametrize("bands", [40, 30])
def test_a_list_of_wavelengths_on_every_band_counts_only_if_it_fits(tmp_path, separator, bands):
    with rasterio.open(path := write_tiff(tmp_path / "a.tif", COUNTS[..., :bands]), "r+") as raster:
        for band in raster.indexes:
            raster.update_tags(band, wavelengths=separator.join(map(str, WAVELENGTHS)))
    assert read_scene(path, Options()).wavelength_nm == (pytest.approx(WAVELENGTHS) if bands == 40 else None)


def test_each_band_has_its_own_nodata(tmp_path):
    stored, expected = COUNTS[..., :3].copy(), COUNTS[..., :3].astype(float)
    stored[0, 0], expected[0, 0] = -1, (np.nan, -1, -1)
    stored[0, 1], expected[0, 1] = 9, (9, np.nan, 9)
    write_tiff(tmp_path / "a.tif", stored)
    path = write_vrt(tmp_path / "a.vrt", "a.tif", [-1, 9, None])
    np.testing.assert_array_equal(read_scene(path, Options()).band_nodata, [-1, 9, np.nan])
    np.testing.assert_array_equal(described(rioxarray.open_rasterio(path)).band_nodata, [-1, 9, np.nan])
    np.testing.assert_array_equal(pixels_of(path), expected)
    np.testing.assert_array_equal(pixels_of(path, nodata=9), np.where(stored == 9, np.nan, stored))


def test_a_declared_zero_in_one_band_is_missing_only_under_an_offset(tmp_path):
    stored = COUNTS + 1000
    stored[0, 0, 3] = stored[1, 1] = 0
    path = write_tiff(tmp_path / "a.tif", stored, scale=1e4, nodata=0)
    assert pixels_of(path)[0, 0, 3] == 0 and np.isnan(pixels_of(path)).sum() == 40
    np.testing.assert_allclose(pixels_of(path, cube_offset=-0.1), np.where(stored == 0, np.nan, COUNTS / 1e4))


def test_cube_offset_beats_a_declared_one(tmp_path):
    with rasterio.open(path := write_tiff(tmp_path / "a.tif", COUNTS, scale=1e4), "r+") as raster:
        raster.offsets = [-0.2] * 40
    for given, added in ((None, -0.2), (0, 0), (-0.1, -0.1)):
        np.testing.assert_allclose(pixels_of(path, cube_offset=given), COUNTS / 1e4 + added, atol=1e-12)


def test_cube_offset_without_a_declared_scale(tmp_path):
    for stored in (COUNTS + 1000, COUNTS / 1e4 + 0.1):
        np.testing.assert_allclose(pixels_of(write_tiff(tmp_path / "a.tif", stored), cube_offset=-0.1), COUNTS / 1e4)
    path = write_tiff(tmp_path / "a.tif", COUNTS / 100 + 10)
    np.testing.assert_allclose(pixels_of(path, cube_scale=100, cube_offset=-0.1), COUNTS / 1e4)
    with pytest.raises(unmix.InputError, match="cube_scale"):
        pixels_of(path, cube_offset=-0.1)


def test_an_offset_declared_in_counts_is_scaled_with_them(tmp_path):
    with rasterio.open(path := write_tiff(tmp_path / "a.tif", COUNTS + 1000), "r+") as raster:
        raster.offsets = [-1000] * 40
    np.testing.assert_allclose(pixels_of(path, cube_scale=1e4), COUNTS / 1e4)


def test_every_file_behind_nested_vrts_is_listed(tmp_path):
    write_tiff(tmp_path / "source.tif", COUNTS[..., :2])
    rasterio.shutil.copy(tmp_path / "source.tif", tmp_path / "a.img", driver="ENVI")
    (tmp_path / "source.tif").unlink()
    (tmp_path / "a.img.aux.xml").write_text(
        '<PAMDataset><PAMRasterBand band="1"><Scale>0.5</Scale></PAMRasterBand></PAMDataset>'
    )
    write_vrt(tmp_path / "inner.vrt", "a.img", [None] * 2)
    outer = write_vrt(tmp_path / "outer.vrt", "inner.vrt", [None] * 2)
    cube = read_scene(outer, Options())
    for files in (cube.files, raster_files(outer), open_truth(str(outer), cube.grid).files):
        assert sorted(files) == sorted(tmp_path.iterdir())


def test_statistics_saved_by_a_viewer_are_not_part_of_the_cube(tmp_path):
    with rasterio.open(path := write_tiff(tmp_path / "a.tif", COUNTS)) as raster:
        raster.stats()
    assert (tmp_path / "a.tif.aux.xml").exists() and read_scene(path, Options()).files == (path,)


def test_a_vrt_that_lost_its_source_is_not_called_damaged(tmp_path):
    with pytest.raises(unmix.InputError, match=r"gone\.tif.*missing") as refusal:
        pixels_of(write_vrt(tmp_path / "a.vrt", "gone.tif", [None]))
    assert "damaged" not in str(refusal.value)


def test_gdal_errors_include_those_of_gdal_itself():
    with pytest.raises(GDAL_ERRORS) as caught:
        rasterio.warp.transform("EPSG:4326", "EPSG:32633", [0], [1000])
    assert not isinstance(caught.value, rasterio.errors.RasterioError)


def test_opening_a_geotiff_loads_no_library_of_another_format(pair):
    program = (
        "import sys; from unmix.options import Options; from unmix.readers.cubes.opening import read_scene;"
        "read_scene(sys.argv[1], Options()); print(sorted({'h5py', 'xarray', 'scipy.io'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program, pair[0]], text=True).strip() == "[]"


def test_a_wavelength_file_with_one_bad_line_names_it(pair, tmp_path):
    lines = [f"{band},{'#REF!' if band == 7 else nm},8" for band, nm in enumerate(WAVELENGTHS, start=1)]
    (tmp_path / "bands.csv").write_text("\n".join(lines))
    with pytest.raises(unmix.InputError, match="the line '7 #REF! 8'"):
        unmix.open_cube(pair[0], wavelengths=tmp_path / "bands.csv")
