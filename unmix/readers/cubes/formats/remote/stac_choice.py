"""Chooses the assets of a STAC item that make the cube, and those that flag its clouds."""

import re
from collections.abc import Sequence
from contextlib import suppress

from unmix.errors import InputError
from unmix.notes import listed
from unmix.readers.cubes.formats.multispectral.band_file_names import band_labels
from unmix.readers.cubes.formats.remote.stac_item import Asset, Item
from unmix.readers.cubes.products.flag_rules import named_layer_rules
from unmix.readers.cubes.sensors.catalogue import MSI, MSI_AT_20_M, Sensor, find_sensor
from unmix.readers.text.band_labels import band_key

_LONGEST_REFLECTED_NM = 2600
_NOT_SURFACE = re.compile(r"pan|cirrus|lwir\d*|tir\d*")
_NOT_SPECTRAL_ROLES = {"cloud", "cloud-shadow", "data-mask", "saturation", "snow-ice", "water-mask", "quality"}
_CENTRE_SLACK_NM = 10  # catalogues round centres to two digits of a micrometre
_SENTINEL_2_GRID_M = 20


def sensor_of(item: Item) -> Sensor | None:
    """Return the Landsat or Sentinel-2 sensor that the item names."""
    if "mss" not in str(item.properties.get("instruments")).lower():
        for key in ("platform", "eo:platform", "constellation"):
            with suppress(InputError):
                return find_sensor(str(item.properties.get(key)))
    return None


def choose_bands(name: str, item: Item, sensor: Sensor | None, wanted: str | None) -> dict[str, Asset]:
    """Return the assets to read, in order, by their band's name. One asset alone holds all the bands."""
    if wanted:
        by_key, keys = {asset.key: asset for asset in item.assets}, [key.strip() for key in wanted.split(",")]
        if unknown := [key for key in keys if key not in by_key]:
            raise InputError(f"{name}: has no raster asset {unknown[0]}. Give --variable some of {listed(by_key, 40)}.")
        own = {_sensor_band(by_key[key], sensor) or "": by_key[key] for key in keys} if sensor else {}
        return own if len(own) == len(keys) and "" not in own else {key: by_key[key] for key in keys}
    data = [asset for asset in item.assets if not asset.is_picture and not _is_quality(asset)]
    single = [asset for asset in data if len(asset.bands) == 1]
    stacks = [asset for asset in data if sum(bool(band.centre_nm or band.common_name) for band in asset.bands) > 1]
    bands = (_sensor_bands(single, sensor) if sensor else {}) or _other_bands(single)
    if len(bands) > 1 and all(len(bands) >= len(asset.bands) for asset in stacks):
        return bands
    candidates = stacks or data
    for narrowed in (
        lambda asset: "reflectance" in asset.roles or re.search(r"(^|[\W_])(sr|rfl|reflectance)($|[\W_])", asset.key),
        lambda asset: "data" in asset.roles,
        lambda asset: asset.is_tiff,
    ):
        candidates = [asset for asset in candidates if narrowed(asset)] or candidates
    if len(candidates) == 1:
        return {candidates[0].key: candidates[0]}
    if not item.assets:
        raise InputError(f"{name}: has no GeoTIFF or JPEG 2000 asset. Download its data, and give that.")
    raise InputError(
        f"{name}: does not say which of its assets are the cube's bands. Give --variable one asset, or several with "
        f"commas, from {listed((asset.key for asset in item.assets), 40)}."
    )


def choose_quality(item: Item) -> list[Asset]:
    """Return one asset for each of SCL, QA_PIXEL and QA_RADSAT that the item has."""
    layers: dict[str, Asset] = {}
    for asset in sorted(item.assets, key=_preference):
        if known := named_layer_rules(asset.key, ()):
            layers.setdefault(known[0], asset)
    return list(layers.values())


def _sensor_bands(assets: Sequence[Asset], sensor: Sensor) -> dict[str, Asset]:
    found: dict[str | None, Asset] = {}
    for asset in sorted(assets, key=_preference):
        found.setdefault(_sensor_band(asset, sensor), asset)
    bands = sensor.instrument.surface_bands
    if sensor.instrument is MSI:
        # The same bands as from the product on disk. B1 and B9 are measured at 60 m, and B8A stands for B8.
        whole = all(band in found for band in MSI_AT_20_M)
        bands = MSI_AT_20_M if whole else tuple(band for band in bands if band not in ("B1", "B9"))
    return {band: found[band] for band in bands if band in found}


def _sensor_band(asset: Asset, sensor: Sensor) -> str | None:
    band, instrument = asset.bands[0], sensor.instrument
    if _NOT_SURFACE.fullmatch(band.common_name or ""):
        return None
    if (centre := band.centre_nm) is not None:
        nearest, curve = min(sensor.curves.items(), key=lambda each: abs(each[1].centre_nm - centre))
        is_near = abs(curve.centre_nm - centre) <= curve.fwhm_nm / 2 + _CENTRE_SLACK_NM
        return nearest if is_near and nearest in instrument.surface_bands else None
    keys = filter(None, map(band_key, (band.name, re.sub(r"[-_](jp2|\d+m)$", "", asset.key), band.common_name)))
    named = (instrument.colours.get(key, key.upper()) for key in keys)
    return next((each for each in named if each in instrument.surface_bands), None)


def _other_bands(assets: Sequence[Asset]) -> dict[str, Asset]:
    """Return the bands of an unknown sensor by rising wavelength, or else in the order of their names."""
    surface = [asset for asset in assets if not _NOT_SURFACE.fullmatch(asset.bands[0].common_name or asset.key)]
    by_centre: dict[float, Asset] = {}
    for asset in sorted(surface, key=_preference):
        if (centre := asset.bands[0].centre_nm) and centre <= _LONGEST_REFLECTED_NM:
            by_centre.setdefault(centre, asset)
    if len(by_centre) > 1:
        return {asset.key: asset for _, asset in sorted(by_centre.items())}
    named: dict[str, Asset] = {}
    for asset in sorted(surface, key=_preference):
        if key := band_key(asset.key) or band_key(asset.bands[0].name) or band_key(asset.bands[0].common_name):
            named.setdefault(key, asset)
    keys = list(named)
    return {label: named[keys[place]] for place, label in band_labels(keys).items()} if len(keys) > 1 else {}


def _is_quality(asset: Asset) -> bool:
    is_named = re.search(r"(^|[\W_])(qa|mask|udm2?|scl)($|[\W_])", asset.key, re.IGNORECASE)
    return bool(is_named or _NOT_SPECTRAL_ROLES & set(asset.roles))


def _preference(asset: Asset) -> tuple[bool, bool]:
    """Order the copies of a band: a GeoTIFF before JPEG 2000, and then one that is on Sentinel-2's 20 m grid."""
    return not asset.is_tiff, asset.gsd != _SENTINEL_2_GRID_M and not asset.key.endswith("20m")
