"""`--cloud-mask` leaves out what a product flags, and counts it by cause."""

import shutil

import h5py
import numpy as np
import pytest
from multispectral import (
    CLEAR,
    OLI,
    fractions,
    landsat_counts,
    pack,
    seen_by,
    sentinel2_counts,
    write_fine_library,
    write_landsat,
    write_sentinel2,
)
from products import write_desis_xml, write_emit, write_enmap_xml
from scenes import WAVELENGTHS, make_scene, notes_of, read_raster, read_summary, write_library, write_tiff

import unmix
from unmix.driver.tally import merge_tallies
from unmix.options import Options
from unmix.plan.sampling.masks import choose_mask
from unmix.plan.sampling.sample import sample_pixels
from unmix.readers.cubes.opening import read_scene

SCENE = make_scene()
COUNTS = np.round(SCENE.pixels * 1e4).astype(np.int16)


def by_row(values, rest=0, shape=(12, 10), dtype=np.uint16):
    return np.repeat(np.array([*values, *[rest] * (shape[0] - len(values))], dtype)[:, None], shape[1], axis=1)


# Cloud, its margin, cloud with cirrus, cirrus, shadow, snow, water; then saturation in band 4, and terrain occlusion.
PIXEL_FLAGS, SATURATION = by_row([8, 2, 12, 4, 16, 32, 128], CLEAR), by_row([8, 0, 0, 0, 0, 0, 0, 8, 2048])
LANDSAT_CAUSES = {"cloud": 30, "cirrus": 10, "cloud_shadow": 10, "saturated": 10}


def run(cube, library, folder, **options):
    summary = unmix.unmix_file(cube, library, folder / "out", no_report=True, overwrite=True, **options)
    causes = {cause: count for cause, count in summary["pixels"]["nodata_by_cause"].items() if count}
    return causes, read_raster(folder / "out/abundances.tif"), summary


@pytest.fixture
def landsat(tmp_path):
    return write_landsat(tmp_path / "scene", pixel_flags=PIXEL_FLAGS, saturation=SATURATION)


def test_the_command_counts_by_cause_and_arrays_agree(command, tmp_path, landsat):
    library = write_fine_library(tmp_path)
    code, printed, _ = command(landsat, library, "-o", "out", "--no-report")
    assert code == 0 and "30 cloud, 10 cirrus, 10 cloud shadow, 10 saturated" in " ".join(printed.split())
    assert LANDSAT_CAUSES.items() <= read_summary("out")["pixels"]["nodata_by_cause"].items()
    found = read_raster("out/abundances.tif")
    assert np.flatnonzero(np.isnan(found).all(axis=(1, 2))).tolist() == [0, 1, 2, 3, 4, 7]
    lazy = unmix.unmix_cube(unmix.open_cube(landsat), library)
    np.testing.assert_allclose(lazy.abundances.transpose("y", "x", ...), found, atol=1e-6)
    assert run(landsat, library, tmp_path, cloud_mask=False)[0] == {}
    assert not unmix.open_cube(landsat, cloud_mask=False).isnull().any()


def test_flags_follow_bounds_masks_and_halos(tmp_path, landsat):
    mask = write_tiff(tmp_path / "mask.tif", by_row([1, 1, 0], 1)[..., None])
    bounds = (400_060, 5_800_000 - 30 * 9, 400_210, 5_800_000 - 30)
    causes = run(landsat, write_fine_library(tmp_path), tmp_path, mask=mask, bounds=bounds, spatial=True)[0]
    assert causes == {"cloud": 5, "masked": 5, "cirrus": 5, "cloud_shadow": 5, "saturated": 5}


def test_flagged_pixels_stay_out_of_the_sample(landsat):
    cube = read_scene(landsat, Options())
    assert set(sample_pixels(cube, choose_mask(cube, Options()), 1000).rows) == {5, 6, 8, 9, 10, 11}


def test_the_quality_bands_of_a_stack(tmp_path):
    values = np.dstack([landsat_counts(fractions() @ seen_by("Landsat-8", OLI)), PIXEL_FLAGS, SATURATION])
    names = [*(f"SR_{band}" for band in OLI), "QA_PIXEL", "QA_RADSAT"]
    path = write_tiff(tmp_path / "export.tif", values.astype(np.float32), descriptions=names)
    summary = unmix.unmix_file(path, write_fine_library(tmp_path), tmp_path / "out", sensor="L8", residuals=True)
    assert LANDSAT_CAUSES.items() <= summary["pixels"]["nodata_by_cause"].items()
    assert "report.html" in summary["files"] and not any(note["warning"] for note in summary["notes"])


def test_sentinel2_scene_classes_and_saturation(tmp_path):
    counts, library = sentinel2_counts(), write_fine_library(tmp_path)
    counts[0], counts[20, :5, 3] = 0, 65535
    product = write_sentinel2(tmp_path / "a.SAFE", counts, by_row(range(12), 4, (40, 36), np.uint8))
    expected = {"declared": 36, "cloud": 72, "cirrus": 36, "cloud_shadow": 36, "saturated": 41}
    assert run(pack(product, tmp_path / "a.zip"), library, tmp_path)[0] == expected
    causes, found, _ = run(product, library, tmp_path, cloud_mask=False)
    assert causes == {"declared": 36}
    np.testing.assert_allclose(found[1:], fractions(40, 36)[1:], atol=4e-3)


def test_desis_masks_by_default(tmp_path):
    write_desis_xml(tmp_path / "DESIS-METADATA.xml")
    image = write_tiff(tmp_path / "DESIS-SPECTRAL_IMAGE.tif", COUNTS)
    # Each of the ten bands is set in the row of its own number.
    write_tiff(tmp_path / "DESIS-QL_QUALITY-2.tif", np.repeat(np.eye(12, 10, dtype=np.uint8)[:, None], 10, axis=1))
    causes, found, _ = run(image, write_library(tmp_path / "library.csv", SCENE.spectra), tmp_path)
    assert causes == {"cloud": 20, "cloud_shadow": 10} and np.isnan(found[[0, 5, 6]]).all()


def write_clouded_enmap(folder):
    write_enmap_xml(folder / "P-METADATA.XML", WAVELENGTHS)
    layers = {"CLOUD": [1], "CIRRUS": [1, 1, 3], "CLOUDSHADOW": [0, 0, 0, 1], "TESTFLAGS": [0, 0, 0, 0, 16, 33, 13]}
    for layer, rows in layers.items():
        write_tiff(folder / f"P-QL_QUALITY_{layer}.TIF", by_row(rows, dtype=np.uint8)[..., None])
    write_tiff(folder / "P-SPECTRAL_IMAGE.TIF", COUNTS)
    return pack(folder, folder.with_suffix(".zip")), {"cloud": 10, "cirrus": 20, "cloud_shadow": 10, "saturated": 20}


def write_clouded_emit(folder):
    rows, cols = np.indices((12, 10)) + 1
    granule = folder / "EMIT_L2A_RFL_001_20220827T060753_2223904_013.nc"
    write_emit(granule, SCENE.pixels, rows[::-1], cols, np.ones(40, bool))
    with h5py.File(shutil.copy(granule, folder / granule.name.replace("RFL_001", "MASK_002")), "r+") as file:
        del file["reflectance"]
        file["mask"] = np.float32(np.dstack([by_row(each) for each in ([1], [0, 1], [0, 0, 0, 1], [1, 1, 1])]))
        file["sensor_band_parameters/mask_bands"] = ["Cloud flag", "Cirrus flag", "Water flag", "Dilated Cloud Flag"]
    return granule, {"cloud": 20, "cirrus": 10}


@pytest.mark.parametrize("write", [write_clouded_enmap, write_clouded_emit])
def test_enmap_and_emit_only_offer_the_mask(tmp_path, write):
    (tmp_path / "product").mkdir()
    (path, expected), library = write(tmp_path / "product"), write_library(tmp_path / "library.csv", SCENE.spectra)
    causes, _, summary = run(path, library, tmp_path)
    assert causes == {} and "--cloud-mask leaves out" in notes_of(summary)
    assert run(path, library, tmp_path, cloud_mask=True)[0] == expected


def test_the_real_emit_mask(data, tmp_path):
    mask = shutil.copy(next((data / "files/emit").glob("EMIT_L2A_MASK*")), tmp_path / "a_MASK.nc")
    with h5py.File(shutil.copyfile(mask, tmp_path / "a_RFL.nc"), "r+") as file:
        file["reflectance"] = np.ones((200, 200, 8), np.float32)
        rows, cols, flags = file["location/glt_y"][:], file["location/glt_x"][:], file["mask"][:]
    expected = (rows <= 0) | (cols <= 0) | flags[..., [0, 1, 4]].any(axis=-1)[rows.clip(1) - 1, cols.clip(1) - 1]
    np.testing.assert_array_equal(unmix.open_cube(tmp_path / "a_RFL.nc", cloud_mask=True)[0].isnull(), expected)


def test_messages_for_no_layer_and_no_clear_pixel(command, tmp_path, pair):
    code, _, message = command(*pair, "--cloud-mask")
    assert code and "has no quality layer" in " ".join(message.split())
    code, _, message = command(write_landsat(tmp_path / "scene", pixel_flags=by_row([], 8)), pair[1])
    assert code and "give --no-cloud-mask" in " ".join(message.split())


def test_a_changed_quality_file_is_not_resumed(tmp_path, landsat):
    library = write_fine_library(tmp_path)
    run(landsat, library, tmp_path)
    write_tiff(next(landsat.glob("*QA_PIXEL.TIF")), by_row([], CLEAR)[..., None])
    with pytest.raises(unmix.OutputError, match="the cube"):
        unmix.unmix_file(landsat, library, tmp_path / "out", resume=True)


def test_tallies_saved_with_fewer_causes_merge():
    merged = merge_tallies([{"states": np.arange(7)}, {"states": np.ones(11, int)}])
    assert merged["states"].tolist() == [1, 2, 3, 4, 5, 6, 7, 1, 1, 1, 1]
