"""Reads a folder or an archive that has a file for each band."""

from collections import Counter
from dataclasses import replace

from unmix.errors import InputError
from unmix.notes import Note, listed
from unmix.readers.cubes import dlr_products
from unmix.readers.cubes.band_tags import BandTags
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.formats.multispectral.band_file_names import band_labels, differing_words
from unmix.readers.cubes.products.archive import is_archive
from unmix.readers.cubes.products.band_stack import Raster, describe_raster, stack_bands
from unmix.readers.cubes.products.flag_rules import named_layer_rules
from unmix.readers.cubes.products.parts import RASTER_SUFFIXES, ArchivedFile, Part, holds_parts, parts_at
from unmix.readers.cubes.products.quality_files import with_quality_files
from unmix.readers.cubes.products.unpacked_image import read_archived_image
from unmix.readers.cubes.request import Request
from unmix.readers.cubes.separate_bands import with_declarations
from unmix.readers.text.units import Wavelengths


def recognises(request: Request) -> bool:
    path = request.path
    if not holds_parts(path) or dlr_products.find_product(request):
        return False
    return is_archive(path) or len(_images(request)) > 1


def read(request: Request) -> Cube:
    name, images = request.name, _images(request)
    if not images:
        raise InputError(
            f"{name}: holds no Landsat, Sentinel-2, EnMAP or DESIS product, and no GeoTIFF, JPEG 2000, ENVI, HDF5, "
            "netCDF or MATLAB file. Unpack it, and give the cube's own file."
        )
    if len(images) == 1 and isinstance(images[0], ArchivedFile):
        return read_archived_image(request, images[0])
    layers = [part for part in images if named_layer_rules(part.place.stem, ())]
    images = [part for part in images if part not in layers] or images
    labels = band_labels([part.place.stem for part in images])
    rasters = [describe_raster(images[place]) for place in labels]
    names = list(labels.values())
    _require_single_bands(name, rasters, names)

    wavelengths = _wavelengths(name, rasters, names)
    tags = BandTags([raster.tags for raster in rasters], {})
    cube = stack_bands(name, "band files", rasters, names)
    text = f"{name} has a file for each band; {len(names):,} are read, in the order {listed(names, 13)}."
    if others := [part.place.name for place, part in enumerate(images) if place not in labels]:
        text += f" Left out as not named like them: {listed(others, 3)}."
    cube = with_declarations(replace(cube, notes=(Note("bands", text), *cube.notes)), rasters, tags, wavelengths)
    return with_quality_files(cube, layers, request.options)


def _images(request: Request) -> list[Part]:
    return [part for part in parts_at(request.path) if part.place.suffix.lower() in RASTER_SUFFIXES]


def _require_single_bands(name: str, rasters: list[Raster], labels: list[str]) -> None:
    if several := [raster for raster in rasters if raster.count > 1]:
        cause = f"{several[0].part.place.name} has {several[0].count} bands"
    elif len(rasters) < 2:
        cause = "its files are not named as bands are (B2, B3, ...; 450nm, 460nm, ...; blue, green, ...)"
    elif repeated := [label for label, count in Counter(labels).items() if count > 1]:
        files = (raster.part.place.name for raster, label in zip(rasters, labels, strict=True) if label == repeated[0])
        cause = f"{listed(files, 3)} are all {repeated[0]}"
    else:
        return
    raise InputError(
        f"{name}: is a folder or an archive, but not of one scene with a file for each band: {cause}. Give each "
        "cube's own file, or put one scene's bands in a folder."
    )


def _wavelengths(name: str, rasters: list[Raster], labels: list[str]) -> Wavelengths:
    """Return the wavelengths in the files' tags, or else in their names."""
    tags = BandTags([raster.tags for raster in rasters], {})
    found = tags.wavelengths(name, labels)
    if found.centre_nm is None and all(descriptions := [raster.description for raster in rasters]):
        found = tags.wavelengths(name, descriptions)
    if found.centre_nm is None and all("nm" in raster.part.place.stem.lower() for raster in rasters):
        return tags.wavelengths(name, differing_words([raster.part.place.stem for raster in rasters]))
    return found
