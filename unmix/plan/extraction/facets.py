"""Places endmembers where the faces of the pixel cloud meet, which needs no pure pixel.

It suits only a scene that is a linear mixture plus noise. A pixel's distance from each face is taken to be either zero
(it lacks that material) or exponential, plus Gaussian noise. The faces are those of greatest likelihood.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit, log_ndtr

from unmix.models.step import lengths
from unmix.plan.extraction.dimension import Dimension
from unmix.plan.extraction.mixing import strongest_axes, thinned, unit

_PIXELS = 4000
_ITERATIONS = 80
_MOST_RELIGHTING = 4.0
_OVERSHOOT = 0.03  # below zero, as a share of the highest reflectance
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def fit_facets(pixels: np.ndarray, spectra: np.ndarray, dimension: Dimension) -> np.ndarray:
    """Return the endmembers that the faces give, starting from `spectra`, which stay where the faces are unclear.

    Under even light the faces are those of a simplex. Otherwise they are those of a cone with its tip at black.
    """
    count, even_light = len(spectra), len(spectra) == dimension.corners
    if count < 2:
        return spectra
    whitened, starts = pixels / dimension.noise, spectra / dimension.noise
    origin = whitened.mean(axis=0) * even_light
    axes = strongest_axes(whitened - origin, count - even_light)
    points, starts = (thinned(whitened, _PIXELS) - origin) @ axes, (starts - origin) @ axes

    if even_light:
        # A simplex is a cone in one more coordinate, which is so large that it holds no noise to speak of.
        level = 10 * lengths(points).max()
        corners = _edges(*(np.column_stack([rows, np.full(len(rows), level)]) for rows in (points, starts)))
        corners = corners[:, :-1] * level / corners[:, -1:]
    else:
        corners = unit(_edges(points, starts)) * lengths(starts)[:, None]
        corners /= _mean_light(points @ np.linalg.pinv(corners))[:, None]
    corners = (corners @ axes.T + origin) * dimension.noise

    lowest, highest = min(spectra.min(), 0), spectra.max()
    possible = (corners >= lowest - _OVERSHOOT * highest) & (corners <= _MOST_RELIGHTING * highest)
    return np.where(possible.all(axis=1, keepdims=True), np.maximum(corners, lowest), spectra)


def _edges(points: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return, as rows of any length, the edges of the most likely cone around points that have unit noise."""
    count, first = len(starts), np.linalg.pinv(starts).T
    heights = points @ first.T
    log_means = np.log(np.maximum(np.abs(heights).mean(axis=0) / lengths(first), 1))
    start = np.concatenate([np.eye(count).ravel(), log_means, np.full(count, -1)])
    bounds = [(None, None)] * count**2 + [(-2, 20)] * count + [(-10, 10)] * count
    options = {"maxiter": _ITERATIONS}
    found = minimize(_misfit, start, (heights, first), "L-BFGS-B", jac=True, bounds=bounds, options=options)
    return np.linalg.pinv(found.x[: count**2].reshape(count, count) @ first).T


def _mean_light(weights: np.ndarray) -> np.ndarray:
    """Return the factors that make the weights sum to one on average, whatever the mixture.

    The faces fix only the shape of each endmember, and these factors fix its brightness.
    """
    mixtures = np.maximum(weights, 0) / np.maximum(np.maximum(weights, 0).sum(axis=1, keepdims=True), 1e-12)
    factors = np.linalg.lstsq(mixtures.T @ weights, mixtures.sum(axis=0))[0]
    return np.where((factors > 1 / _MOST_RELIGHTING) & (factors < _MOST_RELIGHTING), factors, 1)


def _misfit(parameters: np.ndarray, heights: np.ndarray, first: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the mean negative log-likelihood and its gradient.

    The parameters are a matrix that turns the `first` normals, and each face's log mean distance and odds of zero.
    """
    count = len(first)
    change = parameters[: count * count].reshape(count, count)
    log_means, absent_odds = parameters[count * count :].reshape(2, count)
    normals, rates = change @ first, np.exp(-log_means)
    widths = lengths(normals)
    distances = heights @ change.T / widths  # in standard deviations of noise

    inside = distances - rates
    log_inside = log_ndtr(inside)
    present = log_expit(-absent_odds) - log_means + rates * (rates / 2 - distances) + log_inside
    absent = log_expit(absent_odds) - distances**2 / 2 - _LOG_ROOT_TWO_PI
    either = np.logaddexp(present, absent)
    likelihood = either.sum() / len(heights) + np.linalg.slogdet(change)[1] - np.log(widths).sum()

    chance = np.exp(present - either)
    hazard = np.exp(-(inside**2) / 2 - _LOG_ROOT_TWO_PI - log_inside)
    slopes = (chance * (hazard - rates) - (1 - chance) * distances) / len(heights)
    by_width = (np.sum(slopes * distances, axis=0) + 1) / widths**2
    by_change = (slopes / widths).T @ heights + np.linalg.pinv(change).T - by_width[:, None] * (normals @ first.T)
    by_mean = np.mean(chance * (rates * (inside + hazard) - 1), axis=0)
    by_odds = expit(-absent_odds) - chance.mean(axis=0)
    return -likelihood, -np.concatenate([by_change.ravel(), by_mean, by_odds])
