"""Gathers what the report needs from the store, and draws it in this process or on a worker."""

from typing import Any

import numpy as np

from unmix.driver.packing import Excerpt
from unmix.driver.preview import PREFIX, preview_layers
from unmix.driver.task import Job
from unmix.readers.libraries.library import Library
from unmix.writers.store import BandReader, BlockStore
from unmix.writers.summary import Summary


def review(job: Job, library: Library, cover: list[float], used: np.ndarray | None) -> dict[str, Any]:
    """Return the summary's `library_review`. Only the process that makes it imports its modules."""
    from unmix.plan.library_review.review import review_library

    return review_library(job.cube, job.plan, library, cover, used)


def report_excerpt(job: Job, store: BlockStore) -> Excerpt:
    """Return the preview's packed pieces, for a worker to draw the maps from."""
    assert job.preview is not None
    window, layers = job.preview.thinned(job.cube.grid.window), preview_layers(job.plan)
    excerpts = (store.excerpt(PREFIX + layer, range(count), window) for layer, count in layers.items())
    return Excerpt([piece for excerpt in excerpts for piece in excerpt.pieces])


def draw_report(job: Job, library: Library, results: BandReader, summary: Summary) -> str:
    """Return the page. Its modules are imported here because matplotlib takes half a second."""
    from unmix.writers.report.content import gather_content
    from unmix.writers.report.fits.page import render_fits
    from unmix.writers.report.page import render_report

    if job.preview is None:
        return render_fits(job, library, results, summary)
    return render_report(gather_content(job, job.preview, library, results, summary), library, summary)
