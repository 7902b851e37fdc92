"""Maps the block function lazily over an xarray.DataArray (`unmix.unmix_cube`)."""

import itertools
import json
import os
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.overlap import ensure_minimum_chunksize, overlap

from unmix._version import __version__
from unmix.driver.block import Block, unmix_block
from unmix.errors import InputError
from unmix.notes import announce
from unmix.options import DECLARATIONS, Options, option_values, parse_options
from unmix.plan.outputs.layers import LAYERS, Axis
from unmix.plan.sampling.scene_pixels import read_keep
from unmix.plan.scene import Plan, make_plan
from unmix.readers.cubes.cube import Cube, Window, pixel_major
from unmix.readers.cubes.from_xarray import Axes, describe_array, find_axes
from unmix.readers.cubes.opening import with_overrides
from unmix.readers.cubes.to_xarray import SAMPLE_DIMENSION
from unmix.readers.libraries.library import Library
from unmix.readers.marks.opening import EndmemberSource, open_endmember_source

_FOR_FILES_ONLY = [name for name, declared in DECLARATIONS.items() if declared.files_only]
_CHUNK_BYTES = 100_000_000


def unmix_cube(
    cube: xr.DataArray, library: Library | str | os.PathLike[str] | None = None, **options: Any
) -> xr.Dataset:
    """Unmix a DataArray with a band dimension, in any order and chunking. Keywords are the command's options.

    A small sample is read now to plan the work; the result is lazy. It holds `abundances` along a new
    `endmember` dimension, and one variable for each diagnostic. Other dimensions and coordinates are kept.
    """
    parsed = parse_options(options)
    if refused := [name for name in _FOR_FILES_ONLY if getattr(parsed, name)]:
        raise InputError(
            f"{refused[0]} is an option of unmix_file. Here, select, compute and save with xarray and dask."
        )
    source = open_endmember_source(library, parsed)
    axes, values, images = images_of(cube, source, parsed)
    plan, _ = make_plan(images, source, parsed)
    announce(plan.notes)
    stacked = _map_blocks(plan, values)[(...,) + (0,) * (2 - len(axes.image))]
    return _labelled(stacked, cube, axes, plan, parsed)


def images_of(cube: xr.DataArray, source: EndmemberSource, options: Options) -> tuple[Axes, da.Array, list[Cube]]:
    """Return the array's axes, its values as (..., rows, cols, bands), and a `Cube` for each date."""
    axes = find_axes(cube, source.spectra.shape[1] if isinstance(source, Library) else 0)
    lazy = cube.variable if cube.chunks else cube.variable.chunk("auto")
    values = lazy.transpose(*axes.extra, *axes.image, axes.band).data
    values = values[(...,) + (None,) * (2 - len(axes.image)) + (slice(None),)]
    first, *later = np.ndindex(values.shape[:-3])
    described = with_overrides(describe_array(cube, axes, values[first]), options)
    if axes.image == (SAMPLE_DIMENSION,) and cube[SAMPLE_DIMENSION].dtype.kind in "OUT":
        described = replace(described, sample_names=tuple(map(str, cube[SAMPLE_DIMENSION].values)))
    return axes, values, [described, *(replace(described, source=_Date(values, index)) for index in later)]


@dataclass(frozen=True)
class _Date:
    """Reads one image of an array (..., rows, cols, bands)."""

    values: da.Array
    index: tuple[int, ...]

    def read(self, window: Window) -> np.ndarray:
        return pixel_major(np.asarray(self.values[(*self.index, *window.slices)]))


def _map_blocks(plan: Plan, values: da.Array) -> da.Array:
    """Unmix (..., rows, cols, bands) lazily into (..., all layers' bands, rows, cols)."""
    extra, halo = values.ndim - 3, plan.model.halo
    output_bands = sum(map(len, plan.layers.values()))
    most_pixels = max(_CHUNK_BYTES // (8 * output_bands + (32 if halo else 8) * values.shape[-1]), 1)
    cols = _at_most(values.chunks[-2], most_pixels)
    rows = _at_most(values.chunks[-3], max(most_pixels // max(cols), 1))
    rows, cols = (ensure_minimum_chunksize(min(halo, sum(sizes)), sizes) for sizes in (rows, cols))
    values = values.rechunk((1,) * extra + (rows, cols, -1))
    if halo:
        depth = {extra + axis: halo * (len(sizes) > 1) for axis, sizes in enumerate((rows, cols))}
        values = overlap(values, depth, boundary="none", allow_rechunk=False)
    chunks = (*values.chunks[:extra], rows, cols, (output_bands,))
    meta = np.empty((0,) * values.ndim, np.float32)
    return da.moveaxis(da.map_blocks(_ChunkSolver(plan, rows, cols), values, chunks=chunks, meta=meta), -1, extra)


def _at_most(sizes: tuple[int, ...], most: int) -> tuple[int, ...]:
    return tuple(min(most, size - start) for size in sizes for start in range(0, size, most))


class _ChunkSolver:
    def __init__(self, plan: Plan, rows: tuple[int, ...], cols: tuple[int, ...]) -> None:
        self._plan = plan
        self._row_edges, self._col_edges = ([0, *itertools.accumulate(sizes)] for sizes in (rows, cols))

    def __call__(self, chunk: np.ndarray, block_id: Any = None) -> np.ndarray:
        plan, rows, cols, (down, across) = self._plan, self._row_edges, self._col_edges, block_id[-3:-1]
        window = Window(rows[down], cols[across], rows[down + 1] - rows[down], cols[across + 1] - cols[across])
        outer = window.grown(plan.model.halo).clipped(Window(0, 0, rows[-1], cols[-1]))
        stored = pixel_major(chunk.reshape(chunk.shape[-3:]))
        truth = None if plan.truth is None else plan.truth.read(window)
        noise = None if plan.noise is None else plan.noise.read(outer)
        result = unmix_block(plan, Block(stored, window.inside(outer), read_keep(plan.mask, outer), truth, noise=noise))
        image = np.concatenate([result.image(layer) for layer in plan.layers]).transpose(1, 2, 0)
        return image.reshape(*chunk.shape[:-3], *image.shape)


def _labelled(stacked: da.Array, cube: xr.DataArray, axes: Axes, plan: Plan, options: Options) -> xr.Dataset:
    def along(index: Any) -> da.Array:
        return stacked[(slice(None),) * len(axes.extra) + (index,)]

    variables: dict[str, Any] = {}
    first = 0
    for layer, names in plan.layers.items():
        if LAYERS[layer].axis is Axis.VARIABLE:
            variables |= {name: ((*axes.extra, *axes.image), along(first + at)) for at, name in enumerate(names)}
        else:
            dims = (*axes.extra, axes.band if LAYERS[layer].axis is Axis.BAND else "endmember", *axes.image)
            variables[layer] = (dims, along(slice(first, first + len(names))))
        first += len(names)

    has_bands = any(LAYERS[layer].axis is Axis.BAND for layer in plan.layers)
    used = cube.isel({axes.band: plan.match.decoding.bands}) if has_bands else cube
    coords = {name: coord.variable for name, coord in used.coords.items() if has_bands or axes.band not in coord.dims}
    attrs = {
        "unmix_version": __version__,
        "unmix_settings": json.dumps(
            {key: value for key, value in option_values(options).items() if key not in _FOR_FILES_ONLY}
        ),
        "unmix_fractions_of": plan.model.shares_of,
        "unmix_notes": "\n".join(note.text for note in plan.notes),
    }
    result = xr.Dataset(variables, coords | {"endmember": np.array(plan.outputs.names, dtype=object)}, attrs)
    mapping = cube.encoding.get("grid_mapping") or cube.attrs.get("grid_mapping") or "spatial_ref"
    for variable in result.data_vars.values():
        variable.encoding.update({"_FillValue": np.nan} | ({"grid_mapping": mapping} if mapping in coords else {}))
    return result
