"""Multiplies pixels with a library in float32, which takes half the time of float64 and serves to rank spectra."""

import numpy as np

from unmix.solvers.gpg.active_set import FLOAT32_ROUNDING
from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import (
    LANES,
    WIDE_LANES32,
    Pointer,
    Vector,
    address,
    ahead,
    aligned_zeros,
    fma,
    load,
    load_wide,
    padded,
    prefetch,
    splat_wide,
    store,
)

PANEL = 2 * WIDE_LANES32  # spectra that are multiplied at once
_PIXELS = 4
_BANDS = 32  # summed at a time, which keeps the rounding error low


def pack_panels(spectra: np.ndarray) -> np.ndarray:
    """Return the spectra in float32 as (panels, bands, PANEL), padded with zeros."""
    count, bands = spectra.shape
    whole, rest = divmod(count, PANEL)
    panels = aligned_zeros(padded(count, PANEL) // PANEL, bands, PANEL, dtype=np.float32)
    panels[:whole] = spectra[: count - rest].reshape(whole, PANEL, bands).transpose(0, 2, 1)
    panels[whole:, :, :rest] = spectra[count - rest :].T
    return panels


@routine
def round_to_float32(source: Pointer, count: int, target: Pointer) -> None:
    for at in range(0, count, LANES):
        store(target, at, load(source, at))


@routine
def product_rounding(bands: int) -> float:
    """Return a bound on the error of a coarse product of two unit vectors."""
    return 0.5 * FLOAT32_ROUNDING * (min(bands, _BANDS) + bands / _BANDS + 3)


@routine
def project_coarsely(panels: np.ndarray, tile: Pointer, step: int, count: int, products: Pointer, stride: int) -> None:
    """Write the inner products of the tile's rows with the library. Both have room for a multiple of four rows."""
    bands, zero = panels.shape[1], splat_wide(np.float32(0.0))
    for index in range(len(panels)):
        panel = ahead(address(panels), index * bands * PANEL)
        for row in range(0, count, _PIXELS):
            pixels, place = ahead(tile, row * step), ahead(products, row * stride + index * PANEL)
            t0 = t1 = t2 = t3 = (zero, zero)
            for first in range(0, bands, _BANDS):
                s0 = s1 = s2 = s3 = (zero, zero)
                for band in range(first, min(first + _BANDS, bands)):
                    low, high = load_wide(panel, band * PANEL), load_wide(panel, band * PANEL + WIDE_LANES32)
                    prefetch(ahead(panel, (bands + band) * PANEL))  # the next panel
                    s0 = _add_products(s0, low, high, pixels[band])
                    s1 = _add_products(s1, low, high, pixels[band + step])
                    s2 = _add_products(s2, low, high, pixels[band + 2 * step])
                    s3 = _add_products(s3, low, high, pixels[band + 3 * step])
                t0, t1, t2, t3 = _add(t0, s0), _add(t1, s1), _add(t2, s2), _add(t3, s3)
            _write(place, t0)
            _write(ahead(place, stride), t1)
            _write(ahead(place, 2 * stride), t2)
            _write(ahead(place, 3 * stride), t3)


@routine
def _add_products(sums: tuple[Vector, Vector], low: Vector, high: Vector, value: float) -> tuple[Vector, Vector]:
    return fma(low, splat_wide(value), sums[0]), fma(high, splat_wide(value), sums[1])


@routine
def _add(totals: tuple[Vector, Vector], sums: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
    return totals[0] + sums[0], totals[1] + sums[1]


@routine
def _write(place: Pointer, totals: tuple[Vector, Vector]) -> None:
    store(place, 0, totals[0])
    store(place, WIDE_LANES32, totals[1])
