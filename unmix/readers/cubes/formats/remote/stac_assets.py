"""Finds the file of a STAC asset, and presents a remote one as a band for `stack_bands`."""

import posixpath
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit
from urllib.request import url2pathname

import numpy as np

from unmix.errors import InputError
from unmix.readers.addresses import address_path, is_address
from unmix.readers.cubes.cube import Grid, Window
from unmix.readers.cubes.formats.gdal_raster import RasterLayout
from unmix.readers.cubes.formats.remote.dataset import RemoteDataset, Tiling
from unmix.readers.cubes.formats.remote.files import RemoteFile
from unmix.readers.cubes.formats.remote.raster import dataset_of
from unmix.readers.cubes.formats.remote.stac_item import Asset, Item
from unmix.readers.cubes.products.band_file import BandFile
from unmix.readers.cubes.products.band_stack import Raster, describe_raster
from unmix.readers.cubes.products.parts import DiskFile
from unmix.readers.cubes.request import Request
from unmix.readers.gdal import grid_of


@dataclass(frozen=True)
class _RemotePart(DiskFile):
    """Stands for a remote file where a product's part is expected. Its `file` is only a name."""

    name: str

    def __str__(self) -> str:
        return self.name

    @property
    def place(self) -> PurePath:
        return address_path(self.name)


@dataclass(frozen=True)
class _RemoteBand(BandFile):
    dataset: RemoteDataset = field(kw_only=True)
    layout: RasterLayout = field(kw_only=True)
    tiling: Tiling = field(kw_only=True)

    def _decode(self, window: Window) -> np.ndarray:
        return self.dataset.read(self.layout, window, self.tiling)[..., 0]


@dataclass(frozen=True, eq=False)
class RemoteRaster(Raster):
    dataset: RemoteDataset

    @property
    def layout(self) -> RasterLayout:
        return RasterLayout((1,), self.dtype, None)

    def on_grid(self, grid: Grid) -> BandFile:
        tiling = Tiling(self.grid.window, self.block_shape, self.dtype.itemsize)
        band = replace(super().on_grid(grid), tile_shape=None)
        return _RemoteBand(**vars(band), dataset=self.dataset, layout=self.layout, tiling=tiling)


def locate(request: Request, item: Item, asset: Asset) -> Path | RemoteFile:
    """Return an asset's file. A relative href starts from where the item is, or else from where it says it is."""
    href = asset.href
    if is_address(href):
        return RemoteFile.at(href)
    if request.address:
        if href.startswith("file:"):
            raise InputError(f"{request.name}: its asset {asset.key} is a local file. Download the item too.")
        return _relative_to(request.address, href)
    plain = url2pathname(urlsplit(href).path) if href.startswith("file:") else href
    for path in (request.path.parent / text for text in (plain, unquote(plain.partition("?")[0]))):
        if path.exists():
            return path
    if item.own_href and is_address(item.own_href) and not href.startswith("file:"):
        return _relative_to(item.own_href, href)
    raise InputError(f"{request.name}: the file of its asset {asset.key} is missing ({path}). Put it there.")


def describe_band(file: Path | RemoteFile) -> Raster:
    if isinstance(file, Path):
        return describe_raster(DiskFile(file.absolute()))
    dataset, part = dataset_of(file), _RemotePart(Path(), file.name)

    def describe(opened: Any) -> Raster:
        layout = grid_of(opened), opened.count, np.dtype(opened.dtypes[0]), opened.block_shapes[0]
        declared = opened.nodata, opened.scales[0], opened.offsets[0], opened.tags() | opened.tags(1)
        return RemoteRaster(part, *layout, "JP2" in opened.driver, *declared, opened.descriptions[0] or "", dataset)

    return dataset.describe(describe)


def _relative_to(base: str, href: str) -> RemoteFile:
    if base.startswith(("s3://", "/vsis3/")):
        bucket, _, key = base.removeprefix("s3://").removeprefix("/vsis3/").partition("/")
        return RemoteFile.at(f"s3://{bucket}{posixpath.normpath(posixpath.join('/', posixpath.dirname(key), href))}")
    address, query = urljoin(base.removeprefix("/vsicurl/"), href), urlsplit(base).query
    try:
        return RemoteFile.at(address)
    except InputError:
        if not query or "?" in href or href.startswith("//"):
            raise
    # A token for a whole container also opens the files beside the item.
    return RemoteFile.at(f"{address}?{query}")
