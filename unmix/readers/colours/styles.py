"""Reads the categories of the styles that stand in or beside a file: QGIS's, EnMAP-Box's and ENVI's."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from unmix.errors import InputError
from unmix.readers.colours.notations import Rgb, parse_colour
from unmix.readers.envi_header import read_envi_header

# Colours are a nicety, so a style that cannot be read counts as absent.
_UNREADABLE = (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError, SyntaxError)
_MOST_BYTES = 20_000_000


class Style(NamedTuple):
    origin: str  # for messages
    column: str  # whose values the categories are; empty if unknown
    colours: dict[str, Rgb | None]  # by class name


def styles_of(path: Path) -> list[Style]:
    """Return the styles in a file and beside it, with the one that QGIS would show first."""
    beside = ((path.with_suffix(".qml"), _qml_file), (path.with_suffix(".json"), _enmapbox_json))
    inside = {".gpkg": _geopackage, ".hdr": _envi_lookups}.get(path.suffix.lower())
    styles: list[Style] = []
    for file, read in (*beside, *([(path, inside)] if inside else [])):
        with suppress(*_UNREADABLE, sqlite3.Error, InputError):
            if file.is_file() and (read is _geopackage or file.stat().st_size < _MOST_BYTES):
                styles += read(file)
    return styles


def _qml_file(path: Path) -> Iterator[Style]:
    return _qml(path.name, path.read_bytes())


def _qml(origin: str, text: str | bytes) -> Iterator[Style]:
    root = ElementTree.fromstring(text)
    for renderer in root.iter("renderer-v2"):
        symbols = {symbol.get("name"): _symbol_colour(symbol) for symbol in renderer.iterfind("symbols/symbol")}
        categories = renderer.findall("categories/category")
        colours = {
            each.get(key, ""): symbols.get(each.get("symbol")) for key in ("label", "value") for each in categories
        }
        yield Style(origin, renderer.get("attr", "").strip('"'), colours)
    entries = {
        name: parse_colour(entry.get("color", ""))
        for entry in root.iter("paletteEntry")
        for name in (entry.get("label", ""), f"class {entry.get('value')}")
    }
    yield Style(origin, "", entries)


def _symbol_colour(symbol: ElementTree.Element) -> Rgb | None:
    texts = (
        setting.get("value") or setting.get("v") or ""
        for key in ("color", "line_color")
        for setting in symbol.iter()
        if key in (setting.get("name"), setting.get("k"))
    )
    return parse_colour(next(texts, ""))


def _geopackage(path: Path) -> Iterator[Style]:
    # As immutable, SQLite leaves nothing beside the file.
    with closing(sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)) as database:
        rows = database.execute("SELECT styleQML FROM layer_styles ORDER BY useAsDefault DESC").fetchall()
    for (text,) in rows:
        with suppress(*_UNREADABLE):
            yield from _qml(f"the style in {path.name}", text)


def _enmapbox_json(path: Path) -> Iterator[Style]:
    """Yield a style for each column that has `categories`, which are rows of number, name and colour."""
    for column, definition in json.loads(path.read_bytes()).items():
        if isinstance(definition, dict) and "categories" in definition:
            colours = {str(name): parse_colour(str(colour)) for _, name, colour in definition["categories"]}
            yield Style(path.name, column, colours)


def _envi_lookups(path: Path) -> Iterator[Style]:
    header = read_envi_header(path)
    for key in header.fields:
        if key.endswith("class lookup"):
            column, levels = key.removesuffix("class lookup"), header.texts(key)
            colours = (parse_colour(",".join(levels[at : at + 3])) for at in range(0, len(levels), 3))
            yield Style(
                path.name, column.strip(), dict(zip(header.texts(f"{column}class names"), colours, strict=False))
            )
