"""Picks colours near those that classes suggest, as far apart as they need be for colour-blind readers too."""

import itertools
from collections.abc import Sequence
from functools import cache

import numpy as np

from unmix.readers.colours.notations import Rgb
from unmix.writers.colours.meanings import Meaning

# Normal vision, then full deuteranopia and protanopia (Machado, Oliveira and Fernandes 2009), on linear RGB.
_VISIONS = np.array(
    [
        np.eye(3),
        [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.011820, 0.042940, 0.968881]],
        [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
    ]
)
# Ottosson's Oklab space, in which distance follows perceived difference and white is 1 from black.
_TO_CONES = np.array([[0.412221, 0.536333, 0.051446], [0.211903, 0.6807, 0.107397], [0.088302, 0.281719, 0.629979]])
_TO_OKLAB = np.array(
    [[0.210454, 0.793618, -0.004072], [1.977998, -2.428592, 0.450594], [0.025904, 0.782772, -0.808676]]
)

_AMPLE, _CLEAR, _LEAST = 0.14, 0.09, 0.07  # distances between two classes' colours
_PULL = 0.35  # the distance from other classes that is given up to come a unit nearer the suggested colour
_HUE_RANGE_DEG, _GREY_CHROMA = 14, 0.03
_MOST_HUES = 12
_MOST_DISTINCT = 24  # no more colours than this can be told apart
# Classes that suggest nothing start from these, with green and blue last since they would suggest plants and water.
_NEUTRAL: tuple[Rgb, ...] = (
    (230, 159, 0),
    (136, 60, 150),
    (204, 121, 167),
    (170, 60, 20),
    (240, 228, 66),
    (70, 170, 170),
)


def pick_colours(meanings: Sequence[Meaning | None], taken: Sequence[Rgb]) -> list[Rgb]:
    """Return a colour for each class. Adding classes that suggest nothing at the end changes no other colour."""
    candidates, seen = _candidates()
    nearest = np.full(len(candidates), _AMPLE, dtype=np.float32)
    for colour in dict.fromkeys(taken):
        nearest = np.minimum(nearest, _distances(_as_seen(np.array([colour]))[:, :, 0]))
    is_crowded = len(meanings) + len(taken) > _MOST_DISTINCT
    if is_crowded:
        # Hundreds of minerals would otherwise crowd into the greys and browns, and any few of them look alike.
        meanings = [meaning if meaning and meaning.is_firm else None for meaning in meanings]
    firm = [index for index, meaning in enumerate(meanings) if meaning and meaning.is_firm]
    others = sorted(set(range(len(meanings))) - set(firm), key=lambda index: (meanings[index] is None, index))

    chosen: dict[int, int] = {}
    # Further rounds let the first classes make room for the later ones.
    for index in firm * (0 if is_crowded else 3):
        rivals = (_distances(seen[:, :, pick]) for other, pick in chosen.items() if other != index)
        # The first class of each kind keeps its hue. So do all where there are many, as the hue is then the best guide.
        keeps_hue = len(meanings) > _MOST_HUES or meanings.index(meanings[index]) == index
        chosen[index] = _best(meanings[index], np.minimum.reduce([nearest, *rivals]), 0.0 if keeps_hue else _LEAST)
    neutral = itertools.cycle(_NEUTRAL)
    for index in (*firm, *others):
        meaning = meanings[index]
        if index not in chosen:
            least = 0.0 if meaning and meaning.is_firm else _CLEAR
            chosen[index] = _best(meaning, nearest, least) if meaning else _best_anywhere(next(neutral), nearest)
        nearest = np.minimum(nearest, _distances(seen[:, :, chosen[index]]))
    return [tuple(candidates[chosen[index]].tolist()) for index in range(len(meanings))]


def _best(meaning: Meaning | None, nearest: np.ndarray, least: float) -> int:
    """Return the best shade of the suggested hue. If that is within `least` of another class, any hue may serve."""
    assert meaning is not None
    offsets, is_shade = _around(meaning.colour)
    pick = int(np.where(is_shade, nearest - _pull(nearest[is_shade]) * offsets, -np.inf).argmax())
    return pick if nearest[pick] > least else _best_anywhere(meaning.colour, nearest)


def _best_anywhere(colour: Rgb, nearest: np.ndarray) -> int:
    return int((nearest - _pull(nearest) * _around(colour)[0]).argmax())


def _pull(nearest: np.ndarray) -> float:
    """Weaken the pull as room runs out, or many classes would all get the suggested colour itself."""
    return _PULL * (max(float(nearest.max()), 1e-3) / _AMPLE) ** 2


@cache
def _around(colour: Rgb) -> tuple[np.ndarray, np.ndarray]:
    """Return each candidate's distance from a colour, and whether it is a shade of that colour."""
    lab, own = _candidates()[1][0], _as_seen(np.array([colour]))[0]
    tint, own_tint = lab[1] + 1j * lab[2], complex(*own[1:, 0])
    if abs(own_tint) < _GREY_CHROMA:
        is_shade = abs(tint) < _GREY_CHROMA
    else:
        ratio = tint / own_tint
        is_shade = (abs(np.angle(ratio, deg=True)) < _HUE_RANGE_DEG) & (abs(ratio) > 0.5) & (abs(ratio) < 1.4)
    offsets = np.linalg.norm(lab - own, axis=0)
    return offsets, (is_shade & (abs(lab[0] - own[0]) < 0.25)) | (offsets == offsets.min())


@cache
def _candidates() -> tuple[np.ndarray, np.ndarray]:
    """Return the colours to choose from and how they are seen, without the glaring ones, white and black."""
    colours = 15 * np.indices((18, 18, 18)).reshape(3, -1).T
    seen = _as_seen(colours)
    lightness, chroma = seen[0, 0], np.hypot(seen[0, 1], seen[0, 2])
    usable = (lightness > 0.25) & (lightness < 0.93) & (chroma < 0.19)
    return colours[usable], np.ascontiguousarray(seen[:, :, usable])


def _as_seen(colours: np.ndarray) -> np.ndarray:
    """Return sRGB colours in Oklab, as (kinds of vision, 3, colours)."""
    scaled = colours.T / 255
    linear = np.where(scaled <= 0.04045, scaled / 12.92, ((scaled + 0.055) / 1.055) ** 2.4)
    return (_TO_OKLAB @ np.cbrt(_TO_CONES @ np.clip(_VISIONS @ linear, 0, 1))).astype(np.float32)


def _distances(colour: np.ndarray) -> np.ndarray:
    """Return each candidate's distance from a colour, under the kind of vision that confuses them most."""
    differences = _candidates()[1] - colour[:, :, None]
    return np.sqrt(np.einsum("vcn,vcn->vn", differences, differences).min(axis=0))
