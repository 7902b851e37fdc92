"""Landsat, Sentinel-2 and folders of bands are read as delivered, from folders and archives."""

import gc
import pickle
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile

import numpy as np
import pytest
import xarray as xr
from affine import Affine
from multispectral import (
    AT_20_M,
    fractions,
    pack,
    sentinel2_counts,
    write_fine_library,
    write_jp2,
    write_landsat,
    write_sentinel2,
)
from products import write_enmap_xml, write_envi
from scenes import WAVELENGTHS, make_scene, notes_of, read_raster, write_tiff

import unmix
from unmix.options import Options
from unmix.readers import limits
from unmix.readers.cubes.cube import Window
from unmix.readers.cubes.opening import read_scene
from unmix.readers.cubes.products import archive, band_file
from unmix.readers.cubes.quality import Flag

COUNTS = np.round(make_scene().pixels * 1e4).astype(np.int16)


def read(path, **options):
    return read_scene(path, Options(**options))


def stored(path):
    cube = read(path)
    return cube.source.read(cube.grid.window)


def warnings_of(cube):
    return " ".join(note.text for note in cube.notes if note.warning)


def unmixed(cube, folder, **options):
    summary = unmix.unmix_file(
        cube, write_fine_library(folder), folder / "out", no_report=True, overwrite=True, **options
    )
    return read_raster(folder / "out/abundances.tif"), summary


@pytest.fixture(scope="module")
def safe(tmp_path_factory):
    return write_sentinel2(tmp_path_factory.mktemp("product") / "S2C_MSIL2A.SAFE", sentinel2_counts())


@pytest.mark.parametrize("satellite", [4, 7, 9])
def test_landsat_gives_the_true_fractions(tmp_path, satellite):
    found, summary = unmixed(write_landsat(tmp_path / "scene", satellite), tmp_path)
    np.testing.assert_allclose(found, fractions(), atol=1e-3)
    assert "response curves" in notes_of(summary) and not any(note["warning"] for note in summary["notes"])


@pytest.mark.parametrize("offset", [0, 1000])
def test_sentinel2_uses_its_own_curves_and_offset(tmp_path, offset):
    found, summary = unmixed(write_sentinel2(tmp_path / "a.SAFE", sentinel2_counts(offset), offset=offset), tmp_path)
    np.testing.assert_allclose(found, fractions(40, 36), atol=4e-3)
    assert summary["inputs"]["cube"]["transform"] == [20, 0, 400_000, 0, -20, 5_800_000]


@pytest.mark.parametrize("form", ["a.zip", "stored.ZIP", "a.tar", "a.tar.gz", "metadata", "wrapped"])
def test_every_form_of_a_product_gives_the_same_pixels(tmp_path, safe, form):
    landsat = write_landsat(tmp_path / "scene")
    for number, (folder, expected) in enumerate([(safe, sentinel2_counts()), (landsat, stored(landsat))]):
        (inputs := tmp_path / f"inputs{number}").mkdir()
        if form == "metadata":
            path = next(folder.glob("*MT[DL]*"))
        elif form == "wrapped":
            path = shutil.copytree(folder, inputs / folder.name).parent
        else:
            path = pack(folder, inputs / form, compressed=form != "stored.ZIP")
        before = sorted(inputs.iterdir())
        cube = pickle.loads(pickle.dumps(read(path)))
        np.testing.assert_array_equal(cube.source.read(Window(3, 2, 9, 7)), expected[3:12, 2:9])
        assert not cube.quality.source.read(cube.grid.window).any() and sorted(inputs.iterdir()) == before
        assert cube.files == (path,) if "." in form else len(cube.files) >= 10


def test_a_jpeg_2000_tile_is_decoded_once(tmp_path, safe, monkeypatch):
    cube, decoded, decode = read(shutil.copytree(safe, tmp_path / "a")), [], band_file.BandFile._decode
    monkeypatch.setattr(band_file.BandFile, "_decode", lambda *given: decoded.append(given) or decode(*given))
    for window in cube.grid.window.split(13, 17):
        np.testing.assert_array_equal(cube.source.read(window), sentinel2_counts()[window.slices])
    assert len(decoded) == 4 * len(AT_20_M)


def test_level_1_is_named_and_read_as_top_of_atmosphere(tmp_path):
    sentinel = write_sentinel2(tmp_path / "a.SAFE", sentinel2_counts(), level="1C")
    for path, truth in ((write_landsat(tmp_path / "l", level="L1TP"), fractions()), (sentinel, fractions(40, 36))):
        assert "top-of-atmosphere" in warnings_of(read(path))
        np.testing.assert_allclose(unmixed(path, tmp_path)[0], truth, atol=4e-3)


@pytest.mark.parametrize(
    ("part", "is_refused"),
    [("SR_B4", True), ("SR_B1", False), ("QA_PIXEL", False), ("QA_RADSAT", False), ("MTL", False)],
)
def test_a_missing_part_of_landsat_is_named(tmp_path, part, is_refused):
    (missing := next(write_landsat(tmp_path / "scene").glob(f"*{part}*"))).unlink()
    for path in (tmp_path / "scene", pack(tmp_path / "scene", tmp_path / "a.tar")):
        if is_refused:
            with pytest.raises(unmix.InputError, match=f"lacks {missing.name}"):
                read(path)
        else:
            assert missing.name in warnings_of(read(path))
            np.testing.assert_allclose(unmixed(path, tmp_path)[0], fractions(), atol=1e-3)


@pytest.mark.parametrize("part", ["B11_20m.jp2", "SCL_20m.jp2", "MTD_MSIL2A.xml"])
def test_a_missing_part_of_sentinel2_is_named(tmp_path, safe, part):
    next(shutil.copytree(safe, tmp_path / "a.SAFE").rglob(f"*{part}")).unlink()
    for path in (tmp_path / "a.SAFE", pack(tmp_path / "a.SAFE", tmp_path / "a.zip")):
        with pytest.raises(unmix.InputError, match=part):
            read(path, cloud_mask=True)


@pytest.mark.parametrize("kept", [0, 0.7, 0.97])
def test_a_truncated_band_is_never_taken_for_nodata(tmp_path, safe, kept):
    for folder in (shutil.copytree(safe, tmp_path / "a.SAFE"), write_landsat(tmp_path / "scene")):
        band = next(folder.rglob("*_B7.TIF"), None) or next(folder.rglob("*B07*"))
        band.write_bytes(band.read_bytes()[: int(kept * band.stat().st_size)])
        for path in (folder, pack(folder, tmp_path / f"{folder.stem}.tar")):
            with pytest.raises(unmix.InputError, match=band.name):
                stored(path)


def test_two_products_in_a_folder_are_refused(tmp_path):
    write_landsat(write_landsat(tmp_path / "scenes", 8), 9)
    with pytest.raises(unmix.InputError, match="holds 2 products"):
        read(tmp_path / "scenes")
    assert "Landsat 9" in read(next(tmp_path.glob("scenes/LC09*MTL.txt"))).notes[0].text


@pytest.mark.parametrize("name", ["a.zip", "a.tar", "a.tgz"])
def test_archives_are_bounded_and_damage_is_named(tmp_path, monkeypatch, name):
    path = pack(write_landsat(tmp_path / "scene"), tmp_path / name)
    bounds = {"MOST_ARCHIVE_MEMBERS": 5, "MOST_METADATA_BYTES": 100} | (
        {"MOST_UNPACKED_BYTES": 2000} if "z" in name else {}
    )
    for limit, most in bounds.items():
        with monkeypatch.context() as patched, pytest.raises(unmix.InputError, match="the limit for"):
            patched.setattr(limits, limit, most)
            read(shutil.copy(path, tmp_path / f"{limit}{name}"))
    path.write_bytes(path.read_bytes()[: 2 * 512 + 700])
    with pytest.raises(unmix.InputError, match="damaged or cut short"):
        read(path)


@pytest.mark.parametrize("form", ["TIF", "BSQ", "order"])
def test_enmap_from_its_zip_in_another_process(tmp_path, monkeypatch, form):
    (folder := tmp_path / "product").mkdir()
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    write_enmap_xml(folder / "P-METADATA.XML", WAVELENGTHS)
    if form == "BSQ":
        write_envi(folder / "P-SPECTRAL_IMAGE.BSQ", COUNTS, header=folder / "P-SPECTRAL_IMAGE.HDR")
    else:
        write_tiff(folder / "P-SPECTRAL_IMAGE.TIF", COUNTS)
    (tmp_path / "order").mkdir()
    path = pack(folder, tmp_path / "order/P.ZIP")
    cube = read(pack(path.parent, tmp_path / "order.tar.gz") if form == "order" else path)
    assert cube.format == "EnMAP" and cube.gain[0] == 1e-4
    np.testing.assert_array_equal(cube.source.read(cube.grid.window), COUNTS)

    sent = pickle.dumps(cube)
    del cube
    for _ in range(2):
        archive._latest.clear()
        gc.collect()
    assert not list(scratch.iterdir())
    if form == "BSQ":
        code = "import pickle, sys; c = pickle.load(sys.stdin.buffer); print(c.source.read(c.grid.window).sum())"
        assert int(subprocess.check_output([sys.executable, "-c", code], input=sent)) == COUNTS.sum()


def test_a_member_name_cannot_lead_out_of_the_temporary_folder(tmp_path, monkeypatch):
    (scratch := tmp_path / "deep/scratch").mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    write_envi(tmp_path / "cube.img", COUNTS)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as packed:
        for suffix in ("img", "hdr"):
            packed.writestr(f"../../out.{suffix}", (tmp_path / f"cube.{suffix}").read_bytes())
    np.testing.assert_array_equal(stored(tmp_path / "a.zip"), COUNTS)
    assert {path.parent.parent for path in tmp_path.rglob("out.*")} == {scratch}


@pytest.mark.parametrize(
    ("stems", "wavelengths"),
    [
        (["x_B2", "x_B8", "x_B8A", "x_B11"], None),
        (["T33_2020_B02_10m", "T33_2020_B8A_20m", "T33_2020_B12_20m"], None),
        (["site_blue", "site_green", "site_red", "site_red_edge", "site_nir", "site_swir16"], None),
        (["IMG_0001_1", "IMG_0001_2", "IMG_0001_10"], None),
        (["scene_450nm", "scene_950nm", "scene_1650nm"], [450, 950, 1650]),
        (["b1_450nm", "b2_950nm", "b3_1650nm"], [450, 950, 1650]),
        (["Band_503", "Band_1020"], [503, 1020]),
    ],
)
def test_a_folder_of_bands_is_read_in_their_order(tmp_path, stems, wavelengths):
    for band, stem in enumerate([*stems, "thumbnail"]):
        write_tiff(tmp_path / f"{stem}.tif", COUNTS[..., band, None], scale=1e4, nodata=-1)
    cube = read(tmp_path)
    np.testing.assert_array_equal(stored(tmp_path), COUNTS[..., : len(stems)])
    np.testing.assert_equal(cube.wavelength_nm, wavelengths)
    assert (cube.nodata, cube.gain[0]) == (-1, 1e-4) and "thumbnail.tif" in cube.notes[0].text


def test_bands_of_several_resolutions_meet_on_one_grid(tmp_path):
    random = np.random.default_rng(0)
    fine, middle, coarse = (4 * random.integers(1, 999, (side, side), np.uint16) for side in (24, 12, 4))
    fine[0, 0] = 0
    for band, values, metres in (("B01", coarse, 60), ("B02", fine, 10), ("B11", middle, 20)):
        write_tiff(tmp_path / f"{band}.tif", values[..., None], transform=Affine(metres, 0, 0, 0, -metres, 9), nodata=0)
    averaged = (fine[::2, ::2] + fine[1::2, ::2] + fine[::2, 1::2] + fine[1::2, 1::2]) // 4
    averaged[0, 0] = 0
    expected = np.dstack([np.kron(coarse, np.ones((3, 3))), averaged, middle])
    for window in (Window(0, 0, 12, 12), Window(2, 5, 5, 6)):
        np.testing.assert_array_equal(read(tmp_path).source.read(window), expected[window.slices])


@pytest.mark.parametrize(
    ("name", "bands", "place", "words"),
    [
        ("a_B4", 1, {"transform": Affine(30, 0, 400_030, 0, -30, 5_800_000)}, "a_B4.tif: its grid"),
        ("a_B4", 1, {"crs": "EPSG:32634"}, "a_B4.tif: its grid"),
        ("a_B4", 3, {}, "a_B4.tif has 3 bands"),
        ("b_B3", 1, {}, "are all B3"),
    ],
)
def test_a_folder_that_is_not_one_scene_is_refused(tmp_path, name, bands, place, words):
    for stem in ("a_B2", "a_B3"):
        write_tiff(tmp_path / f"{stem}.tif", COUNTS[..., :1])
    write_tiff(tmp_path / f"{name}.tif", COUNTS[..., :bands], **place)
    with pytest.raises(unmix.InputError, match=words):
        read(tmp_path)


@pytest.mark.parametrize("suffix", ["txt", "xml", "json"])
def test_the_real_landsat_scene(data, suffix):
    folder = data / "files/landsat_c2/LC08_L2SP_008059"
    cube = unmix.open_cube(next(folder.glob(f"*MTL.{suffix}"))).values
    counts, flags = (read_raster(next(folder.glob(f"*{part}.TIF")))[..., 0] for part in ("SR_B4", "QA_PIXEL"))
    clear = (flags & 0b11111 == 0) & (read_raster(next(folder.glob("*RADSAT.TIF")))[..., 0] == 0)
    np.testing.assert_allclose(cube[3], np.where(clear, counts * 2.75e-5 - 0.2, np.nan))


@pytest.mark.parametrize(("baseline", "offset"), [("N0212", None), ("N0400", -0.1), ("N0509", -0.1)])
def test_real_sentinel2_metadata_with_made_images(data, tmp_path, baseline, offset):
    text = next(data.glob(f"files/sentinel2/*{baseline}*/MTD_MSIL2A.xml")).read_text()
    (tmp_path / "MTD_MSIL2A.xml").write_text(text)
    for path in (piece.split("<")[0] for piece in text.split("<IMAGE_FILE>")[1:]):
        if path.endswith("20m"):
            write_jp2(tmp_path / f"{path}.jp2", np.full((32, 32), 4, np.uint16))
    cube = read(tmp_path)
    centres = [float(piece.split("<")[0]) for piece in text.split('<CENTRAL unit="nm">')[1:]]
    np.testing.assert_allclose(cube.wavelength_nm, np.take(centres, [1, 2, 3, 4, 5, 6, 8, 11, 12]), atol=0.5)
    assert (cube.offset if offset is None else cube.offset[0]) == offset and cube.quality.name == "SCL"


@pytest.mark.parametrize("level", ["L1B", "L1C"])
def test_the_real_enmap_zips(data, level):
    with pytest.raises(unmix.InputError, match=f"EnMAP {level}, which is radiance"):
        read(data / f"files/enmap_levels/enmap_{level}_gtif_qualification.zip")


def test_a_trimmed_mtl_file_takes_the_satellite_from_its_name(tmp_path):
    metadata = next(write_landsat(tmp_path, satellite=5).glob("*MTL.txt"))
    whole = unmix.open_cube(tmp_path)
    lines = metadata.read_text().splitlines()
    metadata.write_text("\n".join(each for each in lines if not re.search("PROCESSING_|SPACECRAFT|IMAGE_ATT", each)))
    assert unmix.open_cube(tmp_path).identical(whole)


def test_band_files_may_have_their_wavelengths_as_descriptions(tmp_path):
    for band, centre in enumerate([480, 560, 660], start=1):
        write_tiff(tmp_path / f"b{band}.tif", COUNTS[..., band, None], descriptions=[f"{centre} nm"])
    assert read(tmp_path).wavelength_nm.tolist() == [480, 560, 660]


def test_a_saturated_count_is_no_reflectance_of_zero_and_is_flagged_in_a_folder_of_bands(tmp_path):
    counts = sentinel2_counts(offset=0)
    counts[3, 4, 7] = 65535
    bands = next(write_sentinel2(tmp_path, counts, offset=0).rglob("R20m"))
    cube = read(bands, sensor="sentinel2")
    assert np.argwhere(cube.quality.source.read(cube.grid.window) == Flag.SATURATED).tolist() == [[3, 4]]
    assert np.argwhere(unmix.open_cube(tmp_path, cloud_mask=False).isnull().values).tolist() == [[7, 3, 4]]


@pytest.mark.parametrize("version", [2, 3])
def test_a_zip_of_a_zarr_folder(tmp_path, version):
    array = xr.DataArray(COUNTS, {"wavelength": WAVELENGTHS}, ("y", "x", "wavelength"), "reflectance")
    array.to_zarr(tmp_path / "scene.zarr", zarr_format=version, consolidated=False)
    path = pack(tmp_path / "scene.zarr", tmp_path / "scene.zip")
    np.testing.assert_array_equal(stored(path), COUNTS)
    np.testing.assert_array_equal(read(path).wavelength_nm, WAVELENGTHS)


def test_each_sentinel_2_band_has_the_offset_of_its_own_id(tmp_path):
    metadata = write_sentinel2(tmp_path, sentinel2_counts()) / "MTD_MSIL2A.xml"
    metadata.write_text(re.sub(r'band_id="(\d+)">-1000', r'band_id="\1">-\1', metadata.read_text()))
    np.testing.assert_allclose(read(tmp_path).offset * -1e4, [1, 2, 3, 4, 5, 6, 8, 11, 12])


def test_one_cloudy_pixel_of_a_finer_quality_layer_flags_the_whole_pixel(tmp_path):
    for band in (2, 3):
        write_jp2(tmp_path / f"B0{band}.jp2", np.full((4, 4), 2000, np.uint16))
    classes = np.full((8, 8), 4, np.uint8)
    classes[3, 4] = 9
    write_jp2(tmp_path / "SCL.jp2", classes, metres=10)
    cube = read(tmp_path)
    assert np.argwhere(cube.quality.source.read(cube.grid.window)).tolist() == [[1, 2]]
