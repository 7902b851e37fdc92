"""Provides the one plain function from a block of stored pixels and the plan to results."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from unmix.driver.scoring import TruthErrors, compare_with_truth
from unmix.models.steps.smoothing import Smoother
from unmix.plan.matching.decoding import PixelState, is_valid
from unmix.plan.outputs.layers import LAYERS, SolvedPixels
from unmix.plan.sampling.scene_pixels import decode
from unmix.plan.scene import Plan
from unmix.readers.cubes.cube import Window

if TYPE_CHECKING:
    from unmix.models.noise.pixel_noise import Reweighted

# Pixels are solved a chunk at a time, so that their float64 copies stay in the processor's cache.
_CHUNK_PIXELS = 2048
_MOST_CHUNK_VALUES = 1_000_000
_LEAST_CHUNK_VALUES = 160_000  # with fewer, numpy's calls would cost more than their work
_FEW_COLUMNS = 16


@dataclass(frozen=True)
class Block:
    """Holds pixels as read. `stored`, `keep` and `noise` cover `core` and the model's halo around it."""

    stored: np.ndarray  # (rows, cols, all bands)
    core: Window  # the part to unmix, counted from the corner of `stored`
    keep: np.ndarray | None = None  # (rows, cols), from the mask
    truth: np.ndarray | None = None  # (core rows, core cols, truth bands)
    causes: np.ndarray | None = None  # (core rows, core cols): the PixelState of each pixel that `keep` leaves out
    noise: np.ndarray | None = None  # (rows, cols, the noise file's bands), as stored


@dataclass(frozen=True)
class BlockResult:
    state: np.ndarray  # (rows, cols) of PixelState
    layers: dict[str, np.ndarray]  # Plan.layers, each float32 (bands, valid pixels in row order)
    residual_sums: np.ndarray  # (3, bands used): count, sum and sum of squares
    errors: TruthErrors | None
    peak_abundances: np.ndarray  # of each of the model's spectra

    @property
    def valid(self) -> np.ndarray:
        return is_valid(self.state)

    def image(self, layer: str) -> np.ndarray:
        """Return a layer as (bands, rows, cols), with NaN at nodata."""
        image = np.full((len(self.layers[layer]), *self.state.shape), np.nan, dtype=np.float32)
        image[:, self.valid] = self.layers[layer]
        return image


def unmix_block(plan: Plan, block: Block) -> BlockResult:
    pixels = block.core.height * block.core.width
    layers = {name: np.zeros((len(bands), pixels), np.float32) for name, bands in plan.layers.items()}
    residual_sums = np.zeros((3, len(plan.match.decoding.bands)))
    states, solved, peaks = [], 0, np.zeros(len(plan.model.spectra))
    for chunk_state, chunk in solve_chunks(plan, block):
        states.append(chunk_state)
        if chunk is not None:
            stop = solved + len(chunk.observed)
            residual_sums += _record(plan, chunk, {name: layer[:, solved:stop] for name, layer in layers.items()})
            solved, peaks = stop, np.fmax(peaks, _column_maxima(chunk.estimate.abundances))
    state = np.concatenate(states).reshape(block.core.height, block.core.width)
    if block.causes is not None:
        state = np.where(state == PixelState.MASKED, block.causes, state)
    layers = {name: layer[:, :solved] for name, layer in layers.items()}

    errors = None
    if plan.pairing is not None and block.truth is not None:
        errors, rsnr_db = compare_with_truth(plan.pairing, layers["abundances"], block.truth[is_valid(state)].T)
        layers["diagnostics"][plan.layers["diagnostics"].index("abundance_rsnr_db")] = rsnr_db
    return BlockResult(state, layers, residual_sums, errors, peaks)


def solve_chunks(plan: Plan, block: Block) -> Iterator[tuple[np.ndarray, SolvedPixels | None]]:
    """Yield the PixelState of each chunk of the block, with the solution of its valid pixels if it has any."""
    decoding, model, core = plan.match.decoding, plan.model, block.core.slices
    pixels = block.core.height * block.core.width
    stored = block.stored[core].reshape(pixels, -1)
    keep = None if block.keep is None else block.keep[core].ravel()
    noise = None if block.noise is None else block.noise[core].reshape(pixels, -1)
    context = _context(plan, model.smoother, block) if model.smoother else None

    values = max(model.endmembers.shape)
    size = max(16, _LEAST_CHUNK_VALUES // values, min(_CHUNK_PIXELS, _MOST_CHUNK_VALUES // values))
    for start in range(0, pixels, size):
        chunk = slice(start, start + size)
        observed, state = decode(decoding, stored[chunk], None if keep is None else keep[chunk])
        valid = is_valid(state)
        if not valid.any():
            yield state, None
            continue
        if not valid.all():
            observed = observed[valid]
        reweighted = _reweighted(plan, observed, None if noise is None else noise[chunk][valid])
        targets = observed if reweighted is None else reweighted.targets
        if model.smoother and context is not None:
            targets = model.smoother.smoothed(targets, context[chunk][valid])
        partial = state[valid] == PixelState.PARTIAL
        estimate = model.estimate(targets, partial)
        if model.noise and reweighted:
            estimate = model.noise.with_spread(estimate, observed, reweighted)
        yield state, SolvedPixels(observed, partial, estimate, model.measure(estimate, observed))


def _column_maxima(values: np.ndarray) -> np.ndarray:
    """Return the largest value of each column. numpy reduces short rows slowly, so those are transposed first."""
    return (np.asfortranarray(values) if values.shape[1] < _FEW_COLUMNS else values).max(axis=0)


def _reweighted(plan: Plan, observed: np.ndarray, stored_noise: np.ndarray | None) -> "Reweighted | None":
    if plan.noise is None or plan.model.noise is None:
        return None
    return plan.model.noise.reweighted(observed, plan.noise.decode(stored_noise, len(observed)))


def _context(plan: Plan, smoother: Smoother, block: Block) -> np.ndarray:
    reflectance, state = decode(plan.match.decoding, block.stored, block.keep)
    if plan.noise is not None:
        # Or a neighbour's noisy band would be averaged in at full weight.
        rows, cols = np.nonzero(state == PixelState.COMPLETE)
        for start in range(0, len(rows), _CHUNK_PIXELS):
            some = rows[start : start + _CHUNK_PIXELS], cols[start : start + _CHUNK_PIXELS]
            if found := _reweighted(plan, reflectance[some], None if block.noise is None else block.noise[some]):
                reflectance[some] = found.targets
    context = smoother.context(reflectance, state == PixelState.COMPLETE)[block.core.slices]
    return context.reshape(block.core.height * block.core.width, -1)


def _record(plan: Plan, chunk: SolvedPixels, layers: dict[str, np.ndarray]) -> np.ndarray:
    """Fill the chunk's columns of each layer, and return its residual sums."""
    for name, values in layers.items():
        LAYERS[name].fill(plan, chunk, values)
    return np.stack([chunk.measures.pixel_count, chunk.measures.residual_sum, chunk.measures.residual_square_sum])
