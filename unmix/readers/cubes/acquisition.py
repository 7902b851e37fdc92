"""Finds when a cube was acquired. The time at which a file was made or changed is never used."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.readers.addresses import address_path, is_address
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.products.parts import DiskFile, Part, holds_parts, parts_at
from unmix.readers.gdal import gdal_errors, open_dataset
from unmix.readers.signatures import is_hdf5, is_self_describing
from unmix.readers.text.dates import Moment, date_in_name, parse_moment, parse_time_since
from unmix.readers.text.encodings import first_bytes

# The keys that hold the time of acquisition, in lower case and without separators, the surest first.
_KEYS = (
    r"(emit|image|scene)?acquisition(start)?(date|time|datetime)(start|utc)?",
    r"dateacquired|acquired|acqdate|dateofacquisition",
    r"productstarttime|sensing(time|date|start)|datatake1?(datatake)?sensingstart",
    r"timecoveragestart|start(date)?time|rangebeginningdate|(flight|observation|imaging|capture)date",
)
_TEXT_FIELD = re.compile(r"""(?:^|[<{,])[ \t]*"?([A-Za-z][\w ]{4,40}?)"?[ \t]*[=:>][ \t"{]*(\d[^<"}\n]{5,40})""", re.M)
_METADATA_NAME = re.compile(r".*(\.hdr|_MTL\.(txt|xml|json)|METADATA\.xml)|MTD_MSIL\w+\.xml", re.IGNORECASE)
_ZARR_ATTRIBUTES = (".zattrs", "zarr.json")


class Acquisition(NamedTuple):
    moment: Moment
    source: str  # where it was found, for people
    is_inferred: bool = False  # from a name, and not declared

    def described(self) -> dict[str, str | None]:
        """Return the summary's `acquired`."""
        time = f"{self.moment:%H:%M:%S}" if isinstance(self.moment, datetime) else None
        return {"date": f"{self.moment:%Y-%m-%d}", "time_utc": time, "source": self.source}


def find_acquisition(cube: Cube) -> Acquisition | None:
    """Look in the cube's catalogue entry, its metadata files, its own tags, and last its name."""
    if (known := cube.acquired) is not None:
        return Acquisition(known.astimezone(UTC) if known.tzinfo else known.replace(tzinfo=UTC), "the cube's metadata")
    for search in (_in_metadata_files, _in_tags):
        found: list[Acquisition] = []
        with suppress(InputError, OSError):
            found += search(cube)
        # A stack or mosaic of several days has no one date.
        if len({each.described()["date"] for each in found}) == 1:
            return found[0]
    return acquisition_in_name(cube.name) or _in_band_file_names(cube)


def acquisition_in_name(name: str) -> Acquisition | None:
    day = date_in_name((address_path(name) if is_address(name) else Path(name).absolute()).name)
    return None if day is None else Acquisition(day, "the file's name", True)


def _in_band_file_names(cube: Cube) -> Acquisition | None:
    days = {date_in_name(file.name) for file in cube.files if file.suffix.lower() in (".tif", ".tiff", ".jp2")}
    return Acquisition(day, "the names of its files", True) if len(days) == 1 and (day := days.pop()) else None


def _in_metadata_files(cube: Cube) -> Iterator[Acquisition]:
    path = Path(cube.name)
    parts: list[Part] = [DiskFile(file) for file in dict.fromkeys((path, *cube.files)) if file.is_file()]
    if not is_address(cube.name) and holds_parts(path):
        parts += parts_at(path)
    wanted = [part for part in parts if _METADATA_NAME.fullmatch(part.place.name)]
    for part in (*wanted, *(DiskFile(path / name) for name in _ZARR_ATTRIBUTES if (path / name).is_file())):
        fields = _TEXT_FIELD.findall(part.read_metadata().decode(errors="replace"))
        yield from _in_fields(dict(reversed(fields)), part.place)


def _in_tags(cube: Cube) -> Iterator[Acquisition]:
    """Read the first file only: it is the cube itself, or one of its bands."""
    for file in cube.files[:1]:
        head = first_bytes(file) if file.is_file() else b""
        if is_hdf5(head):
            yield from _in_fields(_hdf5_attributes(file), file)
        elif is_self_describing(head):
            with gdal_errors(file, "has no tags", "", GDAL_GEOREF_SOURCES="PAM"), open_dataset(file) as dataset:
                tags = dataset.tags(ns="IMAGERY") | dataset.tags(ns="ENVI") | dataset.tags()
            yield from _in_fields({key.removeprefix("NC_GLOBAL#"): value for key, value in tags.items()}, file)


def _hdf5_attributes(path: Path) -> dict[str, str]:
    """Return the file's own attributes, and a time coordinate of one value under the keys that GDAL gives it."""
    from unmix.readers.hdf5 import open_hdf5, text_of

    with open_hdf5(path) as file:
        fields = {
            key: text_of(file.attrs[key]) for key in file.attrs if _rank(key) is not None and np.size(file.attrs[key])
        }
        if getattr(time := file.get("time"), "size", 0) == 1 and "units" in time.attrs:
            fields |= {"NETCDF_DIM_time_VALUES": text_of(time[()]), "time#units": text_of(time.attrs["units"])}
    return fields


def _in_fields(fields: Mapping[str, str], file: PurePath) -> Iterator[Acquisition]:
    """Yield the time under the surest key, if there is one."""
    for _, key in sorted((rank, key) for key in fields if (rank := _rank(key)) is not None):
        # Landsat keeps the time of day apart.
        time = f"T{fields['SCENE_CENTER_TIME']}" if key == "DATE_ACQUIRED" and "SCENE_CENTER_TIME" in fields else ""
        if moment := parse_moment(fields[key].strip() + time):
            yield Acquisition(moment, f"{key} in {file.name}")
            return
    if moment := parse_time_since(fields.get("NETCDF_DIM_time_VALUES", ""), fields.get("time#units", "")):
        yield Acquisition(moment, f"the time coordinate of {file.name}")


def _rank(key: str) -> int | None:
    plain = re.sub(r"[\W_]", "", key.lower())
    return next((rank for rank, pattern in enumerate(_KEYS) if re.fullmatch(pattern, plain)), None)
