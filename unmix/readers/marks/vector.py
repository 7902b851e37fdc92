"""Reads points, lines and polygons from a GeoPackage, GeoJSON file or shapefile."""

import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.libraries.classes import find_column
from unmix.readers.libraries.features import is_feature_file
from unmix.readers.libraries.formats import enmapbox
from unmix.readers.libraries.library_file import LibraryFile
from unmix.readers.marks.marks import MarkedPlaces, counted
from unmix.readers.text.code_pages import guess_code_page
from unmix.readers.text.numbers import MISSING

_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_UNDECLARED_ENCODING = "ISO-8859-1"  # what pyogrio reports for a shapefile that names none


def recognises(file: LibraryFile) -> bool:
    if file.suffix == ".zip":
        return bool(_zipped_shapefiles(file))
    return file.suffix in (".shp", ".fgb") or (is_feature_file(file) and not enmapbox.recognises(file))


def read(file: LibraryFile, class_column: str | None) -> MarkedPlaces:
    # Imported here, so that other inputs need not wait for shapely.
    from unmix.readers.marks.geometries import Feature, FeatureLocator, parse_geometries

    layers, notes = _read_layers(file)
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

    if unclassed:
        text = f"{file.source}: left out {counted(len(unclassed), 'feature')} with no class: {listed(unclassed)}."
        notes.append(Note("places", text, warning=True))
    if len(layers) > 1:
        notes.append(Note("places", f"{file.source}: read the layers that have the class column: {listed(used)}."))
    return MarkedPlaces(file.source, _files(file), "feature", FeatureLocator(file.source, features), tuple(notes))


def _zipped_shapefiles(file: LibraryFile) -> list[str]:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(file.path) as archive:
        # macOS adds a hidden file of the same name for each file that it zips.
        return [name for name in archive.namelist() if name.lower().endswith(".shp") and "__MACOSX/" not in name]
    return []


def _read_layers(file: LibraryFile) -> tuple[dict[str, tuple[str | None, Any, dict[str, Any]]], list[Note]]:
    """Return the CRS, the geometries as WKB, and the columns of each layer that has geometries."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    members = _zipped_shapefiles(file) if file.suffix == ".zip" else []
    paths = {f"/vsizip/{file.path.absolute()}/{member}": member[: -len(".shp")] for member in members}
    layers, notes = {}, []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL remarks on heights, measures and unusual field types
            for path in paths or [str(file.path)]:
                for name in (name for name, kind in pyogrio.list_layers(path) if kind is not None):
                    about, _, geometries, values = pyogrio.raw.read(path, layer=name, force_2d=True)
                    columns = dict(zip(about["fields"], values, strict=True))
                    if about["encoding"].upper() == _UNDECLARED_ENCODING and (encoding := _likely_encoding(columns)):
                        columns = _decoded_again(columns, encoding)
                        notes.append(
                            Note("places", f"{file.source} names no encoding; its text is read as {encoding}.")
                        )
                    layers[paths.get(path, name)] = about["crs"], geometries, columns
    except (DataSourceError, DataLayerError, UnicodeError) as error:
        cause = " ".join(str(error).split()).split(". Set SHAPE_RESTORE_SHX")[0].rstrip(".")
        is_shapefile = file.suffix in (".shp", ".zip")
        remedy = "Keep its .shx and .dbf beside it." if is_shapefile else "Save it again as a GeoPackage."
        raise InputError(f"{file.source}: its features cannot be read ({cause}). {remedy}") from None
    return layers, notes


def _likely_encoding(columns: dict[str, Any]) -> str | None:
    """Return the encoding of a shapefile's text that was read as Latin-1, or None if it is all ASCII."""
    texts = {cell for title, cells in columns.items() for cell in (title, *cells) if isinstance(cell, str)}
    content = " ".join(sorted(texts)).encode("latin-1", "replace")
    if content.isascii():
        return None
    # A field's width may cut a character short, so a few faults are allowed.
    as_utf8 = content.decode("utf-8", "replace")
    faults = as_utf8.count("\ufffd")
    return "utf-8" if 5 * faults < sum(not letter.isascii() for letter in as_utf8) else guess_code_page(content)


def _decoded_again(columns: dict[str, Any], encoding: str) -> dict[str, Any]:
    def decoded(cell: Any) -> Any:
        return cell.encode("latin-1", "replace").decode(encoding, "replace") if isinstance(cell, str) else cell

    return {decoded(title): list(map(decoded, cells)) for title, cells in columns.items()}


def _as_text(cell: Any) -> str:
    """Return a cell as a class name. Whole numbers, which a column with gaps holds as floats, lose their ".0"."""
    if cell is None:
        return ""
    return str(int(cell)) if isinstance(cell, float | np.floating) and cell.is_integer() else str(cell).strip()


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
