"""Computes the sums and extremes of a block's results, from which the scene's statistics follow."""

import io
import json
import math
from collections.abc import Iterable

import numpy as np

from unmix.driver.block import BlockResult
from unmix.driver.scoring import TruthErrors
from unmix.plan.matching.decoding import PixelState
from unmix.plan.outputs.layers import Status
from unmix.plan.scene import Plan

# Keys ending in ".min" or ".max" merge by that operation, "used" by union, and all others by addition. They are
# saved with an interrupted run, so they belong to the format of the resume state.
Tally = dict[str, np.ndarray]

USED_ABUNDANCE = 0.01  # a spectrum is used if it reaches this in some pixel
# "used" is a bit for each of the model's spectra, as hexadecimal text, so that it is small for any library.
# A block that an earlier release saved has none. It counts as this, which has every bit set.
_UNKNOWN_USE = -1


def tally_block(plan: Plan, result: BlockResult, areas_m2: np.ndarray | None) -> Tally:
    status = result.layers["diagnostics"][plan.layers["diagnostics"].index("status")].astype(np.uint8)
    tally = {
        "states": np.bincount(result.state.ravel(), minlength=len(PixelState)),
        "not_converged": np.array(np.count_nonzero(status & int(Status.NOT_CONVERGED))),
        "residual_sums": result.residual_sums,
        "used": _as_text(
            int.from_bytes(np.packbits(result.peak_abundances >= USED_ABUNDANCE, bitorder="little"), "little")
        ),
    }
    if plan.options.mixing == "intimate":
        tally["out_of_range"] = np.array(np.count_nonzero(status & int(Status.OUT_OF_RANGE)))
    for name, layer in result.layers.items():
        tally |= {f"{name}.{key}": value for key, value in _band_sums(layer).items()}
    if areas_m2 is not None:
        tally["area_m2"] = np.einsum("bp,p->b", result.layers["abundances"], areas_m2[result.valid])
    if result.errors is not None:
        tally |= {f"truth.{key}": value for key, value in result.errors._asdict().items()}
    return tally


def merge_tallies(tallies: Iterable[Tally]) -> Tally:
    merged: Tally = {}
    used = 0
    for tally in tallies:
        used |= _use_bits(tally)
        for key, value in tally.items():
            if key == "used":
                continue
            if key == "states" and len(value) < len(PixelState):
                # A block that an earlier release saved has no counts for the causes added since.
                value = np.pad(value, (0, len(PixelState) - len(value)))
            merge = {"min": np.fmin, "max": np.fmax}.get(key.rpartition(".")[2], np.add)
            merged[key] = merge(merged[key], value) if key in merged else value
    return merged | {"used": _as_text(used)}


def tally_to_bytes(tally: Tally) -> bytes:
    """Return a line of JSON with each array's key, type and shape, followed by the arrays' values."""
    arrays = {key: np.asarray(value) for key, value in tally.items()}
    index = json.dumps([(key, array.dtype.str, array.shape) for key, array in arrays.items()])
    return b"".join([index.encode(), b"\n", *(array.tobytes() for array in arrays.values())])


def tally_from_bytes(saved: bytes) -> Tally:
    """Read what `tally_to_bytes` gave, or the .npz archive of a version 1 store."""
    if saved.startswith(b"PK"):
        with np.load(io.BytesIO(saved)) as arrays:
            return dict(arrays)
    index, _, values = saved.partition(b"\n")
    tally, offset = {}, 0
    for key, dtype, shape in json.loads(index):
        tally[key] = np.frombuffer(values, dtype, math.prod(shape), offset).reshape(shape)
        offset += tally[key].nbytes
    return tally


def used_spectra(tally: Tally) -> np.ndarray | None:
    """Return the positions of the model's spectra that were used, or None if some blocks did not record that."""
    if (bits := _use_bits(tally)) == _UNKNOWN_USE:
        return None
    return np.flatnonzero([digit == "1" for digit in reversed(f"{bits:b}")])


def band_statistics(tally: Tally, layer: str) -> dict[str, np.ndarray]:
    """Return the count, minimum, maximum, mean and stddev of each band, with NaN for a band that has no value."""
    count = tally[f"{layer}.count"]
    divisor = np.where(count > 0, count, np.nan)
    mean = tally[f"{layer}.sum"] / divisor
    return {
        "count": count,
        "minimum": tally[f"{layer}.min"],
        "maximum": tally[f"{layer}.max"],
        "mean": mean,
        "stddev": np.sqrt(np.maximum(tally[f"{layer}.square_sum"] / divisor - mean**2, 0)),
    }


def truth_errors(tally: Tally) -> TruthErrors:
    return TruthErrors(*(tally[f"truth.{key}"] for key in TruthErrors._fields))


def _use_bits(tally: Tally) -> int:
    return int(tally["used"].item(), 16) if "used" in tally else _UNKNOWN_USE


def _as_text(bits: int) -> np.ndarray:
    return np.array(b"%x" % bits)


def _band_sums(layer: np.ndarray) -> Tally:
    low, high = (extreme.reduce(layer, axis=1, initial=np.nan) for extreme in (np.fmin, np.fmax))
    count = np.full(len(layer), layer.shape[1])
    total = layer.sum(axis=1, dtype=np.float64)
    if np.isnan(total).any():
        count -= np.isnan(layer).sum(axis=1)
        layer = np.nan_to_num(layer)
        total = layer.sum(axis=1, dtype=np.float64)
    square_sum = np.einsum("bp,bp->b", layer, layer, dtype=np.float64)
    return {"count": count, "min": low, "max": high, "sum": total, "square_sum": square_sum}
