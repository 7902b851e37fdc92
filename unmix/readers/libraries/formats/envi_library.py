"""Reads ENVI spectral libraries (.sli), with the class table that may stand beside them."""

import csv
import re
import unicodedata
from collections import defaultdict, deque
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.envi_header import find_envi_data
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.limits import check_library_size
from unmix.readers.text.band_labels import band_key, wavelengths_in_labels
from unmix.readers.text.encodings import read_lines, reading
from unmix.readers.text.units import to_nanometres

# USGS exports list these among the spectra.
_WAVELENGTH_ROW = re.compile(r"\bwavelengths? (in|\w+ \d)", re.IGNORECASE)
_NOT_A_SPECTRUM = re.compile(
    r"\b(wavelengths? (in|\w+ \d)|resolution in|bandpass|error ?bars|wavenumber)", re.IGNORECASE
)


def recognises(file: LibraryFile) -> bool:
    return file.envi_header is not None or file.suffix == ".sli"


def read(file: LibraryFile) -> Library:
    source, header = file.source, file.envi_header
    if header is None:
        raise InputError(f"{source}: its header is missing. Put {file.path.stem}.hdr beside it.")
    data = find_envi_data(file.path, header)
    count, bands = header.count("lines"), header.count("samples")
    check_library_size(source, count, bands)
    with reading(data):
        size_notes = header.check_data_size(data, data.stat().st_size, count * bands)
        stored = np.fromfile(data, header.dtype, count * bands, offset=header.count("header offset", default=0))
    with np.errstate(over="ignore", invalid="ignore"):
        spectra = stored.astype(np.float64, copy=False).reshape(count, bands)
        # Zero is a reflectance, even in a header that says to ignore it.
        if ignored := header.number("data ignore value"):
            spectra[np.isclose(spectra, ignored, rtol=1e-7, atol=0)] = np.nan
    if (good := header.numbers("bbl", bands)) is not None:
        spectra[:, good == 0] = np.nan

    names = header.texts("spectra names") or [""] * count
    names = names[:count] if names[count:] == [""] else names
    if len(names) != count:
        raise InputError(
            f"{header.path}: names {len(names)} spectra but holds {count}. Take any commas out of the names."
        )
    wavelengths = header.wavelengths(bands)
    rows = [index for index, name in enumerate(names) if _WAVELENGTH_ROW.search(name)]
    if wavelengths.centre_nm is None and rows:
        wavelengths = to_nanometres(source, spectra[rows[0]], None)
    # ENVI itself writes the one band name "Spectral Library".
    labels = header.texts("band names") if len(header.texts("band names")) == bands else []
    if wavelengths.centre_nm is None:
        wavelengths = wavelengths_in_labels(source, labels)

    table = next((path for path in (data.with_suffix(".csv"), Path(f"{data}.csv")) if path.is_file()), None)
    metadata, table_notes = _class_table(table, names) if table else ({}, [])
    notes = [*size_notes, *wavelengths.notes, *table_notes]
    kept = [index for index, name in enumerate(names) if not _NOT_A_SPECTRUM.search(name)]
    if len(kept) < count:
        notes.append(
            Note("library", f"{source}: {count - len(kept)} rows of wavelengths, widths or error bars were skipped.")
        )
        spectra = spectra[kept]
    return Library(
        spectra,
        [names[index] for index in kept],
        wavelength_nm=wavelengths.centre_nm,
        fwhm_nm=wavelengths.fwhm_nm,
        scale=header.scale(),
        band_names=labels if any(map(band_key, labels)) else None,
        metadata={key: [values[index] for index in kept] for key, values in metadata.items()},
        source=source,
        files=(data, header.path, *([table] if table else [])),
        notes=tuple(notes),
    )


def _class_table(path: Path, names: list[str]) -> tuple[dict[str, Sequence[str]], list[Note]]:
    """Return the table's columns in the order of the spectra, joined on the column that holds their names."""
    lines = list(read_lines(path))
    delimiter = max(",;\t", key=lambda mark: sum(mark in line for line in lines[:50]))
    try:
        rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
    except csv.Error:
        raise InputError(f"{path}: this class table cannot be read. Look for a quote that is never closed.") from None
    width = max(map(len, rows), default=0)
    rows = [row + [""] * (width - len(row)) for row in rows if sum(map(bool, row)) > 1]
    wanted = set(map(_key, names))
    matches = [sum(_key(row[column]) in wanted for row in rows) for column in range(width)]
    if not any(matches):
        return {}, [
            Note("library", f"{path.name} names none of the library's spectra, so it is not used as their class table.")
        ]

    key_column = matches.index(max(matches))
    first = next(index for index, row in enumerate(rows) if _key(row[key_column]) in wanted)
    titles = next(
        (row for row in rows[:first] if "name" in row[key_column].lower()),
        rows[0] if first else [f"column {column + 1}" for column in range(width)],
    )
    waiting: dict[str, deque[list[str]]] = defaultdict(deque)
    for row in rows[first:]:
        waiting[_key(row[key_column])].append(row)
    queues = (waiting[_key(name)] for name in names)
    joined = [queue.popleft() if len(queue) > 1 else queue[0] if queue else [""] * width for queue in queues]
    absent = [
        name for name, row in zip(names, joined, strict=True) if not any(row) and not _NOT_A_SPECTRUM.search(name)
    ]
    notes = [Note("library", f"{path.name} has no row for {listed(absent)}.", warning=True)] if absent else []
    # A table of the same stem may be the library again, whose band columns are no classes.
    columns = [c for c in range(width) if c != key_column and titles[c] and not titles[c][0].isdigit()]
    return {titles[column]: [row[column] for row in joined] for column in columns}, notes


def _key(name: str) -> str:
    # ENVI cannot keep a comma in a name, so writers replace it.
    return re.sub(r"[\s,;-]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()
