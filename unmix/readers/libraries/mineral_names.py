"""Finds the mineral at the start of a spectrum's name."""

from collections.abc import Sequence


def mineral_names(names: Sequence[str]) -> list[str]:
    return [name.split()[0] for name in names]
