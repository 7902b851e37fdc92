"""Scenes of a few library minerals with known abundances."""

import numpy as np
from scipy import ndimage

# The width of the filter that makes each kind of field, in pixels.
FIELDS = {"smooth": 6.0, "textured": 0.5}


def distinct_members(library, count, random, least_angle_deg=4.0):
    """Nearly equal spectra cannot be told apart at any usual noise, so no two members are."""
    shapes, members = library / np.linalg.norm(library, axis=1, keepdims=True), []
    for index in random.permutation(len(library)):
        if (shapes[members] @ shapes[index] < np.cos(np.radians(least_angle_deg))).all():
            members.append(index)
    return np.sort(members[:count])


def simulate(library, count, field, snr_db, seed, side=80, noise_by_band=False):
    """The members, their abundances (rows, cols, count) and the cube."""
    random = np.random.default_rng(seed)
    members = distinct_members(library, count, random)
    strength = ndimage.gaussian_filter(random.normal(size=(side, side, count)), (FIELDS[field], FIELDS[field], 0))
    truth = np.maximum(strength / strength.std(), 0) ** 2
    truth[..., 0] += ~truth.any(axis=-1)
    truth /= truth.sum(axis=-1, keepdims=True)
    clean = truth @ library[members]
    noise = np.exp(np.sin(np.linspace(0, 9, library.shape[1]) + seed)) if noise_by_band else np.ones(library.shape[1])
    noise *= np.sqrt(np.mean(clean**2) / np.mean(noise**2) / 10 ** (snr_db / 10))
    return members, truth, clean + noise * random.normal(size=clean.shape)
