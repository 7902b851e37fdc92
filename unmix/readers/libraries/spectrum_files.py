"""Libraries with a file for each spectrum, gathered onto one grid of wavelengths."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from unmix.notes import Note
from unmix.readers.libraries.library import Library
from unmix.readers.limits import check_library_size

_FINEST_STEP = 5e-4  # relative: 0.5 nm at 1000 nm
_GAP_STEPS = 12


@dataclass(frozen=True)
class SpectrumFile:
    path: Path
    name: str
    wavelength_nm: np.ndarray
    reflectance: np.ndarray  # 0 to 1
    fwhm_nm: np.ndarray | None = None
    metadata: dict[str, str] = field(default_factory=dict)


def gather(source: str, spectra: list[SpectrumFile], notes: list[Note]) -> Library:
    grids = {spectrum.wavelength_nm.tobytes(): spectrum.wavelength_nm for spectrum in spectra}
    shared = len(grids) == 1
    grid = spectra[0].wavelength_nm if shared else _merged(list(grids.values()))
    check_library_size(source, len(spectra), len(grid))
    if not shared:
        notes = [*notes, Note("library", f"{source}: spectra on {len(grids)} grids of wavelengths were put on one.")]
    keys = dict.fromkeys(key for spectrum in spectra for key in spectrum.metadata)
    same_widths = all(np.array_equal(spectrum.fwhm_nm, spectra[0].fwhm_nm) for spectrum in spectra)  # type: ignore[arg-type]
    return Library(
        np.array([spectrum.reflectance if shared else _on_grid(spectrum, grid) for spectrum in spectra]),
        [spectrum.name for spectrum in spectra],
        wavelength_nm=grid,
        fwhm_nm=spectra[0].fwhm_nm if shared and same_widths else None,
        scale=1.0,
        metadata={key: [spectrum.metadata.get(key, "") for spectrum in spectra] for key in keys},
        source=source,
        files=tuple(spectrum.path for spectrum in spectra),
        notes=tuple(notes),
    )


def _merged(grids: list[np.ndarray]) -> np.ndarray:
    nodes = np.unique(np.concatenate(grids))
    return nodes[np.unique(np.round(np.log(nodes) / _FINEST_STEP), return_index=True)[1]]


def _on_grid(spectrum: SpectrumFile, grid: np.ndarray) -> np.ndarray:
    """NaN outside the spectrum's range, and in its gaps."""
    order = np.argsort(spectrum.wavelength_nm, kind="stable")
    nodes, values = spectrum.wavelength_nm[order], spectrum.reflectance[order]
    steps = np.diff(np.log(nodes))
    gaps = np.flatnonzero(steps > max(_GAP_STEPS * np.median(steps), 0.03)) if steps.size else np.arange(0)
    nodes, values = np.insert(nodes, gaps + 1, (nodes[gaps] + nodes[gaps + 1]) / 2), np.insert(values, gaps + 1, np.nan)
    return np.interp(grid, nodes, values, left=np.nan, right=np.nan)
