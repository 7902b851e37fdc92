"""Robust archetypal analysis: the mixtures of landmarks whose own mixtures best fit all landmarks.

It minimises Σ share · ‖landmark - its best mixture‖. The norm is not squared, so a few odd pixels count for little.
Residuals stay in reflectance when brightness is free, so the noise of dark water counts for little too.
The spectra of a library can be held fixed beside the archetypes.
"""

from typing import NamedTuple

import numpy as np

from unmix.models.step import lengths
from unmix.plan.extraction.landmarks import Landmarks
from unmix.plan.extraction.mixing import Brightness, Mixer, fit, squares, strongest_axes, unit

_COORDINATES = 48
_SOFTENING = 0.01  # of the typical length: residuals below this count as squares
_SOFTENING_WITH_LIBRARY = 0.2  # what a library lacks is often a small patch, which squares bring out
_TOLERANCE = 5e-4
_CANDIDATES = 24
_QUICK_ROUNDS, _FULL_ROUNDS = 6, 60


class Archetypes(NamedTuple):
    recipes: np.ndarray  # (archetypes, landmarks): the weight of each landmark in each archetype
    loss: float


class Analysis:
    """Searches for archetypes among one set of landmarks."""

    def __init__(
        self,
        landmarks: Landmarks,
        brightness: Brightness,
        random: np.random.Generator,
        library: np.ndarray,
    ) -> None:
        self._spectra, self._brightness, self._random = landmarks.spectra, brightness, random
        points, shares = landmarks
        fixed = library
        free = brightness is Brightness.FREE
        self._scales = lengths(points) if free else np.ones(len(points))
        if free:
            points, fixed = unit(points), unit(fixed)
        self._shares = shares * self._scales / (shares @ self._scales)
        axes = strongest_axes(np.vstack([points, fixed]), _COORDINATES)
        self._points, self._fixed = points @ axes, fixed @ axes
        softening = _SOFTENING_WITH_LIBRARY if len(library) else _SOFTENING
        self._softening = (softening * (self._shares @ lengths(self._points))) ** 2
        self._hull = Mixer(self._points, Brightness.of(normalize=free))

    def spectra(self, archetypes: Archetypes) -> np.ndarray:
        """Return the archetypes on all bands, in the units of the landmarks."""
        weights = archetypes.recipes / self._scales
        return weights / weights.sum(axis=1, keepdims=True) @ self._spectra

    def best(self, count: int, starts: int, swaps: int) -> Archetypes:
        """Return the best archetypes of several starts, each improved by swapping one archetype at a time."""
        found = []
        for _ in range(starts):
            best = self.none()
            for _ in range(count):
                best = self.grown(best, rounds=1)
            best = self._refined(best.recipes, 2 * _QUICK_ROUNDS)
            for _ in range(swaps):
                best = min(best, self.shrunk(self.grown(best)), key=_loss)
            found.append(self._refined(best.recipes, _FULL_ROUNDS))
        return min(found, key=_loss)

    def none(self) -> Archetypes:
        return Archetypes(np.zeros((0, len(self._points))), np.inf)

    def grown(self, archetypes: Archetypes, rounds: int = _QUICK_ROUNDS) -> Archetypes:
        """Add the most useful of some badly fitted landmarks."""
        recipes = archetypes.recipes
        if len(recipes) + len(self._fixed):
            chosen = self._most_useful(self._fit(recipes)[1])
        else:
            chosen = self._random.choice(len(self._points), p=self._shares)
        return self._refined(np.vstack([recipes, np.eye(1, len(self._points), chosen)]), rounds)

    def shrunk(self, archetypes: Archetypes) -> Archetypes:
        """Take out the archetype that is missed least."""
        choices = [np.delete(archetypes.recipes, index, axis=0) for index in range(len(archetypes.recipes))]
        least_missed = sorted((self._refined(recipes, 0) for recipes in choices), key=_loss)[:2]
        return min((self._refined(choice.recipes, _QUICK_ROUNDS) for choice in least_missed), key=_loss)

    def _most_useful(self, residuals: np.ndarray) -> int:
        """Return the candidate whose own residual, added to each landmark's fit, would lower the loss most."""
        misfits = squares(residuals)
        chances = np.sqrt(self._shares) * misfits + 1e-300
        candidates = self._random.choice(len(misfits), _CANDIDATES, p=chances / chances.sum())
        along = residuals @ unit(residuals[candidates]).T
        steps = np.clip(along, 0, lengths(residuals[candidates]))
        left = np.maximum(misfits[:, None] - steps * (2 * along - steps), 0)
        return int(candidates[np.argmin(self._shares @ np.sqrt(left + self._softening))])

    def _refined(self, recipes: np.ndarray, rounds: int) -> Archetypes:
        """Fit the landmarks, then move each archetype to its best place within their hull, in turn."""
        recipes, last = recipes.copy(), np.inf
        for remaining in range(rounds, -1, -1):
            weights, residuals = self._fit(recipes)
            misfits = np.sqrt(squares(residuals) + self._softening)
            loss = float(self._shares @ misfits - np.sqrt(self._softening))
            if not remaining or last - loss < _TOLERANCE * loss:
                break
            last, weights = loss, weights[:, len(self._fixed) :]
            weighted = weights.T * (self._shares / misfits)
            gram, pulls = weighted @ weights, weighted @ residuals
            for index in np.flatnonzero(np.diag(gram) > 0):
                old = recipes[index] @ self._points
                recipe = self._hull.weights((old + pulls[index] / gram[index, index])[None])[0]
                if recipe.any():
                    recipes[index] = recipe
                    pulls -= np.outer(gram[index], recipe @ self._points - old)
            if self._brightness is Brightness.FREE:
                recipes /= lengths(recipes @ self._points)[:, None]
        return Archetypes(recipes, loss)

    def _fit(self, recipes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return fit(self._points, np.vstack([self._fixed, recipes @ self._points]), self._brightness)


def _loss(archetypes: Archetypes) -> float:
    return archetypes.loss
