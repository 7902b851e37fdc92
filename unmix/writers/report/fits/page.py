"""Puts each spectrum's fractions and fit into the page."""

from pathlib import Path

import jinja2
import matplotlib

from unmix import fraction_meanings
from unmix.driver.task import Job
from unmix.writers.report.fits import figures
from unmix.writers.report.fits.content import gather_fits
from unmix.writers.store import BlockStore
from unmix.writers.summary import Summary

_NOT_IN_LIBRARY = "#8c8c8c"


def render_fits(job: Job, store: BlockStore, summary: Summary) -> str:
    content, plan = gather_fits(job, store), job.plan
    colours = [band["colour"] for band in summary["cover"]]
    bands, wavelength_nm = plan.match.decoding.bands, plan.match.wavelength_nm
    truth_image, truth_colours = None, []
    # A user's own matplotlib style must not reach the report.
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        axis = (bands + 1, "Band") if wavelength_nm is None else (wavelength_nm[bands], "Wavelength (nm)")
        plot = figures.FitPlot(*axis)
        fits = [(fit.row, plot.draw(fit.observed, fit.fitted)) for fit in content.fits]
        if plan.pairing is not None and content.scored is not None and content.scored[0].size:
            paired = dict(zip(plan.pairing.truth_band_of_output.tolist(), colours, strict=True))
            truth_colours = [paired.get(band, _NOT_IN_LIBRARY) for band in range(len(plan.pairing.names))]
            truth_image = figures.truth_plot(*content.scored, truth_colours)
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.get_template("fits.html.jinja").render(
        summary=summary,
        meaning=fraction_meanings.meaning(summary),
        names=plan.outputs.names,
        colours=colours,
        rows=content.rows,
        fits=fits,
        figures=figures,
        truth_image=truth_image,
        truth_colours=truth_colours,
    )
