"""Zarr stores of version 2 or 3, as a folder or a zip."""

import base64
import struct
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from unmix.errors import InputError
from unmix.readers.cubes.arrays.listing import spectral_attributes
from unmix.readers.cubes.arrays.reading import read_any_cube
from unmix.readers.cubes.arrays.variable import Index, Variable
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.products.archive import Archive
from unmix.readers.cubes.request import Request
from unmix.readers.text.encodings import reading

_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zmetadata", ".zattrs")


@dataclass(frozen=True)
class _ZarrReader:
    store: Path
    name: str
    version: int

    def __getitem__(self, index: Index) -> Any:
        with _opened(self.store, self.name, self.version) as array:
            return array[index]


def recognises(request: Request) -> bool:
    path = request.path
    is_named = path.name in _METADATA or path.name.lower().endswith((".zarr", ".zarr.zip"))
    is_zip = path.suffix.lower() == ".zip" and path.is_file()
    return (is_named and path.exists()) or _is_node(path) or (is_zip and _root_in_zip(path) is not None)


def read(request: Request) -> Cube:
    store = (request.path.parent if request.path.name in _METADATA else request.path).absolute()
    if store.is_dir() and not _is_node(store):
        raise InputError(
            f"{request.name}: this Zarr store lacks its zarr.json or .zgroup. Copy it again, with its hidden files."
        )
    variables = _variables(store)
    if list(variables) == [store.name] and _is_node(store.parent):
        # One array of a group was given, and its coordinates stand beside it.
        request = replace(request, options=replace(request.options, variable=store.name))
        variables = _variables(store := store.parent)
    cube, chosen = read_any_cube(request.for_part(store), "Zarr", variables)
    if not store.is_dir():
        return cube
    # Listing every chunk would swell the summary. The newest file shows that any of them was rewritten.
    with reading(store):
        files = (file for file in store.rglob("*") if file.is_file())
        newest = max(files, key=lambda file: (file.stat().st_mtime_ns, file))
    metadata = (folder / name for folder in (store, store / chosen[0].name) for name in _METADATA)
    return replace(cube, files=tuple(dict.fromkeys((*filter(Path.is_file, metadata), newest))))


def _is_node(path: Path) -> bool:
    with reading(path):
        return path.is_dir() and any((path / name).is_file() for name in _METADATA[:3])


def _root_in_zip(path: Path) -> str | None:
    """Return where a store begins in a zip file, which may hold the store's folder or only its contents."""
    marks = [member.place for member in Archive.at(path).members if member.place.name in _METADATA[:3]]
    return "/".join(min(marks, key=lambda mark: len(mark.parts)).parent.parts) if marks else None


def _variables(store: Path) -> dict[str, Variable]:
    with _opened(store) as root, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # zarr warns of each stray file in a store
        is_group = hasattr(root, "members")
        members = dict(root.members(max_depth=None)) if is_group else {store.name: root}
        shared = spectral_attributes(root.attrs)
        return {
            name: _variable(name, item, shared, _ZarrReader(store, name if is_group else "", item.metadata.zarr_format))
            for name, item in sorted(members.items())
            if hasattr(item, "shape")
        }


def _variable(name: str, array: Any, shared: dict[str, Any], reader: _ZarrReader) -> Variable:
    attrs = (shared if array.ndim > 2 else {}) | dict(array.attrs)
    dims = attrs.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None) or [""] * array.ndim
    fill = array.metadata.fill_value
    if isinstance(attrs.get("_FillValue"), str):
        # In version 3, xarray writes a float's fill value as the base64 of a double.
        with suppress(ValueError, struct.error):
            attrs["_FillValue"] = struct.unpack("<d", base64.b64decode(attrs["_FillValue"]))[0]
    elif fill is not None and (fill != 0 or "_ARRAY_DIMENSIONS" in attrs):
        # Zero is zarr's default, and marks missing values only where xarray or GDAL wrote it in version 2.
        attrs.setdefault("_FillValue", fill)
    return Variable(name, tuple(dim or "" for dim in dims), array.shape, array.dtype, attrs, reader, array.chunks)


@contextmanager
def _opened(store: Path, name: str = "", version: Any = None) -> Iterator[Any]:
    """Yield the store's root, or the array of this name."""
    try:
        import zarr
        from zarr.storage import LocalStore, ZipStore
    except ImportError:
        raise InputError(f"{store}: reading Zarr needs the zarr package. Run: pip install 'zarr>=3'") from None
    root = "" if store.is_dir() else _root_in_zip(store) or ""
    try:
        with closing(LocalStore(store, read_only=True) if store.is_dir() else ZipStore(store, mode="r")) as opened:
            if version:
                yield zarr.open_array(opened, path=f"{root}/{name}".strip("/"), mode="r", zarr_format=version)
            else:
                yield zarr.open(opened, path=root or None, mode="r")
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each codec has errors of its own
        part = f"its array '{name}'" if name else "this Zarr store"
        raise InputError(f"{store}: {part} cannot be read ({error}). Copy the store again, whole.") from None
