"""Measures how the fit improves with the number of endmembers, so that people can choose one."""

import numpy as np

from unmix.plan.extraction.mixing import Brightness, fit, thinned
from unmix.plan.extraction.screening import sound_pixels
from unmix.plan.extraction.search import Search

_FEWER, _MORE = 6, 4
_PIXELS = 2000


def fit_by_count(
    pixels: np.ndarray,
    count: int,
    *,
    normalize: bool,
    seed: int,
    library_spectra: np.ndarray | None = None,
    shade: bool = False,
) -> dict[int, float]:
    """Return the RMSE in reflectance for rising counts around `count`. With a library, they count what is added.

    Each is the least-squares fit of that many archetypes to sound pixels, so it is near a run's RMSE but not equal.
    """
    pixels, brightness = sound_pixels(pixels, count)[0], Brightness.of(normalize, shade)
    search, judges = Search(pixels, brightness, seed, library_spectra), thinned(pixels, _PIXELS)
    analysis = search.analysis
    found = {count: search.best(count, quick=True) if count else analysis.none()}
    for fewer in range(count - 1, max(count - _FEWER, 0 if len(search.library) else 1) - 1, -1):
        found[fewer] = analysis.shrunk(found[fewer + 1])
    for more in range(count + 1, min(count + _MORE, *pixels.shape) + 1):
        found[more] = analysis.grown(found[more - 1])

    counts = sorted(found)
    residuals = (
        fit(judges, np.vstack([search.library, search.spectra(found[each])]), brightness)[1] for each in counts
    )
    # A set can always fit as well as a smaller one, by holding it.
    misfits = np.minimum.accumulate([np.sqrt(np.mean(each**2)) for each in residuals])
    return dict(zip(counts, misfits.tolist(), strict=True))
