"""Puts each spectrum's fractions and fit into the page."""

import matplotlib

from unmix import fraction_meanings
from unmix.driver.task import Job
from unmix.readers.libraries.library import Library
from unmix.writers.report.band_axis import BandAxis
from unmix.writers.report.endmember_section import endmember_parts
from unmix.writers.report.fits import figures
from unmix.writers.report.fits.content import gather_fits
from unmix.writers.report.library_section import library_parts
from unmix.writers.report.maps import OTHER
from unmix.writers.report.templates import load_template
from unmix.writers.store import BandReader
from unmix.writers.summary import Summary


def render_fits(job: Job, library: Library, store: BandReader, summary: Summary) -> str:
    content, plan = gather_fits(job, store), job.plan
    colours = [band["colour"] for band in summary["cover"]]
    axis = BandAxis.of(plan.match, job.cube.band_count)
    truth_image, truth_colours = None, []
    # A user's own matplotlib style must not reach the report.
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        plot = figures.FitPlot(axis)
        fits = [(fit.row, plot.draw(fit.observed, fit.fitted)) for fit in content.fits]
        if plan.pairing is not None and content.scored is not None and content.scored[0].size:
            paired = dict(zip(plan.pairing.truth_band_of_output.tolist(), colours, strict=True))
            truth_colours = [paired.get(band, OTHER) for band in range(len(plan.pairing.names))]
            truth_image = figures.truth_plot(*content.scored, truth_colours)
        review = library_parts(plan, axis, library, summary)
        endmembers = endmember_parts(plan, axis, library, summary)
    return load_template("fits/fits.html.jinja").render(
        review,
        library=library,
        endmembers=endmembers,
        sample_names=job.cube.sample_names,
        summary=summary,
        meaning=fraction_meanings.meaning(summary),
        names=plan.outputs.names,
        colours=colours,
        rows=content.rows,
        fits=fits,
        truth_image=truth_image,
        truth_colours=truth_colours,
    )
