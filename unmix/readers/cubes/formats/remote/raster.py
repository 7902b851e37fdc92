"""Reads a GeoTIFF, JPEG 2000 or VRT file from a server, or a local VRT whose sources are there."""

import os
import posixpath
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.addresses import address_path, is_address, public_name
from unmix.readers.cubes.cube import Cube, RemoteStamp, Window
from unmix.readers.cubes.formats.gdal_raster import RasterLayout, describe_dataset, raster_layout
from unmix.readers.cubes.formats.remote import libgdal
from unmix.readers.cubes.formats.remote.dataset import RemoteDataset, Tiling
from unmix.readers.cubes.formats.remote.files import RemoteFile, no_ranges, text_stamp
from unmix.readers.cubes.formats.remote.network import network_settings
from unmix.readers.cubes.raster_geolocation import with_raster_geolocation
from unmix.readers.cubes.request import Request
from unmix.readers.gdal import files_behind
from unmix.readers.signatures import is_tiff

_JPEG_2000_MARKS = (b"\0\0\0\x0cjP", b"\xff\x4f\xff\x51")
_FINDS_SIDE_FILES = {"GDAL_DISABLE_READDIR_ON_OPEN": "TRUE"}
_PARALLEL_REQUESTS = 8
_DEEPEST_VRT = 8


@dataclass(frozen=True)
class _RemoteSource:
    dataset: RemoteDataset
    layout: RasterLayout
    tiling: Tiling | None = None  # None until the blocks are known

    def read(self, window: Window) -> np.ndarray:
        assert self.tiling is not None
        return self.dataset.read(self.layout, window, self.tiling)


def read_raster(file: RemoteFile) -> Cube:
    _require_readable(file)
    if _is_vrt(file):
        sources, stamps = _behind_remote_vrt(file)
        return _cube(dataset_of(file, sources), stamps)
    # A signature is for one file, so GDAL looks for none beside a signed address.
    name = file.address.rpartition("/")[2]
    stem = posixpath.splitext(name)[0]
    names = () if "?" in file.address else (f"{name}.aux.xml", f"{name}.msk", f"{stem}.tfw", f"{stem}.hdr")
    # Some servers answer every unknown name with a web page.
    beside = [found for found in in_parallel(file.beside, names) if found and not _is_web_page(found)]
    used = [found for found in beside if not found.address.endswith(".hdr")]
    cube = _cube(dataset_of(file, used, _FINDS_SIDE_FILES if used else {}), [each.stamp for each in (file, *used)])
    if len(used) == len(beside):
        return cube
    text = f"{file.name}: the header beside it is not read from a server. Download both if it declares anything."
    return replace(cube, notes=(*cube.notes, Note("bands", text, warning=True)))


def read_local_vrt(request: Request, content: bytes) -> Cube:
    names = _source_names(request.name, content, str(request.path.absolute().parent))
    sources, stamps = _remote_sources([name for name in names if name.startswith(("/vsicurl/", "/vsis3/", "http"))], 1)
    local = [path for name in names if os.path.isfile(name) for path in files_behind(Path(name))]  # noqa: PTH113
    needs_side_files = len(sources) < len(names) or not all(map(_stands_alone, sources))
    settings = _settings(sources) | (_FINDS_SIDE_FILES if needs_side_files else {})
    dataset = RemoteDataset(request.name, str(request.path.absolute()), tuple(sources), settings)
    cube = _cube(dataset, [text_stamp("VRT", content.decode(errors="replace")), *stamps])
    return replace(cube, files=tuple(dict.fromkeys(local)))


def dataset_of(
    file: RemoteFile, others: Iterable[RemoteFile] = (), settings: dict[str, str] | None = None
) -> RemoteDataset:
    _require_readable(file)
    files = (file, *others)
    return RemoteDataset(file.name, file.gdal_name, files, _settings(files) | (settings or {}))


def in_parallel(function: Any, items: Iterable[Any]) -> list[Any]:
    """Return the function's result for each item. Waiting for the server takes most of the time."""
    pool = ThreadPoolExecutor(_PARALLEL_REQUESTS)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _cube(dataset: RemoteDataset, stamps: Iterable[RemoteStamp]) -> Cube:
    def describe(opened: Any) -> Cube:
        if opened.driver == "GTiff" and opened.count == 1 and len(opened.subdatasets) > 1:
            raise InputError(f"{dataset.name}: has a page for each band, which is read only from disk. Download it.")
        source = _RemoteSource(dataset, raster_layout(dataset.name, opened))
        cube = describe_dataset(dataset.name, opened, source.layout, source)
        tiling = Tiling(cube.grid.window, cube.block_shape, cube.band_count * cube.dtype.itemsize)
        cube = replace(cube, source=replace(source, tiling=tiling), remote_files=tuple(stamps))
        return with_raster_geolocation(cube, opened)

    return dataset.describe(describe)


def _settings(files: Iterable[RemoteFile]) -> dict[str, str]:
    """GDAL asks for a file's size with HEAD, which a signature made for GET does not allow."""
    for file in [file for file in files if not file.is_s3][:1]:
        with network_settings():
            is_refused = libgdal.read_range(file.gdal_name, 0, 0)[0].error
        if is_refused:
            libgdal.forget(file.gdal_name)
            return {"CPL_VSIL_CURL_USE_HEAD": "NO"}
    return {}


def _require_readable(file: RemoteFile) -> None:
    if _is_web_page(file):
        raise InputError(f"{file.name}: is a web page, perhaps one to log in. Give the address of the file itself.")
    if not _stands_alone(file):
        raise InputError(
            f"{file.name}: is not a GeoTIFF, JPEG 2000 file, VRT or STAC item, and only those are read from a server. "
            "Download it, and give the copy."
        )
    if not file.sends_parts:
        raise InputError(f"{no_ranges(file.name)}.")


def _stands_alone(file: RemoteFile) -> bool:
    return is_tiff(file.head) or file.head.startswith(_JPEG_2000_MARKS) or _is_vrt(file)


def _is_vrt(file: RemoteFile) -> bool:
    return b"<VRTDataset" in file.head[:1024]


def _is_web_page(file: RemoteFile) -> bool:
    return file.head.lstrip().lower().startswith((b"<!doctype html", b"<html"))


def _behind_remote_vrt(file: RemoteFile, depth: int = 1) -> tuple[list[RemoteFile], list[RemoteStamp]]:
    """Return the files behind a VRT on a server, and the stamps of it and of them."""
    content = file.content()
    names = _source_names(file.name, content, file.address.partition("?")[0].rpartition("/")[0])
    if local := [name for name in names if not is_address(name)]:
        raise InputError(
            f"{file.name}: its source {public_name(local[0])} is not an address. Download the VRT and its sources."
        )
    if b"VRTRawRasterBand" in content or depth > _DEEPEST_VRT:
        raise InputError(f"{file.name}: names raw values, or names itself. Download the VRT and its sources.")
    sources, stamps = _remote_sources(names, depth + 1)
    for source in sources:
        _require_readable(source)
    return sources, [text_stamp(address_path(file.address).name, content.decode(errors="replace")), *stamps]


def _remote_sources(addresses: list[str], depth: int) -> tuple[list[RemoteFile], list[RemoteStamp]]:
    files, stamps = [], []
    for file in in_parallel(RemoteFile.at, addresses):
        inner, own = _behind_remote_vrt(file, depth) if _is_vrt(file) else ([], [file.stamp])
        files += [file, *inner]
        stamps += own
    return files, stamps


def _source_names(name: str, content: bytes, folder: str) -> list[str]:
    try:
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise InputError(f"{name}: this VRT is damaged ({error}). In an address, write & as &amp;.") from None
    names = []
    for element in (*root.iter("SourceFilename"), *root.iter("SourceDataset")):
        text = (element.text or "").strip()
        is_relative = {key.lower(): value for key, value in element.items()}.get("relativetovrt") == "1"
        names.append(f"{folder}/{text}" if is_relative and not (is_address(text) or text.startswith("/")) else text)
    return list(dict.fromkeys(names))
