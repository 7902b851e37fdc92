"""Turns the codes and bits of products' quality layers into flags."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unmix.readers.cubes.cube import Window
from unmix.readers.cubes.products.band_file import BandFile
from unmix.readers.cubes.quality import Flag


class Rule(NamedTuple):
    """Sets a flag where a layer holds one of the codes, or has one of the bits set."""

    flag: Flag
    codes: tuple[int, ...] = ()
    bits: tuple[int, ...] = ()

    def applies(self, values: np.ndarray) -> np.ndarray:
        return np.isin(values, self.codes) if self.codes else values & sum(1 << bit for bit in self.bits) != 0


@dataclass(frozen=True)
class RuleFlags:
    """Reads flags from files of their own."""

    layers: tuple[tuple[BandFile, tuple[Rule, ...]], ...]

    def read(self, window: Window) -> np.ndarray:
        return apply_rules((layer.read_unaveraged(window), rules) for layer, rules in self.layers)


def apply_rules(layers: Iterable[tuple[np.ndarray, tuple[Rule, ...]]]) -> np.ndarray:
    """Return each pixel's flag, from the values (rows, n, cols, n) that each layer has within it."""
    found = []
    for values, rules in layers:
        # An export may hold the codes as floats, with NaN or a negative number for nodata.
        codes = np.where((values >= 0) & (values < 2**16), values, 0).astype(np.int32)
        found += [(rule.flag, rule.applies(codes).any(axis=(1, 3))) for rule in rules]
    found.sort(key=lambda each: each[0])
    return np.select([where for _, where in found], [flag for flag, _ in found], Flag.CLEAR).astype(np.uint8)


# Bit 1 is the margin that is drawn around a cloud, and bit 0 is fill.
LANDSAT_PIXEL_RULES = (
    Rule(Flag.CLOUD, bits=(1, 3)),
    Rule(Flag.CIRRUS, bits=(2,)),
    Rule(Flag.CLOUD_SHADOW, bits=(4,)),
    Rule(Flag.DECLARED, bits=(0,)),
)
SCENE_CLASS_RULES = (
    Rule(Flag.CLOUD, codes=(8, 9)),
    Rule(Flag.CIRRUS, codes=(10,)),
    Rule(Flag.CLOUD_SHADOW, codes=(3,)),
    Rule(Flag.SATURATED, codes=(1,)),
)


def named_layer_rules(name: str, band_names: Iterable[str]) -> tuple[str, tuple[Rule, ...]] | None:
    """Return the usual name and the rules of the Landsat or Sentinel-2 layer that a band or file is named after."""
    # QA_RADSAT has a bit for each of bands 1 to 7.
    bits = tuple(int(band[1]) - 1 for band in band_names if len(band) == 2 and band[0] == "B" and band[1] in "1234567")
    words = "_{}_".format("".join(letter if letter.isalnum() else "_" for letter in name.upper()))
    known = {
        "QA_PIXEL": LANDSAT_PIXEL_RULES,
        "QA_RADSAT": (Rule(Flag.SATURATED, bits=bits),),
        "SCL": SCENE_CLASS_RULES,
    }
    return next(((layer, rules) for layer, rules in known.items() if f"_{layer}_" in words), None)
