"""Draws the plots. They hold no text from users' files: names go in the page, beside them."""

import io
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from unmix.writers.report.band_axis import BandAxis
from unmix.writers.report.content import ExamplePixel, PoorPatch
from unmix.writers.report.maps import data_uri, no_lighter_than

MEMBER_COLOURS = ("#0072B2", "#009E73", "#E69F00", "#CC79A7")
OBSERVED, FITTED = "#000000", "#D55E00"
RESIDUAL, BACKGROUND = "#0072B2", "#CCCCCC"
DASHES = ("solid", "dashed", "dotted", "dashdot")  # named alike in matplotlib and in the page's legends
_DPI = 120
_LIGHTEST_LINE = 0.8  # in luma; the colour of snow would not show on white
_SCATTERED = 3000
_LARGE_PLOT_BYTES = 60_000


class Line(NamedTuple):
    colour: str
    dash: str = "solid"
    width: float = 1.3
    alpha: float = 1.0


def told_apart(colours: Sequence[str], width: float = 1.3) -> list[Line]:
    """Return a line of each colour. Those that share a colour differ in their dashes."""
    return [Line(colour, DASHES[colours[:at].count(colour) % len(DASHES)], width) for at, colour in enumerate(colours)]


def rsnr_histogram(rsnr_db: np.ndarray, low: float, high: float, median: float) -> str:
    axes = _axes("RSNR (dB)", "Share of pixels (%)")
    counts, edges = np.histogram(np.clip(rsnr_db[~np.isnan(rsnr_db)], low, high), 50, (low, high))
    axes.stairs(100 * counts / max(counts.sum(), 1), edges, fill=True, color=MEMBER_COLOURS[0])
    axes.axvline(median, color=FITTED, linestyle="--")
    return _png(axes)


def spectra_plot(axis: BandAxis, example: ExamplePixel, lines: Sequence[Line] = ()) -> str:
    """Plot a pixel, its fit and its members, for which `lines` may give the styles."""
    axes = _axes(axis.label, "Reflectance")
    for (*_, spectrum), line in zip(example.members, lines or told_apart(MEMBER_COLOURS, 0.8), strict=False):
        _draw(axes, axis, spectrum, line)
    axes.plot(*axis.curve(example.observed), color=OBSERVED, linewidth=1.5)
    axes.plot(*axis.curve(example.fitted), color=FITTED, linewidth=1.3, linestyle="--")
    return _png(axes)


def patch_plot(axis: BandAxis, patch: PoorPatch) -> str:
    axes, residual = _axes(axis.label, "Reflectance"), patch.observed - patch.fitted
    axes.axhline(0, color="#666666", linewidth=0.6)
    axes.fill_between(*axis.curve(residual), color=RESIDUAL, alpha=0.25, linewidth=0)
    _draw(axes, axis, patch.observed, Line(OBSERVED))
    _draw(axes, axis, patch.fitted, Line(FITTED, "dashed"))
    _draw(axes, axis, residual, Line(RESIDUAL))
    return _png(axes)


def fit_by_count_plot(counts: Sequence[int], rmse: Sequence[float], chosen: int, x_label: str) -> str:
    axes = _axes(x_label, "RMSE (% reflectance)")
    axes.axvline(chosen, color=FITTED, linestyle="--", linewidth=1)
    axes.plot(counts, 100 * np.array(rmse), "o-", color=MEMBER_COLOURS[0], markersize=4, clip_on=False)
    axes.set(xticks=counts, ylim=(0, None))
    return _png(axes)


class SpectraPanels:
    """Draws sets of spectra on one pair of axes, so that all have the scale that `spectra` need."""

    def __init__(self, axis: BandAxis, spectra: np.ndarray) -> None:
        self._axis, self._axes = axis, _axes(axis.label, "Reflectance")
        self._axes.set_ylim(min(spectra.min(), 0), 1.05 * max(spectra.max(), 1e-6))

    def draw(self, curves: Iterable[tuple[np.ndarray, Line]]) -> str:
        """Return a plot of the curves, each of which is one spectrum or several with their style."""
        for drawn in list(self._axes.lines):
            drawn.remove()
        for spectra, line in curves:
            _draw(self._axes, self._axis, spectra, line)
        return _png(self._axes)


def residual_plot(axis: BandAxis, mean: np.ndarray, rms: np.ndarray) -> str:
    axes = _axes(axis.label, "Observed − fitted", size=(6.4, 2.9))
    positions, spread = axis.curve(rms)
    axes.fill_between(positions, -spread, spread, color="#56B4E9", alpha=0.35, linewidth=0)
    axes.axhline(0, color="#666666", linewidth=0.6)
    axes.plot(*axis.curve(mean), color=MEMBER_COLOURS[0])
    order = np.argsort(axis.positions)
    ordered, dropped = axis.positions[order], ~np.isin(order, axis.used)
    edges = np.concatenate([ordered[:1], (ordered[1:] + ordered[:-1]) / 2, ordered[-1:]])
    for start, stop in np.flatnonzero(np.diff(dropped, prepend=False, append=False)).reshape(-1, 2):
        axes.axvspan(edges[start], edges[stop], color="#D9D9D9", linewidth=0, zorder=0)
    return _png(axes)


class TruthPlot:
    """Plots estimated against true fractions. One figure serves every class, since axes are slow to make."""

    def __init__(self) -> None:
        self._axes = _axes("True", "Estimated", size=(2.4, 2.4))
        self._axes.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03), xticks=(0, 0.5, 1), yticks=(0, 0.5, 1))
        self._axes.plot((0, 1), (0, 1), color="#666666", linewidth=0.7)
        (self._points,) = self._axes.plot(
            [], [], ".", color=MEMBER_COLOURS[0], markersize=5, alpha=0.4, markeredgewidth=0
        )

    def draw(self, true: np.ndarray, estimated: np.ndarray, colour: str = MEMBER_COLOURS[0]) -> str:
        self._points.set_color(no_lighter_than(colour, _LIGHTEST_LINE))
        shown = np.random.default_rng(0).permutation(len(true))[:_SCATTERED]
        self._points.set_data(true[shown], estimated[shown])
        return _png(self._axes)


def _draw(axes: Axes, axis: BandAxis, spectra: np.ndarray, line: Line) -> None:
    colour = no_lighter_than(line.colour, _LIGHTEST_LINE)
    for spectrum in np.atleast_2d(spectra):
        axes.plot(*axis.curve(spectrum), color=colour, ls=line.dash, lw=line.width, alpha=line.alpha)


def _axes(x_label: str, y_label: str, size: tuple[float, float] = (4.2, 2.9)) -> Axes:
    # Margins are fixed in inches: an automatic layout would double the time to draw.
    left, bottom = (0.9 if size[0] > 5 else 0.66) / size[0], 0.5 / size[1]
    axes = Figure(figsize=size).add_axes((left, bottom, 0.96 - left, 0.95 - bottom))
    axes.set_xlabel(x_label, fontsize=10)
    axes.set_ylabel(y_label, fontsize=10)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10)))
    return axes


def _png(axes: Axes) -> str:
    content = io.BytesIO()
    axes.get_figure(root=True).savefig(content, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})  # type: ignore[union-attr]
    if content.tell() > _LARGE_PLOT_BYTES:
        # Many noisy lines compress badly, and lose little with fewer colours.
        image, content = Image.open(content).convert("RGB").quantize(32, Image.Quantize.FASTOCTREE), io.BytesIO()
        image.save(content, "PNG")
    return data_uri(content.getvalue(), "png")
