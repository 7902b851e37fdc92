"""Writes QGIS styles. QGIS applies a .qml file when it opens the raster of the same stem."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

_CHANNELS = ("red", "green", "blue")
_MOST_IN_LEGEND = 24
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_abundance_style(path: Path, cover: Sequence[dict[str, Any]]) -> None:
    """Show the three bands of most cover as red, green and blue. With fewer, fade between their own colours."""
    present = [band for band in range(len(cover)) if cover[band]["mean"]]
    leading = sorted(present, key=lambda band: -cover[band]["mean"])[:3] or [0]
    if len(leading) < 3:
        root, renderer = _style("singlebandpseudocolor", band=leading[0] + 1, classificationMin=0, classificationMax=1)
        ramp = _add(
            _add(renderer, "rastershader"),
            "colorrampshader",
            colorRampType="INTERPOLATED",
            minimumValue=0,
            maximumValue=1,
        )
        # Two fractions sum to one, so where the first is 0 the second is 1.
        low = cover[leading[1]] if len(leading) == 2 else {"name": "none", "colour": "#ffffff"}
        for value, band in enumerate((low, cover[leading[0]])):
            _add(ramp, "item", value=value, color=band["colour"], alpha=255, label=f"{value}: {band['name']}")
    else:
        bands = _nearest_channels({band + 1: cover[band] for band in leading})
        root, renderer = _style("multibandcolor", **{f"{name}Band": band for name, band in bands.items()})
        for name in bands:
            stretch = _add(renderer, f"{name}ContrastEnhancement")
            for tag, text in (("minValue", "0"), ("maxValue", "1"), ("algorithm", "StretchToMinimumMaximum")):
                _add(stretch, tag).text = text
    write_xml(path, root)


def write_dominant_style(path: Path, cover: Sequence[dict[str, Any]], counts: np.ndarray) -> None:
    """Show each class in its colour. Of a large library, the legend has only the bands that are on the map."""
    root, renderer = _style("paletted", band=1)
    palette = _add(renderer, "colorPalette")
    for number, (band, count) in enumerate(zip(cover, counts, strict=True), start=1):
        if count or len(cover) <= _MOST_IN_LEGEND:
            _add(palette, "paletteEntry", value=number, color=band["colour"], alpha=255, label=band["name"])
    write_xml(path, root)


def write_xml(path: Path, root: Element) -> None:
    ElementTree.indent(root)
    path.write_text(_NOT_IN_XML.sub("\ufffd", ElementTree.tostring(root, encoding="unicode")) + "\n", "utf-8")


def _nearest_channels(bands: dict[int, dict[str, Any]]) -> dict[str, int]:
    """Give each band the channel most like its own colour, so that plants come out green and water blue.

    Where two bands want one channel, the one with more cover has more say.
    """

    def likeness(channels: tuple[int, ...]) -> float:
        levels = ((bytes.fromhex(band["colour"][1:]), band["mean"]) for band in bands.values())
        return sum(mean * rgb[at] / (sum(rgb) + 60) for (rgb, mean), at in zip(levels, channels, strict=True))

    best = max(itertools.permutations(range(3)), key=likeness)
    return {_CHANNELS[channel]: band for channel, band in zip(best, bands, strict=True)}


def _style(kind: str, **settings: object) -> tuple[Element, Element]:
    """Return a style and its renderer."""
    root = Element("qgis", version="3.22.0", styleCategories="Symbology")
    renderer = _add(_add(root, "pipe"), "rasterrenderer", type=kind, opacity=1, alphaBand=-1, **settings)
    # QGIS would otherwise be free to stretch the bands to their own ranges.
    _add(_add(renderer, "minMaxOrigin"), "limits").text = "None"
    return root, renderer


def _add(parent: Element, tag: str, **attributes: object) -> Element:
    return SubElement(parent, tag, {key: str(value) for key, value in attributes.items()})
