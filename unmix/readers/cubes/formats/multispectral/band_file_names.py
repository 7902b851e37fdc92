"""Tells from their names which files of a folder are bands, and in what order."""

import re
from collections import Counter
from collections.abc import Sequence

from unmix.readers.text.band_labels import band_key

_SEPARATORS = re.compile(r"[ _-]+")
# In order of wavelength, as `band_key` spells them. A name's own number orders those of one colour.
_COLOURS = ("coastal", "blue", "green", "yellow", "orange", "red", "rededge", "vnir", "nir", "narrownir", "watervapor")
_COLOURS_BEYOND = ("cirrus", "swir", "mir", "tir", "pan")


def band_labels(stems: Sequence[str]) -> dict[int, str]:
    """Return the label of each stem that is a band, by the stem's position, in the order of the bands.

    The bands are the files named as such (B4, SR_B4, red), or else the largest series that differs only in numbers.
    """
    keys = {place: key for place, stem in enumerate(stems) if (key := _key_in(stem))}
    if len(set(keys.values())) >= 2:
        ordered = sorted(keys, key=lambda place: _band_order(keys[place]))
        return {place: keys[place].upper() if _is_numbered(keys[place]) else keys[place] for place in ordered}
    patterns = [re.sub(r"\d+(\.\d+)?", "#", stem) for stem in stems]
    usual = Counter(patterns).most_common(1)[0][0]
    series = [place for place, pattern in enumerate(patterns) if pattern == usual]
    series.sort(key=lambda place: [float(number) for number in re.findall(r"\d+(?:\.\d+)?", stems[place])])
    return dict(zip(series, differing_words([stems[place] for place in series]), strict=True))


def differing_words(stems: Sequence[str]) -> list[str]:
    """Return each stem from the first word in which they differ."""
    words = [_SEPARATORS.split(stem) for stem in stems]
    shared = next((place for place, each in enumerate(zip(*words, strict=False)) if len(set(each)) > 1), 0)
    return ["_".join(each[shared:]) for each in words]


def _key_in(stem: str) -> str | None:
    """Return the band that a name holds. The last words are tried first, since a scene's name comes before them."""
    words = _SEPARATORS.split(stem)
    if {"QA", "MSK"} & {word.upper() for word in words}:
        return None
    endings = ("_".join(words[start:]) for start in reversed(range(len(words))))
    keys = [key for text in (*endings, *words) if (key := band_key(text))]
    return next(filter(_is_numbered, keys), keys[0] if keys else None)


def _is_numbered(key: str) -> bool:
    return key[1].isdecimal()


def _band_order(key: str) -> tuple[int, int, str]:
    colour, number = key.rstrip("0123456789"), int(re.sub(r"\D", "", key) or 0)
    return (0, number, key) if _is_numbered(key) else (1 + (*_COLOURS, *_COLOURS_BEYOND).index(colour), number, key)
