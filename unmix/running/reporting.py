"""Gathers what the report needs from the store, and draws it in this process or on a worker."""

from unmix.driver.preview import PREFIX, preview_layers
from unmix.driver.task import Job
from unmix.readers.libraries.library import Library
from unmix.writers.store import BandReader, BlockStore, Excerpt, band_groups
from unmix.writers.summary import Summary


def report_excerpt(job: Job, store: BlockStore) -> Excerpt:
    """Return the preview's packed pieces, for a worker to draw the maps from."""
    assert job.preview is not None
    excerpt, window = Excerpt(), job.preview.thinned(job.cube.grid.window)
    for layer, count in preview_layers(job.plan).items():
        for bands in band_groups(count):
            excerpt.add(PREFIX + layer, bands, store.pieces(PREFIX + layer, bands, window))
    return excerpt


def draw_report(job: Job, library: Library, results: BandReader, summary: Summary) -> str:
    """Return the page. Its modules are imported here because matplotlib takes half a second."""
    from unmix.writers.report.content import gather_content
    from unmix.writers.report.fits.page import render_fits
    from unmix.writers.report.page import render_report

    if job.preview is None:
        return render_fits(job, library, results, summary)
    return render_report(gather_content(job, job.preview, library, results, summary), library, summary)
