"""Records what a result was made from, so that `resume` can tell whether it is asked for the same thing."""

import hashlib
import itertools
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from unmix.options import DECLARATIONS, Options, flag, option_values
from unmix.options.presets import PRESETS
from unmix.readers.addresses import Downloaded
from unmix.readers.cubes.aligned import raster_files
from unmix.readers.cubes.cube import Cube, RemoteStamp
from unmix.readers.libraries.library import Library
from unmix.readers.libraries.loading import read_library
from unmix.readers.marks.opening import EndmemberSource

_INPUT_FILE_OPTIONS = tuple(name for name, declared in DECLARATIONS.items() if declared.is_input_file)
# Runs of release 0.1.0 recorded these for --preset minerals. The same command must still resume them.
_FIRST_MINERALS_PRESET = {"prune": True, "spatial": True}


def describe_request(cube: Cube, source: EndmemberSource, options: Options) -> dict[str, Any]:
    """Return the `inputs` and `settings` of the summary."""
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
            **({"remote_files": [stamp._asdict() for stamp in cube.remote_files]} if cube.remote_files else {}),
        },
        "library": _describe_source(source),
    }
    for name in _INPUT_FILE_OPTIONS:
        if isinstance(path := getattr(options, name), Downloaded):
            stamp = RemoteStamp(path.copy.name, path.copy.stat().st_size, path.sha256)
            inputs[name] = {"path": str(path), "files": [], "remote_files": [stamp._asdict()]}
        elif path:
            inputs[name] = {"path": path, "files": _stamps(_files_behind(name, path))}
    return {"inputs": inputs, "settings": _settings(options), "turned_off": turned_off(options)}


def count_spectra(library: Library) -> dict[str, int | None]:
    classes = None if library.classes is None else len(set(library.classes))
    return {"spectra": len(library.names), "bands": library.spectra.shape[1], "classes": classes}


def _describe_source(source: EndmemberSource) -> dict[str, Any]:
    """Spectra from the scene are not known before the plan, so they are described by what they come from."""
    if not isinstance(source, Library):
        return {"path": source and source.source, "files": _stamps(source.files if source else ())}
    band_names = {} if source.band_names is None else {"band_names": list(source.band_names)}
    return {"path": source.source, **count_spectra(source), "sha256": _digest(source), **band_names}


def input_files(cube: Cube, source: EndmemberSource, options: Options) -> list[Path]:
    """Return every file that the run reads, with the sources behind a VRT."""
    named = (_files_behind(name, path) for name in _INPUT_FILE_OPTIONS if (path := getattr(options, name)))
    return [*cube.files, *(source.files if source else ()), *itertools.chain.from_iterable(named)]


def _files_behind(option: str, path: str) -> Sequence[Path]:
    if isinstance(path, Downloaded):
        return []
    return (read_library(path).files if option == "identify" else raster_files(path)) or [Path(path)]


def changes(earlier: dict[str, Any], request: dict[str, Any], options: Options, saved_ns: int) -> list[str]:
    """Return what differs, in a user's words, between a request and an earlier one that was saved at `saved_ns`."""
    changed = [
        f"the {name} file" if name in _INPUT_FILE_OPTIONS else f"the {name}"
        for name in ("cube", "library", *_INPUT_FILE_OPTIONS)
        if not _is_same_input(earlier["inputs"].get(name), request["inputs"].get(name), saved_ns)
    ]
    # An option that did not exist when the earlier run was made counts as left at its default.
    before, now = _settings(Options()) | earlier["settings"], dict(request["settings"])
    for settings in (before, now):
        settings["preset"] = preset_with_own_steps(settings["preset"])
    ignored = set(_INPUT_FILE_OPTIONS)
    if "the library" not in changed and "sha256" in request["inputs"]["library"] and not options.identify:
        ignored.add("class_column")  # the library's digest covers its classes
    if "turned_off" not in earlier and before["preset"] == now["preset"] == "minerals":
        implied = _settings(Options()) | _FIRST_MINERALS_PRESET
        ignored |= {name for name in now.keys() - options.given - {"preset"} if before[name] == implied[name]}
    differing = [name for name in now if now[name] != before[name] and name not in ignored]
    differing += sorted(set(earlier.get("turned_off", request["turned_off"])) ^ set(request["turned_off"]))
    return changed + [flag(name) for name in dict.fromkeys(differing) if DECLARATIONS[name].changes_result]


def preset_with_own_steps(preset: str | None) -> str | None:
    """Return the preset's name, or None if its options alone give the same result."""
    return None if preset in PRESETS and not PRESETS[preset].has_own_steps else preset


def turned_off(options: Options) -> list[str]:
    """Return the model and solver options that the user set to their defaults, overruling a preset's own choice."""
    if not preset_with_own_steps(options.preset):
        return []
    values, defaults = option_values(options), option_values(Options())
    overruled = {"normalize", "shade", "weighting", *PRESETS[str(options.preset)].options}
    return sorted(name for name in options.given & overruled if values[name] == defaults[name])


def _settings(options: Options) -> dict[str, Any]:
    # Strict JSON has no NaN, which is a usual value of `nodata`; it is kept as text.
    return dict(json.loads(json.dumps(option_values(options)), parse_constant=str))


def _is_same_input(earlier: dict[str, Any] | None, now: dict[str, Any] | None, saved_ns: int) -> bool:
    """Return whether two descriptions are of the same content. How a path is spelt does not count."""
    if earlier is None or now is None:
        return earlier is now
    if ("sha256" in now) != ("sha256" in earlier) or earlier.get("remote_files") != now.get("remote_files"):
        return False
    if "sha256" in now:
        band_names = now.get("band_names")
        return bool(earlier["sha256"] == now["sha256"] and earlier.get("band_names", band_names) == band_names)
    if not (now["files"] and earlier["files"]):
        return bool(now["files"] == earlier["files"])
    # Release 0.1.0 did not record the files behind a VRT. Those count as unchanged if they are older than its run.
    unrecorded = [stamp for stamp in now["files"] if stamp not in earlier["files"]]
    is_kept = all(stamp in now["files"] for stamp in earlier["files"])
    return is_kept and all(stamp["modified_ns"] <= saved_ns for stamp in unrecorded)


def _stamps(files: Iterable[Path]) -> list[dict[str, Any]]:
    stats = {path: path.stat() for path in files if path.exists()}
    return [{"name": path.name, "bytes": stat.st_size, "modified_ns": stat.st_mtime_ns} for path, stat in stats.items()]


def _digest(library: Library) -> str:
    digest = hashlib.sha256(json.dumps([library.names, library.classes, library.scale]).encode())
    for values in (library.spectra, library.wavelength_nm, library.fwhm_nm):
        if values is not None:
            digest.update(values.astype("<f8", order="C", copy=False).data)
    return digest.hexdigest()
