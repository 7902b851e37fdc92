"""The bounded set of arrays that the report is drawn from."""

from dataclasses import dataclass

import numpy as np

from unmix.driver.block import solve_chunks
from unmix.driver.preview import PREFIX, Preview
from unmix.driver.task import Job, read_block
from unmix.readers.cubes.cube import Window
from unmix.readers.libraries.library import Library
from unmix.writers.store import BlockStore, band_groups
from unmix.writers.summary import Summary

MOST_MAPS = 12
_EXAMPLES = {"A good fit": 95, "A median fit": 50, "A poor fit": 2}  # percentiles of RSNR
_EXAMPLE_MEMBERS = 4
_DUPLICATE_DEG = 1.0
_MOST_PAIRS = 12
_MOST_COMPARED = 2000


@dataclass(frozen=True)
class ExamplePixel:
    title: str
    observed: np.ndarray
    fitted: np.ndarray
    members: list[tuple[str, float, np.ndarray]]  # name, abundance, spectrum


@dataclass(frozen=True)
class Content:
    """Maps are (rows, cols) of the preview, with NaN at nodata."""

    preview: Preview
    leading: list[int]  # the output bands that are shown
    colour: np.ndarray
    dominant: np.ndarray
    rsnr_db: np.ndarray
    abundances: list[np.ndarray]  # of the leading bands, as is uncertainty
    uncertainty: list[np.ndarray]
    scored: list[tuple[int, np.ndarray, np.ndarray]]  # a truth band, and its true and estimated maps
    examples: list[ExamplePixel]
    band_positions: np.ndarray  # of all the cube's bands: nm, or band numbers
    bands_used: np.ndarray
    near_duplicates: list[tuple[int, int, float]]  # two library indices, and their angle in degrees
    near_duplicate_count: int


def gather_content(job: Job, preview: Preview, library: Library, store: BlockStore, summary: Summary) -> Content:
    plan, window = job.plan, preview.thinned(job.cube.grid.window)

    def maps(layer: str, count: int, bands: list[int]) -> list[np.ndarray]:
        found: dict[int, np.ndarray] = {}
        for group in band_groups(count):
            if wanted := set(group).intersection(bands):
                images = store.read(PREFIX + layer, group, window)
                found |= {band: images[band - group.start].copy() for band in wanted}
        return [found[band] for band in bands]

    leading, outputs = _leading([band["mean"] for band in summary["cover"]]), len(plan.outputs.names)
    classes = summary["truth"]["classes"] if summary["truth"] else []
    scored = _leading([max(band["true_mean"], band["estimated_mean"]) for band in classes])
    (rsnr_db,) = maps("diagnostics", len(plan.layers["diagnostics"]), [0])
    pairs, pair_count = _near_duplicates(plan.match.endmembers)
    wavelength_nm = plan.match.wavelength_nm
    return Content(
        preview=preview,
        leading=leading,
        colour=np.dstack(maps("colour", 3, [0, 1, 2])),
        dominant=maps("dominant", 1, [0])[0],
        rsnr_db=rsnr_db,
        abundances=maps("abundances", outputs, leading),
        uncertainty=maps("uncertainty", outputs, leading) if "uncertainty" in plan.layers else [],
        scored=list(
            zip(scored, maps("truth", len(classes), scored), maps("estimated", len(classes), scored), strict=True)
        ),
        examples=_examples(job, library, rsnr_db, preview.stride),
        band_positions=np.arange(1.0, job.cube.band_count + 1) if wavelength_nm is None else wavelength_nm,
        bands_used=plan.match.decoding.bands,
        near_duplicates=[(plan.match.kept[first], plan.match.kept[second], angle) for first, second, angle in pairs],
        near_duplicate_count=pair_count,
    )


def _leading(means: list[float]) -> list[int]:
    if len(means) <= MOST_MAPS:
        return list(range(len(means)))
    return [int(band) for band in np.argsort(np.negative(means), kind="stable")[:MOST_MAPS] if means[band] > 0]


def _examples(job: Job, library: Library, rsnr_db: np.ndarray, stride: int) -> list[ExamplePixel]:
    known, model, examples = rsnr_db[~np.isnan(rsnr_db)], job.plan.model, []
    for title, percentile in _EXAMPLES.items() if known.size else ():
        place = np.unravel_index(np.nanargmin(np.abs(rsnr_db - np.percentile(known, percentile))), rsnr_db.shape)
        row, col = (int(index) * stride for index in place)
        _, chunk = next(solve_chunks(job.plan, read_block(job, Window(row, col, 1, 1))))
        if chunk is None:
            continue
        abundances = chunk.estimate.abundances[0]
        largest = [index for index in np.argsort(-abundances)[:_EXAMPLE_MEMBERS] if abundances[index] > 0]
        examples.append(
            ExamplePixel(
                f"{title}: {rsnr_db[place]:.1f} dB at row {row}, column {col}",
                chunk.observed[0],
                model.fitted(chunk.estimate)[0],
                [
                    (library.names[model.spectra[index]], abundances[index], model.endmembers[index])
                    for index in largest
                ],
            )
        )
    return examples


def _near_duplicates(spectra: np.ndarray) -> tuple[list[tuple[int, int, float]], int]:
    """The closest pairs by spectral angle, and how many there are. Of a huge library, only its start is compared."""
    spectra = spectra[:_MOST_COMPARED]
    shapes = spectra / np.maximum(np.linalg.norm(spectra, axis=1, keepdims=True), 1e-300)
    cosines = shapes @ shapes.T
    first, second = np.nonzero(np.triu(cosines > np.cos(np.radians(_DUPLICATE_DEG)), 1))
    angles = np.degrees(np.arccos(np.minimum(cosines[first, second], 1)))
    closest = np.argsort(angles, kind="stable")[:_MOST_PAIRS]
    return [(int(first[pair]), int(second[pair]), float(angles[pair])) for pair in closest], len(angles)
