"""Reads points, lines and polygons from a GeoPackage, GeoJSON file or shapefile."""

import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.libraries.classes import find_column
from unmix.readers.libraries.features import is_feature_file
from unmix.readers.libraries.formats import enmapbox
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.marks.marks import MarkedPlaces
from unmix.readers.text.numbers import MISSING

_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")


def recognises(file: LibraryFile) -> bool:
    if file.suffix == ".zip":
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(file.path) as archive:
            return any(name.lower().endswith(".shp") for name in archive.namelist())
    return file.suffix in (".shp", ".fgb") or (is_feature_file(file) and not enmapbox.recognises(file))


def read(file: LibraryFile, class_column: str | None) -> MarkedPlaces:
    # Imported here, so that other inputs need not wait for shapely.
    from unmix.readers.marks.geometries import Feature, FeatureLocator, parse_geometries

    layers = _read_layers(file)
    if not any(len(geometries) for _, geometries, _ in layers.values()):
        raise InputError(f"{file.source}: holds no features. Mark a few points or polygons for each class.")
    features, used, unclassed = [], [], []
    for name, (crs, geometries, columns) in layers.items():
        if (column := find_column(columns, class_column or "class")) is None:
            continue
        used.append(name)
        for number, (geometry, cell) in enumerate(zip(parse_geometries(geometries), columns[column], strict=True), 1):
            title = f"{number} of {name}" if len(layers) > 1 else str(number)
            if (label := _as_text(cell)).lower() in MISSING:
                unclassed.append(title)
            else:
                features.append(Feature(title, label, geometry, crs))
    if not features:
        raise InputError(_no_class_message(file, class_column, layers, has_column=bool(used)))

    notes = []
    if unclassed:
        text = f"{file.source}: left out {len(unclassed):,} features that have no class: {listed(unclassed)}."
        notes.append(Note("places", text, warning=True))
    if len(layers) > 1:
        notes.append(Note("places", f"{file.source}: read the layers that have the class column: {listed(used)}."))
    return MarkedPlaces(file.source, _files(file), "features", FeatureLocator(file.source, features), tuple(notes))


def _read_layers(file: LibraryFile) -> dict[str, tuple[str | None, Any, dict[str, Any]]]:
    """Return the CRS, the geometries as WKB, and the columns of each layer that has geometries."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    layers = {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL remarks on heights, measures and unusual field types
            for name, kind in pyogrio.list_layers(file.path):
                if kind is not None:
                    about, _, geometries, values = pyogrio.raw.read(file.path, layer=name, force_2d=True)
                    layers[name] = about["crs"], geometries, dict(zip(about["fields"], values, strict=True))
    except (DataSourceError, DataLayerError, UnicodeError) as error:
        cause = " ".join(str(error).split()).rstrip(".")
        remedy = "Keep its .shx and .dbf beside it." if file.suffix == ".shp" else "Save it again as a GeoPackage."
        raise InputError(f"{file.source}: its features cannot be read ({cause}). {remedy}") from None
    return layers


def _as_text(cell: Any) -> str:
    """A column of whole numbers with an empty cell is read as floats, and its classes must not become "1.0"."""
    if cell is None:
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


def _no_class_message(file: LibraryFile, column: str | None, layers: dict[str, Any], has_column: bool) -> str:
    if has_column:
        return f"{file.source}: no feature has a class in {column or 'class'!r}. Fill that column, or name another."
    columns = dict.fromkeys(name for _, _, layer_columns in layers.values() for name in layer_columns)
    remedy = (
        f"Name the one that holds the classes with --class-column: {listed(columns, 30)}."
        if columns
        else "Add a column that gives each feature's class."
    )
    return f"{file.source}: has no column {column or 'class'!r}. {remedy}"


def _files(file: LibraryFile) -> tuple[Path, ...]:
    endings = [*_SHAPEFILE_PARTS, *map(str.upper, _SHAPEFILE_PARTS)] if file.suffix == ".shp" else []
    # While a GIS has a GeoPackage open, its newest edits are in the write-ahead log.
    beside = [*map(file.path.with_suffix, endings), Path(f"{file.path}-wal")]
    return tuple(dict.fromkeys([file.path, *(path for path in beside if path.exists() and path.stat().st_size)]))
