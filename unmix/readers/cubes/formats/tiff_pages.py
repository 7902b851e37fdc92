"""TIFFs with a page for each band, as ImageJ, tifffile and laboratory cameras write them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.windows import Window as RasterWindow

from unmix.notes import Note
from unmix.readers.cubes.arrays.axes import guess_band_axis
from unmix.readers.cubes.arrays.variable import ArraySource, Index
from unmix.readers.cubes.band_tags import BandTags, names_of
from unmix.readers.cubes.cube import Cube, Grid
from unmix.readers.cubes.formats.gdal_raster import DAMAGED, opened_raster
from unmix.readers.cubes.raster_geolocation import with_raster_geolocation
from unmix.readers.cubes.request import Request
from unmix.readers.cubes.separate_bands import with_declarations
from unmix.readers.cubes.side_header import raster_path, with_side_header
from unmix.readers.gdal import files_behind, gdal_errors, grid_of, open_dataset
from unmix.readers.limits import check_cube_size
from unmix.readers.signatures import is_tiff
from unmix.readers.text.encodings import first_bytes

# A read opens every page, so it should take many pixels from each.
_LEAST_BLOCK_PIXELS = 65_536


@dataclass(frozen=True)
class _Page:
    directory: int  # its offset in the file, by which GDAL opens it without walking through the pages before it
    dtype: np.dtype
    tags: dict[str, str]
    label: str | None
    scale: float
    offset: float
    nodata: float | None


@dataclass(frozen=True)
class _PageReader:
    """Reads the pages as one array of (pages, rows, cols)."""

    path: Path
    offsets: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, index: Index) -> Any:
        pages, rows, cols = index
        assert isinstance(pages, slice)
        planes = []
        with gdal_errors(self.path, "a page cannot be read", DAMAGED, GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
            for offset in self.offsets[pages]:
                with open_dataset(f"GTIFF_DIR:off:{offset}:{self.path}", GEOREF_SOURCES="NONE") as page:
                    window = RasterWindow.from_slices(rows, cols, page.height, page.width)
                    planes.append(page.read(1, window=window, out_dtype=self.dtype))
        return np.stack(planes)


def recognises(request: Request) -> bool:
    if not request.may_be_raster or not is_tiff(first_bytes(path := raster_path(request))):
        return False
    with opened_raster(request.name, path) as dataset:
        return dataset.count == 1 and len(dataset.subdatasets) > 1 and "complex" not in dataset.dtypes[0]


def read(request: Request) -> Cube:
    path = raster_path(request)
    with opened_raster(request.name, path) as first:
        grid, shared, (block_rows, block_cols) = grid_of(first), first.tags(), first.block_shapes[0]
        check_cube_size(request.name, grid.height, grid.width, total := len(first.subdatasets))
        pages = [page for number in range(1, total + 1) if (page := _page(path, number, first.shape))]
    shape, dtype = (len(pages), grid.height, grid.width), np.result_type(*{page.dtype for page in pages})
    reader = _PageReader(path.absolute(), tuple(page.directory for page in pages), dtype)
    skipped = f"; {total - len(pages)} of another size are left out" if len(pages) < total else ""
    cube = Cube(
        name=request.name,
        format="GTiff",
        files=files_behind(path),
        grid=grid,
        band_count=len(pages),
        dtype=dtype,
        block_shape=(block_rows * max(_LEAST_BLOCK_PIXELS // (block_rows * block_cols), 1), block_cols),
        source=ArraySource(reader, shape, (1, 2, 0), dtype),
        notes=(Note("bands", f"{request.name}: its {len(pages)} pages are read as bands{skipped}."),),
    )
    described = with_side_header(_with_page_tags(cube, pages, shared), request)
    with opened_raster(request.name, path) as first:
        described = with_raster_geolocation(described, first)
    if described.wavelength_nm is not None or described.grid.transform is not None or described.geolocation:
        return described
    # An array of (rows, cols, bands) that is saved as it stands has a page for each row.
    band_axis, notes = guess_band_axis(request, shape, [0, 2])
    if band_axis == 0:
        return described
    source = ArraySource(reader, shape, (0, 1, 2), dtype)
    turned = Cube(request.name, "GTiff", cube.files, Grid(*shape[:2]), shape[2], dtype, (1, shape[1]), source)
    return with_side_header(replace(turned, nodata=pages[0].nodata, notes=notes), request)


def _page(path: Path, number: int, shape: tuple[int, int]) -> _Page | None:
    """Return a page's description, or None for a thumbnail or the like."""
    with open_dataset(f"GTIFF_DIR:{number}:{path}") as page:
        if page.shape != shape or page.count != 1:
            return None
        tags = page.tags() | page.tags(1, ns="IMAGERY") | page.tags(1)
        offset = int(page.get_tag_item("IFD_OFFSET", "TIFF", bidx=1))
        label = page.descriptions[0] or tags.get("TIFFTAG_IMAGEDESCRIPTION")
        return _Page(offset, np.dtype(page.dtypes[0]), tags, label, page.scales[0], page.offsets[0], page.nodata)


def _with_page_tags(cube: Cube, pages: list[_Page], shared: dict[str, str]) -> Cube:
    labels = [page.label for page in pages]
    # Writers also put a description of the whole file on the first page, or on each.
    names = names_of(labels, len(pages)) if all(labels) and len(set(labels)) > 1 else None
    tags = BandTags([page.tags for page in pages], shared)
    return with_declarations(replace(cube, band_names=names), pages, tags, tags.wavelengths(cube.name, names))
