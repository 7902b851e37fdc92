"""Parses a STAC item of version 0.9, 1.0 or 1.1 into its raster assets and their bands."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

from unmix.errors import InputError

_NOT_DATA_ROLES = {"thumbnail", "overview", "visual", "metadata"}
_NOT_DATA_KEYS = re.compile(r"visual|thumbnail|overview|preview|browse|^tci", re.IGNORECASE)
_OTHER_CUBES = re.compile(r"hdf|netcdf|envi|\.(nc|h5|he5|img|bsq|bil|bip|vrt)$", re.IGNORECASE)
_LEAST_NANOMETRES = 100  # STAC prescribes micrometres, but some catalogues hold nanometres


class Band(NamedTuple):
    """Holds what the item declares about one band, with None for what it does not."""

    name: str | None = None
    common_name: str | None = None
    centre_nm: float | None = None
    fwhm_nm: float | None = None
    scale: float | None = None
    offset: float | None = None
    nodata: float | None = None


@dataclass(frozen=True)
class Asset:
    key: str
    href: str = field(repr=False)
    is_tiff: bool
    roles: tuple[str, ...]
    gsd: float | None
    bands: tuple[Band, ...]  # at least one, which may declare nothing

    @property
    def is_picture(self) -> bool:
        is_data = {"data", "reflectance"} & set(self.roles)
        return bool(_NOT_DATA_KEYS.search(self.key) or (_NOT_DATA_ROLES & set(self.roles) and not is_data))


@dataclass(frozen=True)
class Item:
    assets: tuple[Asset, ...]  # the rasters
    properties: dict[str, Any] = field(repr=False)
    own_href: str | None = field(repr=False)

    @property
    def acquired(self) -> datetime | None:
        with suppress(TypeError, ValueError):
            text = self.properties.get("datetime") or self.properties.get("start_datetime", "")
            moment = datetime.fromisoformat(text)
            return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        return None


def parse_item(name: str, content: bytes) -> Item:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        raise InputError(f"{name}: this JSON is damaged or incomplete. Download the STAC item again.") from None
    try:
        if len(features := document.get("features") or []) == 1:
            document = features[0]
        if document.get("type") != "Feature" or not document.get("assets"):
            kind = f"holds {len(features)} items" if features else "is not a STAC item with assets"
            raise InputError(f"{name}: {kind}. Give one scene's own item; several items make a batch.")
        properties = document.get("properties") or {}
        assets = (_asset(key, fields, properties) for key, fields in document["assets"].items())
        own = next((link.get("href") for link in document.get("links") or () if link.get("rel") == "self"), None)
        return Item(tuple(asset for asset in assets if asset), properties, own)
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError):
        raise InputError(
            f"{name}: its assets or their bands are not as STAC prescribes. Check the item with a STAC validator."
        ) from None


def _asset(key: str, fields: dict[str, Any], properties: dict[str, Any]) -> Asset | None:
    href = str(fields.get("href") or "")
    kind = f"{fields.get('type') or ''} {href.partition('?')[0]}".lower()
    is_tiff = bool(re.search(r"^\S*tiff|\.tiff?$", kind))
    if not href or not (is_tiff or re.search(r"^\S*jp2|\.jp2$", kind) or _OTHER_CUBES.search(kind)):
        return None
    shared = properties.get("bands") or properties.get("eo:bands") or []
    spectral, stored = fields.get("bands") or fields.get("eo:bands") or [], fields.get("raster:bands") or []
    if not spectral and len(stored) in (0, len(shared)) and len(shared) > 1 and "data" in fields.get("roles", [key]):
        spectral = shared
    # Version 0.9 gives an index into the item's list, and later ones may give only a name that is in it.
    spectral = [shared[band] if isinstance(band, int) else band for band in spectral]
    named = {band["name"]: band for band in shared if "name" in band}
    bands = []
    for place in range(max(len(spectral), len(stored), 1)):
        own = spectral[place] if place < len(spectral) else {}
        coding = stored[place] if place < len(stored) else {}
        # In version 1.1, what all bands share is written once, on the asset or the item.
        common = {name: value for name, value in (properties | fields).items() if _is_band_field(name)}
        bands.append(_band(common, named.get(own.get("name"), {}), own, coding))
    gsd = fields.get("gsd") or fields.get("raster:spatial_resolution") or (stored or [{}])[0].get("spatial_resolution")
    return Asset(key, href, is_tiff, tuple(fields.get("roles") or ()), _number(gsd), tuple(bands))


def _is_band_field(name: str) -> bool:
    return name == "nodata" or name.startswith(("eo:", "raster:"))


def _band(*sources: dict[str, Any]) -> Band:
    """Join the descriptions of a band, of which the later ones win."""
    fields = {re.sub(r"^(eo|raster):", "", key): value for source in sources for key, value in source.items()}
    centre, width = _number(fields.get("center_wavelength")), _number(fields.get("full_width_half_max"))
    unit = 1000 if centre and centre < _LEAST_NANOMETRES else 1
    return Band(
        name=str(fields["name"]) if fields.get("name") else None,
        common_name=str(fields["common_name"]) if fields.get("common_name") else None,
        centre_nm=round(centre * unit, 6) if centre else None,
        fwhm_nm=round(width * unit, 6) if centre and width else None,
        scale=_number(fields.get("scale")) or None,
        offset=_number(fields.get("offset")),
        nodata=_number(fields.get("nodata")),
    )


def _number(value: Any) -> float | None:
    return None if value is None else float(value)
