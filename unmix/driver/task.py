"""Runs one task: reads a window, unmixes it, and packs the results for the writer."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from unmix.driver.block import Block, unmix_block
from unmix.driver.packing import PIECE_COLUMNS, PIECE_ROWS, Piece, pack_piece
from unmix.driver.preview import Preview, pack_preview
from unmix.driver.tally import Tally, merge_tallies, tally_block
from unmix.plan.matching.decoding import PixelState
from unmix.plan.outputs.pixel_areas import PixelAreas
from unmix.plan.sampling.masks import read_causes
from unmix.plan.scene import Plan
from unmix.readers.cubes.cube import Cube, Window, pixel_major

_NARROW_COLUMNS = 512


@dataclass(frozen=True, eq=False)
class Job:
    """Holds all that a worker needs, in this process or another."""

    cube: Cube
    plan: Plan
    slab_pixels: int
    areas: PixelAreas | None
    preview: Preview | None


@dataclass(frozen=True)
class TaskResult:
    window: Window
    pieces: list[Piece]
    tally: Tally

    @property
    def nbytes(self) -> int:
        return sum(len(span.data) for piece in self.pieces for spans in piece.layers.values() for span in spans)


def run_task(job: Job, window: Window) -> TaskResult:
    block = read_block(job, window)
    pieces, tallies = [], []
    for slab in _slabs(window, job.slab_pixels, job.plan.model.halo):
        part = _part_of(block, slab.inside(window), job.plan.model.halo)
        result = unmix_block(job.plan, part)
        pieces.append(pack_piece(slab, result.valid, result.layers))
        if job.preview is not None:
            pieces.append(pack_preview(job.preview, job.plan, slab, part, result))
        tallies.append(tally_block(job.plan, result, job.areas.within(slab) if job.areas else None))
    return TaskResult(window, pieces, merge_tallies(tallies))


def read_block(job: Job, window: Window) -> Block:
    plan = job.plan
    outer = window.grown(plan.model.halo).clipped(job.cube.grid.window)
    truth = None if plan.truth is None else plan.truth.read(window)
    stored, core = job.cube.source.read(outer), window.inside(outer)
    noise = None if plan.noise is None else plan.noise.read(outer)
    if plan.mask is None:
        return Block(stored, core, None, truth, noise=noise)
    causes = read_causes(plan.mask, outer)
    return Block(stored, core, causes == PixelState.COMPLETE, truth, causes[core.slices], noise)


def _slabs(window: Window, pixels: int, halo: int) -> Iterator[Window]:
    """Cover a window with slabs of at most so many pixels, none of which crosses a multiple of PIECE_COLUMNS."""
    # With a halo, every cut repeats some of the neighbourhood, and squarer slabs repeat less of it.
    step = PIECE_ROWS if window.width > _NARROW_COLUMNS and not halo else window.row + window.height
    for col in range(window.col - window.col % PIECE_COLUMNS, window.col + window.width, PIECE_COLUMNS):
        for row in range(window.row - window.row % step, window.row + window.height, step):
            strip = Window(row, col, step, PIECE_COLUMNS).clipped(window)
            # Full-width slabs need no copy.
            rows = min(strip.height, max(pixels // strip.width, int(np.sqrt(pixels)) if halo else 1))
            yield from strip.split(rows, min(strip.width, pixels // rows))


def _part_of(block: Block, part: Window, halo: int) -> Block:
    """Return a part of the block with its halo. `part` is counted from the corner of the block's core."""
    core = part._replace(row=part.row + block.core.row, col=part.col + block.core.col)
    outer = core.grown(halo).clipped(Window(0, 0, *block.stored.shape[:2]))
    return Block(
        stored=_contiguous(block.stored[outer.slices]),
        core=core.inside(outer),
        keep=None if block.keep is None else block.keep[outer.slices],
        truth=None if block.truth is None else block.truth[part.slices],
        causes=None if block.causes is None else block.causes[part.slices],
        noise=None if block.noise is None else _contiguous(block.noise[outer.slices]),
    )


def _contiguous(image: np.ndarray) -> np.ndarray:
    """Return `pixel_major(image)`. Rows that are cut from such an image are only copied, which is quicker."""
    return pixel_major(np.ascontiguousarray(image) if image[0].flags.c_contiguous else image)
