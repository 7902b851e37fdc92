"""Writes what was found out about the minerals into the summary and the notes."""

import numpy as np

from unmix.notes import listed
from unmix.plan.modelling.draft import ModelDraft
from unmix.plan.modelling.minerals.finding import Finding, LibraryFit
from unmix.plan.modelling.minerals.library import MineralLibrary, unit_length
from unmix.plan.modelling.minerals.ranking import rank_minerals
from unmix.plan.modelling.minerals.signal import SceneSignal
from unmix.plan.modelling.pruning.members import FEWEST_BANDS


def record_finding(draft: ModelDraft, signal: SceneSignal, library: MineralLibrary, found: Finding) -> None:
    pixels = signal.cells.pixels[signal.cells.usable]
    if found.rare_pixels is not None:
        pixels = np.vstack([pixels, found.rare_pixels])
    minerals = rank_minerals(signal, library, found, pixels, draft.model.estimate(pixels).abundances)
    draft.decisions |= {"library_fit": found.fit.value, "minerals": minerals}
    if found.gain is not None:
        draft.decisions["gain"] = found.gain
    draft.note(_explanation(draft, library, found))
    names = [f"{mineral['name']} ({mineral['firmness']})" for mineral in minerals]
    draft.note(f"Found {listed(names, 12)}.")


def _explanation(draft: ModelDraft, library: MineralLibrary, found: Finding) -> str:
    if found.fit is LibraryFit.EXACT:
        return "The library's own spectra explain the scene to within its noise."
    if found.gain is not None:
        return (
            "The library's spectra explain the scene to within its noise after a gain for each band, from "
            f"{found.gain.min():.2f} to {found.gain.max():.2f}, which is applied to them."
        )
    if found.fit is LibraryFit.ADAPTED:
        cosines = np.sum(unit_length(found.endmembers) * unit_length(library.spectra[found.members]), axis=1)
        angle_deg = np.degrees(np.arccos(min(cosines.min(), 1)))
        return (
            "The scene's minerals differ from the library's samples, so their spectra are taken from the scene and "
            f"named after the nearest samples, which are up to {angle_deg:.1f}° away."
        )
    if found.fit is LibraryFit.APPROXIMATE:
        weighted = "" if "weighting" in draft.options.given else ", and the fit is weighted by how their samples differ"
        return f"The library misses the scene by more than its noise, so minerals are kept or dropped whole{weighted}."
    return f"With under {FEWEST_BANDS} bands, the spectra used most are kept without a test against noise."
