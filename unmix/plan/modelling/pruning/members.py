"""`--prune`: the library spectra that a scene holds."""

from collections.abc import Sequence

import numpy as np

from unmix.arrays import solve
from unmix.plan.modelling.noise import principal_axes
from unmix.plan.modelling.pruning.subset_search import MOST_MEMBERS, SubsetSearch, most_used
from unmix.plan.sampling.patches import Cells, best_cells
from unmix.plan.sampling.scene_pixels import ScenePixels

_GUIDES = 300
_NOISE_LEFT = 0.15
_WORST_CELLS = 256
_UNEXPLAINED = 6.0  # standard deviations of the misfit
_MOST_LOOKS = 6
_FEWEST_BANDS = 20


def prune_library(scene: ScenePixels, cells: Cells, endmembers: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Indices into `endmembers`: those that a random sample needs, and those that the worst-fitted places need."""
    library, sample = endmembers / noise, cells._replace(pixels=cells.pixels / noise)
    members = _needed(library, sample)
    if library.shape[1] < _FEWEST_BANDS:
        return np.sort(members)

    def surprise(candidates: Cells) -> np.ndarray:
        return _surprise(library[members], candidates._replace(pixels=candidates.pixels / noise)).max(axis=1)

    worst = best_cells(scene, surprise, _WORST_CELLS)
    for _ in range(_MOST_LOOKS):
        odd = worst.take(np.flatnonzero(surprise(worst) > _UNEXPLAINED + max(np.median(surprise(cells)), 0)))
        if not len(odd.places):
            break
        whitened = odd._replace(pixels=odd.pixels / noise)
        before, members = members, _needed(library, whitened, fixed=members)
        if len(members) == len(before):
            break
        # One large patch can fill the list and hide the next.
        if len(odd.places) > _WORST_CELLS // 2 and len(members) < MOST_MEMBERS:
            worst = best_cells(scene, surprise, _WORST_CELLS)
    return np.sort(members)


def _needed(library: np.ndarray, cells: Cells, fixed: Sequence[int] = ()) -> list[int]:
    pixels, means = cells.pixels[cells.usable], cells.means
    axes, signal = principal_axes(pixels)
    centre, strong = pixels.mean(axis=0), axes[: signal + 2]
    guides = np.vstack([_some(pixels), _some(means)])
    # With no noise at all, the solver would spend long on differences that mean nothing.
    guides += (1 - _NOISE_LEFT) * (centre + (guides - centre) @ strong.T @ strong - guides)
    start, usage = most_used(
        library,
        guides,
        max(min(MOST_MEMBERS, library.shape[1] // 3), library.shape[1] if library.shape[1] < _FEWEST_BANDS else 0),
    )
    if library.shape[1] < _FEWEST_BANDS:
        return start

    # Means of cells have less noise; single pixels keep fine texture. Use whichever shows the weak directions better.
    weak = axes[max(signal - 1, 0) // 2 : max(signal, 1)]
    pixel_strength = np.var(pixels @ weak.T, axis=0) - 1
    mean_strength = np.var((means - centre) @ weak.T * np.sqrt(cells.counts)[:, None], axis=0) - 1
    by_means = np.mean(mean_strength * np.sqrt(len(means)) > pixel_strength * np.sqrt(len(pixels))) >= 0.5
    search = SubsetSearch(library, *((means, cells.counts) if by_means else (pixels, np.ones(len(pixels)))))
    candidates = np.union1d(np.flatnonzero(usage), search.nearest_to_span(start))
    members = search.search(start, candidates, fixed)
    return _within_reach(library, members, start, guides)


def _within_reach(library: np.ndarray, members: list[int], spare: list[int], guides: np.ndarray) -> list[int]:
    """A span can hold the scene while its simplex does not. Adds spare spectra while one helps the fit beyond noise."""
    while others := [spectrum for spectrum in spare if spectrum not in members]:
        now, trials = (
            _misfit(library[members], guides),
            [_misfit(library[[*members, spectrum]], guides) for spectrum in others],
        )
        if now - min(trials) < max(2.0, 0.05 * now):
            break
        members = [*members, others[int(np.argmin(trials))]]
    return members


def _misfit(spectra: np.ndarray, samples: np.ndarray) -> float:
    """The mean squared residual of the constrained fit."""
    return float(np.mean(solve(spectra, samples, solver="fcls").rmse ** 2)) * spectra.shape[1]


def _surprise(members: np.ndarray, cells: Cells) -> np.ndarray:
    """How far each pixel, and each cell's mean, lies from the members' span, in standard deviations of noise."""
    axes = np.linalg.qr((members[1:] - members[0]).T)[0]
    offsets = (cells.pixels - members[0]) * cells.usable[..., None]
    offsets = np.concatenate(
        [offsets, offsets.sum(axis=1, keepdims=True) / np.sqrt(cells.counts)[:, None, None]], axis=1
    )
    freedom = max(offsets.shape[-1] - axes.shape[1], 1)
    squares = np.einsum("cpb,cpb->cp", offsets, offsets) - np.sum((offsets @ axes) ** 2, axis=-1)
    return (squares - freedom) / np.sqrt(2 * freedom)


def _some(samples: np.ndarray) -> np.ndarray:
    return samples[np.linspace(0, len(samples) - 1, min(_GUIDES, len(samples))).astype(int)]
