"""The one plain function from a block of stored pixels and the plan to results."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntFlag

import numpy as np

from unmix.driver.scoring import TruthErrors, compare_with_truth
from unmix.models.mixing import Estimate
from unmix.models.smoothing import Smoother
from unmix.plan.matching.decoding import PixelState
from unmix.plan.sampling.scene_pixels import decode, is_valid
from unmix.plan.scene import Plan
from unmix.readers.cubes.cube import Window

# Pixels are solved a chunk at a time, so that their float64 copies stay in the processor's cache.
_CHUNK_PIXELS = 2048
_CHUNK_VALUES = 1_000_000


class Status(IntFlag):
    """The bits of the `status` band. Zero is a converged fit on all the bands used."""

    NOT_CONVERGED = 1
    FEWER_BANDS = 2


@dataclass(frozen=True)
class Block:
    """Pixels as read. `stored` and `keep` cover `core` and the model's halo around it, where the scene has one."""

    stored: np.ndarray  # (rows, cols, all bands)
    core: Window  # the part to unmix, counted from the corner of `stored`
    keep: np.ndarray | None = None  # (rows, cols), from the mask
    truth: np.ndarray | None = None  # (core rows, core cols, truth bands)


@dataclass(frozen=True)
class BlockResult:
    state: np.ndarray  # (rows, cols) of PixelState
    layers: dict[str, np.ndarray]  # Plan.layers, each float32 (bands, valid pixels in row order)
    residual_sums: np.ndarray  # (3, bands used): count, sum and sum of squares
    errors: TruthErrors | None

    @property
    def valid(self) -> np.ndarray:
        return is_valid(self.state)

    def image(self, layer: str) -> np.ndarray:
        """(bands, rows, cols), with NaN at nodata."""
        image = np.full((len(self.layers[layer]), *self.state.shape), np.nan, dtype=np.float32)
        image[:, self.valid] = self.layers[layer]
        return image


@dataclass(frozen=True)
class SolvedChunk:
    state: np.ndarray  # of every pixel in the chunk
    observed: np.ndarray  # of the valid ones, as are the rest
    partial: np.ndarray
    estimate: Estimate | None  # None when no pixel is valid


def unmix_block(plan: Plan, block: Block) -> BlockResult:
    pixels = block.core.height * block.core.width
    layers = {name: np.zeros((len(bands), pixels), np.float32) for name, bands in plan.layers.items()}
    residual_sums = np.zeros((3, len(plan.match.decoding.bands)))
    states, solved = [], 0
    for chunk in solve_chunks(plan, block):
        states.append(chunk.state)
        stop = solved + len(chunk.observed)
        residual_sums += _record(plan, chunk, {name: layer[:, solved:stop] for name, layer in layers.items()})
        solved = stop
    state = np.concatenate(states).reshape(block.core.height, block.core.width)
    layers = {name: layer[:, :solved] for name, layer in layers.items()}

    errors = None
    if plan.pairing is not None and block.truth is not None:
        errors, rsnr_db = compare_with_truth(plan.pairing, layers["abundances"], block.truth[is_valid(state)].T)
        layers["diagnostics"][plan.layers["diagnostics"].index("abundance_rsnr_db")] = rsnr_db
    return BlockResult(state, layers, residual_sums, errors)


def solve_chunks(plan: Plan, block: Block) -> Iterator[SolvedChunk]:
    decoding, model, core = plan.match.decoding, plan.model, block.core.slices
    pixels = block.core.height * block.core.width
    stored = block.stored[core].reshape(pixels, -1)
    keep = None if block.keep is None else block.keep[core].ravel()
    context = _context(plan, model.smoother, block) if model.smoother else None

    size = max(16, min(_CHUNK_PIXELS, _CHUNK_VALUES // max(model.endmembers.shape)))
    for start in range(0, pixels, size):
        chunk = slice(start, start + size)
        observed, state = decode(decoding, stored[chunk], None if keep is None else keep[chunk])
        valid = is_valid(state)
        if not valid.all():
            observed = observed[valid]
        targets = observed
        if model.smoother and context is not None:
            targets = model.smoother.smoothed(observed, context[chunk][valid])
        partial = state[valid] == PixelState.PARTIAL
        yield SolvedChunk(state, observed, partial, model.estimate(targets, partial) if valid.any() else None)


def _context(plan: Plan, smoother: Smoother, block: Block) -> np.ndarray:
    reflectance, state = decode(plan.match.decoding, block.stored, block.keep)
    context = smoother.context(reflectance, state == PixelState.COMPLETE)[block.core.slices]
    return context.reshape(block.core.height * block.core.width, -1)


def _record(plan: Plan, chunk: SolvedChunk, layers: dict[str, np.ndarray]) -> np.ndarray | float:
    """Fill the chunk's columns of each layer, and return its residual sums."""
    model, estimate = plan.model, chunk.estimate
    if estimate is None:
        return 0.0
    measures = model.meter.measure(estimate.weights, chunk.observed)
    diagnostics = {
        "rsnr_db": measures.rsnr_db,
        "rmse": measures.rmse,
        "spectral_angle_deg": measures.spectral_angle_deg,
        "endmember_count": measures.endmember_count,
        "status": ~estimate.converged * int(Status.NOT_CONVERGED) + chunk.partial * int(Status.FEWER_BANDS),
        **estimate.extras,
    }
    for name, row in zip(plan.layers["diagnostics"], layers["diagnostics"], strict=True):
        if name in diagnostics:
            row[:] = diagnostics[name]
    layers["abundances"][model.grouping.bands] = model.grouping.total(estimate.abundances).T
    if estimate.spread is not None:
        layers["uncertainty"][model.grouping.bands] = estimate.spread.T
    if plan.keep_residuals:
        layers["residuals"][:] = (chunk.observed - estimate.weights @ model.endmembers).T
    counts = len(chunk.observed) - np.isnan(chunk.observed[chunk.partial]).sum(axis=0)
    return np.stack([counts, measures.residual_sum, measures.residual_square_sum])
