"""Gathers the colours that a library or marked places declare, from their columns and their styles."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import rasterio.shutil
from rasterio.io import MemoryFile

from unmix.errors import InputError
from unmix.readers.colours.notations import Rgb, parse_colour
from unmix.readers.colours.styles import Style, styles_of
from unmix.readers.cubes.request import Request
from unmix.readers.gdal import GDAL_ERRORS
from unmix.readers.libraries.classes import find_column
from unmix.readers.libraries.features import feature_layers
from unmix.readers.libraries.library import Library, folded
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.marks import vector
from unmix.readers.marks.marks import MarkedPlaces

_COLOUR_TITLE = r"(colou?rs?|rgba?|hex|farbe|couleur|colore|cor|kleur)(hex|code|rgba?|hint|value)?"
_QUALIFIER = r"(class|hex|rgb|html|display|plot|map|fill|marker|legend)?"
_MOST_FILES = 4  # a folder of spectra has a file for each, and no style


class Declared(NamedTuple):
    colour: Rgb
    origin: str  # for messages


def library_colours(library: Library, labels: Sequence[str], column: str) -> dict[str, Declared]:
    """Return the colours by folded label. `labels` are the spectra's classes, from `column`, or their names."""
    styles = [style for file in library.files[:_MOST_FILES] for style in styles_of(file)]
    return _merged([*_column_styles(library.source, library.metadata, labels, column), *styles], column)


def marks_colours(places: MarkedPlaces, column: str) -> dict[str, Declared]:
    """Return the colours by folded label."""
    file = LibraryFile(places.source, Path(places.source))
    styles = [style for path in dict.fromkeys((file.path, *places.files)) for style in styles_of(path)]
    with suppress(InputError, *GDAL_ERRORS):
        styles = [*_attribute_styles(file, column), *styles] if vector.recognises(file) else [*styles, _palette(file)]
    return _merged(styles, column)


def _merged(styles: list[Style], column: str) -> dict[str, Declared]:
    """Take each class's colour from the first style that has one, with the styles of the class column first."""
    found: dict[str, Declared] = {}
    for style in sorted(styles, key=lambda style: find_column([style.column], column) is None):
        for name, colour in style.colours.items():
            if colour and name:
                found.setdefault(folded(name), Declared(colour, style.origin))
    return found


def _column_styles(
    source: str, columns: Mapping[str, Sequence[str]], labels: Sequence[str], column: str
) -> Iterator[Style]:
    """Yield a style for each column of colours. A class takes the colour that most of its rows have."""
    for prefix in (re.escape(_letters(column)), _QUALIFIER):
        for title in (title for title in columns if re.fullmatch(prefix + _COLOUR_TITLE, _letters(title))):
            parsed = {cell: parse_colour(cell) for cell in set(columns[title])}
            votes: defaultdict[str, Counter[Rgb | None]] = defaultdict(Counter)
            for label, cell in zip(labels, columns[title], strict=True):
                if parsed[cell]:
                    votes[label][parsed[cell]] += 1
            colours = {label: count.most_common(1)[0][0] for label, count in votes.items()}
            yield Style(f"the column {title!r} of {source}", column, colours)


def _letters(title: str) -> str:
    return re.sub(r"[\W_]", "", title.casefold())


def _attribute_styles(file: LibraryFile, column: str) -> Iterator[Style]:
    for features in _features(file):
        titles = dict.fromkeys(title for feature in features for title in feature)
        if key := find_column(titles, column):
            columns = {title: [str(feature.get(title) or "") for feature in features] for title in titles}
            yield from _column_styles(file.source, columns, columns[key], column)


def _features(file: LibraryFile) -> list[list[dict[str, object]]]:
    """Return the attributes of each layer's features."""
    if layers := feature_layers(file):
        return list(layers.values())
    import pyogrio

    with suppress(RuntimeError):
        about, _, _, values = pyogrio.raw.read(file.path, layer=0, read_geometry=False)
        return [[dict(zip(about["fields"], row, strict=True)) for row in zip(*values, strict=True)]]
    return []


def _palette(file: LibraryFile) -> Style:
    """Return a label raster's colour table. rasterio shows the category names only in a VRT's text."""
    from unmix.readers.cubes.aligned_files import open_raster_file

    with open_raster_file(Request(file.source, file.path)).opened() as dataset, MemoryFile(ext=".vrt") as copy:
        rasterio.shutil.copy(dataset, copy.name, driver="VRT")
        band = ElementTree.fromstring(copy.read())
    names = {label: category.text for label, category in enumerate(band.iter("Category"))}
    table = [parse_colour(",".join(entry.get(f"c{at}", "") for at in "123")) for entry in band.iter("Entry")]
    # GDAL fills the unused part of a colour table with black.
    colours = {names.get(label) or f"class {label}": each for label, each in enumerate(table) if each != (0, 0, 0)}
    return Style(f"the colour table of {file.path.name}", "", colours)
