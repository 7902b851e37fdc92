"""The places where GDAL rasters keep wavelengths, widths, bad-band flags and scales."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from unmix.readers.text.band_labels import parse_band_label, wavelengths_in_labels
from unmix.readers.text.numbers import detect_number_style
from unmix.readers.text.units import Wavelengths, to_nanometres, unit_in

# Names such as "Band 120" count bands: no imaging spectrometer starts this far into the ultraviolet.
_SHORTEST_UNITLESS_NM = 300
_ALIASES = {
    "wavelengths": "wavelength",
    "center wavelength": "wavelength",
    "central wavelength": "wavelength",
    "radiation wavelength": "wavelength",
    "radiation wavelength unit": "wavelength units",
    "wavelength unit": "wavelength units",
    # GDAL writes these when it converts a netCDF file.
    "netcdf dim wavelength": "wavelength",
    "netcdf dim wavelengths": "wavelength",
    "wavelength#units": "wavelength units",
    "wavelengths#units": "wavelength units",
    "good wavelengths": "bbl",
    "good band": "bbl",
}


class BandTags:
    """The tags of a raster's bands. A band's own tags come before the ENVI domain, and that before the dataset's."""

    def __init__(self, per_band: Sequence[Mapping[str, Any]], shared: Mapping[str, Any]) -> None:
        self._per_band, self._shared = [_plain_keys(tags) for tags in per_band], _plain_keys(shared)

    @classmethod
    def of(cls, dataset: Any, bands: Sequence[int]) -> "BandTags":
        per_band = [
            dataset.tags(band, ns="IMAGERY") | dataset.tags(band, ns="ENVI") | dataset.tags(band) for band in bands
        ]
        return cls(per_band, dataset.tags() | dataset.tags(ns="ENVI"))

    def numbers(self, key: str) -> np.ndarray | None:
        """Return a value for every band, from a tag on each or from one list. Return None if there are too few."""
        in_bands = [_numbers_in(tags.get(key, "")) for tags in self._per_band]
        one_each = [items[0] for items in in_bands if len(items) == 1]
        # Some writers repeat the whole list on every band.
        repeated = in_bands[0] if all(items in (in_bands[0], []) for items in in_bands) else []
        for items in (one_each, repeated, _numbers_in(self._shared.get(key, ""))):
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
        scale = _floats(items_in(self._shared.get(key, self._per_band[0].get(key, ""))))
        if scale is None or len(scale) != 1 or not 0 < scale[0] < np.inf:
            return None
        return np.full(len(self._per_band), 1 / scale[0])

    def wavelengths(self, name: str, descriptions: Sequence[str] | None) -> Wavelengths:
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
        return _wavelengths_in_descriptions(name, descriptions or (), self.numbers("fwhm"))


def names_of(texts: Iterable[object], bands: int) -> tuple[str, ...] | None:
    """Return the texts as the bands' names, or None if they are all empty or are not one for each band."""
    names = tuple("" if text is None else str(text).strip() for text in texts)
    return names if len(names) == bands and any(names) else None


def _wavelengths_in_descriptions(name: str, descriptions: Sequence[str], fwhm: np.ndarray | None) -> Wavelengths:
    style = detect_number_style(name, re.findall(r"\d[\d.,]*\d", " ".join(descriptions)), delimiter="")
    labels = [label for text in descriptions if (label := parse_band_label(text, style))]
    if any(
        label.key and not label.units and label.prefix and (label.number or 0) < _SHORTEST_UNITLESS_NM
        for label in labels
    ):
        return Wavelengths()
    return wavelengths_in_labels(name, descriptions, fwhm=fwhm, style=style)


def _numbers_in(value: Any) -> list[Any]:
    """Return a tag's items without their units, as in "400 nm"."""
    items = items_in(value)
    if not isinstance(value, str):
        return items
    return [
        found[0]
        for item in items
        if (found := re.match(r"[-+]?\.?\d[\d.]*(e[-+]?\d+)?", item.strip("'\""), re.IGNORECASE))
    ]


def _plain_keys(tags: Mapping[str, Any]) -> dict[str, Any]:
    plain = {str(key).lower().replace("_", " "): value for key, value in tags.items()}
    return {_ALIASES[key]: value for key, value in plain.items() if key in _ALIASES} | plain


def items_in(value: Any) -> list[Any]:
    """Return the items of an array, or of a list that is written as text."""
    return re.findall(r"[^\s,;{}\[\]()]+", value) if isinstance(value, str) else list(np.ravel(value))


def _floats(items: Sequence[Any]) -> np.ndarray | None:
    try:
        return np.array(items, dtype=np.float64)
    except (TypeError, ValueError):
        return None
