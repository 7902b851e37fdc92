"""Gathers the bounded set of arrays that the report is drawn from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from unmix.driver.block import Block, solve_chunks
from unmix.driver.packing import band_groups
from unmix.driver.preview import PREFIX, Preview
from unmix.driver.task import Job, read_block
from unmix.plan.outputs.layers import SolvedPixels
from unmix.plan.scene import Plan
from unmix.readers.cubes.cube import Grid, Window, reading_shape
from unmix.readers.libraries.library import Library
from unmix.writers.poor_fit import find_poor_patches
from unmix.writers.report.band_axis import BandAxis
from unmix.writers.report.readout import MOST_BANDS, LargestFractions
from unmix.writers.store import BandReader
from unmix.writers.summary import Summary

MOST_MAPS = 12
_EXAMPLES = {"Good": 95, "Median": 50, "Poor": 2}  # percentiles of RSNR
_EXAMPLE_MEMBERS = 4


@dataclass(frozen=True)
class ExamplePixel:
    title: str
    observed: np.ndarray
    fitted: np.ndarray
    members: list[tuple[str, float, np.ndarray]]  # name, abundance, spectrum
    bands: Sequence[int] = ()  # the output band of each member


@dataclass(frozen=True)
class PoorPatch:
    """Holds a patch of `summary.poor_fit`. Spectra and abundances are means over its example pixels."""

    entry: Summary
    inside: np.ndarray  # a map of the pixels that belong to it
    observed: np.ndarray
    fitted: np.ndarray
    abundances: np.ndarray  # of each output band


@dataclass(frozen=True)
class Content:
    """Holds what the report is drawn from. Maps are (rows, cols) of the preview, with NaN at nodata."""

    plan: Plan
    grid: Grid
    preview: Preview
    leading: list[int]  # the output bands that are shown
    colour: np.ndarray
    dominant: np.ndarray
    rsnr_db: np.ndarray
    abundances: list[np.ndarray]  # of the leading bands, as is uncertainty
    uncertainty: list[np.ndarray]
    largest: LargestFractions
    scored: list[tuple[int, np.ndarray, np.ndarray]]  # a truth band, and its true and estimated maps
    examples: list[ExamplePixel]
    patches: list[PoorPatch]
    axis: BandAxis


def gather_content(job: Job, preview: Preview, library: Library, store: BandReader, summary: Summary) -> Content:
    plan, window = job.plan, preview.thinned(job.cube.grid.window)

    def each_map(layer: str, count: int, bands: list[int]) -> Iterator[tuple[int, np.ndarray]]:
        for group in band_groups(count):
            if wanted := sorted(set(group).intersection(bands)):
                images = store.read(PREFIX + layer, group, window)
                yield from ((band, images[band - group.start].copy()) for band in wanted)

    def maps(layer: str, count: int, bands: list[int]) -> list[np.ndarray]:
        found = dict(each_map(layer, count, bands))
        return [found[band] for band in bands]

    means = [band["mean"] for band in summary["cover"]]
    leading, readable, has_spread = _leading(means), _leading(means, MOST_BANDS), "uncertainty" in plan.layers
    largest, abundances, uncertainty = LargestFractions((window.height, window.width), len(readable)), {}, {}
    spreads = each_map("uncertainty", len(means), readable if has_spread else [])
    for band, image in each_map("abundances", len(means), readable):
        spread = next(spreads)[1] if has_spread else None
        largest.add(band, image, spread)
        if band in leading:
            abundances[band] = image
            if spread is not None:
                uncertainty[band] = spread

    classes = summary["truth"]["classes"] if summary["truth"] else []
    scored = _leading([max(band["true_mean"], band["estimated_mean"]) for band in classes])
    rsnr_db, rmse = maps("diagnostics", len(plan.layers["diagnostics"]), [0, 1])
    return Content(
        plan=plan,
        grid=job.cube.grid,
        preview=preview,
        leading=leading,
        colour=np.dstack(maps("colour", 3, [0, 1, 2])),
        dominant=maps("dominant", 1, [0])[0],
        rsnr_db=rsnr_db,
        abundances=[abundances[band] for band in leading],
        uncertainty=[uncertainty[band] for band in leading if has_spread],
        largest=largest,
        scored=list(
            zip(scored, maps("truth", len(classes), scored), maps("estimated", len(classes), scored), strict=True)
        ),
        examples=list(_examples(job, library, rsnr_db, preview.stride)),
        patches=list(_patches(job, summary["poor_fit"], rmse, rsnr_db, preview.stride)),
        axis=BandAxis.of(plan.match, job.cube.band_count),
    )


def _leading(means: list[float], most: int = MOST_MAPS) -> list[int]:
    if len(means) <= most:
        return list(range(len(means)))
    return [int(band) for band in np.argsort(np.negative(means), kind="stable")[:most] if means[band] > 0]


def _solve_pixels(job: Job, places: Sequence[Sequence[int]]) -> Iterator[SolvedPixels]:
    """Solve the valid pixels at these rows and columns, in any order. No block of the file is read twice."""
    at = np.array(places)
    file_blocks = at // reading_shape(job.cube, 1)
    for file_block in np.unique(file_blocks, axis=0):
        some = at[(file_blocks == file_block).all(axis=1)]
        block = read_block(job, Window(*some.min(axis=0).tolist(), *(np.ptp(some, axis=0) + 1).tolist()))
        for row, col in (some - some.min(axis=0) + block.core[:2]).tolist():
            core = Window(row, col, 1, 1)
            outer = core.grown(job.plan.model.halo).clipped(Window(0, 0, *block.stored.shape[:2]))
            keep = None if block.keep is None else block.keep[outer.slices]
            _, solved = next(solve_chunks(job.plan, Block(block.stored[outer.slices], core.inside(outer), keep)))
            if solved is not None:
                yield solved


def _examples(job: Job, library: Library, rsnr_db: np.ndarray, stride: int) -> Iterator[ExamplePixel]:
    known, model = rsnr_db[~np.isnan(rsnr_db)], job.plan.model
    for title, percentile in _EXAMPLES.items() if known.size else ():
        place = np.unravel_index(np.nanargmin(np.abs(rsnr_db - np.percentile(known, percentile))), rsnr_db.shape)
        row, col = (int(index) * stride for index in place)
        if (solved := next(_solve_pixels(job, [(row, col)]), None)) is None:
            continue
        abundances = solved.estimate.abundances[0]
        largest = [index for index in np.argsort(-abundances)[:_EXAMPLE_MEMBERS] if abundances[index] > 0.005]
        yield ExamplePixel(
            f"{title}: {rsnr_db[place]:.1f} dB at row {row}, column {col}",
            solved.observed[0],
            model.fitted(solved.estimate)[0],
            [(library.names[model.spectra[index]], abundances[index], model.endmembers[index]) for index in largest],
            model.grouping.band_of_spectrum[largest].tolist(),
        )


def _patches(
    job: Job, entries: list[Summary], rmse: np.ndarray, rsnr_db: np.ndarray, stride: int
) -> Iterator[PoorPatch]:
    model, numbers = job.plan.model, np.zeros(rmse.shape, dtype=int)
    for number, patch in enumerate(find_poor_patches(rmse, rsnr_db) if entries else (), start=1):
        numbers[patch] = number
    for entry in entries:
        inside = numbers == (numbers[entry["row"] // stride, entry["column"] // stride] or -1)
        if not inside.any():
            # The preview of a long scene is coarser than the summary's map, and may miss the patch.
            top, left, bottom, right = np.array(entry["box"]) // stride
            inside[top : bottom + 1, left : right + 1] = True
        solved = list(_solve_pixels(job, entry["examples"]))
        observed = np.ma.masked_invalid([pixel.observed[0] for pixel in solved])
        fitted = np.ma.array([model.fitted(pixel.estimate)[0] for pixel in solved], mask=observed.mask)
        abundances = np.mean([pixel.estimate.abundances[0] for pixel in solved], axis=0)
        by_band = np.bincount(model.grouping.band_of_spectrum, abundances)
        yield PoorPatch(
            entry, inside, observed.mean(axis=0).filled(np.nan), fitted.mean(axis=0).filled(np.nan), by_band
        )
