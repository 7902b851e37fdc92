"""Makes a bounded, evenly thinned copy of the results, from which the report is drawn."""

import math
from dataclasses import dataclass

import numpy as np

from unmix.driver.block import Block, BlockResult
from unmix.driver.packing import Piece, pack_piece
from unmix.plan.outputs.layers import LAYERS, Axis
from unmix.plan.scene import Plan
from unmix.readers.cubes.cube import Grid, Window

PREFIX = "preview."
_MOST_PIXELS = 250_000
_LONGEST_SIDE = 2400
_RED_GREEN_BLUE_NM = np.array([640.0, 550.0, 465.0])
_NEAR_NM = 60.0


@dataclass(frozen=True)
class Preview:
    stride: int
    colour_bands: tuple[int, ...]  # positions among the bands used: red, green, blue
    true_colour: bool

    def thinned(self, window: Window) -> Window:
        """Return the part of the preview that comes from this window of the scene."""
        row, col = math.ceil(window.row / self.stride), math.ceil(window.col / self.stride)
        bottom = math.ceil((window.row + window.height) / self.stride)
        right = math.ceil((window.col + window.width) / self.stride)
        return Window(row, col, bottom - row, right - col)


def choose_preview(grid: Grid, plan: Plan) -> Preview:
    stride = max(math.sqrt(grid.height * grid.width / _MOST_PIXELS), max(grid.height, grid.width) / _LONGEST_SIDE)
    bands = plan.match.decoding.bands
    position = bands if plan.match.wavelength_nm is None else plan.match.wavelength_nm[bands]
    distance = np.abs(position - _RED_GREEN_BLUE_NM[:, None])
    true_colour = plan.match.wavelength_nm is not None and bool((distance.min(axis=1) < _NEAR_NM).all())
    spread = np.argsort(position)[(np.array([0.7, 0.3, 0.1]) * len(bands)).astype(int)]
    chosen = distance.argmin(axis=1) if true_colour else spread
    return Preview(math.ceil(stride), tuple(chosen.tolist()), true_colour)


def preview_layers(plan: Plan) -> dict[str, int]:
    """Return the number of bands in each layer that `pack_preview` packs."""
    counts = {name: len(bands) for name, bands in plan.layers.items() if LAYERS[name].axis is not Axis.BAND}
    scored = {} if plan.pairing is None else dict.fromkeys(("truth", "estimated"), len(plan.pairing.names))
    return counts | {"dominant": 1, "colour": 3} | scored


def pack_preview(preview: Preview, plan: Plan, window: Window, block: Block, result: BlockResult) -> Piece:
    lattice = tuple(slice(-start % preview.stride, None, preview.stride) for start in (window.row, window.col))
    valid = result.valid[lattice]
    columns = (np.cumsum(result.valid).reshape(result.valid.shape) - 1)[lattice][valid]
    layers = {name: layer[:, columns] for name, layer in result.layers.items() if LAYERS[name].axis is not Axis.BAND}
    layers["dominant"] = layers["abundances"].argmax(axis=0)[None]
    layers["colour"] = np.zeros((3, 0))
    if valid.any():
        reflectance, _ = plan.match.decoding.apply(block.stored[block.core.slices][lattice][valid])
        layers["colour"] = reflectance[:, preview.colour_bands].T
    if plan.pairing is not None and block.truth is not None:
        layers["truth"] = block.truth[lattice][valid].T
        layers["estimated"] = plan.pairing.estimated(layers["abundances"])
    return pack_piece(preview.thinned(window), valid, {PREFIX + name: layer for name, layer in layers.items()})
