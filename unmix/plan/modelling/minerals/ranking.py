"""Ranks the minerals found, and tests each against the minerals that could take its place."""

from typing import Any

import numpy as np

from unmix.models.step import lengths
from unmix.plan.modelling.minerals.finding import Finding, LibraryFit
from unmix.plan.modelling.minerals.library import MineralLibrary, fit_non_negative, shape_whitening, unit_level
from unmix.plan.modelling.minerals.signal import SceneSignal

_RICHEST = 0.02  # the share of the sampled pixels on which a mineral is tested
_BAND_TO_BAND = 0.007  # the error that is independent in each band, as a share of a spectrum's level
_LEAST_MISFIT = 1e-3  # of what the covariance leads one to expect
_SHORTLIST = 15  # spectra
_RIVALS = 3
_FIRMNESS = ((2.0, "firm"), (1.3, "likely"), (0.0, "doubtful"))  # by the misfit of the best rival over its own


def rank_minerals(
    signal: SceneSignal, library: MineralLibrary, found: Finding, pixels: np.ndarray, abundances: np.ndarray
) -> list[dict[str, Any]]:
    """Describe each mineral for the summary, most abundant first. `abundances` are those of the members in `pixels`."""
    owners, test = library.mineral_of[found.members], _RivalTest(signal, library, found)
    described: list[dict[str, Any]] = []
    for mineral in np.unique(owners):
        fractions = abundances[:, owners == mineral].sum(axis=1)
        richest = np.argsort(-fractions, kind="stable")[: int(np.ceil(_RICHEST * len(pixels)))]
        richest = richest[fractions[richest] >= fractions.max() / 2]
        ratios = test.misfit_ratios(mineral, pixels[richest].mean(axis=0))
        rivals = sorted(ratios, key=lambda rival: ratios[rival])[:_RIVALS]
        margin = ratios[rivals[0]] if rivals else np.inf
        described.append(
            {
                "name": library.minerals[mineral],
                "mean": float(fractions[: len(signal.pixels)].mean()),
                "maximum": float(fractions.max()),
                "firmness": next(word for least, word in _FIRMNESS if margin >= least),
                "confusable_with": [{"name": library.minerals[each], "misfit_ratio": ratios[each]} for each in rivals],
            }
        )
    return sorted(described, key=lambda each: (-each["mean"], -each["maximum"]))


class _RivalTest:
    """Fits a spectrum with one mineral's library samples and the endmembers of the other minerals found."""

    def __init__(self, signal: SceneSignal, library: MineralLibrary, found: Finding) -> None:
        self._library, self._owners = library, library.mineral_of[found.members]
        if found.fit in (LibraryFit.EXACT, LibraryFit.CALIBRATED):
            self._whitening = np.diag(1 / signal.relative_noise)
        else:
            self._whitening = shape_whitening(library.variability, _BAND_TO_BAND)
        spectra = library.spectra if found.gain is None else library.spectra * found.gain
        self._shapes, self._endmembers = (unit_level(each) @ self._whitening for each in (spectra, found.endmembers))

    def misfit_ratios(self, mineral: int, spectrum: np.ndarray) -> dict[int, float]:
        """Return the misfit with each plausible rival in the mineral's place, over the misfit with the mineral."""
        target, others = unit_level(spectrum[None])[0] @ self._whitening, self._endmembers[self._owners != mineral]

        def misfit(candidate: int) -> float:
            offered = np.vstack([others, self._shapes[self._library.samples_of(candidate)]])
            return fit_non_negative(offered, target)[1] + _LEAST_MISFIT * len(target)

        # Rivals are sought among the spectra like the target, and those like what the other minerals leave of it.
        weights = fit_non_negative(others, target)[0]
        span = np.linalg.qr(others[weights > 0].T)[0]
        beyond = self._shapes - self._shapes @ span @ span.T
        is_rival = self._library.mineral_of != mineral
        nearest = [
            np.flatnonzero(is_rival)[
                np.argsort(-(shapes @ target / lengths(shapes))[is_rival], kind="stable")[:_SHORTLIST]
            ]
            for shapes in (self._shapes, beyond)
        ]
        own = misfit(mineral)
        rivals = dict.fromkeys(self._library.mineral_of[np.concatenate(nearest)].tolist())
        return {rival: misfit(rival) / own for rival in rivals}
