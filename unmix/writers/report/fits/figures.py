"""Draws the plots of the report of fits. They hold no text from users' files: names go in the page."""

import io

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unmix.writers.report.band_axis import BandAxis
from unmix.writers.report.maps import data_uri
from unmix.writers.report.plots import FITTED, OBSERVED, RESIDUAL

_MOST_POINTS = 3000


class FitPlot:
    """Draws a spectrum and its fit above their difference. One figure serves all, since axes are slow to make."""

    def __init__(self, axis: BandAxis) -> None:
        self._axis, self._figure = axis, Figure(figsize=(4.2, 3.2))
        above = self._figure.add_axes((0.22, 0.39, 0.75, 0.58), ylabel="Reflectance")
        below = self._figure.add_axes((0.22, 0.15, 0.75, 0.2), xlabel=axis.label, ylabel="Residual", sharex=above)
        above.tick_params(labelbottom=False)
        below.axhline(0, color="#666666", linewidth=0.6)
        for axes, ticks in ((above, 4), (below, 2)):
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=9)
            axes.yaxis.set_major_locator(MaxNLocator(ticks))
            axes.xaxis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10)))
        self._above, self._below, marker = above, below, "." if axis.has_few_bands else ""
        self._lines = [
            *above.plot([], [], color=OBSERVED, linewidth=1.5, marker=marker),
            *above.plot([], [], color=FITTED, linewidth=1.3, linestyle="--", marker=marker),
            *below.plot([], [], color=RESIDUAL, linewidth=0.9, marker=marker),
        ]

    def draw(self, observed: np.ndarray, fitted: np.ndarray) -> str:
        for line, values in zip(self._lines, (observed, fitted, observed - fitted), strict=True):
            line.set_data(*self._axis.curve(values))
        self._above.relim()
        self._below.relim()
        self._above.autoscale_view()
        largest = 1.1 * max(float(np.nanmax(np.abs(observed - fitted))), 1e-3)
        self._below.set_ylim(-largest, largest)
        return _png(self._figure)


def truth_plot(true: np.ndarray, estimated: np.ndarray, colours: list[str]) -> str:
    """Plot estimated against true fractions, both as (classes, spectra), with a colour for each class."""
    figure = Figure(figsize=(3.6, 3.6))
    limits = (-0.03, 1.03)
    axes = figure.add_axes((0.17, 0.14, 0.8, 0.8), xlabel="True", ylabel="Estimated", xlim=limits, ylim=limits)
    axes.spines[["top", "right"]].set_visible(False)
    axes.plot((0, 1), (0, 1), color="#666666", linewidth=0.7)
    shown = np.random.default_rng(0).permutation(true.size)[:_MOST_POINTS]
    tints = np.repeat(colours, true.shape[1])[shown]
    axes.scatter(true.ravel()[shown], estimated.ravel()[shown], 18, tints, edgecolors="#444444", linewidths=0.3)
    return _png(figure)


def _png(figure: Figure) -> str:
    figure.savefig(content := io.BytesIO(), format="png", dpi=110)
    return data_uri(content.getvalue(), "png")
