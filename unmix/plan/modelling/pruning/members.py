"""Finds the library spectra that a scene holds, for `--prune`."""

from collections.abc import Sequence

import numpy as np

from unmix.arrays import solve
from unmix.plan.modelling.noise import principal_axes
from unmix.plan.modelling.pruning.subset_search import MOST_MEMBERS, SubsetSearch, most_used
from unmix.plan.sampling.patches import Cells, best_cells
from unmix.plan.sampling.scene_pixels import ScenePixels

FEWEST_BANDS = 20  # with fewer, too few directions are left to test a spectrum against noise
_GUIDES = 300  # the number of pixels, and of cell means, that are solved against the whole library
_NOISE_LEFT = 0.15  # the share of their noise that those keep
_OVERSHOOT = 3  # a search may pass through subsets that are this much too large
_WORST_CELLS = 256
_OUTLIER_SCORE = 6.0  # standard deviations of the misfit
_MOST_ROUNDS = 6


def prune_library(scene: ScenePixels, cells: Cells, endmembers: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the indices of the endmembers that a random sample needs, or that the worst-fitted places need."""
    members = needed_members(endmembers / noise, whitened(cells, noise))
    return with_rare_members(scene, cells, endmembers, noise, members)[0]


def whitened(cells: Cells, noise: np.ndarray) -> Cells:
    """Return the cells in units of each band's noise."""
    return cells._replace(pixels=cells.pixels / noise)


def with_rare_members(
    scene: ScenePixels, cells: Cells, endmembers: np.ndarray, noise: np.ndarray, members: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Add the spectra that the scene's worst-fitted cells need. Return all in order, and those cells' pixels."""
    library, rare_pixels = endmembers / noise, np.zeros((0, len(noise)))
    if library.shape[1] < FEWEST_BANDS:
        return np.sort(members), rare_pixels

    def score(candidates: Cells) -> np.ndarray:
        return _misfit_scores(library[members], whitened(candidates, noise)).max(axis=1)

    worst = best_cells(scene, score, _WORST_CELLS)
    for _ in range(_MOST_ROUNDS):
        outliers = worst.take(np.flatnonzero(score(worst) > _OUTLIER_SCORE + max(np.median(score(cells)), 0)))
        if not len(outliers.places):
            break
        before, members = members, needed_members(library, whitened(outliers, noise), fixed=members)
        if len(members) == len(before):
            break
        rare_pixels = np.vstack([rare_pixels, outliers.pixels[outliers.usable]])
        # One large patch can fill the list and hide the next.
        if len(outliers.places) > _WORST_CELLS // 2 and len(members) < MOST_MEMBERS:
            worst = best_cells(scene, score, _WORST_CELLS)
    return np.sort(members), rare_pixels


def needed_members(library: np.ndarray, cells: Cells, fixed: Sequence[int] = (), most: float = np.inf) -> list[int]:
    """Return the fixed spectra and the fewest others that explain the cells. Both are in units of noise.

    If that takes more than `most` spectra, the search gives up and returns none.
    """
    pixels, means = cells.pixels[cells.usable], cells.means
    axes, signal = principal_axes(pixels)
    centre, strong = pixels.mean(axis=0), axes[: signal + 2]
    guides = np.vstack([_evenly_spaced(pixels), _evenly_spaced(means)])
    # With no noise at all, the solver would spend long on differences that mean nothing.
    guides += (1 - _NOISE_LEFT) * (centre + (guides - centre) @ strong.T @ strong - guides)
    bands = library.shape[1]
    start, usage = most_used(
        library, guides, bands if bands < FEWEST_BANDS else int(min(MOST_MEMBERS, most, bands // 3))
    )
    if bands < FEWEST_BANDS:
        return start

    # Means of cells have less noise; single pixels keep fine texture. Use whichever shows the weak directions better.
    weak = axes[max(signal - 1, 0) // 2 : max(signal, 1)]
    pixel_strength = np.var(pixels @ weak.T, axis=0) - 1
    mean_strength = np.var((means - centre) @ weak.T * np.sqrt(cells.counts)[:, None], axis=0) - 1
    by_means = np.mean(mean_strength * np.sqrt(len(means)) > pixel_strength * np.sqrt(len(pixels))) >= 0.5
    search = SubsetSearch(library, *((means, cells.counts) if by_means else (pixels, np.ones(len(pixels)))))
    candidates = np.union1d(np.flatnonzero(usage), search.nearest_to_span(start))
    members = search.search(start, candidates, fixed, most + _OVERSHOOT)
    return _enclosing(library, members, start, guides) if len(members) <= most else []


def _enclosing(library: np.ndarray, members: list[int], spare: list[int], guides: np.ndarray) -> list[int]:
    """Add spare spectra while one improves the constrained fit, since a span may hold what its simplex does not."""
    while others := [spectrum for spectrum in spare if spectrum not in members]:
        now = constrained_misfit(library[members], guides)
        trials = [constrained_misfit(library[[*members, spectrum]], guides) for spectrum in others]
        if now - min(trials) < max(2.0, 0.05 * now):
            break
        members = [*members, others[int(np.argmin(trials))]]
    return members


def constrained_misfit(spectra: np.ndarray, samples: np.ndarray) -> float:
    """Return the mean over the samples of the squared residual of the constrained fit."""
    return float(np.mean(solve(spectra, samples, solver="fcls").rmse ** 2)) * spectra.shape[1]


def _misfit_scores(members: np.ndarray, cells: Cells) -> np.ndarray:
    """Return the z-score of the squared distance of each pixel, and each cell's mean, from the members' span."""
    axes = np.linalg.qr((members[1:] - members[0]).T)[0]
    offsets = (cells.pixels - members[0]) * cells.usable[..., None]
    offsets = np.concatenate(
        [offsets, offsets.sum(axis=1, keepdims=True) / np.sqrt(cells.counts)[:, None, None]], axis=1
    )
    freedom = max(offsets.shape[-1] - axes.shape[1], 1)
    squares = np.einsum("cpb,cpb->cp", offsets, offsets) - np.sum((offsets @ axes) ** 2, axis=-1)
    return (squares - freedom) / np.sqrt(2 * freedom)


def _evenly_spaced(samples: np.ndarray) -> np.ndarray:
    return samples[np.linspace(0, len(samples) - 1, min(_GUIDES, len(samples))).astype(int)]
