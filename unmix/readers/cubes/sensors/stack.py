"""Gives a bare stack the bands, curves, coding and quality layers of the sensor that `--sensor` names."""

from dataclasses import dataclass, replace

import numpy as np

from unmix.notes import Note, listed
from unmix.options import Options
from unmix.readers.cubes.cube import Cube, PixelSource, Window
from unmix.readers.cubes.products.flag_rules import Rule, apply_rules, named_layer_rules
from unmix.readers.cubes.products.saturated_counts import with_saturation_flags
from unmix.readers.cubes.quality import QualityLayer
from unmix.readers.cubes.sensors.catalogue import MSI, find_sensor, with_curves
from unmix.readers.cubes.sensors.coding import with_sensor_coding
from unmix.readers.cubes.sensors.identification import identify_bands


@dataclass(frozen=True)
class _StackFlags:
    """Reads flags from bands of the stack itself."""

    source: PixelSource
    rules: dict[int, tuple[Rule, ...]]  # by band
    nodata: float | None

    def read(self, window: Window) -> np.ndarray:
        values = self.source.read(window)[:, None, :, None, list(self.rules)]
        values[values == self.nodata] = 0
        return apply_rules(zip(np.moveaxis(values, -1, 0), self.rules.values(), strict=True))


def with_sensor(cube: Cube, name: str, options: Options) -> Cube:
    sensor = find_sensor(name)
    if cube.responses is not None:
        note = Note("wavelengths", f"--sensor is not used: {cube.name} has response curves of its own.")
        return replace(cube, notes=(*cube.notes, note))
    identity = identify_bands(cube, sensor)
    used = np.isin(identity.bands, sensor.instrument.surface_bands)
    bands = [band for band, is_used in zip(identity.bands, used, strict=True) if is_used]
    names = identity.bands if identity.is_counted or cube.band_names is None else cube.band_names

    text = f"The bands are taken as {', '.join(bands)} of {sensor.name}, {identity.how}."
    if others := [names[place] or f"band {place + 1}" for place in np.flatnonzero(~used)]:
        text += f" Left out as no surface reflectance: {listed(others)}."
    if identity.is_doubtful:
        text += " Check that order; naming the bands settles it."
    notes = (*cube.notes, Note("wavelengths", text, identity.is_doubtful))
    good = used if cube.good_bands is None else used & cube.good_bands
    curves = [sensor.curves[band] if band in bands else None for band in identity.bands]
    described = replace(
        with_curves(cube, curves),
        band_names=names,
        good_bands=None if good.all() else good,
        # An array may hold many dates, each with its own clouds, and a plan has one mask for them all.
        quality=cube.quality or (None if cube.format == "DataArray" else _quality_bands(cube, bands)),
        notes=notes,
    )
    coded = with_sensor_coding(described, sensor, used, options)
    return with_saturation_flags(coded) if sensor.instrument is MSI else coded


def _quality_bands(cube: Cube, bands: list[str]) -> QualityLayer | None:
    names = enumerate(cube.band_names or ())
    found = {place: known for place, name in names if (known := named_layer_rules(name, bands))}
    if not found:
        return None
    flags = _StackFlags(cube.source, {place: rules for place, (_, rules) in found.items()}, cube.stored_nodata)
    return QualityLayer(" and ".join(name for name, _ in found.values()), flags)
