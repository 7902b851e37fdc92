"""Keeps or drops whole minerals, for a library that does not hold the scene's own spectra.

Every added spectrum then lowers the misfit by more than noise could. So a mineral is kept only if the fit is much worse
without it somewhere, with residuals weighted by how samples of one mineral differ.
"""

from dataclasses import replace

import numpy as np

from unmix.arrays import solve
from unmix.models.step import lengths
from unmix.models.steps.illumination import with_free_brightness
from unmix.plan.modelling.minerals.finding import Finding, LibraryFit
from unmix.plan.modelling.minerals.library import MineralLibrary, shape_whitening, unit_level
from unmix.plan.modelling.minerals.signal import SceneSignal
from unmix.plan.sampling.patches import SIDE, Cells, best_cells
from unmix.plan.sampling.scene_pixels import ScenePixels

_BAND_TO_BAND = 0.02  # the error of the model that is independent in each band, as a share of a pixel's level
_LEAST_MISFIT = 1e-3  # of what the covariance leads one to expect
_MOST_SAMPLES = 400
_SHORTLISTS = (60, 40, 28, 20)  # the minerals kept after each fit
_WHERE_NEEDED = 0.05  # the share of the samples on which a mineral is judged
KEEPING_RISE = 1.42  # the misfit there must grow by this factor without it
_MANY_MINERALS = 200
_RARE_RISE = 2.0
_WORST_CELLS = 128
_MOST_RARE_MINERALS = 8
_RARE_CANDIDATES = 6


class MineralSelection:
    """Chooses minerals for a scene by the shapes of its spectra."""

    def __init__(self, signal: SceneSignal, library: MineralLibrary) -> None:
        self._signal, self._library = signal, library
        # The noise is that of a cell's mean.
        self._whitening = shape_whitening(library.variability, np.hypot(_BAND_TO_BAND, signal.relative_noise / SIDE))
        self._shapes = self._shapes_of(library.spectra)

    def _shapes_of(self, spectra: np.ndarray) -> np.ndarray:
        """Return spectra without their brightness, in units of the expected error."""
        return unit_level(spectra) @ self._whitening

    def common_minerals(self) -> Finding:
        """Return all the spectra of the minerals that the sample needs."""
        coordinates = self._signal.samples[0]
        chosen = np.linspace(0, len(coordinates) - 1, min(len(coordinates), _MOST_SAMPLES)).astype(int)
        samples = self._shapes_of(self._signal.reflectance(coordinates[chosen]))
        minerals = np.arange(len(self._library.minerals))
        for count in _SHORTLISTS:
            if len(minerals) > count:
                minerals = self._most_used(minerals, samples, count)
        # The fewer minerals there are to choose from, the less one of them can gain by chance.
        least_rise = np.log(KEEPING_RISE) * min(np.log(len(self._library.minerals)) / np.log(_MANY_MINERALS), 1)
        while len(minerals) > 1:
            rises = self._rises(minerals, samples)
            if rises.min() >= least_rise:
                break
            minerals = np.delete(minerals, rises.argmin())
        members = self._library.samples_of(minerals)
        return Finding(LibraryFit.APPROXIMATE, members, self._library.spectra[members])

    def with_rare_minerals(self, scene: ScenePixels, found: Finding) -> Finding:
        """Add minerals, one at a time, that halve the misfit of the worst-fitted places in the whole scene."""
        places = self._worst_places(scene, found.endmembers)
        samples, common_count, rare_pixels = self._shapes_of(places), len(found.members), []
        for _ in range(_MOST_RARE_MINERALS):
            absent = np.setdiff1d(self._library.mineral_of, self._library.mineral_of[found.members])
            if not len(absent) or not len(samples):
                break
            present = self._shapes_of(found.endmembers)
            now = _fit(present, samples)[1]
            trials = {
                mineral: _fit(np.vstack([present, self._shapes[self._library.samples_of(mineral)]]), samples)
                for mineral in self._most_used(absent, samples, _RARE_CANDIDATES, beside=present)
            }
            gains = {mineral: np.maximum(now - fit[1] - np.log(_RARE_RISE), 0) for mineral, fit in trials.items()}
            best = max(gains, key=lambda mineral: gains[mineral].sum())
            if not gains[best].any():
                break
            added = self._library.samples_of(best)
            if found.fit is LibraryFit.ADAPTED:
                added = added[[(gains[best] @ trials[best][0][:, len(present) :]).argmax()]]
            endmembers = np.vstack([found.endmembers, self._library.spectra[added]])
            found = replace(found, members=np.append(found.members, added), endmembers=endmembers)
            rare_pixels.append(places[gains[best].argmax()])
        return replace(
            found,
            rare_count=len(found.members) - common_count,
            rare_pixels=np.reshape(rare_pixels, (-1, places.shape[1])),
        )

    def _worst_places(self, scene: ScenePixels, endmembers: np.ndarray) -> np.ndarray:
        """Return the pixels and cell means that lie much farther from the endmembers' span than most do."""
        # Of many spectra only the main directions count, since all of them together span nearly anything.
        span = np.linalg.svd(self._shapes_of(endmembers), full_matrices=False)[2][: len(self._whitening) // 4]
        off_span = self._whitening - self._whitening @ span.T @ span
        typical_length = np.median(lengths(self._signal.cells.means))

        def spectra_and_misfits(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
            spectra = np.concatenate([cells.pixels, cells.means[:, None]], axis=1)
            flat = spectra.reshape(-1, spectra.shape[-1])
            # Error grows with brightness, but noise does not shrink in the dark.
            misfits = np.sum((flat @ off_span) ** 2, axis=1) / np.maximum(lengths(flat), typical_length) ** 2
            return spectra, misfits.reshape(spectra.shape[:2])

        usual = spectra_and_misfits(self._signal.cells)[1]
        usual = np.repeat(
            [np.median(usual[:, :-1][self._signal.cells.usable]), np.median(usual[:, -1])], [usual.shape[1] - 1, 1]
        )
        usual += _LEAST_MISFIT
        worst = best_cells(scene, lambda cells: (spectra_and_misfits(cells)[1] / usual).max(axis=1), _WORST_CELLS)
        spectra, misfits = spectra_and_misfits(worst)
        excess = misfits / usual
        return spectra[np.arange(len(spectra)), excess.argmax(axis=1)][excess.max(axis=1) > _RARE_RISE]

    def _most_used(
        self, minerals: np.ndarray, samples: np.ndarray, count: int, beside: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the minerals whose abundances have the largest norms, when all are offered at once."""
        members = self._library.samples_of(minerals)
        offered = self._shapes[members] if beside is None else np.vstack([self._shapes[members], beside])
        weights, owners = _fit(offered, samples)[0][:, : len(members)], self._library.mineral_of[members]
        usage = np.array([np.linalg.norm(weights[:, owners == mineral].sum(axis=1)) for mineral in minerals])
        return minerals[np.argsort(-usage, kind="stable")[:count]]

    def _rises(self, minerals: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Return the mean rise of the log misfit without each mineral, on the samples that need it most."""
        members = self._library.samples_of(minerals)
        shapes, owners = self._shapes[members], self._library.mineral_of[members]
        weights, misfits = _fit(shapes, samples)
        count, rises = int(np.ceil(_WHERE_NEEDED * len(samples))), []
        for mineral in minerals:
            users = weights[:, owners == mineral].any(axis=1)
            rise = _fit(shapes[owners != mineral], samples[users])[1] - misfits[users]
            rises.append(np.sort(rise)[-count:].sum() / count)
        return np.array(rises)


def _fit(shapes: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's weights at a free brightness, and the logarithm of its mean squared residual."""
    fit = solve(with_free_brightness(shapes), samples, solver="fcls")
    return fit.abundances[:, :-1], np.log(fit.rmse**2 + _LEAST_MISFIT)
