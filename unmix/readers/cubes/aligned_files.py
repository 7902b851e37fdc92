"""Finds the files of a mask or truth raster, and presents them in a form that GDAL reads correctly."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.readers.cubes.cube import Cube, Grid
from unmix.readers.cubes.request import Request
from unmix.readers.cubes.side_header import raster_path
from unmix.readers.gdal import files_behind, gdal_errors, grid_of, open_dataset


class RasterFile(NamedTuple):
    name: str
    content: Path | bytes  # bytes are a GeoTIFF made from a file that GDAL cannot read
    ignored: float | None = None  # the ignore value of a header beside it

    @contextmanager
    def opened(self) -> Iterator[Any]:
        source = io.BytesIO(self.content) if isinstance(self.content, bytes) else self.content
        remedy = "Give a whole GeoTIFF or ENVI file."
        with gdal_errors(self.name, "cannot be read as a raster", remedy), open_dataset(source) as dataset:
            yield dataset


def open_raster_file(request: Request) -> RasterFile:
    cube = _raw_image(request)
    if cube is None:
        header = request.envi_header
        ignored = header.number("data ignore value") if header and not header.is_library else None
        return RasterFile(request.name, raster_path(request).absolute(), ignored)
    from unmix.readers.cubes.raw_image import RawSource

    file = RasterFile(request.name, cube.files[0].absolute())
    if isinstance(cube.source, RawSource) and not cube.source.padded:
        with suppress(InputError), file.opened() as dataset:
            if grid_of(dataset) == cube.grid:
                return file
    return in_memory(request.name, cube.source.read(cube.grid.window), cube.grid, cube)


def raster_files(path: str | Path) -> tuple[Path, ...]:
    """Return every file that is read for a mask or truth raster. A path that cannot be read is returned alone."""
    request, found = Request(str(path), Path(path)), [Path(path)]
    with suppress(InputError):
        cube = _raw_image(request)
        found += cube.files if cube else files_behind(raster_path(request))
        found += [request.envi_header.path] if request.envi_header else []
    return tuple(dict.fromkeys(file.absolute() for file in found))


def in_memory(
    name: str, image: np.ndarray, grid: Grid, like: Cube | None = None, band_names: tuple[str, ...] | None = None
) -> RasterFile:
    """Return an image of (rows, cols, bands) as a compressed GeoTIFF, with a cube's band names, gains and nodata."""
    content, place = io.BytesIO(), {"crs": grid.crs_wkt, "transform": grid.transform}
    with open_dataset(
        content, "w", "GTiff", grid.width, grid.height, image.shape[2], dtype=image.dtype, compress="lzw", **place
    ) as tiff:
        tiff.write(image.transpose(2, 0, 1))
        if names := band_names or (like and like.band_names):
            tiff.descriptions = names
        if like and like.gain is not None:
            tiff.scales = like.gain.tolist()
    return RasterFile(name, content.getvalue(), like.nodata if like else None)


def _raw_image(request: Request) -> Cube | None:
    """Read an ENVI or ESRI image's header, which refuses a truncated file that GDAL would fill with zeros."""
    from unmix.readers.cubes.formats import envi_image, esri_image

    return next((each.read(request) for each in (esri_image, envi_image) if each.recognises(request)), None)
