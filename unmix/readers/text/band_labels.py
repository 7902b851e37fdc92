"""Reads a table's header cell, or a raster band's description, as a wavelength, a band number or a band name."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unmix.readers.text.numbers import NumberStyle
from unmix.readers.text.units import Wavelengths, to_nanometres, unit_in

_PLAIN_STYLE = NumberStyle()
_LONGEST_LABEL = 300
_NUMBER = r"\d[\d.,]*(?:e[-+]?\d+)?"
_IN_BRACKETS = re.compile(rf".*[(\[]\s*({_NUMBER})\s*([^\W\d]*)\s*[)\]]")
_WITH_UNIT = re.compile(rf"(?<![\d.,])({_NUMBER})[ _(\[]*(nm|[uμ]m|nanomet[a-z]*|micro[a-z]*)(?![a-z])")
_PREFIXED = re.compile(rf"(?P<prefix>\D*?)[ _.:=-]*(?P<number>{_NUMBER})(?P<suffix>[ _(\[]*[^\W\d]*[)\]]?)")
_BAND_PREFIXES = {"", "x", "b", "band", "ch", "channel", "wl", "w", "wvl", "wavelength", "r", "nm", "v"}
_SHORTEST_WAVELENGTH_NM, _LONGEST_WAVELENGTH_UM = 200, 20
# A sensor's band number, alone or inside a longer name: B8A, SR_B4, band_4, T33UUU_B04_20m, ASTER's B3N.
_NUMBERED = re.compile(
    r"(?:^|[\W_])(?:(?:band|channel|ch)[ _.-]*|b_?|^(?=0?8a$))0*(\d{1,4}a?)(?:(?<=3)n)?(?![a-z\d]|[.,]\d)"
)
_POSITION_FIRST = re.compile(r"band ?\d+ ?: ?(.+)")  # as QGIS shows a band: "Band 1: B02"
_COLOUR = re.compile(
    r"(?:sr|toa|boa|nbart?|band|mean|median|refl(?:ectance)?)?"
    r"(coastal|blue|green|yellow|orange|rededge|red|v?nir|narrownir|mir|watervapor|cirrus|swir|pan|tir)"
    r"0*(\d{0,2})(?:band|mean|median|refl(?:ectance)?)?"
)
_SYNONYMS = (
    (r"coastal(aerosols?|blue)|aerosols?|ultrablue|deepblue", "coastal"),
    (r"vegetationrededge|^v?re(?=\d*$)", "rededge"),
    (r"nearinfrared|nearir", "nir"),
    (r"nirnarrow", "narrownir"),
    (r"shortwave(infrared|ir)|^mir(?=[12]$)", "swir"),
    (r"swir16$", "swir1"),
    (r"swir22$", "swir2"),
    (r"vapour", "vapor"),
    (r"panchromatic", "pan"),
    (r"thermal(infrared)?|lwir|tirs", "tir"),
    (r"(?<=green)i$", "1"),
)


class BandLabel(NamedTuple):
    """What one label says about its band.

    With `units`, the number is a wavelength. Without, only the whole list tells a wavelength (400, Band_503) from a
    band number (4, band_250), which `wavelengths_in_labels` does.
    """

    prefix: str  # the letters before the number, in lower case
    number: float | None  # None for a name such as "Red"
    units: str | None = None
    key: str | None = None  # as `band_key` returns it


def parse_band_label(text: str | None, style: NumberStyle = _PLAIN_STYLE) -> BandLabel | None:
    """Read a label such as 400, 400 nm, 0.4, X400, "band 1 (400 nm)", band_1, B8A or Red. Other text gives None."""
    text = _folded(text)
    if style.is_number(text):
        return BandLabel("", style.parse(text))
    key = band_key(text)
    if (found := _IN_BRACKETS.fullmatch(text)) and style.is_number(found[1]):
        units, number = unit_in(found[2]), style.parse(found[1]) or 0.0
        if units or not (found[2] or (key and number.is_integer() and number < _SHORTEST_WAVELENGTH_NM)):
            return BandLabel("", number, units, key)
    if (found := _PREFIXED.fullmatch(text)) and style.is_number(found["number"]):
        prefix, units, number = found["prefix"], unit_in(found["suffix"]), style.parse(found["number"]) or 0.0
        if (units or not found["suffix"]) and (prefix in _BAND_PREFIXES or _is_optical(number, units)):
            return BandLabel(prefix, number, units, key)
    if (found := _WITH_UNIT.search(text)) and style.is_number(found[1]):
        number = style.parse(found[1]) or 0.0
        if _is_optical(number, found[2]):
            return BandLabel("b" if key else re.sub(r"[\W\d_]+", "", text[: found.start()]), number, found[2], key)
    if numbered := _NUMBERED.search(text):
        return BandLabel("b", float(numbered[1].rstrip("a")), None, key)
    return BandLabel("", None, None, key) if key else None


def band_key(text: str | None) -> str | None:
    """Return the spelling that all forms of a band's name share, or None if the text is not a band's name.

    B4, b04, SR_B4 and band_4 give "b4"; B8A gives "b8a"; "Red Edge 1" and RE1 give "rededge1". A bare number is not
    a name. A number comes before a colour, so "B4 (Red)" gives "b4".
    """
    text = _folded(text)
    if (shown := _POSITION_FIRST.fullmatch(text)) and _NUMBERED.search(shown[1]):
        text = shown[1]
    if numbered := _NUMBERED.search(text):
        return f"b{numbered[1]}"
    return _colour_in(re.sub(r"[(\[].*[)\]]", "", text))


def colour_key(text: str | None) -> str | None:
    """Return the key of a band's colour even beside its number, so "B4 (Red)" gives "red"."""
    return band_key(text) if is_colour(text) else _colour_in(_NUMBERED.sub("", _folded(text)))


def is_colour(text: str | None) -> bool:
    """Say whether the text names a band by its colour alone, as Red and SWIR1 do."""
    return bool((key := band_key(text)) and not key[1].isdecimal())


def _colour_in(text: str) -> str | None:
    word = re.sub(r"[\W_]+", "", _WITH_UNIT.sub("", text))
    for pattern, usual in _SYNONYMS:
        word = re.sub(pattern, usual, word)
    return colour[1] + colour[2] if (colour := _COLOUR.fullmatch(word)) else None


def wavelengths_in_labels(
    source: object,
    texts: Sequence[str | None],
    units: str | None = None,
    fwhm: np.ndarray | None = None,
    style: NumberStyle = _PLAIN_STYLE,
) -> Wavelengths:
    """Return the wavelengths that the labels give. There are none unless every label gives one."""
    labels = [label for text in texts if (label := parse_band_label(text, style)) and label.number is not None]
    if not labels or len(labels) < len(texts):
        return Wavelengths()
    return to_nanometres(source, np.array([label.number for label in labels]), labels[0].units or units, fwhm)


def _is_optical(number: float, units: str | None) -> bool:
    """Say whether a number among words could be a wavelength, unlike those in "plot 3" and "olivine 45 µm"."""
    in_micrometres = units is not None and units.startswith(("u", "μ", "mic"))
    return number < _LONGEST_WAVELENGTH_UM if in_micrometres else number >= _SHORTEST_WAVELENGTH_NM


def _folded(text: str | None) -> str:
    return unicodedata.normalize("NFKC", (text or "")[-_LONGEST_LABEL:]).strip().lower()
