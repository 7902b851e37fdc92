"""Sparse, fully constrained hyperspectral unmixing.

The names in `__all__`, `unmix.paper` and `unmix.stochastic` are the public interface. Other modules are internal.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from unmix._version import __version__
from unmix.errors import InputError, OutputError, UnmixError

if TYPE_CHECKING:
    from unmix.arrays import Fit, solve
    from unmix.driver.labelled import unmix_cube
    from unmix.readers.cubes.to_xarray import open_cube
    from unmix.readers.libraries.library import Library
    from unmix.readers.libraries.loading import read_library
    from unmix.running.scene_library import extract_library
    from unmix.running.single_cube import unmix_file

__all__ = [
    "Fit",
    "InputError",
    "Library",
    "OutputError",
    "UnmixError",
    "__version__",
    "extract_library",
    "open_cube",
    "read_library",
    "solve",
    "unmix_cube",
    "unmix_file",
]

# Imported on first use, so that `unmix --help` does not wait for numpy, GDAL and xarray.
_HOME_OF = {
    "Fit": "unmix.arrays",
    "Library": "unmix.readers.libraries.library",
    "extract_library": "unmix.running.scene_library",
    "open_cube": "unmix.readers.cubes.to_xarray",
    "read_library": "unmix.readers.libraries.loading",
    "solve": "unmix.arrays",
    "unmix_cube": "unmix.driver.labelled",
    "unmix_file": "unmix.running.single_cube",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name in _HOME_OF:
        return getattr(import_module(_HOME_OF[name]), name)
    if name in ("paper", "stochastic"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
