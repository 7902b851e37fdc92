"""Checks that marks of every kind land on the right pixels, by the rows and columns that the library records."""

import itertools
import json
import zipfile

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import scipy.io
import shapely
import xarray as xr
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from scenes import UTM, WAVELENGTHS, smooth_spectra, write_tiff

import unmix

SPECTRA = smooth_spectra(3, seed=4)
PIXELS = SPECTRA[np.arange(30) // 10] + np.random.default_rng(0).normal(0, 1e-3, (12, 30, 40))
LABELS = np.tile(1 + np.arange(30, dtype=np.uint8) // 10, (12, 1))[..., None]
PLACES = [(3, 4), (5, 15), (11, 29)]  # row and column
POINTS = list(shapely.points(np.array(PLACES)[:, ::-1] + 0.5))
UNPLACED = {"crs": None, "transform": None}


@pytest.fixture(autouse=True)
def cube(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_tiff("cube.tif", PIXELS, WAVELENGTHS)


def in_utm(col, row):
    return 400_000 + 30 * col, 5_800_000 - 30 * row


def in_degrees(col, row):
    """A rotated scene across the antimeridian, in longitudes from 0 to 360."""
    return 179.99 + 0.001 * col + 0.0003 * row, 12 + 0.0004 * col - 0.001 * row


def write_marks(path, geometries, classes="abc", place=in_utm, crs="EPSG:32633", **options):
    placed = shapely.transform(geometries, lambda xy: np.transpose(place(*xy.T)))
    if crs == "EPSG:4326":
        placed = shapely.transform(placed, lambda xy: (xy + 180) % 360 - 180)
    cells = [np.array(list(classes), dtype=object)]
    pyogrio.raw.write(path, shapely.to_wkb(placed), cells, ["class"], geometry_type="Unknown", crs=crs, **options)
    return path


def places_of(library):
    return [(int(row), int(col)) for row, col in zip(library.metadata["row"], library.metadata["column"], strict=True)]


def strips_of(library):
    return {(label, col // 10) for label, (_, col) in zip(library.classes, places_of(library), strict=True)}


def notes_of(library):
    return " ".join(note.text for note in library.notes)


def with_transform():
    return write_tiff(
        "placed.tif", PIXELS, crs="EPSG:4326", transform=Affine(0.001, 0.0003, 179.99, 0.0004, -0.001, 12)
    )


def with_control_points():
    points = [GroundControlPoint(row, col, *in_degrees(col, row)) for row, col in itertools.product((0, 12), (0, 30))]
    return write_tiff("placed.tif", PIXELS, crs="EPSG:4326", transform=None, gcps=points)


def with_rpcs():
    # The terms begin 1, longitude, latitude, and RPCs count from the first pixel's centre.
    samples, lines = ([0, *row, *[0] * 17] for row in np.linalg.inv([[0.001, 0.0003], [0.0004, -0.001]]).tolist())
    scales = {f"{name}_scale": 1 for name in ("height", "lat", "long", "line", "samp")}
    offsets = {"height_off": 0, "lat_off": 12, "long_off": 179.99, "line_off": -0.5, "samp_off": -0.5}
    terms = {"line_num_coeff": lines, "samp_num_coeff": samples}
    terms |= dict.fromkeys(("line_den_coeff", "samp_den_coeff"), (1, *[0] * 19))
    return write_tiff("placed.tif", PIXELS, rpcs=RPC(**scales, **offsets, **terms), **UNPLACED)


def with_coordinates():
    longitude, latitude = in_degrees(*np.meshgrid(np.arange(30) + 0.5, np.arange(12) + 0.5))
    write_tiff("where.tif", np.dstack([(longitude + 180) % 360 - 180, latitude]), **UNPLACED)
    tags = {"X_DATASET": "where.tif", "Y_DATASET": "where.tif", "X_BAND": 1, "Y_BAND": 2}
    with rasterio.open(write_tiff("placed.tif", PIXELS, **UNPLACED), "r+") as raster:
        raster.update_tags(ns="GEOLOCATION", PIXEL_OFFSET=0, LINE_OFFSET=0, PIXEL_STEP=1, LINE_STEP=1, **tags)
    return "placed.tif"


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("write_cube", [with_transform, with_control_points, with_rpcs, with_coordinates])
def test_longitudes_and_latitudes_find_their_pixels_however_the_cube_is_placed(write_cube):
    off_centre = [shapely.Point(4.1, 3.9), shapely.Point(15.9, 5.1), POINTS[2], shapely.Point(30.3, 5)]
    marks = write_marks("a.gpkg", off_centre, "abcd", in_degrees, "EPSG:4326")
    library = unmix.extract_library(write_cube(), marks)
    assert places_of(library) == PLACES and "1 of 4 features lie outside" in notes_of(library)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_cube_without_georeferencing_takes_columns_and_rows_but_not_degrees():
    bare = write_tiff("bare.tif", PIXELS, **UNPLACED)
    below_axis = write_marks("a.gpkg", [*POINTS, shapely.Point(3, -2)], "abca", lambda col, row: (col, -row))
    assert places_of(unmix.extract_library(bare, below_axis)) == PLACES
    degrees = write_marks("b.gpkg", POINTS, "abc", lambda col, row: (13 + col / 1e3, 7.5 - row / 1e3), "EPSG:4326")
    with pytest.raises(unmix.InputError, match="no georeferencing"):
        unmix.extract_library(bare, degrees)


def test_geojson_without_a_crs_may_hold_map_coordinates(tmp_path):
    features = [
        {
            "type": "Feature",
            "properties": {"class": "a"},
            "geometry": {"type": "Point", "coordinates": in_utm(4.5, 3.5)},
        }
    ]
    (tmp_path / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    assert places_of(unmix.extract_library("cube.tif", "a.geojson")) == PLACES[:1]


def test_a_polygon_that_grazes_the_scene_gives_nothing_and_a_tiny_one_its_pixel():
    grazing, tiny = shapely.box(-9, 0, 0.2, 12), shapely.box(15.1, 5.1, 15.2, 5.2)
    library = unmix.extract_library("cube.tif", write_marks("a.gpkg", [grazing, tiny], "cb"))
    assert places_of(library) == [(5, 15)] and "No spectrum is left for c" in notes_of(library)


def test_a_polygon_leaves_out_its_edge_its_holes_and_odd_pixels():
    pixels = PIXELS.copy()
    pixels[4:6, 4:7] = SPECTRA[2]
    ring = shapely.box(10, -5, 35, 17) - shapely.box(19, -1, 31, 13)
    marks = write_marks("a.gpkg", [shapely.box(0, 0, 10, 12), ring], "ab")
    library = unmix.extract_library(write_tiff("shed.tif", pixels), marks)
    np.testing.assert_allclose(library.spectra, SPECTRA[["ab".index(each) for each in library.classes]], atol=0.01)
    assert all(1 <= col <= 8 or 11 <= col <= 17 for _, col in places_of(library))


def test_a_pixel_marked_for_two_classes_is_pointed_out():
    library = unmix.extract_library("cube.tif", write_marks("a.gpkg", [*POINTS, POINTS[0]], "abcd"))
    assert "a and d (row 3, column 4)" in notes_of(library)


@pytest.mark.parametrize(
    ("encoding", "classes"),
    [("utf-8", ["Gewässer", "лес", "水"]), ("cp1251", ["вода", "лес", "поле"]), ("cp1252", ["forêt", "Straße", "a"])],
)
def test_a_shapefile_without_a_code_page_keeps_its_classes_in_a_zipped_folder(tmp_path, encoding, classes):
    write_marks("a.shp", POINTS, classes, encoding=encoding)
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.writestr("__MACOSX/marks/._a.shp", "")
        for ending in ("shp", "shx", "dbf", "prj"):
            archive.write(f"a.{ending}", f"marks/a.{ending}")
    assert list(unmix.extract_library("cube.tif", "a.zip").classes) == classes


def test_labels_finer_than_a_pixel_count_and_those_off_the_scene_are_reported():
    fine = np.zeros((36, 120, 1), np.uint8)
    fine[9, 12], fine[17, 47], fine[34, 88], fine[5, 100] = 1, 2, 3, 4
    labels = write_tiff("labels.tif", fine, transform=Affine(10, 0, 400_000, 0, -10, 5_800_000), crs=UTM["crs"])
    library = unmix.extract_library("cube.tif", labels)
    assert places_of(library) == PLACES and "No spectrum is left for class 4" in notes_of(library)


def test_labels_keep_away_from_edges_and_an_undeclared_background():
    labels = np.where(LABELS == 3, 255, LABELS).astype(np.uint8)
    library = unmix.extract_library("cube.tif", write_tiff("labels.tif", labels))
    assert strips_of(library) == {("class 1", 0), ("class 2", 1)}
    assert not {9, 10, 19} & {col for _, col in places_of(library)}


def test_a_matlab_image_of_labels_marks_places():
    scipy.io.savemat("gt.mat", {"gt": LABELS[..., 0].astype(float)})
    assert strips_of(unmix.extract_library("cube.tif", "gt.mat")) == {(f"class {n + 1}", n) for n in range(3)}


def test_a_material_whose_pixels_all_lack_a_band_is_still_marked_and_extracted():
    pixels = PIXELS.copy()
    pixels[:, 20:, 17] = np.nan
    gappy = write_tiff("gappy.tif", pixels, WAVELENGTHS)
    for library in (
        unmix.extract_library(gappy, write_marks("a.gpkg", POINTS)),
        unmix.extract_library(gappy, extract=3),
    ):
        assert np.abs(library.spectra[:, None] - SPECTRA).max(axis=-1).min(axis=0).max() < 0.01
        assert "interpolated" in notes_of(library)


def test_a_time_series_says_which_date_gave_the_spectra():
    image = unmix.open_cube("cube.tif")
    library = unmix.extract_library(xr.concat([image * np.nan, image], "time"), write_marks("a.gpkg", POINTS))
    assert "image 2 of 2" in notes_of(library)


def test_masked_pixels_give_no_spectra():
    mask = write_tiff("mask.tif", (LABELS != 2).astype(np.uint8))
    library = unmix.extract_library("cube.tif", write_marks("a.gpkg", POINTS), mask=mask)
    assert list(library.classes) == ["a", "c"]


def test_a_class_keeps_a_hundred_spectra_however_it_is_spelt():
    points = shapely.points(np.argwhere(np.ones((30, 12))) + 0.5)
    library = unmix.extract_library("cube.tif", write_marks("a.gpkg", points, "aA" * 180))
    assert 50 < len(library.names) <= 100 and strips_of(library) == {("a", strip) for strip in range(3)}


def test_labels_are_found_in_every_window_of_a_large_raster(monkeypatch):
    monkeypatch.setattr("unmix.readers.marks.label_raster._WINDOW_SIDE", 7)
    library = unmix.extract_library("cube.tif", write_tiff("labels.tif", LABELS))
    assert strips_of(library) == {(f"class {n + 1}", n) for n in range(3)}
