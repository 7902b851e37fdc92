"""Provides `unmix.extract_library`, which returns the spectra that a run would take from a cube."""

import os
from typing import TYPE_CHECKING, Any

from unmix.driver.threads import single_threaded_blas
from unmix.errors import InputError
from unmix.notes import announce
from unmix.options import parse_options
from unmix.plan.endmembers import settle_endmembers
from unmix.plan.sampling.masks import choose_mask
from unmix.readers.libraries.library import Library
from unmix.readers.marks.opening import open_endmember_source
from unmix.running.single_cube import open_scene

if TYPE_CHECKING:
    import xarray as xr


def extract_library(
    cube: "str | os.PathLike[str] | xr.DataArray",
    library: str | os.PathLike[str] | Library | None = None,
    **options: Any,
) -> Library:
    """Return a library of spectra from a cube, which is a path or a DataArray. Keywords are the command's options.

    `library` may be a file of marked places. With `extract`, endmembers are found in the scene, and added to any
    library given. The spectra are in reflectance, with NaN in the bands that are not used.
    """
    parsed = parse_options({"no_report": True} | options)
    source = open_endmember_source(library, parsed)
    if isinstance(source, Library) and parsed.extract is None:
        raise InputError(f"{source.source}: is a library already. Give marked places, or extract= to add to it.")
    if isinstance(cube, str | os.PathLike):
        scene, source = open_scene(cube, source, parsed)
        images = [scene]
    else:
        from unmix.driver.labelled import images_of

        images = images_of(cube, source, parsed)[2]
    with single_threaded_blas():
        found = settle_endmembers(images, choose_mask(images[0], parsed), source, parsed)
    announce([*images[0].notes, *found.match.notes, *found.library.notes])
    return found.library
