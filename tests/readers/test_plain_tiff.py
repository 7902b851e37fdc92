"""A GeoTIFF that is read without GDAL must give what GDAL gives."""

import numpy as np
import pytest
import rasterio
from rasterio.windows import Window as RasterWindow

from unmix.options import Options
from unmix.readers.cubes.cube import Window
from unmix.readers.cubes.opening import read_scene
from unmix.readers.cubes.plain_tiff import PlainTiffSource

VALUES = np.random.default_rng(0).integers(1, 2000, (5, 37, 32))


def assert_reads_as_gdal(path, is_plain):
    source = read_scene(path, Options()).source
    assert isinstance(source, PlainTiffSource) == is_plain
    with rasterio.open(path) as dataset:
        expected = dataset.read().transpose(1, 2, 0)
    for window in (Window(0, 0, 37, 32), Window(30, 0, 7, 32), Window(3, 5, 20, 11), Window(36, 31, 1, 1)):
        np.testing.assert_array_equal(source.read(window), expected[window.slices])


@pytest.mark.parametrize(
    ("dtype", "layout", "is_plain"),
    [
        ("int16", {}, True),
        ("float32", {"blockysize": 5, "bigtiff": "yes"}, True),
        ("uint16", {"tiled": True, "blockxsize": 32, "blockysize": 16}, True),
        ("uint16", {"tiled": True, "blockxsize": 16, "blockysize": 16}, False),
        ("int16", {"endianness": "big"}, False),
        ("uint16", {"nbits": 12}, False),
        ("float32", {"nbits": 16}, False),
        ("int16", {"interleave": "band"}, False),
    ],
)
def test_layouts(tmp_path, dtype, layout, is_plain):
    with rasterio.open(tmp_path / "cube.tif", "w", "GTiff", 32, 37, 5, dtype=dtype, **layout) as dataset:
        dataset.write(VALUES.astype(dtype))
    assert_reads_as_gdal(tmp_path / "cube.tif", is_plain)


@pytest.mark.parametrize("tops", [(20, 0), (0,)], ids=["out of order", "sparse"])
def test_strips_that_are_not_one_run(tmp_path, tops):
    path = tmp_path / "cube.tif"
    rasterio.open(path, "w", "GTiff", 32, 37, 5, dtype="int16", blockysize=20, sparse_ok=True).close()
    for top in tops:
        with rasterio.open(path, "r+") as dataset:
            part = VALUES[:, top : top + 20].astype("int16")
            dataset.write(part, window=RasterWindow(0, top, 32, part.shape[1]))
    assert_reads_as_gdal(path, is_plain=False)
