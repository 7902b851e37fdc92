"""Fits a gain for each band, shared by all pixels, together with the library spectra that it brings into line.

With several minerals in the scene, one gain can turn only the right spectra into the directions that the pixels span.
"""

import numpy as np

from unmix.plan.modelling.minerals.library import unit_length
from unmix.plan.modelling.minerals.signal import SceneSignal

_GAIN_SPREAD = 0.05  # the prior standard deviation, which matters only in bands without signal
_LEAST_FACTOR = 0.01
_MOST_ROUNDS = 4
_COMPLETING_SPECTRA = 8


def fit_gain(signal: SceneSignal, spectra: np.ndarray, candidates: list[list[int]]) -> tuple[list[int], np.ndarray]:
    """Return one spectrum from each list of candidates, and the gain, that together fit the sample best."""
    library = spectra / signal.noise
    moments = signal.axes * np.sqrt(len(signal.pixels) * signal.strengths)[:, None]

    def misfit(members: list[int]) -> float:
        return _correction(library[members], moments)[1] if len(set(members)) == len(members) else np.inf

    members: list[int] = []
    for choices in candidates:
        members.append(next((spectrum for spectrum in choices if spectrum not in members), choices[0]))
    for _ in range(_MOST_ROUNDS):
        before = members
        for at, choices in enumerate(candidates):
            # A faint mineral's candidates may all be wrong, but the gain that the others give reveals it.
            others = members[:at] + members[at + 1 :]
            shapes = unit_length(library / np.maximum(_correction(library[members], moments)[0], _LEAST_FACTOR))
            offered = [members[at], *choices, *_completing(shapes, others, signal.axes)]
            members = min(([*others[:at], spectrum, *others[at:]] for spectrum in offered), key=misfit)
        if members == before:
            break
    gain = 1 / np.maximum(_correction(library[members], moments)[0], _LEAST_FACTOR)
    return sorted(set(members)), gain / np.median(gain)


def _completing(shapes: np.ndarray, others: list[int], axes: np.ndarray) -> list[int]:
    """Return the spectra whose part beyond the span of the others lies most nearly within the signal's axes."""
    span = np.linalg.qr(shapes[others].T)[0]
    within = np.linalg.norm(unit_length(shapes - shapes @ span @ span.T) @ axes.T, axis=1)
    return np.argsort(-within, kind="stable")[:_COMPLETING_SPECTRA].tolist()


def _correction(members: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the factor for each band that brings the pixels nearest the members' span, and the misfit left.

    The misfit is a quadratic form in the factors, whose matrix is a diagonal less a term of low rank.
    """
    span = np.linalg.qr(members.T)[0].T
    power = np.sum(moments**2, axis=0)
    diagonal, low_rank = power + _GAIN_SPREAD**-2, (span[:, None] * moments).reshape(-1, len(power))
    scaled, sides = low_rank / diagonal, np.column_stack([np.full(len(power), _GAIN_SPREAD**-2), power])
    inner = np.linalg.solve(np.eye(len(scaled)) - scaled @ low_rank.T, scaled @ sides)
    free, step = (sides / diagonal[:, None] + scaled.T @ inner).T
    # The mean factor is held at one, since a factor of zero would fit anything.
    factors = free + step * (power.sum() - power @ free) / (power @ step)
    corrected = moments * factors
    return factors, float(np.sum((corrected - corrected @ span.T @ span) ** 2))
