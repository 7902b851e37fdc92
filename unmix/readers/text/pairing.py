"""Pairs two lists of names, in which a name may repeat."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np


def pair_in_turn(wanted: Sequence[str], offered: Sequence[str], key: Callable[[str], str]) -> np.ndarray:
    """Return each wanted name's place among those offered, or -1. A repeat takes the next place, or else the last."""
    waiting = defaultdict(list)
    for place, name in enumerate(offered):
        waiting[key(name)].append(place)
    pairing = np.full(len(wanted), -1)
    for index, name in enumerate(wanted):
        if places := waiting.get(key(name)):
            pairing[index] = places.pop(0) if len(places) > 1 else places[0]
    return pairing
