"""Decides whether the blocks of an interrupted run may be kept. Blocks of two different plans are never mixed."""

import math
import sqlite3
from contextlib import closing
from typing import Any

import numpy as np

from unmix.driver.packing import BANDS_PER_GROUP, Excerpt, band_groups
from unmix.driver.tally import Tally, merge_tallies
from unmix.driver.task import Job, TaskResult, run_task
from unmix.errors import OutputError
from unmix.notes import listed
from unmix.options import Options
from unmix.plan.matching.decoding import PixelState
from unmix.plan.outputs.layers import Status
from unmix.readers.cubes.cube import Window
from unmix.running.provenance import changes
from unmix.writers.folder import OutputFolder
from unmix.writers.store import FORMAT_VERSION, BlockStore

_CHECKED_BLOCKS = 16
_CHECKED_PIXELS = (16, 256)  # the fewest and the most from each of those blocks
# Another processor rounds differently, so equal plans need not give equal bits.
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-4, 1e-5


def interrupted_header(folder: OutputFolder, request: dict[str, Any], options: Options) -> dict[str, Any] | None:
    """Return the header of the interrupted run that `resume` asks to continue. Refuse one with other inputs."""
    if not (options.resume and folder.store_path.exists()):
        return None
    saved_ns = folder.store_path.stat().st_mtime_ns
    try:
        with closing(BlockStore(folder.store_path)) as store:
            header = store.header()
    except sqlite3.OperationalError:
        raise
    except sqlite3.DatabaseError:
        cause = "its saved blocks are damaged"
    else:
        if header is None:
            return None
        if header["format_version"] > FORMAT_VERSION:
            cause = "a newer unmix began it"
        elif changed := changes(header, request, options, saved_ns):
            cause = f"these changed since it was interrupted: {listed(changed)}"
        else:
            return header
    raise OutputError(f"{folder.path}: cannot resume the run, as {cause}. Leave out --resume to start over.")


def describe_choices(job: Job) -> dict[str, Any]:
    """Return the plan's choices that a sample of pixels might not reveal, for the store's header."""
    return {
        "bands": np.asarray(job.plan.match.decoding.bands).tolist(),
        "spectra": np.asarray(job.plan.model.spectra).tolist(),
        "layers": {layer: list(names) for layer, names in job.plan.layers.items()},
    }


def blocks_match_plan(job: Job, store: BlockStore, header: dict[str, Any]) -> bool:
    """Return whether this plan gives the saved values, by solving parts of blocks spread over those saved."""
    choices = describe_choices(job)
    if header.get("choices", choices) != choices:
        return False
    blocks = sorted(store.finished())
    if not blocks:
        return True
    # The tallies' shapes give the bands of each layer, which must agree before any values can be compared.
    corner = run_task(job, blocks[0]._replace(height=1, width=1))
    if _shapes(corner.tally) != _shapes(merge_tallies(store.tallies())):
        return False
    counts = [(tally["abundances.count"].max(), tally["states"][PixelState.PARTIAL]) for tally in store.tallies()]
    valid_counts, gap_counts = np.transpose(counts)
    filled = [block for block, count in zip(blocks, valid_counts, strict=True) if count] or blocks
    spread = filled[:: math.ceil(len(filled) / _CHECKED_BLOCKS)]
    parts = [_fullest_part(block, ~np.isnan(_status(job, store, block))) for block in spread]
    if gap_counts.any():
        # Pixels with missing bands are solved in another way, and may all lie outside those parts.
        block = blocks[gap_counts.argmax()]
        status = np.nan_to_num(_status(job, store, block)).astype(int)
        parts.append(_fullest_part(block, status & Status.FEWER_BANDS > 0))
    return all(_is_as_saved(job, run_task(job, part), store) for part in parts)


def _shapes(tally: Tally) -> dict[str, tuple[int, ...]]:
    return {key: np.shape(sums) for key, sums in tally.items()}


def _status(job: Job, store: BlockStore, block: Window) -> np.ndarray:
    names = job.plan.layers["diagnostics"]
    group, place = divmod(names.index("status"), BANDS_PER_GROUP)
    return store.read("diagnostics", band_groups(len(names))[group], block)[place]


def _fullest_part(block: Window, wanted: np.ndarray) -> Window:
    """Return the small part of a block that has the most wanted pixels, and of those the nearest to its middle."""
    fewest, most = _CHECKED_PIXELS
    pixels = min(max(block.height * block.width // 8, fewest), most)
    cols = min(block.width, max(math.isqrt(pixels), pixels // block.height))
    parts = list(block.split(max(pixels // cols, 1), cols))
    middle = len(parts) // 2
    return max(parts[middle:] + parts[:middle], key=lambda part: wanted[part.inside(block).slices].sum())


def _is_as_saved(job: Job, result: TaskResult, store: BlockStore) -> bool:
    for piece in result.pieces:
        for layer in piece.layers.keys() & job.plan.layers.keys():
            for bands in band_groups(len(job.plan.layers[layer])):
                values = Excerpt([piece]).read(layer, bands, piece.window)
                saved = store.read(layer, bands, piece.window)
                if not np.allclose(values, saved, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE, equal_nan=True):
                    return False
    return True
