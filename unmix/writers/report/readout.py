"""Keeps each pixel's largest fractions, and packs them for the script that reads them under the pointer."""

import base64
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from unmix.writers.report.maps import Folding, folded

MOST_BANDS = 250  # the script gets a byte for each band's number
_MOST_PER_PIXEL = 8
_NODATA = 255
_RSNR_OFFSET_DB = 100
_LONGEST_NAME = 100


class LargestFractions:
    """Holds, for each pixel, a few slots with a band and its fraction and spread in whole percent, in no order."""

    def __init__(self, shape: tuple[int, int], band_count: int) -> None:
        self._shape = shape
        self._bands: list[int] = []
        self._has_spread = False
        # The axes are: position in `_bands`, fraction and spread; slot; pixel.
        self._slots = np.zeros((3, min(band_count, _MOST_PER_PIXEL), shape[0] * shape[1]), dtype=np.uint8)

    def add(self, band: int, fractions: np.ndarray, spread: np.ndarray | None) -> None:
        """Take in one band's maps. It replaces a pixel's smallest fraction where it is larger."""
        position, self._has_spread = len(self._bands), spread is not None
        self._bands.append(band)
        pixels = np.flatnonzero(fractions >= 0.005)
        percent = _percent(fractions.ravel()[pixels])
        if position < self._slots.shape[1]:
            slots = np.full(len(pixels), position)
            self._slots[0, position] = position
        else:
            slots = self._slots[1][:, pixels].argmin(axis=0)
            larger = percent > self._slots[1, slots, pixels]
            pixels, slots, percent = pixels[larger], slots[larger], percent[larger]
        self._slots[0, slots, pixels], self._slots[1, slots, pixels] = position, percent
        if spread is not None:
            self._slots[2, slots, pixels] = _percent(spread.ravel()[pixels])

    def packed(self, rsnr_db: np.ndarray, cover: Sequence[dict[str, Any]], stride: int, step: int) -> dict[str, Any]:
        """Return what viewer.js reads: planes of bytes, laid out like a map of one pixel in `step` each way."""
        fit = np.clip(np.round(rsnr_db) + _RSNR_OFFSET_DB, 0, _NODATA - 1)
        planes = [fit, *self._slots[: 2 + self._has_spread].reshape(-1, *self._shape)]
        sheets = np.array([np.nan_to_num(folded(each)[::step, ::step], nan=_NODATA) for each in planes], np.uint8)
        return {
            "planes": base64.b64encode(zlib.compress(sheets.tobytes(), 3)).decode(),
            "rows": sheets.shape[1],
            "cols": sheets.shape[2],
            "slots": self._slots.shape[1],
            "hasSpread": self._has_spread,
            "nodata": _NODATA,
            "rsnrOffset": _RSNR_OFFSET_DB,
            "stride": stride,
            "step": step,
            "folding": Folding.of(self._shape)._asdict(),
            "bands": [[cover[band]["name"][:_LONGEST_NAME], cover[band]["colour"]] for band in self._bands],
        }


def _percent(fractions: np.ndarray) -> np.ndarray:
    return np.clip(np.round(100 * np.nan_to_num(fractions)), 0, 100).astype(np.uint8)
