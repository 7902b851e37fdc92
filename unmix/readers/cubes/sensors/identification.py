"""Tells which of a sensor's bands each band of a stack is: by its wavelength, its name, or else the count."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from unmix.errors import InputError
from unmix.notes import listed
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.sensors.catalogue import Instrument, Sensor
from unmix.readers.text.band_labels import band_key

_POSITION = re.compile(r"(?:.*[ _.])?(?:band|layer|channel)[ _.]*0*(\d+)|b?0*(\d+)", re.IGNORECASE)
_SHOWN_POSITION = re.compile(r"^band \d+: *", re.IGNORECASE)
_ROUNDING_NM = 5.0


class Identity(NamedTuple):
    bands: tuple[str, ...]  # such as "B8A"; empty for a layer that is none of the sensor's bands
    how: str
    is_counted: bool = False
    is_doubtful: bool = False


def identify_bands(cube: Cube, sensor: Sensor) -> Identity:
    instrument, names = sensor.instrument, [_SHOWN_POSITION.sub("", name) for name in cube.band_names or ()]
    named = tuple(_band_of_name(name, instrument) for name in names)
    if cube.wavelength_nm is not None:
        identity = Identity(tuple(_band_at(nm, sensor) for nm in cube.wavelength_nm), "by their wavelengths")
    elif _are_positions(names, instrument) or not any(named):
        return _counted(cube, sensor)
    elif foreign := [name for name in names if re.search(rf"({instrument.foreign_names})(?!\d)", name.upper())]:
        raise InputError(f"{cube.name}: has a band {foreign[0]}, which {sensor.name} has not. Check --sensor.")
    else:
        identity = Identity(named, "by their names")

    counts = Counter(band for band in identity.bands if band in instrument.surface_bands)
    if repeated := [band for band, count in counts.items() if count > 1]:
        places = listed(place for place, band in enumerate(identity.bands, start=1) if band == repeated[0])
        raise InputError(
            f"{cube.name}: {identity.how}, bands {places} are all {repeated[0]} of {sensor.name}. Keep one band of "
            "each, or leave out --sensor."
        )
    if len(counts) < 2:
        raise InputError(f"{cube.name}: {identity.how}, its bands are not those of {sensor.name}. Check --sensor.")
    return identity


def _band_of_name(name: str, instrument: Instrument) -> str:
    key = band_key(name) or ""
    return key.upper() if key.upper() in instrument.bands else instrument.colours.get(key, "")


def _band_at(wavelength_nm: float, sensor: Sensor) -> str:
    band, curve = min(sensor.curves.items(), key=lambda each: abs(each[1].centre_nm - wavelength_nm))
    return band if abs(curve.centre_nm - wavelength_nm) <= curve.fwhm_nm / 2 + _ROUNDING_NM else ""


def _are_positions(names: Sequence[str], instrument: Instrument) -> bool:
    """Return whether the names only count the bands, as "Band 1" to "Band 6" do."""
    numbers = [int(found[1] or found[2]) for name in names if (found := _POSITION.fullmatch(name))]
    if not names or numbers not in (list(range(len(names))), list(range(1, len(names) + 1))):
        return False
    # B1 to B7 are the sensor's own names. B1 to B6 of TM would end in the thermal band, so they are not.
    own = tuple(re.sub(r"^B0|^sr_band", "B", name) for name in names)
    return not (own == instrument.bands[: len(own)] and "B7" in own) and not (
        own == instrument.surface_bands[: len(own)] and len(own) not in instrument.orders
    )


def _counted(cube: Cube, sensor: Sensor) -> Identity:
    count, instrument = cube.band_count, sensor.instrument
    if count in instrument.orders:
        return Identity(instrument.orders[count], "by their count", is_counted=True)
    for counts, first in instrument.exports.items():
        if count in counts:
            return Identity(first + ("",) * (count - len(first)), "by their count", is_counted=True, is_doubtful=True)
    raise InputError(
        f"{cube.name}: has {count} bands without names, and a stack of {sensor.name} usually has "
        f"{' or '.join(map(str, instrument.orders))}. Name the bands (B2, B3, ...), or say which they are with "
        "--wavelengths."
    )
