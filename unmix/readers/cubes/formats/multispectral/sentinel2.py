"""Reads Sentinel-2 products on their 20 m grid, named by their SAFE folder, their MTD file or their zip file."""

import re
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.formats.multispectral.sentinel2_metadata import placed_grid, read_metadata
from unmix.readers.cubes.products.band_stack import describe_product_band, stack_bands
from unmix.readers.cubes.products.parts import DiskFile, Part, holds_parts, missing_parts, only_product, parts_at
from unmix.readers.cubes.products.quality_files import with_quality_files
from unmix.readers.cubes.products.saturated_counts import with_saturated_counts
from unmix.readers.cubes.quality import MissingLayer
from unmix.readers.cubes.request import Request
from unmix.readers.cubes.sensors.catalogue import MSI_AT_20_M, with_curves

_METADATA = re.compile(r"MTD_MSIL(2A|1C)\.xml", re.IGNORECASE)


def recognises(request: Request) -> bool:
    path = request.path
    if not holds_parts(path):
        return bool(_METADATA.fullmatch(path.name) or path.name in ("manifest.safe", "MTD_TL.xml")) and path.is_file()
    parts = parts_at(path)
    if any(_METADATA.fullmatch(part.place.name) for part in parts):
        return True
    return (path / "GRANULE").is_dir() if path.is_dir() else any("GRANULE" in part.place.parts for part in parts)


def read(request: Request) -> Cube:
    name, metadata_file = request.name, _metadata_file(request)
    metadata = read_metadata(metadata_file)
    found = {key: part for key, path in metadata.images.items() if (part := _image(metadata_file, path))}

    def file_name(key: str) -> str:
        return f"{PurePosixPath(metadata.images[key]).name}.jp2" if key in metadata.images else f"{key} at 20 m"

    if lacking := [file_name(band) for band in MSI_AT_20_M if band not in found]:
        raise missing_parts(name, lacking)
    stack = stack_bands(name, "Sentinel-2", [describe_product_band(found[band]) for band in MSI_AT_20_M], MSI_AT_20_M)
    cube = with_quality_files(stack, [found["SCL"]] if "SCL" in found else [], request.options)

    level = "L1C" if metadata.is_top_of_atmosphere else "L2A"
    text = f"{name} is {metadata.satellite} {level}; its bands {', '.join(MSI_AT_20_M)} are read on the 20 m grid."
    notes = [Note("product", text), *cube.notes]
    if metadata.is_top_of_atmosphere:
        text = (
            f"{name}: is Sentinel-2 L1C, which is top-of-atmosphere reflectance and not surface reflectance. Use the "
            "L2A product with a reflectance library."
        )
        notes.append(Note("product", text, warning=True))
    granule = "/".join(PurePosixPath(metadata.images["B5"]).parts[:2])
    tile_file = metadata_file.find(f"{granule}/MTD_TL.xml") if cube.grid.transform is None else None
    offset = np.array([metadata.offsets.get(band, 0) for band in MSI_AT_20_M]) / metadata.scale
    cube = replace(
        with_curves(cube, [metadata.curves[band] for band in MSI_AT_20_M]),
        files=tuple(dict.fromkeys((*cube.files, metadata_file.file))),
        grid=placed_grid(tile_file, cube.grid) if tile_file else cube.grid,
        gain=np.full(cube.band_count, 1 / metadata.scale),
        offset=offset if offset.any() else None,
        nodata=0,
        missing_quality=None if "SCL" in found or metadata.is_top_of_atmosphere else MissingLayer(file_name("SCL")),
        notes=tuple(notes),
    )
    return with_saturated_counts(cube)


def _metadata_file(request: Request) -> Part:
    path = request.path.absolute()
    if _METADATA.fullmatch(path.name):
        return DiskFile(path)
    # A tile's own XML lies two folders below the product's.
    parts = parts_at(path.parent.parent.parent if path.name == "MTD_TL.xml" else path)
    if not (found := [part for part in parts if _METADATA.fullmatch(part.place.name)]):
        raise InputError(
            f"{request.name}: the product lacks MTD_MSIL2A.xml, which gives the scale and offset. Download it again, "
            "or give a folder of its band files with --sensor sentinel2."
        )
    part: Part = only_product(request.name, found)
    return part


def _image(metadata_file: Part, path: str) -> Part | None:
    """Find an image where the metadata puts it, or else beside the metadata. Some archives convert it to GeoTIFF."""
    listed = PurePosixPath(path)
    if listed.is_absolute() or ".." in listed.parts:
        return None
    places = (f"{stem}{suffix}" for stem in (path, listed.name) for suffix in (".jp2", ".tif", ".tiff"))
    return next((part for place in places if (part := metadata_file.find(place))), None)
