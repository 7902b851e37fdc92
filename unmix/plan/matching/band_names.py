"""Pairs a cube's bands with a library's by their names, such as B8A, SR_B4 or Red."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.library import Library
from unmix.readers.text.band_labels import band_key, colour_key

_NUMBERED = re.compile(r"(b|band|ch|channel)?[ _.-]*(\d+)")
_NUMBERED_IN_A_NAME = re.compile(r"(?:.*[\W_](?:band|channel)|b|band)[ _.-]*(\d+)(?:_.*)?")  # stack_band_1, b1_stack
_CODE = re.compile(r"(oa|xs|[mis])0*(\d+)(?:[ _].*)?")  # of OLCI, SPOT, VIIRS and SLSTR
_INITIALS = {"r": "red", "g": "green", "b": "blue", "n": "nir"}
_SENSOR_NUMBER = re.compile(r"b(\d+)a?")
_MOST_SENSOR_BANDS = 36  # a longer run of B1, B2, ... only counts positions
_LEAST_SHARED = 0.75  # of the side with fewer bands, when each side has bands that the other lacks


class NamePairing(NamedTuple):
    channels: np.ndarray | None = None  # the library channel of each cube band, or -1; None to pair by position
    notes: tuple[Note, ...] = ()


class _Names:
    def __init__(self, names: Sequence[str]) -> None:
        self.names = [str(name or "") for name in names]
        self.texts = [" ".join(name.casefold().split()) for name in self.names]
        initials = _INITIALS if {"r", "g"} <= set(self.texts) else {}
        keys = [band_key(text) or initials.get(text) for text in self.texts]
        self.known = list(filter(None, keys))
        self.keys = [key or text for key, text in zip(keys, self.texts, strict=True)]
        self.colours = [colour_key(text) or key for text, key in zip(self.texts, self.keys, strict=True)]
        self.codes = [found[1] + found[2] for text in self.texts if (found := _CODE.fullmatch(text))]
        self.numbers = [int(found[1]) for key in self.known if (found := _SENSOR_NUMBER.fullmatch(key))]
        numbered = [found for text in self.texts if (found := _NUMBERED.fullmatch(text))]
        counted, count = [int(found[2]) for found in numbered], len(self.names)
        # B1..Bn may be positions or a sensor's own numbers; band_1..band_n are always positions.
        positions = list(range(count)), list(range(1, count + 1))
        inside = [int(found[1]) for text in self.texts if (found := _NUMBERED_IN_A_NAME.fullmatch(text))]
        self.may_be_positions = counted in positions or inside in positions
        self.are_positions = counted in positions and (numbered[0][1] != "b" or count > _MOST_SENSOR_BANDS)

    @property
    def are_band_names(self) -> bool:
        """One key for all bands, as in "Layer (Band 1: a.tif)" and "Layer (Band 1: b.tif)", names none of them."""
        return len(set(self.known)) >= min(2, len(self.names)) and 2 * len(self.known) >= len(self.names)


def without_stray_columns(library: Library, cube: Cube) -> Library:
    """Leave out the library's bands of unknown name if the others are as many as the cube's, and it lacks them."""
    if library.band_names is None or library.wavelength_nm is not None:
        return library
    known = [channel for channel, name in enumerate(library.band_names) if band_key(name)]
    strays = {name.casefold() for name in library.band_names if not band_key(name)}
    if len(known) != cube.band_count or not strays or strays & {name.casefold() for name in cube.band_names or ()}:
        return library
    return replace(library, spectra=library.spectra[:, known], band_names=[library.band_names[at] for at in known])


def pair_by_name(cube: Cube, library: Library) -> NamePairing:
    """Pair the bands if both sides name them. Raises InputError when the names conflict."""
    if cube.band_names is None or library.band_names is None:
        return NamePairing()
    in_cube, in_library = sides = _Names(cube.band_names), _Names(library.band_names)
    spellings = [(in_cube.keys, in_library.keys), (in_cube.texts, in_library.texts)]
    if not (in_cube.numbers and in_library.numbers):
        spellings.append((in_cube.colours, in_library.colours))
    for ours, theirs in spellings:
        if all(ours) and len(set(ours)) == len(ours) and sorted(ours) == sorted(theirs):
            if in_cube.may_be_positions and ours == theirs:
                return NamePairing()
            return _paired(cube, library, sides, np.array([theirs.index(key) for key in ours]))
    if all(len(set(side.codes)) == len(side.names) for side in sides) and set(in_cube.codes) & set(in_library.codes):
        return _paired(cube, library, sides, _channels(in_cube.codes, in_library.codes))
    if in_cube.keys == in_library.keys or not (in_cube.are_band_names and in_library.are_band_names):
        return NamePairing()

    channels = len(in_library.keys)
    counts_agree = channels == cube.band_count or (cube.good_bands is not None and channels == cube.good_bands.sum())
    if any(side.are_positions or (side.may_be_positions and counts_agree) for side in sides):
        in_order = all(side.numbers == sorted(side.numbers) for side in sides)
        return NamePairing() if in_order else _unchecked(sides, "one side's are out of order, the other's positions")
    if counts_agree and bool(in_cube.numbers) != bool(in_library.numbers):
        return _unchecked(sides, "band numbers cannot be compared with colours")
    for side, source in zip(sides, (cube.name, library.source), strict=True):
        if repeated := [key for key, count in Counter(side.known).items() if count > 1]:
            twice = listed(name for name, key in zip(side.names, side.keys, strict=True) if key == repeated[0])
            _refuse(cube, library, f"{source} names one band more than once ({twice})")
    return _paired(cube, library, sides, _channels(in_cube.keys, in_library.keys))


def _channels(cube_keys: list[str], library_keys: list[str]) -> np.ndarray:
    # STAC's nir08 is the narrow band where another is plain NIR.
    cube_keys, library_keys = (
        ["narrownir" if key == "nir8" and "nir" in keys else key for key in keys] for keys in (cube_keys, library_keys)
    )
    channels = np.array([library_keys.index(key) if key and key in library_keys else -1 for key in cube_keys])
    # "NIR" pairs with "NIR1" when neither side has another band of that colour.
    cube_colours, library_colours = ([key.rstrip("0123456789") for key in keys] for keys in (cube_keys, library_keys))
    for band, colour in enumerate(cube_colours):
        if channels[band] < 0 and band_key(colour) and cube_colours.count(colour) == library_colours.count(colour) == 1:
            channel = library_colours.index(colour)
            channels[band] = channel if colour in (cube_keys[band], library_keys[channel]) else -1
    return channels


def _paired(cube: Cube, library: Library, sides: tuple[_Names, _Names], channels: np.ndarray) -> NamePairing:
    in_cube, in_library = sides
    cube_only = [in_cube.names[band] or "an unnamed band" for band in np.flatnonzero(channels < 0)]
    library_only = [name for channel, name in enumerate(in_library.names) if channel not in channels]
    notes = [Note("bands", "Bands are paired with the library's by name.")]
    if cube_only and library_only:
        difference = f"only the cube has {listed(cube_only)}, and only the library has {listed(library_only)}"
        fewest = min(len(in_cube.names), len(in_library.names))
        if len(cube_only) == len(library_only) or np.count_nonzero(channels >= 0) < _LEAST_SHARED * fewest:
            _refuse(cube, library, difference)
        notes.append(Note("bands", f"Check that both files are for one sensor: {difference}.", warning=True))
    elif library_only:
        notes.append(Note("bands", f"Left out the library's {listed(library_only)}, which the cube lacks."))
    return NamePairing(channels, tuple(notes))


def _unchecked(sides: tuple[_Names, _Names], cause: str) -> NamePairing:
    pairs = listed(f"{ours} with {theirs}" for ours, theirs in zip(sides[0].names, sides[1].names, strict=False))
    text = f"Band names could not be paired ({cause}). Check the order, or name the bands alike: {pairs}."
    return NamePairing(None, (Note("bands", text, warning=True),))


def _refuse(cube: Cube, library: Library, cause: str) -> NoReturn:
    raise InputError(
        f"The band names of {cube.name} and {library.source} conflict: {cause}. Use a library for this sensor, name "
        "its bands as the cube does, or give wavelengths to both (--wavelengths for the cube)."
    )
