"""Reads the attributes of the features in a GeoPackage or GeoJSON file."""

import json
import re
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from unmix.errors import InputError
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.limits import MOST_SPECTRA
from unmix.readers.text.encodings import read_text

Layer = list[dict[str, Any]]  # the attributes of each feature
_JSON = re.compile(r'\s*((\[\s*)*\{\s*["}]|\[\s*(["\[]|-?\d[\d.e+-]*\s*,))')


def is_json(file: LibraryFile) -> bool:
    text = "".join(file.lines)
    return bool(_JSON.match(text)) or (file.suffix in (".json", ".geojson") and "{" in text)


def is_feature_file(file: LibraryFile) -> bool:
    return _is_geopackage(file) or bool(is_json(file) and feature_layers(file))


def feature_layers(file: LibraryFile) -> dict[str, Layer]:
    """Return each layer by its name. A file of another kind has none."""
    if (key := (file.path, "features")) not in file.cache:
        file.cache[key] = _geopackage(file) if _is_geopackage(file) else _geojson(file) if is_json(file) else {}
    return file.cache[key]


def _is_geopackage(file: LibraryFile) -> bool:
    return file.head.startswith(b"SQLite format 3\0") and (file.suffix == ".gpkg" or file.head[68:70] == b"GP")


def _geopackage(file: LibraryFile) -> dict[str, Layer]:
    # Only as immutable does SQLite leave nothing beside the file, but it then misses the edits of an open GIS.
    mode = "mode=ro" if Path(f"{file.path}-wal").exists() else "immutable=1"
    layers = {}
    try:
        with closing(sqlite3.connect(f"{file.path.absolute().as_uri()}?{mode}", uri=True)) as database:
            database.text_factory = lambda text: text.decode(errors="replace")
            tables = "SELECT table_name FROM gpkg_contents WHERE data_type IN ('features', 'attributes')"
            for (table,) in database.execute(tables).fetchall():
                quoted = str(table).replace('"', '""')
                rows = database.execute(f'SELECT * FROM "{quoted}" LIMIT ?', (MOST_SPECTRA + 1,))
                titles = [column[0] for column in rows.description]
                layers[table] = [dict(zip(titles, row, strict=True)) for row in rows]
    except (sqlite3.Error, UnicodeError):
        raise InputError(f"{file.source}: cannot be read as a GeoPackage. Copy or export it again.") from None
    return layers


def _geojson(file: LibraryFile) -> dict[str, Layer]:
    try:
        document = json.loads(read_text(file.path))
    except (ValueError, RecursionError) as error:
        place = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(f"{file.source}: its JSON is damaged or cut short{place}. Export it again.") from None
    if not isinstance(document, dict):
        return {}
    features = [document] if document.get("type") == "Feature" else document.get("features")
    if not isinstance(features, list):
        return {}
    attributes = (feature.get("properties") for feature in features if isinstance(feature, dict))
    return {file.path.stem: [each if isinstance(each, dict) else {} for each in attributes]}
