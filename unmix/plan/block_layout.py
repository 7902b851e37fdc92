"""Cuts a scene up to fit the file's blocks, the workers and the memory budget. It changes no result."""

import math
from dataclasses import dataclass

from unmix.cores import usable_cores
from unmix.notes import Note
from unmix.options import Options
from unmix.plan.outputs.layers import LAYERS, Axis
from unmix.plan.scene import Plan
from unmix.readers.cubes.cube import Cube, Grid
from unmix.readers.cubes.remembered import is_small
from unmix.solvers.catalogue import SOLVERS

_DEFAULT_MEMORY = 1_000_000_000
_PROGRAM_BYTES = 300_000_000  # Python, LLVM, GDAL and the writer's buffers
_CHUNK_BYTES = 30_000_000  # one worker's float64 scratch
_BLOCKS_PER_WORKER = 8  # so that no worker idles for long at the end
_LEAST_BLOCK_PIXELS = 1024
# Saving a block costs a few milliseconds whatever its size, so blocks are larger where pixels are quick to solve.
_FULL_BLOCK_PIXELS = (16384, 262144)
_BLOCK_VALUES = 8_000_000  # pixels × (bands + spectra), for each draw
_CLUSTER_FACTOR = 8  # on blocks and slabs, because one process saves those of all of a cluster's workers
_LEAST_SHARED_PIXELS = 4096  # of a part of a block that is cut up to give each worker some
_SLAB_PIXELS = 32768


@dataclass(frozen=True)
class Layout:
    block_shape: tuple[int, int]  # read, solved and saved as one task
    slab_pixels: int  # of a block, the most whose results are held unpacked at once
    workers: int
    notes: tuple[Note, ...] = ()


def choose_layout(cube: Cube, plan: Plan, options: Options, cluster_threads: int = 0) -> Layout:
    wanted = options.workers or usable_cores()
    budget = max((options.memory or _DEFAULT_MEMORY) - _PROGRAM_BYTES, _CHUNK_BYTES)
    held, unpacked = _bytes_per_pixel(cube, plan)
    native = min(cube.block_shape[0], cube.grid.height), min(cube.block_shape[1], cube.grid.width)

    least_per_worker = _CHUNK_BYTES + 4 * _LEAST_BLOCK_PIXELS * held
    workers = max(1, min(wanted, budget // least_per_worker))
    notes: tuple[Note, ...] = ()
    if workers < wanted:
        text = f"Using {workers} of {wanted} workers to stay within the memory budget; --memory raises it."
        notes = (Note("workers", text),)
    share = max(budget // workers - _CHUNK_BYTES, _CHUNK_BYTES)

    target = cube.grid.height * cube.grid.width // (max(workers, cluster_threads) * _BLOCKS_PER_WORKER)
    full = _BLOCK_VALUES // (sum(plan.model.endmembers.shape) * (options.draws or 1))
    growth = _CLUSTER_FACTOR if cluster_threads else 1
    full = max(full * growth, _FULL_BLOCK_PIXELS[0])
    target = min(max(target, _LEAST_BLOCK_PIXELS), full, _FULL_BLOCK_PIXELS[1])
    most = share * 3 // 4 // held
    if small_block := SOLVERS[options.solver].block_pixels:
        target = most = small_block
    shape = _block_shape(native, cube.grid.width, min(target, most), most, plan.model.halo)
    if is_small(cube) and not cube.remote_files and not plan.model.halo:
        shape = _shared_out(shape, cube.grid, workers)
    slab_pixels = max(min(share // 4 // unpacked, _SLAB_PIXELS * growth), 16)
    return Layout(shape, slab_pixels, workers, notes)


def _bytes_per_pixel(cube: Cube, plan: Plan) -> tuple[int, int]:
    """Return the bytes that a worker holds for each pixel of its block, and for each pixel of the slab in hand."""
    output_bands = sum(len(bands) for bands in plan.layers.values())
    truth_bands = len(plan.truth.names) if plan.truth else 0
    dense_bands = sum(len(bands) for name, bands in plan.layers.items() if LAYERS[name].axis is Axis.BAND)
    dense_bands += min(output_bands, 48)
    # Half as much again as the stored values, for the copies that GDAL holds while it decodes.
    held = 3 * cube.band_count * cube.dtype.itemsize // 2 + 4 * dense_bands + output_bands // 8 + 4 * truth_bands
    if plan.noise is not None and plan.noise.image is not None:
        held += 2 * plan.noise.image.image.band_count * plan.noise.image.image.dtype.itemsize
    unpacked = 6 * output_bands + 40 * truth_bands + (32 * cube.band_count if plan.model.halo else 0)
    return held, unpacked


def _block_shape(native: tuple[int, int], width: int, target: int, most: int, halo: int) -> tuple[int, int]:
    """Return whole native blocks of about `target` pixels, or an even part of one that would exceed `most`."""
    rows, cols = native
    if rows * cols > most:
        cols = min(cols, max(most, 1))
        return math.ceil(rows / math.ceil(rows / max(most // cols, 1))), cols
    cols = min(width, cols * max(target // (rows * cols), 1))
    # A halo is read twice, so blocks that have one are taller.
    wanted_rows = max(target // cols, min(8 * halo, most // cols - 2 * halo))
    return rows * max(wanted_rows // rows, 1), cols


def _shared_out(shape: tuple[int, int], grid: Grid, workers: int) -> tuple[int, int]:
    """Cut up a block that is the whole scene, since all workers but one would otherwise be idle."""
    if shape[0] < grid.height or shape[1] < grid.width:
        return shape
    parts = min(workers, grid.height * grid.width // _LEAST_SHARED_PIXELS)
    return (math.ceil(grid.height / parts), shape[1]) if parts > 1 else shape
