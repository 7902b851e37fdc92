"""dominant.tif, the QGIS styles and the STAC item."""

import json
import socket
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pystac
import pystac.validation
import pytest
import rasterio
import rasterio.shutil
import shapely
from affine import Affine
from products import write_netcdf
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.warp import transform
from rio_cogeo.cogeo import cog_validate
from scenes import WAVELENGTHS, make_scene, notes_of, read_raster, smooth_spectra, write_pair, write_tiff

import unmix
from unmix.options import Options
from unmix.readers.cubes.cube import Grid
from unmix.readers.cubes.opening import read_scene
from unmix.writers.gis.footprint import find_footprint

SCENE = make_scene()
NAMES = ["tree", '<b>&"Süd"', "water", "roof"]
LIBRARY = unmix.Library(SCENE.spectra, NAMES, wavelength_nm=WAVELENGTHS)


def run(cube, folder, library=LIBRARY, **options):
    return unmix.unmix_file(cube, library, folder, no_report=True, **options)


def valid_item(folder, monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *arguments, **keywords: pytest.fail("a schema was not shipped"))
    pystac.validation.validate_dict(json.loads((folder / "stac-item.json").read_text()))
    return pystac.Item.from_file(folder / "stac-item.json")


def test_dominant_has_the_largest_band_with_names_and_colours(tmp_path):
    pixels = SCENE.pixels.astype(np.float32)
    pixels[0, :3] = np.nan
    summary = run(write_tiff(tmp_path / "cube.tif", pixels, WAVELENGTHS), tmp_path / "out")
    abundances, colours = read_raster(tmp_path / "out/abundances.tif"), [band["colour"] for band in summary["cover"]]
    with rasterio.open(tmp_path / "out/dominant.tif") as raster:
        assert (raster.read(1) == np.where(np.isnan(pixels[..., 0]), 0, abundances.argmax(axis=2) + 1)).all()
        assert (raster.nodata, raster.dtypes, raster.crs) == (0, ("uint8",), "EPSG:32633")
        assert [f"#{bytes(raster.colormap(1)[number][:3]).hex()}" for number in range(1, 5)] == colours
        rasterio.shutil.copy(raster, tmp_path / "seen.vrt", driver="VRT")
    assert [each.text for each in ElementTree.parse(tmp_path / "seen.vrt").iter("Category")] == [None, *NAMES]
    entries = ElementTree.parse(tmp_path / "out/dominant.qml").iter("paletteEntry")
    assert [(each.get("label"), each.get("color")) for each in entries] == list(zip(NAMES, colours, strict=True))


def test_hundreds_of_bands_as_a_cloud_optimised_file(tmp_path):
    spectra = smooth_spectra(300)
    numbers = np.tile([3, 260, 300], (2, 90))
    cube = write_tiff(tmp_path / "cube.tif", spectra[numbers - 1].astype(np.float32), WAVELENGTHS)
    summary = run(cube, tmp_path / "out", unmix.Library(spectra, wavelength_nm=WAVELENGTHS), cog=True)
    assert cog_validate(tmp_path / "out/dominant.tif", quiet=True)[0]
    with rasterio.open(tmp_path / "out/dominant.tif") as raster:
        assert (raster.read(1) == numbers).all()
        assert raster.overviews(1) and set(raster.read(1, out_shape=(1, 135)).ravel()) <= {3, 260, 300}
        assert f"#{bytes(raster.colormap(1)[300][:3]).hex()}" == summary["cover"][299]["colour"]
    entries = ElementTree.parse(tmp_path / "out/dominant.qml").iter("paletteEntry")
    assert [each.get("value") for each in entries] == ["3", "260", "300"]


def test_the_leading_classes_are_shown_from_zero_to_one(tmp_path):
    pixels = np.tile([0.4, 0.05, 0.3, 0.25] @ SCENE.spectra, (4, 4, 1)).astype(np.float32)
    run(write_tiff(tmp_path / "cube.tif", pixels, WAVELENGTHS), tmp_path / "out")
    renderer = ElementTree.parse(tmp_path / "out/abundances.qml").find("pipe/rasterrenderer")
    for channel, name in (("red", "roof"), ("green", "tree"), ("blue", "water")):
        assert NAMES[int(renderer.get(f"{channel}Band")) - 1] == name
        assert [renderer.findtext(f"{channel}ContrastEnhancement/{end}Value") for end in ("min", "max")] == ["0", "1"]


def test_two_classes_fade_between_their_own_colours(tmp_path):
    pixels = np.tile([0.3, 0.7] @ SCENE.spectra[:2], (4, 4, 1)).astype(np.float32)
    library = unmix.Library(SCENE.spectra[:2], NAMES[:2], wavelength_nm=WAVELENGTHS)
    cover = run(write_tiff(tmp_path / "cube.tif", pixels, WAVELENGTHS), tmp_path / "out", library)["cover"]
    renderer = ElementTree.parse(tmp_path / "out/abundances.qml").find("pipe/rasterrenderer")
    assert renderer.get("band") == "2"
    ends = {item.get("value"): item.get("color") for item in renderer.iter("item")}
    assert ends == {"0": cover[0]["colour"], "1": cover[1]["colour"]}


def test_users_files_are_left_alone_and_unlisted(tmp_path, pair, monkeypatch):
    (out := tmp_path / "out").mkdir()
    for name in ("dominant.tif", "abundances.qml"):
        (out / name).write_text("mine")
    summary = run(pair[0], out)
    assert summary["files"] == ["abundances.tif", "diagnostics.tif", "stac-item.json", "summary.json"]
    assert {path.name for path in out.iterdir()} == {*summary["files"], "dominant.tif", "abundances.qml"}
    assert (out / "dominant.tif").read_text() == (out / "abundances.qml").read_text() == "mine"
    assert "dominant.tif is an input, or is not part" in notes_of(summary)
    assert set(valid_item(out, monkeypatch).assets) == {"abundances", "diagnostics", "summary.json"}


def test_the_item_is_valid_and_has_the_place_and_date(tmp_path, pair, monkeypatch):
    summary = run(pair[0].rename(tmp_path / "site_2021-06-05.tif"), tmp_path / "out")
    item = valid_item(tmp_path / "out", monkeypatch)
    assert item.datetime.isoformat() == "2021-06-05T00:00:00+00:00"
    lon, lat = transform("EPSG:32633", "EPSG:4326", [400_000, 400_300] * 2, [5_800_000] * 2 + [5_799_640] * 2)
    assert item.bbox == pytest.approx([min(lon), min(lat), max(lon), max(lat)], abs=1e-6)
    assert shapely.geometry.shape(item.geometry).exterior.is_ccw
    assert {asset.href for asset in item.assets.values()} == {f"./{name}" for name in summary["files"]} - {
        "./stac-item.json"
    }
    assert item.properties["proj:code"] == "EPSG:32633"
    with rasterio.open(tmp_path / "out/abundances.tif") as raster:
        assert item.properties["proj:shape"] == list(raster.shape) == [12, 10]
        assert item.properties["proj:transform"] == list(raster.transform)[:6]


@pytest.mark.parametrize("kind", ["coordinates", "control points"])
def test_a_swath_has_a_footprint_and_no_invented_date(tmp_path, monkeypatch, kind):
    pixels, (rows, cols), dims = SCENE.pixels.astype(np.float32), np.indices((12, 10)) + 0.5, ["line", "sample"]
    if kind == "coordinates":
        places = {"lat": (dims, 52 - 0.01 * rows, {}), "lon": (dims, 13 + 0.01 * cols + 0.001 * rows, {})}
        bands = {"reflectance": ([*dims, "wavelength"], pixels, {"wavelengths": WAVELENGTHS})}
        cube = write_netcdf(tmp_path / "cube.nc", bands | places)
    else:
        points = [GroundControlPoint(r, c, 13 + 0.01 * c + 0.001 * r, 52 - 0.01 * r) for r in (0, 12) for c in (0, 10)]
        cube = write_tiff(tmp_path / "cube.tif", pixels, WAVELENGTHS, gcps=points, crs="EPSG:4326", transform=None)
    run(cube, tmp_path / "out")
    item = valid_item(tmp_path / "out", monkeypatch)
    assert item.datetime is None and item.bbox == pytest.approx([13, 51.88, 13.112, 52], abs=0.006)
    with rasterio.open(tmp_path / "out/dominant.tif") as raster:
        assert raster.tags(ns="GEOLOCATION") if kind == "coordinates" else len(raster.gcps[0]) == 4


@pytest.mark.parametrize("crs", [None, "IAU_2015:49910", 'LOCAL_CS["bench",UNIT["metre",1]]'])
def test_no_item_without_a_place_on_earth(tmp_path, crs):
    files = run(write_pair(tmp_path, SCENE, crs=crs)[0], tmp_path / "out")["files"]
    assert "dominant.tif" in files and "stac-item.json" not in files


def test_footprints_at_the_antimeridian_and_the_pole(pair):
    def footprint(code, west, north):
        grid = Grid(100, 100, Affine(1000, 0, west, 0, -1000, north), CRS.from_epsg(code).to_wkt())
        return find_footprint(replace(read_scene(pair[0], Options()), grid=grid))

    crossing = footprint(32701, 100_000, 8_200_000)
    shape = shapely.geometry.shape(crossing.geometry)
    assert 179 < crossing.bbox[0] < 180 and -180 < crossing.bbox[2] < -179
    assert shape.is_valid and len(shape.geoms) == 2 and shape.area == pytest.approx(0.846, abs=0.01)
    assert footprint(3031, -50_000, 50_000).bbox == pytest.approx([-180, -90, 180, -89.35], abs=0.01)


def test_the_closing_lines_name_the_maps_and_not_their_side_files(command, pair):
    rasters = "cube_unmixed: abundances.tif, diagnostics.tif, dominant.tif"
    assert f"Output         {rasters}; " in command(*pair, "--dry-run")[1]
    assert f"Results        {rasters}, summary.json\n" in command(*pair, "--no-report")[1]
