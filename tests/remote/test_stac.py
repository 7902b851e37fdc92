"""The items are made on the layouts of Earth Search's, and of STAC 1.1."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest
from affine import Affine
from scenes import read_raster, smooth_spectra, write_library, write_tiff

import unmix
from unmix.errors import InputError
from unmix.options import Options
from unmix.readers.cubes.opening import read_scene
from unmix.readers.cubes.quality import Flag

COG = "image/tiff; application=geotiff; profile=cloud-optimized"
# Each asset's centre in micrometres, and its pixels' size in metres.
SENTINEL_2 = {
    "swir22": (2.19, 20), "blue": (0.49, 10), "coastal": (0.443, 60), "green": (0.56, 10), "nir": (0.842, 10),
    "nir08": (0.865, 20), "nir09": (0.945, 60), "red": (0.665, 10), "rededge1": (0.704, 20), "rededge2": (0.74, 20),
    "rededge3": (0.783, 20), "swir16": (1.61, 20),
}  # fmt: skip
AT_20_M = ["blue", "green", "red", "rededge1", "rededge2", "rededge3", "nir08", "swir16", "swir22"]


def write_band(path, values, metres):
    write_tiff(path, values[..., None], transform=Affine(metres, 0, 399960, 0, -metres, 5800020))


def write_item(path, assets, version="1.0.0", **properties):
    properties = {"datetime": "2023-07-01T10:46:30.262000Z", **properties}
    path.write_text(
        json.dumps({"assets": assets, "properties": properties, "type": "Feature", "stac_version": version})
    )
    return path


def sentinel_2(server, lowest=1000, token="SECRET", **properties):
    """Return the item's path, and the mean counts of the nine bands on the 20 m grid."""
    random, counts, assets = np.random.default_rng(0), {}, {}
    for key, (centre, metres) in SENTINEL_2.items():
        counts[key] = 4 * random.integers(lowest // 4, 1000, (120 // metres,) * 2, dtype=np.uint16)
        if not (server.folder / f"{key}.tif").exists():
            write_band(server.folder / f"{key}.tif", counts[key], metres)
        fields = {
            "eo:bands": [{"name": key, "common_name": key.rstrip("123"), "center_wavelength": centre}],
            "raster:bands": [{"nodata": 0, "spatial_resolution": metres, "scale": 0.0001, "offset": -0.1}],
            "roles": ["data", "reflectance"],
        }
        assets[f"{key}-jp2"] = {"href": f"s3://bucket/{key}.jp2", "type": "image/jp2", **fields}
        assets[key] = {"href": f"{server.url}/{key}.tif?sig={token}", "type": COG, **fields}
    if not (server.folder / "SCL.tif").exists():
        write_band(server.folder / "SCL.tif", np.where(np.eye(6), 9, 4).astype(np.uint8), 20)
    colours = [{"name": name, "common_name": name} for name in ("red", "green", "blue")]
    assets |= {
        "scl": {"href": f"{server.url}/SCL.tif?sig={token}", "type": COG, "roles": ["data", "reflectance"]},
        "aot": {"href": "AOT.tif", "type": COG, "roles": ["data", "reflectance"]},
        "visual": {"href": "TCI.tif", "type": COG, "roles": ["visual"], "eo:bands": colours},
        "thumbnail": {"href": "thumbnail.jpg", "type": "image/jpeg", "roles": ["thumbnail"]},
    }
    means = [counts[key].reshape(6, len(counts[key]) // 6, 6, -1).mean(axis=(1, 3)) for key in AT_20_M]
    return write_item(server.folder / "S2B_item", assets, platform="sentinel-2b", **properties), np.array(means)


@pytest.mark.parametrize(
    ("lowest", "is_applied", "offset"), [(1000, None, -0.1), (1000, True, 0), (1000, False, -0.1), (100, False, 0)]
)
def test_sentinel_2(server, lowest, is_applied, offset):
    flag = {} if is_applied is None else {"earthsearch:boa_offset_applied": is_applied}
    _, counts = sentinel_2(server, lowest, **flag)
    cube = unmix.open_cube(f"{server.url}/S2B_item")
    assert cube.band_name.values.tolist() == ["B2", "B3", "B4", "B5", "B6", "B7", "B8A", "B11", "B12"]
    np.testing.assert_allclose(cube, np.where(np.eye(6), np.nan, counts / 10000 + offset), atol=1e-12)
    assert not [seen for seen in server.seen if "jp2" in seen.path or "TCI" in seen.path]


def test_an_item_that_is_signed_again_resumes_until_an_asset_changes(server, command, tmp_path):
    library = write_library(tmp_path / "library.csv", smooth_spectra(3))
    item, _ = sentinel_2(server)
    code, out, err = command(item, library, "-o", "out", "--json")
    assert code == 0 and np.isnan(read_raster(tmp_path / "out/abundances.tif")).all(axis=-1).sum() == 6, err
    assert "SECRET" not in out + err and all(b"SECRET" not in file.read_bytes() for file in tmp_path.glob("out/*.*"))
    sentinel_2(server, token="FRESH")
    assert "already finished" in command(item, library, "-o", "out", "--resume")[2]
    write_band(server.folder / "SCL.tif", np.full((6, 6), 4, np.uint8), 20)
    assert "cannot resume" in command(item, library, "-o", "out", "--resume")[2]


@pytest.mark.parametrize("where", ["disk", "web", "s3"])
def test_landsat_with_relative_hrefs(server, where):
    centres = {"blue": 0.48, "coastal": 0.44, "green": 0.56, "lwir11": 10.9, "nir08": 0.87, "red": 0.65}
    folder, assets = server.folder / "bucket", {"qa_pixel": {"href": "./qa.TIF", "type": COG, "roles": ["cloud"]}}
    write_band(folder / "qa.TIF", np.array([[8, 0, 0]], np.uint16), 30)
    for key, centre in centres.items():
        write_band(folder / f"{key}.TIF", np.array([[9000, 20000 * centre % 30000, 0]], np.uint16), 30)
        assets[key] = {
            "href": f"../bucket/{key}.TIF" if where != "s3" else f"{key}.TIF",
            "eo:bands": [{"common_name": key, "center_wavelength": centre}],
            "raster:bands": [{"nodata": 0, "scale": 2.75e-5, "offset": -0.2}],
        }
    item = write_item(folder / "item.json", assets, platform="landsat-8")
    server.fault = lambda seen: 403 if where == "web" and seen.query != "token=SECRET" else None
    name = {"disk": item, "web": f"{server.url}/bucket/item.json?token=SECRET", "s3": "s3://bucket/item.json"}[where]
    cube = unmix.open_cube(name)
    np.testing.assert_allclose(cube[:, 0, 1], np.array([8800, 9600, 11200, 13000, 17400]) * 2.75e-5 - 0.2)
    assert cube[:, 0, [0, 2]].isnull().all() and bool(server.seen) == (where != "disk")
    assert read_scene(name, Options()).acquired == datetime(2023, 7, 1, 10, 46, 30, 262000, UTC)


@pytest.mark.parametrize("is_remote", [False, True])
def test_one_asset_with_the_bands_of_version_1_1(server, is_remote):
    counts = np.array([[[100, 200, 300], [-1, -1, -1]]], np.int16)
    write_tiff(server.folder / "cube.tif", counts, scale=1000)
    bands = [{"eo:center_wavelength": um, "eo:full_width_half_max": 0.01} for um in (0.5, 0.6, 0.7)]
    bands[2]["raster:offset"] = 0.5
    asset = {"href": "cube.tif", "bands": bands, "raster:scale": 0.001, "nodata": -1, "roles": ["data"]}
    item = write_item(server.folder / "item.json", {"image": asset, "udm2": {"href": "udm2.tif"}}, "1.1.0")
    cube = unmix.open_cube(f"{server.url}/item.json" if is_remote else item)
    np.testing.assert_allclose(cube[:, 0].T, [[0.1, 0.2, 0.8], [np.nan] * 3])
    assert cube.wavelength.values.tolist() == [500, 600, 700] and cube.fwhm.values.tolist() == [10] * 3


def test_bands_of_an_unknown_sensor_are_ordered_or_chosen(tmp_path):
    assets = {}
    for key, centre in {"x": 0.8, "y": 0.5, "z": 0.6}.items():
        write_band(tmp_path / f"{key}.tif", np.full((2, 2), centre), 5)
        assets[key] = {"href": f"{key}.tif", "eo:bands": [{"center_wavelength": centre}]}
    item = write_item(tmp_path / "item.json", assets)
    assert unmix.open_cube(item)[:, 0, 0].values.tolist() == [0.5, 0.6, 0.8]
    assert unmix.open_cube(item, variable="x,z").wavelength.values.tolist() == [800, 600]


@pytest.mark.parametrize(
    ("assets", "words"),
    [
        ({"a": {"href": "a.tif"}, "b": {"href": "b.tif"}}, "Give --variable"),
        ({"red": {"href": "a.tif?sig=SECRET"}, "blue": {"href": "b.tif"}}, "asset blue is missing"),
        ({"a": {"href": "a.tif", "eo:bands": "red"}}, "not as STAC prescribes"),
        ({"a": {"href": "a.png"}}, "has no GeoTIFF"),
        ({}, "is not a STAC item with assets"),
    ],
)
def test_unusable_items(tmp_path, assets, words):
    with pytest.raises(InputError, match=words):
        unmix.open_cube(write_item(tmp_path / "item.json", assets))


@pytest.mark.parametrize(("baseline", "offset"), [("03.01", 0), ("04.00", -0.1)])
def test_sentinel_2_without_a_scale_from_an_api_that_wants_a_token(server, monkeypatch, baseline, offset):
    for key, count in {"B02": 2000, "B03": 3000}.items():
        write_band(server.folder / f"{key}.tif", np.full((2, 2), count, np.uint16), 10)
    assets = {key: {"href": f"{key}.tif"} for key in ("B03", "B02")}
    properties = {"platform": "Sentinel-2A", "s2:processing_baseline": baseline, "description": "x" * 9000}
    write_item(server.folder / "item", assets, **properties)

    def answer(seen):
        server.has_ranges = True  # the item itself, which is asked for first, comes whole
        return None if seen.headers.get("Authorization") == "Bearer SECRET" else 401

    server.has_ranges, server.fault = False, answer
    monkeypatch.setenv("GDAL_HTTP_HEADERS", "Authorization: Bearer SECRET")
    np.testing.assert_allclose(unmix.open_cube(f"{server.url}/item")[:, 0, 0], [0.2 + offset, 0.3 + offset])


def test_a_saturated_count_flags_its_pixel_as_in_the_product(server):
    item, _ = sentinel_2(server)
    write_band(server.folder / "swir16.tif", np.where(np.eye(6, k=1), 65535, 2000).astype(np.uint16), 20)
    cube = read_scene(item, Options())
    flags = cube.quality.source.read(cube.grid.window)
    np.testing.assert_array_equal(flags, np.eye(6) * Flag.CLOUD + np.eye(6, k=1) * Flag.SATURATED)
    assert np.isnan(unmix.open_cube(item, cloud_mask=False)[:, 0, 1]).values.tolist() == [False] * 7 + [True, False]
