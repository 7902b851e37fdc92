"""Describes a cube whose bands were saved as separate images: files in a folder, or the pages of a TIFF."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from unmix.readers.cubes.band_tags import BandTags
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.missing_values import declared_nodata
from unmix.readers.text.units import Wavelengths


class BandImage(Protocol):
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def scale(self) -> float: ...
    @property
    def offset(self) -> float: ...
    @property
    def nodata(self) -> float | None: ...


def with_declarations(cube: Cube, images: Sequence[BandImage], tags: BandTags, wavelengths: Wavelengths) -> Cube:
    gain, offset = np.array([(image.scale, image.offset) for image in images]).T
    nodata, band_nodata = declared_nodata([image.nodata for image in images], [image.dtype for image in images])
    return replace(
        cube,
        wavelength_nm=wavelengths.centre_nm,
        fwhm_nm=wavelengths.fwhm_nm,
        good_bands=tags.good_bands(),
        gain=gain if (gain != 1).any() else tags.gain(),
        offset=offset if offset.any() else None,
        nodata=nodata,
        band_nodata=band_nodata,
        notes=(*cube.notes, *wavelengths.notes),
    )
