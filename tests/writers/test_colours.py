"""Classes take their colours from the library or from their meaning, and colour-blind readers can tell them apart."""

import colorsys
import itertools
import json
import sqlite3

import numpy as np
import pytest
import rasterio
from products import write_sli
from scenes import WAVELENGTHS, make_scene, notes_of, smooth_spectra, write_pair, write_rows, write_tiff

import unmix
from unmix.options import Options, parse_options
from unmix.readers.colours.notations import parse_colour
from unmix.writers.colours import library_band_colours

SPECTRA = smooth_spectra(3)
QML = """<qgis><renderer-v2 type="categorizedSymbol" attr="{column}">
<categories><category value="b" label="Second" symbol="0"/><category value="a" label="First" symbol="1"/></categories>
<symbols><symbol name="0"><layer><prop k="outline_color" v="9,9,9,255"/><prop k="color" v="{b},255"/></layer></symbol>
<symbol name="1"><layer><Option><Option name="color" value="1,2,3,255,rgb:0,0,0,1"/></Option></layer></symbol></symbols>
</renderer-v2></qgis>"""


def colours_of(library, **options):
    return library_band_colours(library, parse_options(options))


def named(*names):
    return colours_of(unmix.Library(np.ones((len(names), 3)), names))


def hue(colour):
    degrees = 360 * colorsys.rgb_to_hsv(*bytes.fromhex(colour[1:]))[0]
    return "brown" if 15 < degrees < 50 else "green" if 70 < degrees < 165 else "blue" if 195 < degrees < 245 else None


def least_difference(colours):
    """Return the least CIE76 difference under the model of Viénot and others, which unmix does not use."""
    levels = np.array([list(bytes.fromhex(colour[1:])) for colour in colours]) / 255
    linear = np.where(levels < 0.04045, levels / 12.92, ((levels + 0.055) / 1.055) ** 2.4)
    protan = [[0.11238, 0.88762, 0], [0.11238, 0.88762, 0], [0.00401, -0.00401, 1]]
    deutan = [[0.29275, 0.70725, 0], [0.29275, 0.70725, 0], [-0.02234, 0.02234, 1]]
    to_xyz = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
    differences = []
    for vision in (np.eye(3), protan, deutan):
        xyz = (linear @ np.transpose(vision)).clip(0, 1) @ to_xyz.T / to_xyz.sum(axis=1)
        x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116).T
        lab = np.column_stack([116 * y, 500 * (x - y), 200 * (y - z)])
        differences += [np.linalg.norm(a - b) for a, b in itertools.combinations(lab, 2)]
    return min(differences)


@pytest.mark.parametrize(
    "text", ["#008000", "008000", "#008000FF", "0,128,0", "0 128 0", "rgb(0, 128, 0)", "(0, 0.502, 0)", "Green"]
)
def test_notations(text):
    assert parse_colour(text) == (0, 128, 0)


@pytest.mark.parametrize("text", ["", "10YR 4/3", "300,0,0", "1.2.3,4,5", "reddish", "7"])
def test_other_text_is_no_colour(text):
    assert parse_colour(text) is None


@pytest.mark.parametrize(
    "names",
    [
        ("Tree", "open water", "bare_soil", "roof", "pavement", "low vegetation"),
        ("Laubwald", "Wasser", "Boden", "Dach", "Straße"),
        ("végétation", "eau", "sol nu"),
        ("red maple", "DeepWater", "dirt road"),
        ("植被", "水体", "土壤"),
    ],
)
def test_names_give_the_hue(names):
    assert list(map(hue, named(*names)[:3])) == ["green", "blue", "brown"]


@pytest.mark.parametrize("scale", [1, 10_000])
def test_spectra_give_the_hue(scale):
    knots = [400, 550, 670, 800, 1650, 2350]
    shapes = [[4, 9, 4, 45, 25, 10], [6, 5, 3, 1, 0.2, 0.1], [8, 15, 22, 28, 38, 33]]
    spectra = [scale / 100 * np.interp(WAVELENGTHS, knots, shape) for shape in shapes]
    assert list(map(hue, colours_of(unmix.Library(spectra, wavelength_nm=WAVELENGTHS)))) == ["green", "blue", "brown"]


@pytest.mark.parametrize(
    "names",
    [
        ("roof", "pavement", "low vegetation", "tree", "soil", "water"),
        ("green vegetation", "dry vegetation", "soil", "road", "roof", "char"),
        ("oak", "pine", "beech", "grass", "crop", "soil"),
        tuple("abcdefgh"),
    ],
)
def test_colour_blind_readers_can_tell_classes_apart(names):
    assert least_difference(named(*names)) > 8
    assert least_difference(["#d62728", "#7e7e13"]) < 8, "red and olive are confused"


def test_single_spectra_keep_the_hue_of_their_class():
    classes = ["tree", "water", "soil", "roof", "road"] * 4
    colours = colours_of(unmix.Library(smooth_spectra(20), classes=classes), per_spectrum=True)
    assert len(set(colours)) == 20
    assert [set(map(hue, colours[first::5])) for first in range(3)] == [{"green"}, {"blue"}, {"brown"}]


def test_hundreds_of_spectra_all_differ():
    assert len(set(colours_of(unmix.Library(smooth_spectra(400), wavelength_nm=WAVELENGTHS)))) == 400


@pytest.mark.parametrize("title", ["color", "Colour", "RGB", "class_color", "hex"])
def test_a_column_of_colours_is_kept(tmp_path, title):
    cells = [("x", "water", "#ff00aa"), ("y", "tree", "10,20,30"), ("z", "soil", "")]
    rows = [["name", "class", title, *WAVELENGTHS], *([*row, *each] for row, each in zip(cells, SPECTRA, strict=True))]
    colours = colours_of(unmix.read_library(write_rows(tmp_path / "library.csv", rows)))
    assert (*colours[:2], hue(colours[2])) == ("#ff00aa", "#0a141e", "brown")


@pytest.mark.parametrize("kind", ["qml", "json", "header", "damaged"])
def test_a_style_beside_a_library_is_kept(tmp_path, kind):
    lookup = {"class names": "{Unclassified, a, b}", "class lookup": "{0,0,0, 1,2,3, 4,5,6}"}
    write_sli(tmp_path / "library.sli", SPECTRA, ["a", "b", "water"], lookup if kind == "header" else None)
    categories = {"id": {"categories": [[1, "a", [1, 2, 3]], [2, "b", "#040506"]]}}
    texts = {"qml": QML.format(column="name", b="4,5,6"), "json": json.dumps(categories)}
    for suffix, text in texts.items():
        if kind in (suffix, "damaged"):
            (tmp_path / f"library.{suffix}").write_text(text[:50] if kind == "damaged" else text)
    colours = colours_of(unmix.read_library(tmp_path / "library.sli"))
    assert (colours[:2] == ["#010203", "#040506"]) == (kind != "damaged")
    assert hue(colours[2]) == "blue"


def test_the_style_of_the_class_column_wins_in_a_geopackage(tmp_path):
    with sqlite3.connect(tmp_path / "library.gpkg") as database:
        database.execute("CREATE TABLE layer_styles (useAsDefault, styleQML)")
        styles = [(1, QML.format(column="other", b="7,7,7")), (0, QML.format(column="class", b="4,5,6"))]
        database.executemany("INSERT INTO layer_styles VALUES (?, ?)", styles)
    database.close()
    library = unmix.Library(SPECTRA[:2], classes=["a", "b"], files=(tmp_path / "library.gpkg",))
    assert library_band_colours(library, Options()) == ["#010203", "#040506"]


def test_marked_classes_keep_their_colours_when_a_cube_lacks_some(tmp_path):
    def point(name, col, **more):
        place = {"type": "Point", "coordinates": [400_015 + 30 * col, 5_799_985]}
        return {"type": "Feature", "geometry": place, "properties": {"class": name, **more}}

    features = [point("a", 8), point("b", 0), point("c", 1), point("d", 2, colour="#123456")]
    crs = {"type": "name", "properties": {"name": "EPSG:32633"}}
    (marks := tmp_path / "marks.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "crs": crs, "features": features})
    )
    found = []
    for width in (10, 5):
        cube, _ = write_pair(tmp_path, make_scene(width=width, seed=width))
        summary = unmix.unmix_file(cube, marks, tmp_path / str(width), no_report=True)
        found.append({band["name"]: band["colour"] for band in summary["cover"]})
    assert found[1] == {name: found[0][name] for name in "bcd"}
    assert found[1]["d"] == "#123456" and "the column 'colour'" in notes_of(summary)


def test_a_label_raster_gives_its_colour_table(tmp_path, pair):
    labels = write_tiff(tmp_path / "labels.tif", np.arange(120, dtype=np.uint8).reshape(12, 10, 1) // 40)
    with rasterio.open(labels, "r+") as raster:
        raster.write_colormap(1, {1: (1, 2, 3), 2: (4, 5, 6)})
    summary = unmix.unmix_file(pair[0], labels, tmp_path / "out", no_report=True)
    assert [band["colour"] for band in summary["cover"]] == ["#010203", "#040506"]
