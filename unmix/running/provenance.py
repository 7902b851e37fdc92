"""What a result was made from, so that `resume` can tell whether it is asked for the same thing."""

import hashlib
import json
import shlex
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from unmix.options import Options, flag
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.library import Library

# These say how to run, not what to make.
_RUNNING = ("overwrite", "dry_run", "workers", "memory", "scheduler", "resume")
_FILE_OPTIONS = ("mask", "truth", "wavelengths")


def describe_request(cube: Cube, library: Library, options: Options) -> dict[str, Any]:
    """The `inputs` and `settings` of the summary."""
    grid = cube.grid
    inputs: dict[str, Any] = {
        "cube": {
            "path": cube.name,
            "format": cube.format,
            "height": grid.height,
            "width": grid.width,
            "bands": cube.band_count,
            "dtype": cube.dtype.name,
            "crs": grid.crs_wkt,
            "transform": None if grid.transform is None else list(grid.transform)[:6],
            "files": _stamps(cube.files),
        },
        "library": {
            "path": library.source,
            "spectra": len(library.names),
            "bands": library.spectra.shape[1],
            "classes": None if library.classes is None else len(set(library.classes)),
            "sha256": _digest(library),
        },
    }
    for name in _FILE_OPTIONS:
        if path := getattr(options, name):
            inputs[name] = {"path": path, "files": _stamps([Path(path)])}
    return {"inputs": inputs, "settings": _settings(options)}


def changes(earlier: dict[str, Any], request: dict[str, Any]) -> list[str]:
    """What differs between two requests, in a user's words. How a path is spelt does not count."""
    changed = [
        f"the {name} file" if name in _FILE_OPTIONS else f"the {name}"
        for name in ("cube", "library", *_FILE_OPTIONS)
        if _content(earlier["inputs"].get(name, {})) != _content(request["inputs"].get(name, {}))
    ]
    # An option that did not exist when the earlier run was made counts as left at its default.
    settings = _settings(Options()) | earlier["settings"]
    ignored = (*_RUNNING, *_FILE_OPTIONS, "preset")
    return changed + [
        flag(name) for name, value in request["settings"].items() if name not in ignored and value != settings[name]
    ]


def command_line(cube: Cube, library: Library, folder: Path, options: Options) -> str:
    """The command that repeats the run, with what a preset stood for written out."""
    words = ["unmix", cube.name, library.source, "-o", str(folder)]
    defaults = asdict(Options())
    for name, value in asdict(options).items():
        if name in (*_RUNNING, "preset") or value == defaults[name]:
            continue
        if name == "exclude":
            value = ",".join(f"{low:.10g}-{high:.10g}" for low, high in value)
        elif name == "bounds":
            value = ",".join(map(str, value))
        words += [flag(name)] if value is True else [flag(name), str(value)]
    return shlex.join(words)


def _settings(options: Options) -> dict[str, Any]:
    # Strict JSON has no NaN, which is a usual value of `nodata`; it is kept as text.
    return dict(json.loads(json.dumps(asdict(options)), parse_constant=str))


def _content(description: dict[str, Any]) -> Any:
    return description.get("sha256") or description.get("files")


def _stamps(files: Iterable[Path]) -> list[dict[str, Any]]:
    stats = {path: path.stat() for path in files if path.exists()}
    return [{"name": path.name, "bytes": stat.st_size, "modified_ns": stat.st_mtime_ns} for path, stat in stats.items()]


def _digest(library: Library) -> str:
    digest = hashlib.sha256(json.dumps([library.names, library.classes, library.scale]).encode())
    for values in (library.spectra, library.wavelength_nm, library.fwhm_nm):
        if values is not None:
            digest.update(values.astype("<f8", order="C", copy=False).data)
    return digest.hexdigest()
