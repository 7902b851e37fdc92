"""Finds the bands whose names are unknown beside those named by colour, as in "XS1, XS2, XS3, SWIR"."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from unmix.readers.tables.band_axis import is_metadata_name
from unmix.readers.text.band_labels import is_colour

_NOT_A_BAND = re.compile(
    r"(.*[ _.])?(nd\w+|[a-z]*[vw]i\d?|nbr\d?|lai|cover|fraction|weight|area|sd|std\w*|rmse|elev\w*|class|code|count)"
    r"([ _.].*)?|",
    re.IGNORECASE,
)
_MOST_FACTOR = 8.0  # vegetation is about this much brighter in the near infrared than in the visible


def unknown_bands(titles: Sequence[str], values: Mapping[int, np.ndarray], known: Sequence[int]) -> list[int]:
    """Return the places of the other titles that join the known bands, and whose values are like theirs."""
    if not known or not all(is_colour(titles[place]) for place in known):
        return []
    usual = np.abs(np.concatenate([values[place] for place in known]))
    if not (usual := usual[np.isfinite(usual)]).size:
        return []

    def is_like_a_band(place: int) -> bool:
        if place not in values or is_metadata_name(titles[place]) or _NOT_A_BAND.fullmatch(titles[place]):
            return False
        own = np.abs(values[place][np.isfinite(values[place])])
        return bool(
            own.size
            and _are_whole(own) == _are_whole(usual)
            and usual.mean() / _MOST_FACTOR <= own.mean() <= usual.mean() * _MOST_FACTOR
        )

    found = [place for place in range(min(known), max(known)) if place not in known and is_like_a_band(place)]
    for place, step in ((min(known), -1), (max(known), 1)):
        while is_like_a_band(place := place + step):
            found.append(place)
    return found


def _are_whole(values: np.ndarray) -> bool:
    return bool((values == np.round(values)).all())
