import csv
import json
import re
import shlex

import numpy as np
import pyogrio.raw
import pytest
import shapely
from rasterio import warp
from scenes import (
    WAVELENGTHS,
    notes_of,
    read_bands,
    read_raster,
    read_summary,
    smooth_spectra,
    write_library,
    write_tiff,
)

import unmix

SPECTRA = smooth_spectra(3, seed=4)
NAMES = ["grass", "=soil", "water"]


@pytest.fixture
def scene(tmp_path):
    """Three pure strips, ten columns wide, above a mixed half. Their edges are mixed, and one corner is nodata."""
    random = np.random.default_rng(0)
    truth = random.dirichlet([1, 1, 1], (24, 30))
    truth[:12] = np.eye(3)[np.arange(30) // 10]
    truth[:12, [9, 10]], truth[:12, [19, 20]] = [0.5, 0.5, 0], [0, 0.5, 0.5]
    stored = np.round(1e4 * (truth @ SPECTRA) + random.normal(0, 3, (24, 30, 40))).astype(np.int16)
    stored[-2:, -2:], stored[..., 7], truth[-2:, -2:] = -9999, -9999, np.nan
    write_tiff(tmp_path / "cube.tif", stored, WAVELENGTHS, nodata=-9999)
    return truth


def on_map(geometry, crs="EPSG:32633"):
    def moved(xy):
        return np.transpose(warp.transform("EPSG:32633", crs, 400_000 + 30 * xy[:, 0], 5_800_000 - 30 * xy[:, 1]))

    return shapely.transform(geometry, moved)


def write_features(path, geometries, classes, crs="EPSG:32633", column="cover"):
    wkb = shapely.to_wkb([on_map(geometry, crs) for geometry in geometries]).astype(object)
    pyogrio.raw.write(path, wkb, [np.array(classes, dtype=object)], [column], geometry_type="Unknown", crs=crs)
    return path


STRIPS = [shapely.box(left, 0, left + 10, 12) for left in (0, 10, 20)]
POINTS = list(shapely.points([(4.5, 3.5), (15.2, 5.9), (25.5, 2.5)]))


def assert_maps(folder, truth, names=NAMES, atol=0.02):
    bands = read_bands(f"{folder}/abundances.tif")
    assert list(bands) == names
    np.testing.assert_allclose(np.dstack(list(bands.values())), truth, atol=atol)


@pytest.mark.parametrize(
    ("name", "geometries", "crs"),
    [("a.gpkg", STRIPS, "EPSG:3857"), ("a.geojson", POINTS, "EPSG:4326"), ("a.shp", STRIPS, "EPSG:32633")],
)
def test_marked_places_give_the_true_fractions_and_a_library_that_repeats_them(command, scene, name, geometries, crs):
    write_features(name, geometries, NAMES, crs)
    assert command("cube.tif", name, "--class-column", "cover", "-o", "out", "--no-report")[0] == 0
    assert_maps("out", scene)
    with open("out/endmembers.csv", encoding="utf-8") as file:  # noqa: PTH123
        rows = list(csv.DictReader(file))
    assert len(rows) <= 15 and {row["class"] for row in rows} == {"grass", "'=soil", "water"}
    for row in rows:
        assert scene[int(row["row"]), int(row["column"])].max() == 1, "a mixed edge was sampled"
        assert float(row["x"]) == 400_015 + 30 * int(row["column"]) and name in row["source"]
    assert command("cube.tif", "out/endmembers.csv", "-o", "again", "--no-report")[0] == 0
    assert_maps("again", read_raster("out/abundances.tif"), atol=1e-6)


def test_features_that_give_no_spectrum_are_counted(command, scene):
    lost = list(shapely.points([(-5, 3), (300, 3), (29.5, 23.5), (5, 5)]))
    write_features("a.gpkg", POINTS + lost, [*NAMES, "grass", "roof", "grass", None])
    _, _, err = command("cube.tif", "a.gpkg", "--class-column", "cover", "-o", "out", "--no-report")
    assert read_summary("out")["decisions"]["endmembers"]["places"] == {"used": 3, "outside": 2, "on_nodata": 1}
    assert "2 of 6 features lie outside" in err and "1 feature with no class" in err
    assert "No spectrum is left for roof" in err


def test_a_label_raster_marks_places_and_marks_outside_the_bounds_count(command, scene, tmp_path):
    labels = np.zeros((24, 30, 1), np.uint8)
    labels[:12, :, 0] = 1 + np.arange(30) // 10
    write_tiff(tmp_path / "labels.tif", labels)
    categories = "".join(f"<Category>{name}</Category>" for name in ["", "grass", "=soil"])
    (tmp_path / "labels.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1"><CategoryNames>{categories}</CategoryNames></PAMRasterBand></PAMDataset>'
    )
    bounds = f"400000,{5_800_000 - 720},400900,{5_800_000 - 360}"
    assert command("cube.tif", "labels.tif", "-o", "out", "--no-report", "--bounds", bounds)[0] == 0
    assert_maps("out", scene[12:], ["grass", "=soil", "class 3"])


def test_each_cube_of_a_batch_is_sampled_at_the_same_places(command, scene, tmp_path):
    other = np.nan_to_num(scene) @ smooth_spectra(3, seed=5)
    write_tiff(tmp_path / "later.tif", other, WAVELENGTHS)
    write_features("a.gpkg", POINTS, NAMES, column="Class")
    code, _, err = command("cube.tif", "later.tif", "a.gpkg", "-o", "out", "--no-report")
    assert code == 0 and "sampled at the same places" in err
    assert_maps("out/cube", scene)
    assert_maps("out/later", scene)


def test_resume_notices_changed_marks(command, scene, tmp_path):
    arguments = ("cube.tif", write_features("a.geojson", POINTS, NAMES, "EPSG:4326", "class"), "-o", "out", "--resume")
    assert command(*arguments, "--no-report")[0] == 0
    assert "already finished" in command(*shlex.split(read_summary("out")["command"])[1:], "--resume")[2]
    write_features("a.geojson", POINTS, NAMES[::-1], "EPSG:4326", "class")
    assert "the library" in command(*arguments, "--no-report")[2]


def test_extracted_endmembers_are_named_and_repeat_the_map(command, scene, tmp_path):
    write_library(
        tmp_path / "known.csv", 100 * np.vstack([SPECTRA[:2], smooth_spectra(3, seed=11)]), classes=list("abcde")
    )
    assert command("cube.tif", "--extract", "auto", "--identify", "known.csv", "-o", "out", "--no-report")[0] == 0
    bands = read_bands("out/abundances.tif")
    (unnamed,) = set(bands) - {"a", "b"}
    assert unnamed.startswith("endmember")
    np.testing.assert_allclose(np.dstack([bands[name] for name in ("a", "b", unnamed)]), scene, atol=0.03)
    assert all(row["runner_up"] for row in read_summary("out")["decisions"]["endmembers"]["identified"])
    command("cube.tif", "out/endmembers.csv", "-o", "again", "--no-report")
    assert_maps("again", read_raster("out/abundances.tif"), list(bands), atol=1e-6)
    assert "already finished" in command(*shlex.split(read_summary("out")["command"])[1:], "--resume")[2]


def test_a_missing_material_is_suggested_and_then_found(command, tmp_path):
    truth = np.zeros((30, 30, 3))
    truth[..., :2] = np.random.default_rng(0).dirichlet([1, 1], (30, 30))
    truth[5:12, 20:27] = [0, 0, 1]
    pixels = truth @ SPECTRA + np.random.default_rng(1).normal(0, 1e-3, (30, 30, 40))
    write_tiff(tmp_path / "cube.tif", pixels, WAVELENGTHS)
    write_library(tmp_path / "library.csv", 1e4 * SPECTRA[:2])
    _, out, _ = command("cube.tif", "library.csv", "-o", "out", "--no-report")
    assert "49 pixels around row 8, column 23" in out and "--extract 1" in out
    _, out, _ = command("cube.tif", "library.csv", "--extract", "1", "-o", "more", "--no-report")
    assert_maps("more", truth, ["m0", "m1", "endmember 1"])
    assert "--extract" not in out


def test_a_truth_scores_endmembers_that_have_no_names(scene, tmp_path):
    truth = write_tiff(tmp_path / "truth.tif", scene, descriptions=NAMES)
    summary = unmix.unmix_file(tmp_path / "cube.tif", output=tmp_path / "out", extract=3, truth=truth, no_report=True)
    assert summary["truth"]["mae"] < 0.01 and "is scored as" in notes_of(summary)


def test_python_gives_the_same_spectra_from_a_file_and_an_array(scene, tmp_path):
    cube = unmix.open_cube(tmp_path / "cube.tif")
    from_file, from_array = (
        unmix.extract_library(each, extract=3) for each in (tmp_path / "cube.tif", cube.chunk(y=5))
    )
    np.testing.assert_allclose(from_file.spectra, from_array.spectra, atol=1e-9)
    assert np.nanmax(np.abs(from_file.spectra[:, None] - SPECTRA), axis=-1).min(axis=0).max() < 0.005
    marks = write_features(tmp_path / "a.gpkg", STRIPS, NAMES)
    result = unmix.unmix_cube(cube, marks, class_column="cover").abundances.transpose("y", "x", ...)
    np.testing.assert_allclose(result, scene, atol=0.02)
    assert unmix.unmix_cube(cube, extract=3).sizes["endmember"] == 3


def test_several_cubes_need_no_library(command, scene, tmp_path):
    (tmp_path / "copy.tif").write_bytes((tmp_path / "cube.tif").read_bytes())
    code, out, _ = command("cube.tif", "copy.tif", "--extract", "3", "--json", "--dry-run")
    assert code == 0 and [cube["status"] for cube in json.loads(out)["cubes"]] == ["planned"] * 2


def test_pruning_writes_the_spectra_kept(command, scene, tmp_path):
    write_library(tmp_path / "library.csv", 100 * np.vstack([smooth_spectra(6, seed=11), SPECTRA]))
    command("cube.tif", "library.csv", "--prune", "-o", "out", "--no-report")
    kept = unmix.read_library("out/endmembers.csv")
    assert list(kept.names) == read_summary("out")["decisions"]["model"]["pruned_to"] and "m8" in kept.names
    np.testing.assert_allclose(np.delete(kept.spectra[-1], 7), np.delete(SPECTRA[2], 7), rtol=1e-9)


def test_bad_input_gets_one_message(command, scene, tmp_path):
    write_features("a.gpkg", POINTS, NAMES)
    write_features("far.gpkg", [shapely.Point(-900, 4)], ["a"], column="class")
    (tmp_path / "empty.geojson").write_text('{"type": "FeatureCollection", "features": []}')
    write_tiff(tmp_path / "tiny.tif", SPECTRA[None, :2], WAVELENGTHS)
    write_tiff(tmp_path / "ndvi.tif", np.random.default_rng(0).random((24, 30, 1)))
    for arguments, words in (
        (["cube.tif", "a.gpkg"], "--class-column: cover"),
        (["cube.tif", "far.gpkg"], "has 1 feature, and none lies on"),
        (["cube.tif", "empty.geojson"], "holds no features"),
        (["cube.tif", "ndvi.tif"], "not whole numbers"),
        (["cube.tif", "--extract", "45"], "39 usable bands"),
        (["tiny.tif", "--extract", "3"], "2 different pixels"),
        (["cube.tif", "--extract", "0"], "--extract cannot be"),
        (["cube.tif", "a.gpkg", "--identify", "x.csv"], "Add --extract"),
        (["cube.tif"], "--extract auto"),
    ):
        code, _, err = command(*arguments)
        assert code == 2 and words in err and err.count("\n") == 1, err


def test_endmembers_given_back_take_the_same_class_column(command, scene, tmp_path):
    write_features("a.gpkg", STRIPS[:2], NAMES[:2])
    options = ("--class-column", "cover", "--no-report")
    assert command("cube.tif", "a.gpkg", "--extract", "1", "-o", "out", *options)[0] == 0
    code, _, err = command("cube.tif", "out/endmembers.csv", "-o", "again", *options)
    assert code == 0 and "no class" not in err
    assert_maps("again", read_raster("out/abundances.tif"), [*NAMES[:2], "endmember 1"], atol=1e-6)


def test_names_from_a_few_shared_bands_come_with_a_warning(scene, tmp_path):
    known = write_library(tmp_path / "known.csv", SPECTRA[:, 30:], WAVELENGTHS[30:])
    library = unmix.extract_library(tmp_path / "cube.tif", extract=3, identify=known)
    assert [note.text for note in library.notes if note.warning and "10 of the 39 bands" in note.text]


def test_the_suggestion_bounds_a_patch_that_a_sample_could_miss(command, tmp_path):
    random, spectra = np.random.default_rng(0), SPECTRA[:, ::5]
    pixels = random.dirichlet([1, 1], (330, 320)) @ spectra[:2]
    pixels[200:212, 40:52] = spectra[2]
    write_tiff(tmp_path / "cube.tif", pixels + random.normal(0, 1e-3, pixels.shape))
    write_library(tmp_path / "library.csv", spectra[:2], None)
    command("cube.tif", "library.csv", "-o", "out", "--no-report")
    suggested = re.search(r"--extract 1 --bounds=\S+", read_summary("out")["suggestion"])[0].split()
    assert command("cube.tif", "library.csv", *suggested, "-o", "part", "--no-report")[0] == 0
    np.testing.assert_allclose(unmix.read_library("part/endmembers.csv").spectra, spectra, atol=0.003)


def test_the_spectra_of_a_very_dark_scene_repeat_its_map(command, tmp_path):
    truth = np.random.default_rng(0).dirichlet([0.3] * 3, (15, 15))
    write_tiff(tmp_path / "dark.tif", np.round(60 * truth @ SPECTRA).astype(np.int16), WAVELENGTHS, scale=1e4)
    command("dark.tif", "--extract", "3", "-o", "out", "--no-report")
    command("dark.tif", "out/endmembers.csv", "-o", "again", "--no-report")
    np.testing.assert_allclose(read_raster("again/abundances.tif"), read_raster("out/abundances.tif"), atol=1e-6)


def test_marks_given_first_get_the_order(command, scene):
    code, _, err = command(write_features("a.gpkg", POINTS, NAMES), "cube.tif")
    assert code == 2 and "cube first" in err


def test_a_poor_patch_among_marked_places_asks_for_another_mark(command, scene):
    write_features("a.gpkg", POINTS[:2], NAMES[:2], column="class")
    pixels = np.random.default_rng(0).dirichlet([1, 1], (24, 30)) @ SPECTRA[:2]
    pixels[3, 4], pixels[5, 15], pixels[14:20, 20:26] = SPECTRA
    write_tiff("cube.tif", pixels + np.random.default_rng(1).normal(0, 1e-3, pixels.shape), WAVELENGTHS)
    assert "mark a place there" in command("cube.tif", "a.gpkg", "--no-report")[1]
