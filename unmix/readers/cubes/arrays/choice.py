"""Chooses which of a file's arrays make the cube: one with a band axis, or one for each band."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.cubes.arrays.axes import TIME_DIMS, WAVELENGTH_NAME
from unmix.readers.cubes.arrays.variable import Variable
from unmix.readers.cubes.request import Request

_REFLECTANCE_NAME = re.compile(r"(surface_?)?(reflectance|refl|rfl)(_?data)?|sr(_b)?|rhos?", re.IGNORECASE)
_BAND_NUMBER = re.compile(r"(\d+(?:\.\d+)?)([aA]\b)?")
# The common names of bands in STAC, by wavelength.
_COMMON_NAMES = (
    *("coastal", "blue", "green", "yellow", "red", "rededge", "rededge1", "rededge2", "rededge3"),
    *("nir", "nir08", "nir09", "swir1", "swir16", "swir2", "swir22"),
)


def is_plane(variable: Variable) -> bool:
    """Return whether the array holds one number for each pixel. It may have a single date as well."""
    dates = zip(variable.dims[:-2], variable.shape[:-2], strict=True)
    is_image = len(variable.shape) >= 2 and all(variable.shape) and variable.dtype.kind in "iuf"
    return is_image and all(dim.lower() in TIME_DIMS and size == 1 for dim, size in dates)


def possible_cubes(variables: Mapping[str, Variable]) -> list[Variable]:
    """Return the arrays of numbers that have enough axes to be a cube."""
    return [
        each for each in variables.values() if len(each.shape) >= 3 and all(each.shape) and each.dtype.kind in "iuf"
    ]


def choose_variables(request: Request, variables: Mapping[str, Variable]) -> tuple[list[Variable], tuple[Note, ...]]:
    """Return the one array that is the cube, or an array for each band, with a note if there was a choice."""
    if request.options.variable:
        return named_variables(request, variables), ()
    cubes = possible_cubes(variables)
    choices = {each.name: [each] for each in cubes if not is_plane(each)}
    families = _band_families(filter(is_plane, variables.values()))
    # A cube of another quantity may stand beside the bands of reflectance.
    if not any(map(_is_reflectance, choices)):
        choices |= {name: bands for name, bands in families.items() if not choices or _is_reflectance(name)}
    choices = choices or {each.name: [each] for each in cubes}
    if len(choices) == 1:
        return next(iter(choices.values())), ()
    if not choices:
        raise InputError(
            f"{request.name}: holds no array with a band axis; it has {described(variables.values())}. If each band "
            "is an array, list them in order: --variable A,B,C."
        )
    if len(named := list(filter(_is_reflectance, choices))) != 1:
        raise InputError(f"{request.name}: holds several cubes ({listed(choices)}). Choose one with --variable.")
    text = f"{request.name} holds several cubes ({listed(choices)}); {named[0]} is used. --variable chooses another."
    return choices[named[0]], (Note("product", text),)


def named_variables(request: Request, variables: Mapping[str, Variable]) -> list[Variable]:
    """Return the arrays of `--variable`: a name with or without its groups, a pattern, or a list of these."""
    text, found = str(request.options.variable), []
    for name in [text] if text in variables else [item.strip().lstrip("/") for item in text.split(",")]:
        exact = [variables[name]] if name in variables else [v for v in variables.values() if v.short_name == name]
        if len(exact) > 1:
            raise InputError(
                f"{request.name}: has several arrays called '{name}' ({listed(each.name for each in exact)}). Give "
                "--variable the whole name."
            )
        if not (matches := exact or _matching(name, variables) or _matching(f"{name}_[0-9]*", variables)):
            raise InputError(
                f"{request.name}: has no array '{name}'; it has {described(variables.values())}. Correct --variable."
            )
        found += matches
    if all(map(is_plane, found)) or (len(found) == 1 and possible_cubes({text: found[0]})):
        return found
    raise InputError(
        f"{request.name}: --variable must name one cube, or an image for each band, and it names {described(found)}."
    )


def described(variables: Iterable[Variable]) -> str:
    """Return the names and shapes of arrays for a message, those with the most axes first."""
    ordered = sorted(variables, key=lambda each: -len(each.shape))
    return listed((f"{each.name} ({' × '.join(map(str, each.shape)) or 1})" for each in ordered), 12) or "no arrays"


def _matching(pattern: str, variables: Mapping[str, Variable]) -> list[Variable]:
    fitting = (v for v in variables.values() if fnmatchcase(v.name, pattern) or fnmatchcase(v.short_name, pattern))
    return sorted(fitting, key=_band_order)


def _band_families(planes: Iterable[Variable]) -> dict[str, list[Variable]]:
    """Group the images whose names differ only in a band's number, under a pattern such as rhos_*."""
    families = defaultdict(list)
    for plane in planes:
        group = plane.name.removesuffix(plane.short_name)
        if plane.short_name.lower() in _COMMON_NAMES:
            families[f"{group}bands named by colour"].append(plane)
        elif _BAND_NUMBER.search(plane.short_name):
            families[group + _BAND_NUMBER.sub("*", plane.short_name)].append(plane)
        elif any(map(WAVELENGTH_NAME.fullmatch, plane.attrs)):
            families[f"{group}bands with a wavelength"].append(plane)
    return {name: sorted(bands, key=_band_order) for name, bands in families.items() if len(bands) > 1}


def _band_order(plane: Variable) -> list[tuple[float, str]]:
    """Return a key that puts B2 before B10, B8A after B8, and blue before red."""
    name = plane.short_name.lower()
    if name in _COMMON_NAMES:
        return [(_COMMON_NAMES.index(name), "")]
    return [(float(number), letter) for number, letter in _BAND_NUMBER.findall(name)]


def _is_reflectance(name: str) -> bool:
    return bool(_REFLECTANCE_NAME.fullmatch(name.rpartition("/")[2].replace("*", "").strip("_")))
