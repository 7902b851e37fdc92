"""Reads EnMAP-Box libraries: GeoPackage or GeoJSON features that each carry a spectrum as JSON."""

import json
import re
from typing import Any

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.libraries.features import feature_layers
from unmix.readers.libraries.gathering import mixed_scale_notes, on_one_grid
from unmix.readers.libraries.library import Library, name_column
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.limits import check_library_size
from unmix.readers.text.units import Wavelengths, to_nanometres

_JSON_PROFILE = re.compile(r'\s*\{.*"y"\s*:\s*\[', re.DOTALL)
# Older versions stored Python pickles, which can run code and so are never opened, or Qt's binary JSON.
_OLD_ENCODING = re.compile(rb"\x80[\x02-\x05]|qbjs")


def recognises(file: LibraryFile) -> bool:
    return bool(_profile_columns(file))


def read(file: LibraryFile) -> Library:
    columns = _profile_columns(file)
    layer, column = max(columns, key=lambda found: found[1].lower() == "profiles")
    features = feature_layers(file)[layer]
    check_library_size(file.source, len(features), 1)
    profiles = {
        number: _profile(file.source, number, feature[column])
        for number, feature in enumerate(features, start=1)
        if _is_profile(feature.get(column))
    }
    notes = list(dict.fromkeys(note for bands, _ in profiles.values() for note in bands.notes))
    if others := [
        other if place == layer else f"{other} of {place}"
        for place, other in columns
        if (place, other) != (layer, column)
    ]:
        notes.append(Note("library", f"{file.source}: read the spectra in {column} of {layer}, not {listed(others)}."))
    if empty := [number for number in range(1, len(features) + 1) if number not in profiles]:
        notes.append(Note("library", f"{file.source}: skipped features with no spectrum: {listed(empty)}."))

    spectra = [values for _, values in profiles.values()]
    grids = [bands.centre_nm for bands, _ in profiles.values() if bands.centre_nm is not None]
    wavelength_nm: np.ndarray | None
    if len(grids) == len(spectra):
        wavelength_nm, values, grid_notes = on_one_grid(file.source, grids, spectra)
    elif len(set(map(len, spectra))) == 1 and len({grid.tobytes() for grid in grids}) <= 1:
        wavelength_nm, values, grid_notes = grids[0] if grids else None, np.array(spectra), []
    else:
        raise InputError(
            f"{file.source}: its spectra have different bands, and some have no wavelengths. Export one sensor's."
        )
    metadata = _metadata([features[number - 1] for number in profiles], {other for _, other in columns})
    return Library(
        values,
        metadata.get(name_column(metadata) or "", ()),
        wavelength_nm=wavelength_nm,
        metadata=metadata,
        source=file.source,
        notes=(*notes, *grid_notes, *mixed_scale_notes(file.source, spectra)),
    )


def _profile_columns(file: LibraryFile) -> list[tuple[str, str]]:
    """Return the layer and title of every column that holds a spectrum."""
    found: dict[tuple[str, str], None] = {}
    for layer, features in feature_layers(file).items():
        for feature in features:
            found |= {(layer, key): None for key in feature if (layer, key) not in found and _is_profile(feature[key])}
    return list(found)


def _is_profile(value: object) -> bool:
    if isinstance(value, bytes):
        return bool(_OLD_ENCODING.match(value)) or _is_profile(value.decode(errors="replace"))
    if isinstance(value, str):
        return bool(_JSON_PROFILE.match(value))
    return isinstance(value, dict) and isinstance(value.get("y"), list) and bool(value["y"])


def _profile(source: str, number: int, stored: Any) -> tuple[Wavelengths, np.ndarray]:
    """Return one spectrum's wavelengths and values, with NaN in its bad bands."""
    if isinstance(stored, bytes) and _OLD_ENCODING.match(stored):
        raise InputError(
            f"{source}: its spectra are in an older EnMAP-Box encoding. Export it as GeoJSON or ENVI .sli."
        )
    try:
        profile = stored if isinstance(stored, dict) else json.loads(stored)
        values, centres, good = (np.array(profile.get(key) or [], dtype=np.float64) for key in ("y", "x", "bbl"))
        if values.ndim != 1 or any(each.size and each.shape != values.shape for each in (centres, good)):
            raise ValueError
    except (ValueError, TypeError, OverflowError, RecursionError):
        raise InputError(
            f"{source}: the spectrum of feature {number} is damaged: x, y and bbl must be lists of numbers of one "
            "length. Correct or remove it."
        ) from None
    values[np.flatnonzero(good == 0)] = np.nan
    return to_nanometres(source, centres, str(profile.get("xUnit") or "")), values


def _metadata(features: list[dict[str, Any]], spectra_columns: set[str]) -> dict[str, list[str]]:
    """Return the columns of text and numbers, leaving out the geometry and the row number."""
    keys = dict.fromkeys(key for feature in features for key in feature if key not in {*spectra_columns, "fid"})
    columns = {
        key: [str(value) if isinstance(value := feature.get(key), str | int | float) else "" for feature in features]
        for key in keys
    }
    return {key: values for key, values in columns.items() if any(values)}
