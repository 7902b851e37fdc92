"""What a result was made from, so that `resume` can tell whether it is asked for the same thing."""

import hashlib
import json
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from unmix.options import DECLARATIONS, Options, flag, option_values
from unmix.options.presets import PRESETS
from unmix.readers.cubes.cube import Cube
from unmix.readers.libraries.library import Library

INPUT_FILE_OPTIONS = tuple(name for name, declared in DECLARATIONS.items() if declared.is_input_file)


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
    for name in INPUT_FILE_OPTIONS:
        if path := getattr(options, name):
            inputs[name] = {"path": path, "files": _stamps([Path(path)])}
    return {"inputs": inputs, "settings": _settings(options), "turned_off": _turned_off(options)}


def changes(earlier: dict[str, Any], request: dict[str, Any]) -> list[str]:
    """What differs between two requests, in a user's words. How a path is spelt does not count."""
    changed = [
        f"the {name} file" if name in INPUT_FILE_OPTIONS else f"the {name}"
        for name in ("cube", "library", *INPUT_FILE_OPTIONS)
        if _content(earlier["inputs"].get(name, {})) != _content(request["inputs"].get(name, {}))
    ]
    # An option that did not exist when the earlier run was made counts as left at its default.
    before, now = _settings(Options()) | earlier["settings"], dict(request["settings"])
    for settings in (before, now):
        settings["preset"] = _preset_with_own_steps(settings["preset"])
    differing = [name for name in now if now[name] != before[name] and name not in INPUT_FILE_OPTIONS]
    differing += sorted(set(earlier.get("turned_off", request["turned_off"])) ^ set(request["turned_off"]))
    return changed + [flag(name) for name in dict.fromkeys(differing) if DECLARATIONS[name].changes_result]


def command_line(cube: Cube, library: Library, folder: Path, options: Options) -> str:
    """Return the command that repeats the run, with the options that a preset stood for written out."""
    words = ["unmix", cube.name, library.source, "-o", str(folder)]
    values = option_values(options) | {"preset": _preset_with_own_steps(options.preset)}
    defaults, turned_off = option_values(Options()), _turned_off(options)
    for name, value in values.items():
        declared = DECLARATIONS[name]
        if not declared.changes_result or (value == defaults[name] and name not in turned_off):
            continue
        if declared.metavar is not None:
            words += [flag(name), declared.as_text(value)]
        elif value or declared.negatable:
            words.append(flag(name if value else f"no_{name}"))
    return shlex.join(words)


def _preset_with_own_steps(preset: str | None) -> str | None:
    """Return the preset's name, or None if its options alone give the same result."""
    return None if preset in PRESETS and not PRESETS[preset].has_own_steps else preset


def _turned_off(options: Options) -> list[str]:
    """Return the model and solver options that the user set to their defaults, overruling a preset's own choice."""
    if not _preset_with_own_steps(options.preset):
        return []
    values, defaults = option_values(options), option_values(Options())
    overruled = {"normalize", "shade", "weighting", *PRESETS[str(options.preset)].options}
    return sorted(name for name in options.given & overruled if values[name] == defaults[name])


def _settings(options: Options) -> dict[str, Any]:
    # Strict JSON has no NaN, which is a usual value of `nodata`; it is kept as text.
    return dict(json.loads(json.dumps(option_values(options)), parse_constant=str))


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
