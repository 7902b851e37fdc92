"""Writes endmembers.csv: the spectra used, as a library that unmix reads back."""

from pathlib import Path

from unmix.plan.scene_library.found import NUMERIC_COLUMNS
from unmix.readers.libraries.library import Library
from unmix.writers.csv_tables import write_csv

ENDMEMBERS = "endmembers.csv"


def write_endmembers(path: Path, library: Library) -> None:
    columns = {"name": library.names} | ({} if library.classes is None else {"class": library.classes})
    columns |= {title: cells for title, cells in library.metadata.items() if title.casefold() not in ("name", "class")}
    if library.wavelength_nm is not None:
        bands = [f"{centre!r} nm" for centre in library.wavelength_nm.tolist()]
    else:
        bands = list(library.band_names or (f"band_{band + 1}" for band in range(library.spectra.shape[1])))
    rows = (
        [
            *(_as_number(cells[row]) if title in NUMERIC_COLUMNS else cells[row] for title, cells in columns.items()),
            *values,
        ]
        for row, values in enumerate(library.spectra.tolist())
    )
    write_csv(path, [[*columns, *bands], *rows])


def _as_number(cell: str) -> float | str:
    """Return a negative coordinate as a number, so that it gets no apostrophe as a name starting with - would."""
    try:
        return float(cell) if cell.startswith("-") else cell
    except ValueError:
        return cell
