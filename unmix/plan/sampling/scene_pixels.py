"""Gives a scene's pixels in reflectance, for the choices that must look beyond the first sample."""

from dataclasses import dataclass

import numpy as np

from unmix.plan.matching.decoding import Decoding, PixelState, is_valid
from unmix.plan.sampling.masks import Mask, read_causes
from unmix.readers.cubes.cube import Cube, Window


def read_keep(mask: Mask | None, window: Window) -> np.ndarray | None:
    """Return (rows, cols), True where the mask lets a pixel be unmixed."""
    return None if mask is None else read_causes(mask, window) == PixelState.COMPLETE


def decode(decoding: Decoding, stored: np.ndarray, keep: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the reflectance (..., bands used) and PixelState (...) of stored values (..., all bands).

    A pixel that is not valid is NaN in every band.
    """
    reflectance, state = decoding.apply(stored.reshape(-1, stored.shape[-1]))
    state = state.reshape(stored.shape[:-1])
    if keep is not None:
        state[~keep] = PixelState.MASKED
    reflectance[~is_valid(state).ravel()] = np.nan
    return reflectance.reshape(*state.shape, len(decoding.bands)), state


@dataclass(frozen=True, eq=False)
class ScenePixels:
    cube: Cube
    decoding: Decoding
    mask: Mask | None
