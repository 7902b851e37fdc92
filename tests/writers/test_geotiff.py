"""unmix lays out its own GeoTIFFs. GDAL must read from them the values that went into the block store."""

import itertools
import os
import struct
import zlib
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
from rio_cogeo.cogeo import cog_validate
from scenes import UTM

from unmix.driver.packing import PIECE_COLUMNS, pack_piece
from unmix.driver.threads import map_on_threads
from unmix.plan.matching.decoding import PixelState
from unmix.readers.cubes.cube import Grid, Window
from unmix.readers.gdal import open_dataset
from unmix.writers.assembly import write_rasters
from unmix.writers.fit_summary import FitSample
from unmix.writers.geotiff import file as tiled_file
from unmix.writers.geotiff.tiles import deflate_tiles
from unmix.writers.gis.dominant import DominantMap
from unmix.writers.rasters import Raster, describe_in_tags
from unmix.writers.store import BlockStore

CRS_WKT = rasterio.CRS.from_string(UTM["crs"]).to_wkt()


def sparse_image(bands, height, width):
    """Return values that are mostly zero, with a band of zeros, scattered nodata and a corner of it."""
    random = np.random.default_rng(0)
    image = random.random((bands, height, width), np.float32) * (random.random((bands, height, width)) < 0.3)
    image[1:2] = 0
    image[:, random.random((height, width)) < 0.1] = image[:, : height // 2, : width // 2] = np.nan
    return image


def describe(shape, is_placed=True, **more):
    names = tuple(f"spectrum {band} <é>" for band in range(shape[0]))
    grid = Grid(*shape[1:], *((UTM["transform"], CRS_WKT) if is_placed else ()))
    return Raster("values", grid, names, [{"OF": name} for name in names], **more)


@contextmanager
def stored(folder, image, block=(100, PIECE_COLUMNS), layer="values"):
    """Give a store of the image, with the last block saved first."""
    with closing(BlockStore(folder / "blocks.sqlite", temporary=True)) as store:
        for window in reversed(list(Window(0, 0, *image.shape[1:]).split(*block))):
            valid = ~np.isnan(image[:, *window.slices]).all(axis=0)
            store.save_pieces([pack_piece(window, valid, {layer: image[:, *window.slices][:, valid]})])
        yield store


def written(folder, image, block=(100, PIECE_COLUMNS), map_parts=map, part_bytes=10**7, direct=False, **more):
    """Save the image in blocks, and return the raster that is assembled from them."""
    raster, staging = describe(image.shape, **more), folder / "staging"
    staging.mkdir(parents=True)
    with stored(folder, image, block) as store:
        write_rasters(staging, [raster], store, map_parts, part_bytes=part_bytes, direct=direct)
    assert [path.name for path in folder.rglob("*.*")] == ["values.tif"]
    return staging / "values.tif"


def levels_in(path):
    with rasterio.open(path) as full:
        levels, count = [full.read()], len(full.overviews(1))
    for level in range(count):
        with rasterio.open(path, overview_level=level) as overview:
            levels.append(overview.read())
    return levels


def overlaps(old, new):
    """Return how much of each old pixel lies under each new one, along a side."""
    edges, starts = np.linspace(0, old, new + 1)[:, None], np.arange(old)
    shared = np.minimum(edges[1:], starts + 1) - np.maximum(edges[:-1], starts)
    return np.where(shared > 1e-9, shared, 0)


@pytest.mark.parametrize("cog", [False, True])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 300), (9, 257, 17), (2, 256, 512), (33, 35, 259), (2, 3, 4099)])
def test_gdal_reads_the_values_and_their_description(tmp_path, shape, cog):
    image = sparse_image(*shape)
    path = written(tmp_path, image, cog=cog)
    with rasterio.open(path) as raster:
        np.testing.assert_array_equal(raster.read(), image)
        assert raster.crs == UTM["crs"] and raster.transform == UTM["transform"] and np.isnan(raster.nodata)
        assert raster.descriptions[-1] == raster.tags(shape[0])["OF"] == f"spectrum {shape[0] - 1} <é>"
        assert (raster.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG") == cog
    assert not cog or cog_validate(path, strict=True, quiet=True) == (True, [], [])


@pytest.mark.parametrize("cog", [False, True])
def test_an_image_with_no_place_gets_none(tmp_path, cog):
    image = sparse_image(2, 20, 300)
    with open_dataset(str(written(tmp_path, image, is_placed=False, cog=cog))) as raster:
        assert raster.crs is None and raster.transform.is_identity and not raster.gcps[0] and not raster.rpcs
        np.testing.assert_array_equal(raster.read(), image)


@pytest.mark.parametrize("shape", [(2, 520, 512), (2, 515, 261), (33, 3, 259), (2, 3, 2051), (2, 4099, 3)])
def test_an_overview_is_the_mean_by_area_of_the_known_pixels_below_it(tmp_path, shape):
    image = sparse_image(*shape)
    image[-1, -3:] = np.nan  # residuals lack values in single bands
    levels = levels_in(written(tmp_path, image, cog=True, part_bytes=1))
    assert max(levels[-1].shape[1:]) <= 256 < max(levels[-2].shape[1:])
    for below, overview in itertools.pairwise(levels):
        down, across = (overlaps(side, (side + 1) // 2) for side in below.shape[1:])
        with np.errstate(invalid="ignore"):
            expected = (down @ np.nan_to_num(below) @ across.T) / (down @ ~np.isnan(below) @ across.T)
        np.testing.assert_allclose(overview, expected, atol=1e-6)


def test_an_overview_of_codes_takes_a_pixel_under_each_centre(tmp_path):
    image = np.indices((515, 2051), np.float32)
    overview = levels_in(written(tmp_path, image, cog=True, holds_codes=True))[1]
    centres = (np.indices((258, 1026)) + 0.5) * np.reshape([515 / 258, 2051 / 1026], (2, 1, 1))
    assert (overview % 1 == 0).all() and np.abs(overview + 0.5 - centres).max() <= 0.5


@pytest.mark.parametrize(("shape", "cog"), [((600, 19, 30), False), ((40, 19, 261), True), ((2, 257, 2049), True)])
def test_the_file_does_not_depend_on_blocks_parts_threads_or_the_cache(tmp_path, monkeypatch, shape, cog):
    monkeypatch.setattr("unmix.writers.geotiff.tiles.isal_zlib", zlib)  # ISA-L's bytes for a tile vary now and then
    image, threads = sparse_image(*shape), partial(map_on_threads, workers=3)
    whole = written(tmp_path / "whole", image, cog=cog)
    monkeypatch.setattr(tiled_file, "_COPY_BYTES", 20_000)
    cut = written(tmp_path / "cut", image, (7, 128), threads, part_bytes=30_000, cog=cog)
    direct = written(tmp_path / "direct", image, part_bytes=30_000, direct=True, cog=cog)
    assert whole.read_bytes() == cut.read_bytes() == direct.read_bytes()
    np.testing.assert_array_equal(levels_in(cut)[0], image)


def test_a_block_of_nodata_that_was_saved_early_does_not_hide_the_next(tmp_path):
    image = sparse_image(2, 4, 30)
    image[:, 2:] = np.nan
    np.testing.assert_array_equal(levels_in(written(tmp_path, image, block=(2, 30)))[0], image)


def test_each_directory_is_aligned_and_whole_and_each_tile_is_framed(tmp_path):
    """GDAL forgives all of this in a local file, but other readers and its own remote reads do not."""
    image = np.random.default_rng(0).integers(0, 3, (1, 5, 600)).astype(np.float32)
    path = written(tmp_path, image, cog=True, dtype="uint8", nodata=0, colour_table={1: (9, 8, 7, 255)})
    content = path.read_bytes()
    for number in (1, 2, 3):
        with open_dataset(f"GTIFF_DIR:{number}:{path}") as level:
            assert level.nodata == 0 and level.colormap(1)[1] == (9, 8, 7, 255)
            directory, start, size = (
                int(level.get_tag_item(item, "TIFF", 1))
                for item in ("IFD_OFFSET", "BLOCK_OFFSET_0_0", "BLOCK_SIZE_0_0")
            )
        pointers = [
            struct.unpack_from("<HHII", content, directory + 2 + 12 * entry) for entry in range(content[directory])
        ]
        assert directory % 2 == 0 and not any(offset % 2 for _, _, length, offset in pointers if length > 4)
        tile = content[start : start + size]
        assert content[start - 4 : start + size + 4] == struct.pack("<I", size) + tile + tile[-4:]


@pytest.mark.parametrize("part_bytes", [1, 10**7])
def test_the_dominant_band_and_its_counts_do_not_depend_on_the_parts(tmp_path, part_bytes):
    image = np.random.default_rng(0).integers(1, 9, (33, 3, 2051)).astype(np.float32)  # so that many are equal
    image[:, 0, :5] = np.nan
    dominant = DominantMap([{"name": f"m{band}", "colour": "#102030", "mean": 1} for band in range(len(image))])
    raster = replace(describe(image.shape, cog=True), layer=dominant.layer)
    with stored(tmp_path, image, layer=dominant.layer) as store:
        write_rasters(tmp_path, [raster, dominant.raster(raster)], store, map, [dominant], part_bytes=part_bytes)
    expected = np.where(np.isnan(image[0]), 0, image.argmax(axis=0) + 1)
    np.testing.assert_array_equal(levels_in(tmp_path / "dominant.tif")[0][0], expected)
    np.testing.assert_array_equal(dominant.counts, np.bincount(expected.ravel(), minlength=len(image) + 1)[1:])


def test_the_thinned_maps_of_the_fit_keep_one_lattice_across_parts(tmp_path, monkeypatch):
    monkeypatch.setattr("unmix.writers.fit_summary._MOST_PIXELS", 70_000)  # a stride of 3, which divides no part
    image, plan = sparse_image(2, 261, 2053)[::-1], SimpleNamespace(layers={"diagnostics": ("rsnr_db", "rmse")})
    raster = replace(describe(image.shape, cog=True), layer=FitSample.layer)
    fit = FitSample(raster.grid, plan, {"states": dict.fromkeys(PixelState, 1)})
    with stored(tmp_path, image, layer=fit.layer) as store:
        write_rasters(tmp_path, [raster], store, map, [fit])
    np.testing.assert_array_equal(fit.maps["rmse"], image[1, ::3, ::3])


def test_a_store_that_was_read_finds_a_taller_piece_saved_later(tmp_path):
    image = sparse_image(1, 12, 4)
    with stored(tmp_path, image[:, :2]) as store:
        store.read("values", range(1), Window(0, 0, 2, 4))
        valid = ~np.isnan(image[0, 2:])
        store.save_pieces([pack_piece(Window(2, 0, 10, 4), valid, {"values": image[:, 2:][:, valid]})])
        assert [piece.window for piece in store.excerpt("values", range(1), Window(9, 0, 3, 4)).pieces] == [
            (2, 0, 10, 4)
        ]


def test_a_large_cloud_optimised_file_is_a_bigtiff(tmp_path, monkeypatch):
    image = sparse_image(3, 300, 600)
    classic = written(tmp_path / "classic", image, cog=True)
    monkeypatch.setattr(tiled_file, "_MOST_CLASSIC_BYTES", image.nbytes)
    big = written(tmp_path / "big", image, cog=True)
    assert (classic.read_bytes()[:4], big.read_bytes()[:4]) == (b"II*\0", b"II+\0")
    assert cog_validate(big, strict=True, quiet=True)[0]
    for found, expected in zip(levels_in(big), levels_in(classic), strict=True):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.skipif(os.name != "posix", reason="the gap in the file would be written out")
def test_tiles_beyond_four_gigabytes_are_found(tmp_path):
    raster, path = describe((1, 32_768, 32_768)), tmp_path / "large.tif"
    tiling, whole, last = raster.tiling, raster.grid.window, Window(32_512, 32_512, 256, 256)
    image = sparse_image(1, 256, 256)
    (zeros,), (tile,) = deflate_tiles(np.zeros_like(image), tiling), deflate_tiles(image, tiling)
    with closing(tiled_file.TiledFile(path, describe_in_tags(raster), tiling, 1, [whole])) as file:
        file.add(0, 0, whole, np.frombuffer(zeros * 128**2, np.uint8), np.full(128**2, len(zeros)))
        file._file.resize(2**32)
        file.add(0, 0, last, np.frombuffer(tile, np.uint8), np.array([len(tile)]))
        file.finish()
    with rasterio.open(path) as large:
        assert int(large.get_tag_item("BLOCK_OFFSET_127_127", "TIFF", 1)) == 2**32
        np.testing.assert_array_equal(large.read(window=((32_512, 32_768),) * 2), image)
        assert not large.read(window=((0, 256),) * 2).any()
    path.unlink()
