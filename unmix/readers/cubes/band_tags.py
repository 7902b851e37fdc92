"""The places where GDAL rasters keep wavelengths, widths, bad-band flags and scales."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from unmix.readers.text.units import Wavelengths, to_nanometres, unit_in

_NUMBER = r"(\d+(?:\.\d+)?(?:e[-+]?\d+)?)"
_DESCRIPTIONS = (
    _NUMBER + r"[ _]*(nm|[uµμ]m|nanomet\w*|micro\w*)\b",
    r"\(\s*" + _NUMBER + r"\s*(\w*)\s*\)\s*$",
    r"^\s*(?:wavelength|wl)?[ _:=]*" + _NUMBER + r"\s*()$",
)
_ALIASES = {
    "wavelengths": "wavelength",
    "center wavelength": "wavelength",
    "central wavelength": "wavelength",
    "wavelength unit": "wavelength units",
    "good wavelengths": "bbl",
    "good band": "bbl",
}


class BandTags:
    """Band tags beat the ENVI domain, which beats dataset tags."""

    def __init__(self, per_band: Sequence[Mapping[str, Any]], shared: Mapping[str, Any]) -> None:
        self._per_band, self._shared = [_plain_keys(tags) for tags in per_band], _plain_keys(shared)

    @classmethod
    def of(cls, dataset: Any, bands: Sequence[int]) -> "BandTags":
        per_band = [
            dataset.tags(band, ns="IMAGERY") | dataset.tags(band, ns="ENVI") | dataset.tags(band) for band in bands
        ]
        return cls(per_band, dataset.tags() | dataset.tags(ns="ENVI"))

    def numbers(self, key: str) -> np.ndarray | None:
        """A value for every band, or None."""
        in_bands = [(str(tags.get(key, "")).split() or [""])[0] for tags in self._per_band]
        for items in (in_bands, _items(self._shared.get(key, ""))):
            values = _floats(items)
            if values is not None and len(values) == len(self._per_band):
                return values
        return None

    def good_bands(self) -> np.ndarray | None:
        flags = self.numbers("bbl")
        if flags is None:
            flags = _floats([tags.get("bbl", 1) for tags in self._per_band])
        return None if flags is None or flags.all() else flags != 0

    def gain(self) -> np.ndarray | None:
        key = "reflectance scale factor"
        scale = _floats(_items(self._shared.get(key, self._per_band[0].get(key, ""))))
        if scale is None or len(scale) != 1 or not 0 < scale[0] < np.inf:
            return None
        return np.full(len(self._per_band), 1 / scale[0])

    def wavelengths(self, name: str, descriptions: Sequence[str | None]) -> Wavelengths:
        first = self._shared | self._per_band[0]
        if (centres := self.numbers("wavelength")) is not None:
            units = first.get("wavelength units") or unit_in(str(self._per_band[0].get("wavelength", "")))
            found = to_nanometres(name, centres, units, self.numbers("fwhm"))
            if found.fwhm_nm is None and (widths := self.numbers("fwhm um")) is not None and (widths > 0).all():
                found = found._replace(fwhm_nm=widths * 1e3)
            if found.centre_nm is not None:
                return found
        if (centres := self.numbers("central wavelength um")) is not None:
            return to_nanometres(name, centres, "um", self.numbers("fwhm um"))
        return _wavelengths_in_descriptions(name, descriptions)


def _wavelengths_in_descriptions(name: str, descriptions: Sequence[str | None]) -> Wavelengths:
    for pattern in _DESCRIPTIONS:
        found = [match for text in descriptions if (match := re.search(pattern, text or "", re.IGNORECASE))]
        if found and len(found) == len(descriptions):
            return to_nanometres(name, np.array([float(match[1]) for match in found]), found[0][2])
    return Wavelengths()


def _plain_keys(tags: Mapping[str, Any]) -> dict[str, Any]:
    plain = {str(key).lower().replace("_", " "): value for key, value in tags.items()}
    return {_ALIASES.get(key, key): value for key, value in plain.items()}


def _items(value: Any) -> list[Any]:
    return re.findall(r"[^\s,;{}\[\]()]+", value) if isinstance(value, str) else list(np.ravel(value))


def _floats(items: Sequence[Any]) -> np.ndarray | None:
    try:
        return np.array(items, dtype=np.float64)
    except (TypeError, ValueError):
        return None
