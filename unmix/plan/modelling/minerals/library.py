"""Groups a library's spectra by mineral, and says how a mineral's spectrum may differ from them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from unmix.models.step import lengths
from unmix.plan.modelling.draft import ModelDraft
from unmix.readers.libraries.mineral_names import mineral_names

# Standard deviations, as shares of a spectrum's level, of differences that a library is too small to show.
_OFFSET = 0.2
_SMOOTH = 0.066  # from calibration, grain size and coatings
_SMOOTH_OVER = 0.25  # of the range of wavelengths


@dataclass(frozen=True, eq=False)
class MineralLibrary:
    spectra: np.ndarray  # (spectra, bands used) in the cube's reflectance
    mineral_of: np.ndarray  # each spectrum's index in `minerals`
    minerals: list[str]
    positions: np.ndarray  # of the bands, from 0 to 1 in order of wavelength

    @classmethod
    def of(cls, draft: ModelDraft) -> "MineralLibrary":
        minerals, mineral_of = np.unique(np.array(_labels(draft))[draft.model.spectra], return_inverse=True)
        wavelength_nm, bands = draft.match.wavelength_nm, draft.match.decoding.bands
        positions = np.asarray(bands) if wavelength_nm is None else wavelength_nm[bands]
        positions = (positions - positions.min()) / (np.ptp(positions) or 1)
        return cls(draft.model.endmembers, mineral_of, minerals.tolist(), positions)

    def with_gain(self, gain: np.ndarray) -> "MineralLibrary":
        return replace(self, spectra=self.spectra * gain)

    def samples_of(self, minerals: int | list[int] | np.ndarray) -> np.ndarray:
        """Return the indices of the spectra of one or several minerals."""
        return np.flatnonzero(np.isin(self.mineral_of, minerals))

    @cached_property
    def variability(self) -> np.ndarray:
        """The covariance of the difference between two spectra of one mineral, each scaled to a level of one."""
        return self.variability_of(unit_level(self.spectra))

    def variability_of(self, shapes: np.ndarray) -> np.ndarray:
        """Return the covariance of these shapes within minerals, plus that of smooth errors."""
        covariance = _SMOOTH**2 * np.exp(-np.abs(self.positions[:, None] - self.positions) / _SMOOTH_OVER)
        counts = np.bincount(self.mineral_of)
        if not (varied := counts[self.mineral_of] > 1).any():
            return covariance
        sums = np.zeros((len(counts), len(self.positions)))
        np.add.at(sums, self.mineral_of, shapes)
        count = counts[self.mineral_of[varied], None]
        deviations = (shapes[varied] - sums[self.mineral_of[varied]] / count) * np.sqrt(count / (count - 1))
        # A few minerals vary far more than the rest, and would otherwise decide the whole covariance.
        sizes = np.linalg.norm(deviations, axis=1, keepdims=True) + 1e-12
        deviations *= np.minimum(np.median(sizes) / sizes, 1)
        return covariance + deviations.T @ deviations / len(deviations)


def unit_level(spectra: np.ndarray) -> np.ndarray:
    """Return the spectra scaled to a root mean square of one."""
    return spectra * np.sqrt(spectra.shape[1]) / lengths(spectra)[:, None]


def unit_length(vectors: np.ndarray) -> np.ndarray:
    return vectors / lengths(vectors)[:, None]


def shape_whitening(variability: np.ndarray, band_to_band: float | np.ndarray) -> np.ndarray:
    """Return the matrix that whitens rows whose errors are this variability, an offset and independent noise.

    With the offset, minerals are told apart by their absorption features, whatever the depth of those.
    """
    covariance = variability + _OFFSET**2 + np.eye(len(variability)) * band_to_band**2
    return np.linalg.inv(np.linalg.cholesky(covariance)).T


def fit_non_negative(spectra: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the non-negative weights of the spectra that come nearest the target, and the squared residual."""
    from scipy.optimize import nnls

    if not len(spectra):
        return np.zeros(0), float(target @ target)
    weights, distance = nnls(spectra.T, target, maxiter=30 * len(spectra))
    return weights, distance**2


def _labels(draft: ModelDraft) -> list[str]:
    """Return each spectrum's class, else the mineral that begins its name, else its whole name."""
    library = draft.library
    # ECOSTRESS files have a class of their own, such as Silicate, which is too broad to keep or drop whole.
    is_ecostress = "mineral" in (kind.casefold() for kind in library.metadata.get("Type", ()))
    if library.classes is not None and (draft.options.class_column or not is_ecostress):
        return list(library.classes)
    labels = mineral_names(library.names)
    # Names such as "spectrum 1" and "spectrum 2" say nothing about what belongs together.
    return labels if len(set(labels)) > 1 else list(library.names)
