"""Tries explanations of the scene in turn, from the one that asks most of the library to the one that asks least."""

import numpy as np

from unmix.models.steps.illumination import with_free_brightness
from unmix.plan.modelling.minerals.calibration import fit_gain
from unmix.plan.modelling.minerals.exact import (
    constant_members,
    exact_members,
    explains,
    finish_exact,
)
from unmix.plan.modelling.minerals.finding import Finding, LibraryFit
from unmix.plan.modelling.minerals.library import MineralLibrary
from unmix.plan.modelling.minerals.scene_spectra import SceneSpectra
from unmix.plan.modelling.minerals.selection import MineralSelection
from unmix.plan.modelling.minerals.signal import SceneSignal
from unmix.plan.modelling.pruning.members import FEWEST_BANDS, constrained_misfit, prune_library
from unmix.plan.sampling.scene_pixels import ScenePixels

_MOST_CORNERS = 14
_PIXELS_PER_CORNER = 20
_MOST_MINERALS_PER_CORNER = 1.4
_MOST_SPARE_CORNERS = 3
_BRIGHTNESS_GAIN = 3.0  # with few bands, brightness is freed only if that divides the misfit by this much


def find_minerals(scene: ScenePixels, signal: SceneSignal, library: MineralLibrary) -> Finding:
    spectra = library.spectra
    if len(signal.noise) < FEWEST_BANDS:
        return _most_used_spectra(scene, signal, spectra)

    exact = exact_members(signal, spectra)
    if exact and not constant_members(signal, spectra[exact]):
        return finish_exact(scene, signal, spectra, exact)

    corners = None
    if 2 <= signal.rank <= min(_MOST_CORNERS, len(signal.pixels) / _PIXELS_PER_CORNER):
        corners = SceneSpectra(signal, library)
        members, gain = fit_gain(signal, spectra, corners.candidates())
        # Spectra that the scene does not vary along may only be standing in for a slight gain.
        is_simpler = not exact or len(exact) - constant_members(signal, spectra[exact]) <= len(members) < len(exact)
        if is_simpler and explains(signal, spectra[members]):
            exact = members
        elif is_simpler and explains(signal, spectra[members] * gain):
            return finish_exact(scene, signal, spectra, members, gain)
    if exact:
        return finish_exact(scene, signal, spectra, exact)

    selection = MineralSelection(signal, library)
    found = selection.common_minerals()
    count = len(np.unique(library.mineral_of[found.members]))
    # The corners are minerals only if the scene has about as many directions as minerals.
    if corners and count / _MOST_MINERALS_PER_CORNER <= signal.rank <= count + _MOST_SPARE_CORNERS:
        found = Finding(LibraryFit.ADAPTED, *corners.named())
    return selection.with_rare_minerals(scene, found)


def _most_used_spectra(scene: ScenePixels, signal: SceneSignal, spectra: np.ndarray) -> Finding:
    """Return as many spectra as there are bands, chosen with or without a free brightness."""

    def pruned(library: np.ndarray) -> tuple[np.ndarray, float]:
        kept = prune_library(scene, signal.cells, library, signal.noise)
        return kept[kept < len(spectra)], constrained_misfit(library[kept] / signal.noise, signal.pixels)

    (even, even_misfit), (free, free_misfit) = pruned(spectra), pruned(with_free_brightness(spectra))
    varies = len(free) > 0 and even_misfit > max(_BRIGHTNESS_GAIN * free_misfit, 1)
    kept = free if varies else even
    return Finding(LibraryFit.UNTESTED, kept, spectra[kept], brightness_varies=varies)
