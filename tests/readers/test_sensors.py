"""`--sensor` gives a bare stack its bands and coding, and libraries are resampled by the measured curves."""

import numpy as np
import openpyxl
import pytest
from multispectral import (
    CLEAR,
    FINE_NM,
    FINE_SPECTRA,
    MSI,
    OLI,
    TM,
    fractions,
    landsat_counts,
    seen_by,
    seen_by_ramps,
    sentinel2_counts,
    write_fine_library,
    write_landsat,
    write_sentinel2,
)
from scenes import notes_of, read_raster, write_library, write_rows, write_tiff

import unmix
from unmix.options import Options
from unmix.plan.matching.response_curves import curve_weights
from unmix.readers.cubes.opening import read_scene
from unmix.readers.cubes.sensors.catalogue import SENSORS, find_sensor
from unmix.readers.cubes.sensors.curves import published_curves

TEN = ["B2", "B3", "B4", "B5", "B6", "B7", "B8", "B8A", "B11", "B12"]
CODINGS = {
    "collection 2": landsat_counts,
    "10000": lambda reflectance: np.int16(np.round(1e4 * reflectance)),
    "float": np.float32,
}


def unmixed(cube, library, folder, **options):
    summary = unmix.unmix_file(cube, library, folder / "out", no_report=True, overwrite=True, **options)
    return read_raster(folder / "out/abundances.tif"), summary


@pytest.mark.parametrize(
    ("key", "spellings"),
    [
        ("landsat8", ["Landsat 8", "landsat-8_OLI", "L8", "LC08", "oli", "LANDSAT/LC08/C02/T1_L2"]),
        ("landsat7", ["ETM+", "LE07", "Landsat 7 ETM+"]),
        ("landsat5", ["TM", "LT05", "landsat5tm"]),
        ("sentinel2", ["Sentinel-2", "S2", "MSI", "sentinel-2-l2a", "COPERNICUS/S2_SR_HARMONIZED"]),
        ("sentinel2b", ["S2B", "Sentinel-2B MSI"]),
    ],
)
def test_spellings(key, spellings):
    assert all(find_sensor(spelling) is SENSORS[key] for spelling in spellings)


@pytest.mark.parametrize("name", ["landsat", "landsat6", "modis", "s1"])
def test_an_unknown_sensor_gets_the_choices(name):
    with pytest.raises(unmix.InputError, match=r"landsat4, .* sentinel2b"):
        find_sensor(name)


@pytest.mark.parametrize(
    ("sensor", "bands", "names", "coding"),
    [
        ("landsat5", TM, None, "10000"),
        ("landsat5", TM, OLI[:6], "collection 2"),
        ("landsat8", OLI[1:], [f"Band {number}" for number in range(1, 7)], "float"),
        ("landsat8", OLI, None, "collection 2"),
        ("landsat9", ["B4", "B3", "B2", "B5", "B7"], ["red", "green", "blue", "nir08", "swir22"], "float"),
        (
            "landsat8",
            [*OLI, "", "", ""],
            [*(f"SR_{b}" for b in OLI), "SR_QA_AEROSOL", "ST_B10", "QA_PIXEL"],
            "collection 2",
        ),
        ("landsat7", [*TM[:5], "", "B7"], OLI, "10000"),
        ("sentinel2b", TEN, None, "10000"),
        ("sentinel2a", [*TEN[::-1], ""], [*TEN[::-1], "QA60"], "10000"),
        ("sentinel2a", [band.replace("B10", "") for band in MSI], None, "10000"),
    ],
)
def test_a_stack_gives_the_true_fractions_from_a_file_and_an_array(tmp_path, sensor, bands, names, coding):
    values = CODINGS[coding](fractions() @ seen_by(SENSORS[sensor].satellite, [band or "B2" for band in bands]))
    values[..., [not band for band in bands]] = CLEAR
    path, library = write_tiff(tmp_path / "stack.tif", values, descriptions=names), write_fine_library(tmp_path)
    found, summary = unmixed(path, library, tmp_path, sensor=sensor)
    np.testing.assert_allclose(found, fractions(), atol=4e-3)
    assert "--cube-offset" in notes_of(summary) and not any(note["warning"] for note in summary["notes"])
    for lazy in (
        unmix.unmix_cube(unmix.open_cube(path, sensor=sensor), library),
        unmix.unmix_cube(unmix.open_cube(path), library, sensor=sensor),
    ):
        np.testing.assert_allclose(lazy.abundances.transpose("y", "x", ...), found, atol=1e-6)


def test_a_given_or_declared_coding_is_kept(tmp_path):
    counts = landsat_counts(fractions() @ seen_by("Landsat-8", OLI))
    bare, scaled = write_tiff(tmp_path / "a.tif", counts), write_tiff(tmp_path / "b.tif", counts, scale=5e4)
    for path, options, expected in [
        (scaled, {}, counts / 5e4),
        (bare, {"cube_scale": 4e4}, counts / 4e4),
        (bare, {"cube_offset": -0.1}, counts * 2.75e-5 - 0.1),
    ]:
        np.testing.assert_allclose(unmix.open_cube(path, sensor="L8", **options).transpose("y", "x", ...), expected)


@pytest.mark.parametrize(
    ("sensor", "names", "words"),
    [
        ("landsat5", [f"SR_{band}" for band in OLI], "has a band SR_B6"),
        ("landsat8", TEN, "has a band B8A"),
        ("landsat8", ["B2_mean", "B2_stdDev", "B3"], "bands 1, 2 are all B2"),
        ("sentinel2", [""] * 5, "5 bands without names"),
    ],
)
def test_a_stack_of_another_kind_is_refused(tmp_path, sensor, names, words):
    path = write_tiff(tmp_path / "a.tif", np.ones((2, 2, len(names)), np.uint16), descriptions=names)
    with pytest.raises(unmix.InputError, match=words):
        unmix.open_cube(path, sensor=sensor)


def test_a_library_on_the_sensors_bands_is_taken_as_it_is(tmp_path):
    product, spectra = write_landsat(tmp_path / "scene"), seen_by("Landsat-8", OLI)
    named = [["name", *(f"SR_{band}" for band in OLI[1:])], *([f"m{n}", *row[1:]] for n, row in enumerate(spectra))]
    for library in (
        write_library(tmp_path / "rounded.csv", spectra, [440, 480, 560, 650, 870, 1610, 2200]),
        write_library(tmp_path / "six.csv", spectra[:, 1:], [0.482, 0.561, 0.655, 0.865, 1.609, 2.201]),
        write_library(tmp_path / "counted.csv", spectra, None),
        write_rows(tmp_path / "named.csv", named),
    ):
        np.testing.assert_allclose(unmixed(product, library, tmp_path)[0], fractions(), atol=1e-3)


def test_curves_integrate_a_coarse_library_and_skip_what_it_lacks():
    curves, nodes = list(published_curves("Landsat-8").values()), FINE_NM[60::10]
    nodes = nodes[(nodes < 1500) | (nodes > 1640)][::-1]
    spectrum = np.interp(nodes, FINE_NM, FINE_SPECTRA[0])
    weights, notes = curve_weights(curves, nodes)
    np.testing.assert_allclose(weights.sum(axis=1), [0, 1, 1, 1, 1, 0, 1])
    for band in (2, 3, 4, 6):
        between = np.interp(curves[band].wavelength_nm, nodes[::-1], spectrum[::-1])
        assert weights[band] @ spectrum == pytest.approx(np.average(between, weights=curves[band].response))
    assert "of band 2;" in notes[-1].text


def test_a_products_own_curves_survive_selecting_bands(tmp_path):
    cube = unmix.open_cube(write_sentinel2(tmp_path / "a.SAFE", sentinel2_counts())).isel(band=[8, 0, 2, 5, 6, 7])
    found = unmix.unmix_cube(cube, write_fine_library(tmp_path)).abundances.transpose("y", "x", ...)
    np.testing.assert_allclose(
        cube[:, 0, 0], (fractions(40, 36)[0, 0] @ seen_by_ramps())[[8, 0, 2, 5, 6, 7]], atol=1e-4
    )
    np.testing.assert_allclose(found, fractions(40, 36), atol=4e-3)


def test_landsat_curves_lie_within_the_published_band_edges():
    edges = {
        "Landsat-5": [(450, 520), (520, 600), (630, 690), (760, 900), (1550, 1750), (2080, 2350)],
        "Landsat-8": [(430, 450), (450, 510), (530, 590), (640, 670), (850, 880), (1570, 1650), (2110, 2290)],
    }
    edges |= {"Landsat-4": edges["Landsat-5"], "Landsat-7": edges["Landsat-5"], "Landsat-9": edges["Landsat-8"]}
    for satellite, bands in edges.items():
        for curve, (low, high) in zip(published_curves(satellite).values(), bands, strict=True):
            assert low < curve.centre_nm < high and curve.fwhm_nm == pytest.approx(high - low, rel=0.15, abs=10)


@pytest.mark.filterwarnings("ignore:Unknown extension")
def test_sentinel2_curves_agree_with_the_later_workbook(data):
    book = openpyxl.load_workbook(data / "files/sentinel2/spectral_response_2024.xlsx", read_only=True)
    for unit in "AB":
        table = np.nan_to_num(np.array(list(book[f"Spectral Responses (S2{unit})"].values)[1:], dtype=float))
        for band, curve in published_curves(f"Sentinel-2{unit}").items():
            assert curve.centre_nm == pytest.approx(
                np.average(table[:, 0], weights=table[:, 1 + MSI.index(band)]), abs=1
            )


def test_the_real_landsat_5_stack(data):
    cube = read_scene(next((data / "files/landsat").glob("*.tiff")), Options(sensor="landsat5"))
    assert (cube.band_names, cube.gain[0], cube.offset, cube.nodata) == (tuple(TM), 1e-4, None, -9999)
