"""Lists the sensors that `--sensor` knows, with their bands and the usual orders of their stacks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unmix.errors import InputError
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.sensors.curves import ResponseCurve, published_curves

# The gain and offset of Landsat Collection 2 Level 2 surface reflectance.
LANDSAT_GAIN, LANDSAT_OFFSET = 2.75e-5, -0.2


@dataclass(frozen=True, eq=False)
class Instrument:
    bands: tuple[str, ...]  # all, in their own order
    surface_bands: tuple[str, ...]  # those that show the ground's reflectance
    colours: dict[str, str]  # the band of each name, as `band_key` spells it
    foreign_names: str  # a pattern for the band names that only another instrument has
    orders: dict[int, tuple[str, ...]]  # the bands of a stack without names, by its count
    exports: dict[range, tuple[str, ...]]  # the first bands of a stack that goes on with other layers


@dataclass(frozen=True)
class Sensor:
    name: str
    instrument: Instrument
    satellite: str  # in the table of curves

    @property
    def curves(self) -> dict[str, ResponseCurve]:
        return published_curves(self.satellite)


def _bands(numbers: str) -> tuple[str, ...]:
    return tuple(f"B{number}" for number in numbers.split())


def _colours(names: str, numbers: str) -> dict[str, str]:
    return dict(zip(names.split(), _bands(numbers), strict=True))


_TM_SURFACE, _OLI_SURFACE = _bands("1 2 3 4 5 7"), _bands("1 2 3 4 5 6 7")
_MSI_ALL, _MSI_SURFACE = _bands("1 2 3 4 5 6 7 8 8A 9 10 11 12"), _bands("1 2 3 4 5 6 7 8 8A 9 11 12")
MSI_AT_20_M = _bands("2 3 4 5 6 7 8A 11 12")
TM = Instrument(
    _bands("1 2 3 4 5 6 7 8"),
    _TM_SURFACE,
    _colours("blue green red nir nir8 swir1 swir2", "1 2 3 4 4 5 7"),
    r"SR_B(AND)?6|B0?8A|B1[0-2]",
    {6: _TM_SURFACE},
    {range(7, 8): _bands("1 2 3 4 5 6 7"), range(8, 20): _TM_SURFACE},
)
OLI = Instrument(
    _bands("1 2 3 4 5 6 7 8 9 10 11"),
    _OLI_SURFACE,
    _colours("coastal blue green red nir nir8 swir1 swir2", "1 2 3 4 5 5 6 7"),
    r"ST_B6|B6_VCID|B0?8A|B12",
    {6: _OLI_SURFACE[1:], 7: _OLI_SURFACE},
    {range(8, 20): _OLI_SURFACE},
)
MSI = Instrument(
    _MSI_ALL,
    _MSI_SURFACE,
    _colours("coastal blue green red rededge1 rededge2 rededge3 rededge4", "1 2 3 4 5 6 7 8A")
    | _colours("nir nir1 nir2 nir8 narrownir nir9 watervapor swir1 swir2", "8 8 8A 8A 8A 9 9 11 12"),
    r"S[RT]_B\d+",
    {
        4: _bands("2 3 4 8"),
        6: _bands("2 3 4 8 11 12"),
        9: MSI_AT_20_M,
        10: _bands("2 3 4 5 6 7 8 8A 11 12"),
        12: _MSI_SURFACE,
        13: _MSI_ALL,
    },
    {range(21, 27): _MSI_SURFACE},
)
SENSORS = {
    "landsat4": Sensor("Landsat 4 TM", TM, "Landsat-4"),
    "landsat5": Sensor("Landsat 5 TM", TM, "Landsat-5"),
    "landsat7": Sensor("Landsat 7 ETM+", TM, "Landsat-7"),
    "landsat8": Sensor("Landsat 8 OLI", OLI, "Landsat-8"),
    "landsat9": Sensor("Landsat 9 OLI-2", OLI, "Landsat-9"),
    "sentinel2": Sensor("Sentinel-2 (with the curves of 2A)", MSI, "Sentinel-2A"),
    "sentinel2a": Sensor("Sentinel-2A", MSI, "Sentinel-2A"),
    "sentinel2b": Sensor("Sentinel-2B", MSI, "Sentinel-2B"),
    "sentinel2c": Sensor("Sentinel-2C (with the curves of 2A)", MSI, "Sentinel-2A"),
}
_INSTRUMENT_NAMES = {"tm": "5", "etm": "7", "etmplus": "7", "oli": "8", "olitirs": "8", "oli2": "9"}
_LANDSAT = re.compile(r"(?:landsat|l[cetos]?)0?(\d)(?:tm|etm(?:plus)?|oli2?(?:tirs2?)?)?(?:c0?2)?(?:t1)?(?:l2|sr)?")
_SENTINEL = re.compile(r"(?:sentinel|s)2([abc]?)(?:msi)?(?:l2a|sr)?(?:harmonized)?|msi")


def find_sensor(name: str) -> Sensor:
    """Return the sensor of a name such as landsat8, "Landsat-8 OLI", LC08, TM, S2B or sentinel-2."""
    key = re.sub(r"^copernicus|^landsat(?=l[cet]0)", "", re.sub(r"[\W_]+", "", name.lower()))
    if number := _INSTRUMENT_NAMES.get(key.removeprefix("landsat")):
        key = f"landsat{number}"
    elif found := _LANDSAT.fullmatch(key):
        key = f"landsat{found[1]}"
    elif found := _SENTINEL.fullmatch(key):
        key = f"sentinel2{found[1] or ''}"
    if key not in SENSORS:
        raise InputError(
            f"--sensor {name}: is not a sensor that unmix knows. Choose from {', '.join(SENSORS)}, or give the bands' "
            "wavelengths and widths with --wavelengths."
        )
    return SENSORS[key]


def with_curves(cube: Cube, curves: Sequence[ResponseCurve | None]) -> Cube:
    """Give each band its curve, and that curve's centre and width. A band without one gets NaN."""
    centres, widths = np.array([(each.centre_nm, each.fwhm_nm) if each else (np.nan, np.nan) for each in curves]).T
    return replace(cube, responses=tuple(curves), wavelength_nm=centres, fwhm_nm=widths)
