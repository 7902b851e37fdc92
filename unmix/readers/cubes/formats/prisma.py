"""PRISMA products, in which each of two detectors has its own cube of (rows, bands, columns)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from unmix.errors import InputError
from unmix.notes import listed
from unmix.readers.cubes.arrays.listing import hdf5_variables
from unmix.readers.cubes.arrays.sources import native_block, stored_values
from unmix.readers.cubes.arrays.swaths import find_swath
from unmix.readers.cubes.arrays.variable import Variable
from unmix.readers.cubes.cube import Cube, Grid
from unmix.readers.cubes.layers import BandStack, FlagRule, RuleFlags, SomeBands
from unmix.readers.cubes.product_notes import RADIANCE, not_surface_reflectance, with_missing_part
from unmix.readers.cubes.quality import Flag, QualityLayer
from unmix.readers.cubes.request import Request
from unmix.readers.hdf5 import open_hdf5, widened
from unmix.readers.limits import check_cube_size

_SWATH = "HDFEOS/SWATHS/PRS_{}_HCO"
_LEVELS = {"L2D": None, "L2C": None, "L2B": "radiance at the surface", "L1": RADIANCE}
_AXES = (0, 2, 1)
_PIXEL_METRES = 30
_GRID_KEYS = ("Epsg_Code", "Product_ULcorner_easting", "Product_ULcorner_northing")
_SATURATED = 3
# Where the atmosphere is opaque, correcting for it can overflow in any pixel, however dark.
_OPAQUE_NM = ((1320, 1500), (1770, 2050), (2400, np.inf))


class _Detector(NamedTuple):
    data: Variable
    errors: Variable | None
    bands: np.ndarray  # those that were acquired, by rising wavelength
    centre_nm: np.ndarray
    fwhm_nm: np.ndarray
    gain: float
    offset: float


@dataclass(frozen=True)
class _Product:
    name: str
    level: str
    attrs: Mapping[str, Any]
    variables: Mapping[str, Variable]

    def field(self, name: str) -> Variable | None:
        return self.variables.get(f"{_SWATH.format(self.level)}/Data Fields/{name}")

    def numbers(self, key: str, count: int = 1) -> np.ndarray:
        values = np.ravel(self.attrs.get(key, []))
        if len(values) != count or values.dtype.kind not in "iuf":
            self.refuse(f"the attribute {key}" + (f" with {count} values" if count > 1 else ""))
        return widened(values).astype(np.float64)

    def refuse(self, part: str) -> NoReturn:
        raise InputError(f"{self.name}: this PRISMA product lacks {part}. Give the file as it was delivered.")


def recognises(request: Request) -> bool:
    return _level(request) is not None


def read(request: Request) -> Cube:
    with open_hdf5(request.path) as file:
        attrs = dict(file.attrs)
    product = _Product(request.name, str(_level(request)), attrs, hdf5_variables(request.path))
    vnir, swir = detectors = _detector(product, "Vnir"), _detector(product, "Swir")
    (height, _, width), counts = vnir.data.shape, [len(each.bands) for each in detectors]
    if swir.data.shape[::2] != (height, width):
        product.refuse(f"a SWIR_Cube of the VNIR_Cube's {height} × {width} pixels")
    check_cube_size(request.name, height, width, sum(counts))
    offset, notes = np.repeat([vnir.offset, swir.offset], counts), []
    if quantity := _LEVELS[product.level]:
        notes.append(not_surface_reflectance(request.name, f"PRISMA {product.level}", quantity, "L2D or L2C"))
    cube = Cube(
        name=request.name,
        format=f"PRISMA {product.level}",
        files=(request.path,),
        grid=Grid(height, width),
        band_count=sum(counts),
        dtype=np.result_type(vnir.data.dtype, swir.data.dtype).newbyteorder("="),
        block_shape=native_block(vnir.data, _AXES),
        source=BandStack(tuple(_bands_of(each.data, each.bands) for each in detectors)),
        wavelength_nm=np.concatenate([vnir.centre_nm, swir.centre_nm]),
        fwhm_nm=np.concatenate([vnir.fwhm_nm, swir.fwhm_nm]),
        gain=np.repeat([vnir.gain, swir.gain], counts),
        offset=offset if offset.any() else None,
        nodata=0,
        notes=tuple(notes),
    )
    return _with_flags(_placed(cube, product, vnir.data), product, detectors)


def _level(request: Request) -> str | None:
    if "HDFEOS" not in request.hdf5_members:
        return None
    with open_hdf5(request.path) as file:
        return next((level for level in _LEVELS if _SWATH.format(level) in file), None)


def _detector(product: _Product, name: str) -> _Detector:
    data = product.field(f"{name.upper()}_Cube")
    if data is None or len(data.shape) != 3:
        product.refuse(f"its {name.upper()}_Cube")
    centres, widths = (product.numbers(f"List_{kind}_{name}", data.shape[1]) for kind in ("Cw", "Fwhm"))
    acquired = centres > 0
    if (key := f"List_Cw_{name}_Flags") in product.attrs:
        acquired &= product.numbers(key, len(centres)) != 0
    bands = np.flatnonzero(acquired)[np.argsort(centres[acquired])]
    if product.level == "L1":
        gain, offset = 1 / product.numbers(f"ScaleFactor_{name}")[0], -product.numbers(f"Offset_{name}")[0]
    else:
        offset, top = (product.numbers(f"L2Scale{name}{end}")[0] for end in ("Min", "Max"))
        gain = (top - offset) / 65535
    errors = product.field(f"{name.upper()}_PIXEL_L2_ERR_MATRIX")
    errors = errors if errors and errors.shape == data.shape else None
    return _Detector(data, errors, bands, centres[bands], widths[bands], gain, offset)


def _bands_of(data: Variable, bands: np.ndarray) -> SomeBands:
    return SomeBands(stored_values(data, _AXES).source, tuple(bands.tolist()))


def _placed(cube: Cube, product: _Product, data: Variable) -> Cube:
    """Put L2D on its map grid. Give any other level, and L2D without its grid, each pixel's coordinates."""
    if product.level == "L2D":
        if not (missing := [key for key in _GRID_KEYS if key not in product.attrs]):
            code, easting, northing = (float(product.numbers(key)[0]) for key in _GRID_KEYS)
            # The corner is given as the centre of its pixel.
            half = _PIXEL_METRES / 2
            transform = Affine(_PIXEL_METRES, 0, easting - half, 0, -_PIXEL_METRES, northing + half)
            try:
                crs_wkt = CRS.from_epsg(int(code)).to_wkt()
            except ValueError:
                product.refuse(f"a valid Epsg_Code (it is {code:g})")
            return replace(cube, grid=replace(cube.grid, transform=transform, crs_wkt=crs_wkt))
        cube = with_missing_part(cube, listed(missing), "the outputs are on no map grid", "grid")
    own = [each for each in product.variables.values() if each.name.startswith(_SWATH.format(product.level))]
    if swath := find_swath(data, _AXES, own):
        return replace(cube, geolocation=swath, notes=(*cube.notes, swath.note(cube.name)))
    return with_missing_part(cube, "Geolocation Fields/Latitude or Longitude", "the outputs are not mapped", "grid")


def _with_flags(cube: Cube, product: _Product, detectors: tuple[_Detector, ...]) -> Cube:
    """Add Level 1's cloud mask, or Level 2's saturation. Level 2 has no cloud mask."""
    rules = []
    if product.level == "L1":
        if clouds := product.field("Cloud_Mask"):
            rules.append(FlagRule(Flag.CLOUD, stored_values(clouds, (0, 1)).source))
        return replace(cube, quality=QualityLayer("Cloud_Mask", RuleFlags(tuple(rules)))) if rules else cube
    for each in detectors:
        if each.errors is None:
            part = each.data.short_name.replace("Cube", "PIXEL_L2_ERR_MATRIX")
            cube = with_missing_part(cube, part, "saturation in those bands is not masked")
            continue
        opaque = np.any([(low < each.centre_nm) & (each.centre_nm < high) for low, high in _OPAQUE_NM], axis=0)
        rules.append(FlagRule(Flag.SATURATED, _bands_of(each.errors, each.bands[~opaque]), _SATURATED))
    return replace(cube, quality=QualityLayer("PIXEL_L2_ERR_MATRIX", RuleFlags(tuple(rules)))) if rules else cube
