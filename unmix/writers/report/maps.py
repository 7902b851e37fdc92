"""Draws maps as bare images. Their titles and legends are HTML, so names stay text in any script."""

import base64
import io
from collections.abc import Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.colors import Colormap, LinearSegmentedColormap, to_hex, to_rgb, to_rgba_array
from PIL import Image

# Okabe and Ito's colours, then three of Paul Tol's: all stay apart for colour-blind readers.
OTHER = "#8C8C8C"
FIT_RAMP, SPREAD_RAMP = "cividis", "magma"
_LEVELS = 64
_MOST_COLOURS = 254
_LIGHTEST_END = 0.45  # the luma at which a class's ramp ends, unless its colour is darker
_LONGEST_RATIO = 5  # a longer strip is cut into pieces, laid one under another


class Folding(NamedTuple):
    """Says how a map is laid on the page. A flight line is turned flat and cut into pieces, or it would be a sliver."""

    turned: bool
    pieces: int
    breadth: int  # the height of a piece
    length: int  # its width
    gap: int

    @classmethod
    def of(cls, shape: tuple[int, ...]) -> "Folding":
        if not is_strip(shape):
            return cls(False, 1, shape[0], shape[1], 0)
        short, long = sorted(shape[:2])
        pieces = max(round(np.sqrt(long / short / 2.5)), 1)
        return cls(shape[0] > shape[1], pieces, short, -(-long // pieces), max(short // 8, 1))

    @property
    def shape(self) -> tuple[int, int]:
        return (self.breadth + self.gap) * self.pieces - self.gap, self.length

    def place(self, row: int, col: int) -> tuple[int, int]:
        """Return where a pixel of the map lies once it is folded."""
        across, along = (self.breadth - 1 - col, row) if self.turned else (row, col)
        return across + along // self.length * (self.breadth + self.gap), along % self.length


def data_uri(content: bytes, kind: str) -> str:
    return Markup(f"data:image/{kind};base64,{base64.b64encode(content).decode()}")


def class_ramp(colour: str) -> Colormap:
    """Return a ramp that darkens evenly from white. It ends at the colour, or goes beyond one that is light."""
    luma, stops = _luma(colour), [(0.0, "#ffffff"), (1.0, no_lighter_than(colour, _LIGHTEST_END))]
    if _LIGHTEST_END < luma < 0.99:
        stops.insert(1, ((1 - luma) / (1 - _LIGHTEST_END), colour))
    return LinearSegmentedColormap.from_list(colour, stops)


def no_lighter_than(colour: str, luma: float) -> str:
    """Return the colour, darkened if need be."""
    return to_hex(tuple(np.array(to_rgb(colour)) * luma / max(_luma(colour), luma)))


def _luma(colour: str) -> float:
    return float(np.dot(to_rgb(colour), (0.299, 0.587, 0.114)))


def ramp_css(ramp: str | Colormap) -> str:
    stops = matplotlib.colormaps.get_cmap(ramp)(np.linspace(0, 1, 9), bytes=True)
    return "linear-gradient(to right, " + ", ".join(f"rgb({red} {green} {blue})" for red, green, blue, _ in stops) + ")"


def folded(image: np.ndarray) -> np.ndarray:
    """Return the map as it is laid on the page, with NaN between the pieces."""
    if not is_strip(image.shape):
        return image
    folding = Folding.of(image.shape)
    image, length = np.rot90(image) if folding.turned else image, folding.length
    sheet = np.full((*folding.shape, *image.shape[2:]), np.nan, dtype=np.float32)
    for index in range(folding.pieces):
        piece, top = image[:, index * length : (index + 1) * length], index * (folding.breadth + folding.gap)
        sheet[top : top + piece.shape[0], : piece.shape[1]] = piece
    return sheet


def is_strip(shape: tuple[int, ...]) -> bool:
    return max(shape[:2]) > _LONGEST_RATIO * min(shape[:2])


def scaled_map(values: np.ndarray, low: float, high: float, ramp: str | Colormap, step: int = 1) -> str:
    """Return a picture of one pixel in `step` each way."""
    levels = np.clip((folded(values)[::step, ::step] - low) / (high - low), 0, 1) * (_LEVELS - 1)
    return _indexed(np.round(levels), matplotlib.colormaps.get_cmap(ramp)(np.linspace(0, 1, _LEVELS)))


def dominant_map(dominant: np.ndarray, bands: Sequence[int], colours: Sequence[str]) -> str:
    """Draw the first of `bands` in their colours, and all others grey. `colours` has one for each output band."""
    bands, dominant = list(bands[:_MOST_COLOURS]), folded(dominant)
    level_of_band = np.full(len(colours), len(bands))
    level_of_band[bands] = range(len(bands))
    levels = np.where(np.isnan(dominant), np.nan, level_of_band[np.nan_to_num(dominant).astype(int)])
    return _indexed(levels, to_rgba_array([*(colours[band] for band in bands), OTHER]))


def colour_view(colour: np.ndarray, true_colour: bool) -> str:
    colour = folded(colour)
    valid = ~np.isnan(colour).any(axis=-1)
    # One stretch for all three keeps true colours true.
    low, high = np.percentile(colour[valid], [1, 99], axis=None if true_colour else 0) if valid.any() else (0, 1)
    stretched = np.clip(np.nan_to_num(colour - low) / np.maximum(high - low, 1e-30), 0, 1) ** 0.7
    return _png(Image.fromarray((255 * np.dstack([stretched, valid])).astype(np.uint8)))


def _indexed(levels: np.ndarray, colours: np.ndarray) -> str:
    """Return an indexed image in which nodata is transparent, so that the page's hatching shows through."""
    image = Image.fromarray(np.nan_to_num(levels, nan=len(colours)).astype(np.uint8))
    image.putpalette(np.round(255 * np.vstack([colours, np.zeros(4)])).astype(np.uint8).tobytes(), "RGBA")
    return _png(image)


def _png(image: Image.Image) -> str:
    content = io.BytesIO()
    image.save(content, "PNG", compress_level=3)
    return data_uri(content.getvalue(), "png")
