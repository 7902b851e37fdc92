"""Reads a STAC item whose assets are bands, or that has one asset with all the bands."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.cubes.band_tags import BandTags
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.formats.remote.files import RemoteFile, text_stamp
from unmix.readers.cubes.formats.remote.raster import in_parallel, read_raster
from unmix.readers.cubes.formats.remote.stac_assets import RemoteRaster, describe_band, locate
from unmix.readers.cubes.formats.remote.stac_choice import choose_bands, choose_quality, sensor_of
from unmix.readers.cubes.formats.remote.stac_coding import with_sensor_defaults
from unmix.readers.cubes.formats.remote.stac_item import Asset, Band, Item, parse_item
from unmix.readers.cubes.missing_values import declared_nodata
from unmix.readers.cubes.products.band_stack import Raster, stack_bands
from unmix.readers.cubes.products.flag_rules import RuleFlags, named_layer_rules
from unmix.readers.cubes.products.saturated_counts import with_saturated_counts
from unmix.readers.cubes.quality import QualityLayer
from unmix.readers.cubes.request import Request
from unmix.readers.cubes.sensors.catalogue import MSI, Sensor, with_curves

_LEVEL_KEYS = ("s2:product_type", "product:type", "landsat:correction", "processing:level")


def read_item(request: Request, content: bytes) -> Cube:
    item = parse_item(request.name, content)
    sensor = sensor_of(item)
    chosen = choose_bands(request.name, item, sensor, request.options.variable)
    if len(chosen) == 1:
        cube = _whole_asset(request, item, *chosen.values())
    else:
        cube = _stacked_assets(request, item, chosen, sensor)
    keys = listed((asset.key for asset in chosen.values()), 13)
    notes = [Note("product", f"{request.name} is a STAC item; its assets read are: {keys}."), *cube.notes]
    if any(re.search(r"L1|1C$", str(item.properties.get(key))) for key in _LEVEL_KEYS):
        text = f"{request.name}: is Level 1, not surface reflectance. Use the Level 2 item with a reflectance library."
        notes.append(Note("product", text, warning=True))
    cube = _with_quality(cube, request, item)
    if sensor and sensor.instrument is MSI and cube.responses is not None:
        cube = with_saturated_counts(cube)
    # The item's own file is not stamped, because signing it again rewrites it. What it declares is.
    arrays = (cube.wavelength_nm, cube.fwhm_nm, cube.gain, cube.offset, cube.band_nodata)
    declared = repr([cube.band_names, cube.nodata, *(None if each is None else each.tolist() for each in arrays)])
    stamps = (text_stamp("STAC item", declared), *cube.remote_files)
    return replace(cube, format="STAC", remote_files=stamps, acquired=item.acquired, notes=tuple(notes))


def _whole_asset(request: Request, item: Item, asset: Asset) -> Cube:
    # A local asset may be in any format, and the list of formats includes this one.
    from unmix.readers.cubes.opening import read_cube

    file = locate(request, item, asset)
    if isinstance(file, RemoteFile):
        cube = read_raster(file)
    else:
        cube = read_cube(Request(str(file), file, replace(request.options, variable=None), request.library_bands))
    bands = asset.bands
    if len(bands) == 1:
        bands = (Band(scale=bands[0].scale, offset=bands[0].offset, nodata=bands[0].nodata),) * cube.band_count
    if len(bands) != cube.band_count:
        raise InputError(
            f"{request.name}: lists {len(bands)} bands for its asset {asset.key}, which has {cube.band_count}. Fix "
            "the item, or give the asset itself."
        )
    names = tuple(band.name or band.common_name or "" for band in bands)
    return _as_declared(replace(cube, name=request.name, band_names=names if all(names) else cube.band_names), bands)


def _stacked_assets(request: Request, item: Item, chosen: dict[str, Asset], sensor: Sensor | None) -> Cube:
    sensor = sensor if sensor and chosen.keys() <= set(sensor.instrument.surface_bands) else None
    rasters = _rasters(request, item, list(chosen.values()))
    for place, (asset, raster) in enumerate(zip(chosen.values(), rasters, strict=True)):
        if raster.count > 1:
            raise InputError(
                f"{request.name}: its asset {asset.key} has {raster.count} bands. Give --variable that asset alone, "
                "or assets of one band each."
            )
        # Nodata must be known before finer bands are averaged. In Landsat's and Sentinel-2's counts it is 0.
        usual = 0 if sensor and raster.dtype == np.uint16 else None
        nodata = next((each for each in (asset.bands[0].nodata, raster.nodata) if each is not None), usual)
        rasters[place] = replace(raster, nodata=nodata)
    cube = stack_bands(request.name, "STAC", rasters, list(chosen))
    gain, offset = np.array([(raster.scale, raster.offset) for raster in rasters]).T
    nodata, band_nodata = declared_nodata([each.nodata for each in rasters], [each.dtype for each in rasters])
    tags = BandTags([raster.tags for raster in rasters], {})
    wavelengths = tags.wavelengths(request.name, None)
    cube = replace(
        _with_files(replace(cube, files=()), rasters),
        wavelength_nm=wavelengths.centre_nm,
        fwhm_nm=wavelengths.fwhm_nm,
        gain=gain if (gain != 1).any() else tags.gain(),
        offset=offset if offset.any() else None,
        nodata=nodata,
        band_nodata=band_nodata,
    )
    cube = _as_declared(cube, [asset.bands[0]._replace(nodata=None) for asset in chosen.values()])
    if sensor is None:
        return cube
    note = Note("wavelengths", f"The bands are {', '.join(chosen)} of {sensor.name}, with their response curves.")
    cube = replace(with_curves(cube, [sensor.curves[band] for band in chosen]), notes=(note, *cube.notes))
    return with_sensor_defaults(cube, item, sensor, rasters)


def _as_declared(cube: Cube, bands: Sequence[Band]) -> Cube:
    """Replace what the files declare with what the item does. The two describe the same counts, so never add up."""

    def merged(field: str, own: np.ndarray | None, neutral: float) -> np.ndarray | None:
        declared = [getattr(band, field) for band in bands]
        base = np.full(len(bands), neutral) if own is None else own
        values = np.array([old if new is None else new for new, old in zip(declared, base, strict=True)], dtype=float)
        return None if (values == neutral).all() else values

    cube = replace(cube, gain=merged("scale", cube.gain, 1), offset=merged("offset", cube.offset, 0))
    if all(band.centre_nm for band in bands):
        widths = np.array([band.fwhm_nm for band in bands]) if all(band.fwhm_nm for band in bands) else cube.fwhm_nm
        notes = tuple(note for note in cube.notes if note.topic != "wavelengths")
        cube = replace(cube, wavelength_nm=np.array([band.centre_nm for band in bands]), fwhm_nm=widths, notes=notes)
    if any(band.nodata is not None for band in bands):
        values = [cube.nodata if band.nodata is None else band.nodata for band in bands]
        nodata, band_nodata = declared_nodata(values, [cube.dtype] * len(bands))
        cube = replace(cube, nodata=nodata, band_nodata=band_nodata)
    return cube


def _with_quality(cube: Cube, request: Request, item: Item) -> Cube:
    """Add the item's quality assets. With --no-cloud-mask they are not opened."""
    if request.options.cloud_mask is False or not (assets := choose_quality(item)):
        return cube
    try:
        rasters = _rasters(request, item, assets)
        bands = [raster.on_grid(cube.grid) for raster in rasters]
    except InputError as error:
        raise InputError(f"{error} It is the quality layer, which --no-cloud-mask does without.") from None
    known = [layer for asset in assets if (layer := named_layer_rules(asset.key, cube.band_names or ()))]
    flags = RuleFlags(tuple((band, rules) for band, (_, rules) in zip(bands, known, strict=True)))
    return replace(_with_files(cube, rasters), quality=QualityLayer(" and ".join(name for name, _ in known), flags))


def _rasters(request: Request, item: Item, assets: Sequence[Asset]) -> list[Raster]:
    files: list[Path | RemoteFile] = in_parallel(lambda asset: locate(request, item, asset), assets)
    return [describe_band(file) for file in files]


def _with_files(cube: Cube, rasters: Sequence[Raster]) -> Cube:
    local = [raster.part.file for raster in rasters if not isinstance(raster, RemoteRaster)]
    stamps = [raster.dataset.files[0].stamp for raster in rasters if isinstance(raster, RemoteRaster)]
    return replace(cube, files=(*cube.files, *local), remote_files=(*cube.remote_files, *stamps))
