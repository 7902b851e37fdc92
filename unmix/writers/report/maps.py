"""Maps as bare images. Their titles and legends are HTML, so names stay text in any script."""

import base64
import io

import matplotlib
import numpy as np
from matplotlib.colors import to_rgba_array
from PIL import Image

# Okabe and Ito's colours, then three of Paul Tol's: all stay apart for colour-blind readers.
PALETTE = ("#009E73", "#F0E442", "#E69F00", "#0072B2", "#D55E00", "#CC79A7", "#56B4E9", "#332288", "#882255", "#000000")
OTHER = "#8C8C8C"
ABUNDANCE_RAMP, FIT_RAMP, SPREAD_RAMP = "viridis", "cividis", "magma"
_LEVELS = 64
_LONGEST_RATIO = 5  # a longer strip is cut into pieces, laid one under another


def data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def ramp_css(ramp: str) -> str:
    stops = matplotlib.colormaps[ramp](np.linspace(0, 1, 9), bytes=True)
    return "linear-gradient(to right, " + ", ".join(f"rgb({red} {green} {blue})" for red, green, blue, _ in stops) + ")"


def folded(image: np.ndarray) -> np.ndarray:
    """A flight line is turned to lie flat and cut into pieces, or it would be a sliver on the page."""
    if not is_strip(image.shape):
        return image
    image = np.rot90(image) if image.shape[0] > image.shape[1] else image
    pieces = max(round(np.sqrt(image.shape[1] / image.shape[0] / 2.5)), 1)
    length, gap = -(-image.shape[1] // pieces), max(image.shape[0] // 8, 1)
    sheet = np.full(((image.shape[0] + gap) * pieces - gap, length, *image.shape[2:]), np.nan, dtype=np.float32)
    for index in range(pieces):
        piece, top = image[:, index * length : (index + 1) * length], index * (image.shape[0] + gap)
        sheet[top : top + piece.shape[0], : piece.shape[1]] = piece
    return sheet


def is_strip(shape: tuple[int, ...]) -> bool:
    return max(shape[:2]) > _LONGEST_RATIO * min(shape[:2])


def scaled_map(values: np.ndarray, low: float, high: float, ramp: str, most_pixels: int) -> str:
    step = int(np.ceil(np.sqrt(values.size / most_pixels)))
    levels = np.clip((values[::step, ::step] - low) / (high - low), 0, 1) * (_LEVELS - 1)
    return _indexed(np.round(levels), matplotlib.colormaps[ramp](np.linspace(0, 1, _LEVELS)))


def dominant_map(dominant: np.ndarray, bands: list[int]) -> str:
    """`bands` take the palette's colours in turn, and all others are grey."""
    levels = np.where(np.isnan(dominant), np.nan, len(bands))
    for level, band in enumerate(bands):
        levels[dominant == band] = level
    return _indexed(levels, to_rgba_array([*PALETTE[: len(bands)], OTHER]))


def colour_view(colour: np.ndarray, true_colour: bool) -> str:
    colour = folded(colour)
    valid = ~np.isnan(colour).any(axis=-1)
    # One stretch for all three keeps true colours true.
    low, high = np.percentile(colour[valid], [1, 99], axis=None if true_colour else 0) if valid.any() else (0, 1)
    stretched = np.clip(np.nan_to_num(colour - low) / np.maximum(high - low, 1e-30), 0, 1) ** 0.7
    return _png(Image.fromarray((255 * np.dstack([stretched, valid])).astype(np.uint8)))


def _indexed(levels: np.ndarray, colours: np.ndarray) -> str:
    """Nodata is transparent, and the page shows a hatching through it."""
    image = Image.fromarray(np.nan_to_num(folded(levels), nan=len(colours)).astype(np.uint8))
    image.putpalette(np.round(255 * np.vstack([colours, np.zeros(4)])).astype(np.uint8).tobytes(), "RGBA")
    return _png(image)


def _png(image: Image.Image) -> str:
    content = io.BytesIO()
    image.save(content, "PNG", compress_level=3)
    return data_uri(content.getvalue(), "png")
