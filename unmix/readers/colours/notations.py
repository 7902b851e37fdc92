"""Parses a colour in any of the usual notations."""

import re
from contextlib import suppress

Rgb = tuple[int, int, int]

_HEX = re.compile(r"(?:#|0x)?([\da-f]{6})(?:[\da-f]{2})?")
# QGIS adds the opacity, and since 3.36 the same colour again as fractions.
_NUMBERS = re.compile(
    r"(?:rgba?)?[(\[]?\s*([\d.]+)[\s,;/]+([\d.]+)[\s,;/]+([\d.]+)(?:[\s,;/]+[\d.]+)?\s*[)\]]?(?:,[a-z]+:.*)?"
)


def parse_colour(text: str) -> Rgb | None:
    """Return the colour that a text such as "#267300", "38,115,0" or "dark green" gives, or None."""
    text = text.strip().lower()
    if found := _HEX.fullmatch(text):
        red, green, blue = bytes.fromhex(found[1])
        return red, green, blue
    with suppress(ValueError):
        if found := _NUMBERS.fullmatch(text):
            values = list(map(float, found.groups()))
            are_fractions = max(values) <= 1 and "." in "".join(found.groups())
            red, green, blue = (round(255 * value if are_fractions else value) for value in values)
            return (red, green, blue) if max(red, green, blue) <= 255 else None
        if text:
            from PIL import ImageColor

            red, green, blue = ImageColor.getrgb(re.sub(r"[\s_-]", "", text))[:3]
            return (red, green, blue) if max(red, green, blue) <= 255 else None
    return None


def to_hex(colour: Rgb) -> str:
    return f"#{bytes(colour).hex()}"
