"""Pairs the bands of a truth raster with the output bands, by name."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.plan.outputs.abundance_bands import OutputBands
from unmix.plan.outputs.truth_of_extracted import pair_by_place
from unmix.readers.cubes.aligned import AlignedRaster
from unmix.readers.libraries.library import Library
from unmix.readers.text.pairing import pair_in_turn


class TruthPairing(NamedTuple):
    names: tuple[str, ...]  # of the truth raster's bands
    truth_band_of_output: np.ndarray  # -1 for an output band that the truth lacks
    notes: tuple[Note, ...] = ()

    def estimated(self, abundances: np.ndarray) -> np.ndarray:
        """Add up (output bands, pixels) into (truth bands, pixels)."""
        totals = np.zeros((len(self.names), abundances.shape[1]))
        for output, band in enumerate(self.truth_band_of_output):
            if band >= 0:
                totals[band] += abundances[output]
        return totals


def pair_truth(path: str, truth: AlignedRaster, outputs: OutputBands, library: Library, extracted: int) -> TruthPairing:
    """Pair by name. The last `extracted` spectra of the library may have no name that means anything."""
    names, notes = truth.names, []
    pairing = pair_in_turn(outputs.names, names, _key)
    if (pairing < 0).all():
        # The benchmark truths number their names, as in "1-tree".
        pairing = pair_in_turn(outputs.names, [re.sub(r"^\d+-", "", name) for name in names], _key)
    if library.classes is not None and not outputs.by_class:
        band_of_class = {_key(name): band for band, name in enumerate(names)}
        by_class = np.array([band_of_class.get(_key(name), -1) for name in library.classes])
        pairing = max(pairing, by_class, key=lambda bands: len(set(bands) - {-1}))
    band_of = outputs.band_of_spectrum
    unpaired = [each for each in range(len(band_of) - extracted, len(band_of)) if pairing[band_of[each]] < 0]
    if unpaired and (free := [band for band in range(len(names)) if band not in pairing]):
        for spectrum, band in pair_by_place(truth, library, unpaired, free).items():
            pairing[band_of[spectrum]] = band
            name = names[band] or f"band {band + 1}"
            notes.append(Note("truth", f"{library.names[spectrum]} is scored as {name}, by the truth at its pixel."))
    if (pairing < 0).all():
        raise InputError(
            f"{path}: none of its band names ({listed(name or 'unnamed' for name in names)}) is the name of "
            f"an output band ({listed(outputs.names)}). {_remedy(names, library)}"
        )

    paired = set(pairing)
    if unknown := [name or "unnamed" for band, name in enumerate(names) if band not in paired]:
        text = f"The truth has bands that the output lacks, scored as missed: {listed(unknown)}."
        notes.append(Note("truth", text, warning=True))
    if absent := [name for name, band in zip(outputs.names, pairing, strict=True) if band < 0]:
        notes.append(Note("truth", f"The truth has no band for {listed(absent)}; taken as zero."))
    return TruthPairing(tuple(names), pairing, tuple(notes))


def _key(name: str | None) -> str:
    """Return the spelling that a name shares with its forms in other case, spacing or Unicode composition."""
    return " ".join(unicodedata.normalize("NFKC", unicodedata.normalize("NFKD", name or "").casefold()).split())


def _remedy(truth_names: Sequence[str], library: Library) -> str:
    wanted = {_key(name) for name in truth_names} - {""}
    shared = {column: len(wanted & set(map(_key, values))) for column, values in library.metadata.items()}
    if any(shared.values()):
        return f"They match a column of the library: add --class-column {max(shared, key=shared.__getitem__)}."
    if wanted & set(map(_key, library.names)):
        return "They match names of spectra: add --per-spectrum."
    return "Set each band's description to the name of its class or spectrum."
