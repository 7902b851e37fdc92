"""Finds endmembers in a sample of a scene's pixels. Arrays in, arrays out."""

from unmix.plan.extraction.fit_curve import fit_by_count
from unmix.plan.extraction.from_scene import choose_count, find_endmembers
from unmix.plan.extraction.identification import Identity, identify
from unmix.plan.extraction.missing import choose_missing_count, find_missing
from unmix.plan.extraction.purest import Extraction

__all__ = [
    "Extraction",
    "Identity",
    "choose_count",
    "choose_missing_count",
    "find_endmembers",
    "find_missing",
    "fit_by_count",
    "identify",
]
