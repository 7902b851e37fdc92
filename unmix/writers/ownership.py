"""Tells unmix's files in an output folder from the user's. Only what an unmix summary lists is ever removed."""

import itertools
import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from unmix.errors import OutputError

SUMMARY = "summary.json"
REPORT = "report.html"
# A run that makes one of these cannot do without it. Any other output is skipped when its name is taken.
# The layers are named here, and not taken from plan.outputs.layers, so that a layer added there is not required too:
# a command that works today must not be refused because a user's file has a new output's name.
_LAYERS = ("abundances", "diagnostics", "uncertainty", "residuals")
_REQUIRED = (*(layer + ending for ending in (".tif", ".csv") for layer in _LAYERS), SUMMARY)
# A GIS leaves statistics and overviews beside a raster, and would show them for its replacement.
SIDE_ENDINGS = (".aux.xml", ".ovr")


class Ownership:
    """Describes the folder's files as they are when it is made. `inputs` are the files that the run reads."""

    def __init__(self, folder: Path, inputs: Iterable[Path]) -> None:
        self._folder = folder
        self._inputs = {_identity(path) for path in inputs} - {None}
        self._listed = _listed_by_summary(folder / SUMMARY)
        self._own = dict.fromkeys(_with_side_files(sorted(self._listed, key=lambda name: name == SUMMARY)))

    def results(self) -> list[str]:
        """Return the names of the earlier result's files that are still there."""
        return [name for name in self._listed if self._exists(name)]

    def removable(self) -> list[str]:
        """Return the earlier result's files and its rasters' side files, the summary last, without any input."""
        return [name for name in self._own if self._exists(name) and not self._protection(name)]

    def must_skip(self, name: str) -> bool:
        """Return whether an output must be left out, because a file that unmix may not replace has its name."""
        if name in _REQUIRED:
            return False
        if name.endswith(SIDE_ENDINGS):
            return bool(self._protection(name)) or self.must_skip(raster_of(name))
        if name == REPORT and any(map(self._is_taken, _REQUIRED[:2])) and not self._protection(name):
            return False  # it belongs to a result that has lost its summary, and is renamed with that result
        return self._is_taken(name)

    def in_the_way(self, outputs: Iterable[str]) -> list[str]:
        """Return the files that are not unmix's to remove, but have the name of an output or of its side file."""
        names = dict.fromkeys(_with_side_files(name for name in outputs if not self.must_skip(name)))
        return [name for name in names if self._is_taken(name) and not self._protection(name)]

    def refuse_to_replace(self, outputs: Iterable[str], overwrite: bool) -> None:
        """Raise OutputError unless the required outputs can be written and the earlier result can be removed."""
        for name in (name for name in (*outputs, *self.results()) if name in _REQUIRED):
            if cause := self._protection(name):
                raise OutputError(
                    f"{self._folder / name}: this is {cause}, and would be replaced. Choose another folder with -o."
                )
            if self._is_taken(name) and not overwrite:
                raise OutputError(
                    f"{self._folder / name}: this run would write that file, and no unmix summary lists it. Choose "
                    f"another folder with -o, or add --overwrite to have it renamed to {self.spare_name(name)}."
                )

    def spare_name(self, name: str) -> str:
        """Return a free name under which to keep a file, such as abundances.old.tif."""
        stem, dot, endings = name.partition(".")
        names = (f"{stem}.old{number if number > 1 else ''}{dot}{endings}" for number in itertools.count(1))
        return next(spare for spare in names if not self._exists(spare))

    def _is_taken(self, name: str) -> bool:
        return self._exists(name) and (name not in self._own or bool(self._protection(name)))

    def _exists(self, name: str) -> bool:
        return os.path.lexists(self._folder / name)

    def _protection(self, name: str) -> str | None:
        """Return why a file may be neither removed nor renamed, if that is so."""
        path = self._folder / name
        return "a folder" if path.is_dir() else "an input of this run" if _identity(path) in self._inputs else None


def raster_of(side_file: str) -> str:
    """Return the name of the raster that a side file belongs to."""
    return side_file.partition(".tif")[0] + ".tif"


def _with_side_files(names: Iterable[str]) -> list[str]:
    return [name + ending for name in names for ending in ("", *SIDE_ENDINGS * name.endswith(".tif"))]


def _identity(path: Path) -> object:
    """Return a value that is the same for every path to one file, or None if there is no file."""
    with suppress(OSError):
        status = path.stat()
        return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()
    return None


def _listed_by_summary(path: Path) -> list[str]:
    """Return the files that a summary of any version lists. A summary that is not unmix's lists none."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        summary = json.loads(path.read_bytes())
        if summary["program"]["name"] == "unmix" and isinstance(summary["files"], list):
            names = dict.fromkeys([*summary["files"], SUMMARY])
            return [name for name in names if Path(name).name == name and name.strip(".")]
    return []
