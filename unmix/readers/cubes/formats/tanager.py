"""Planet's Tanager products: the ortho ones on their map grid, and the basic ones as swaths."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from unmix.errors import InputError
from unmix.readers.cubes.arrays.listing import hdf5_variables
from unmix.readers.cubes.arrays.reading import read_array_cube
from unmix.readers.cubes.arrays.sources import stored_values
from unmix.readers.cubes.arrays.variable import Variable
from unmix.readers.cubes.cube import Cube, Grid, PixelSource, Window
from unmix.readers.cubes.layers import FlagRule, RuleFlags
from unmix.readers.cubes.product_notes import (
    RADIANCE,
    expecting_wavelengths,
    not_surface_reflectance,
    with_missing_part,
)
from unmix.readers.cubes.quality import Flag, QualityLayer
from unmix.readers.cubes.request import Request
from unmix.readers.hdf5 import number_of, open_hdf5, text_of

_ORTHO, _BASIC = "HDFEOS/GRIDS/HYP", "HDFEOS/SWATHS/HYP"
_STRUCTURE = "HDFEOS INFORMATION/StructMetadata.0"
_CUBES = ("surface_reflectance", "toa_radiance")
_MASKS = {"beta_cloud_mask": Flag.CLOUD, "beta_cirrus_mask": Flag.CIRRUS}
_FILL = -9999.0


@dataclass(frozen=True)
class _MaskedSource:
    source: PixelSource
    is_nodata: PixelSource
    nodata: float

    def read(self, window: Window) -> np.ndarray:
        image = self.source.read(window)
        image[self.is_nodata.read(window)[..., 0] == 1] = self.nodata
        return image


def recognises(request: Request) -> bool:
    return _root(request) is not None


def read(request: Request) -> Cube:
    root, variables = _root(request), hdf5_variables(request.path)
    fields = {each.short_name: each for name, each in variables.items() if name.startswith(f"{root}/Data")}
    names = [request.options.variable.rpartition("/")[2]] if request.options.variable else _CUBES
    data = next((fields[name] for name in names if name in fields and len(fields[name].shape) == 3), None)
    if data is None:
        raise InputError(f"{request.name}: this Tanager product lacks the cube {names[0]}. Give the ortho_sr file.")
    defaults = {"wavelength_units": "nm", "_FillValue": _FILL}
    if root == _ORTHO:
        variables = {}
    cube = read_array_cube(request, "Tanager", variables, replace(data, attrs=defaults | dict(data.attrs)), (1, 2, 0))
    cube = expecting_wavelengths(cube, f"the attribute 'wavelengths' of {data.short_name}")
    if root == _ORTHO:
        grid = _map_grid(request.path, cube.grid)
        part = f"the corners or the zone in {_STRUCTURE}"
        cube = replace(cube, grid=grid) if grid else with_missing_part(cube, part, "the outputs are not mapped", "grid")
    elif cube.geolocation is None:
        cube = with_missing_part(cube, "Geolocation Fields/Latitude or Longitude", "the outputs are not mapped", "grid")
    if data.short_name == "toa_radiance":
        note = not_surface_reflectance(request.name, "Tanager's toa_radiance", RADIANCE, "the ortho_sr file")
        cube = replace(cube, notes=(*cube.notes, note))
    return _with_masks(cube, {name: each for name, each in fields.items() if each.shape == data.shape[1:]})


def _root(request: Request) -> str | None:
    if "HDFEOS" not in request.hdf5_members:
        return None
    with open_hdf5(request.path) as file:
        return next((root for root in (_ORTHO, _BASIC) if root in file), None)


def _map_grid(path: Path, grid: Grid) -> Grid | None:
    """Return the grid of the HDF-EOS structure text, whose corners are the outer edges of the pixels."""
    with open_hdf5(path) as file:
        text = text_of(file[_STRUCTURE][()]) if _STRUCTURE in file else ""
        code = number_of(file[_ORTHO].attrs, "epsg_code")
    fields = dict(re.findall(r"(\w+)=\(?([^()\n]*)", text))
    with suppress(KeyError, ValueError):
        (left, top), (right, bottom) = (
            map(float, fields[key].split(",")) for key in ("UpperLeftPointMtrs", "LowerRightMtrs")
        )
        if code is None:
            zone = int(fields["ZoneCode"])
            code = 32600 + zone if zone > 0 else 32700 - zone
        transform = Affine((right - left) / grid.width, 0, left, 0, (bottom - top) / grid.height, top)
        return replace(grid, transform=transform, crs_wkt=CRS.from_epsg(int(code)).to_wkt())
    return None


def _with_masks(cube: Cube, layers: Mapping[str, Variable]) -> Cube:
    sources = {
        name: stored_values(layers[name], (0, 1)).source for name in (*_MASKS, "nodata_pixels") if name in layers
    }
    if "nodata_pixels" in sources and cube.nodata is not None:
        cube = replace(cube, source=_MaskedSource(cube.source, sources["nodata_pixels"], cube.nodata))
    for name in (name for name in _MASKS if name not in sources):
        cube = with_missing_part(cube, name, f"{_MASKS[name].name.lower()} is not masked")
    rules = {name: FlagRule(flag, sources[name]) for name, flag in _MASKS.items() if name in sources}
    return replace(cube, quality=QualityLayer(" and ".join(rules), RuleFlags(tuple(rules.values())))) if rules else cube
