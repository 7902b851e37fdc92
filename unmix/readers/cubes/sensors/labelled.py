"""Recovers the response curves that `open_cube` left in a DataArray."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.sensors.curves import ResponseCurve

CURVE_COORDINATE = "response_curve"


def with_labelled_curves(cube: Cube, coordinates: Mapping[Any, Any]) -> Cube:
    """Add the curves, unless the wavelengths were changed since and no longer belong to them."""
    if CURVE_COORDINATE in coordinates and cube.wavelength_nm is not None:
        with suppress(ValueError):
            curves = tuple(ResponseCurve.parse(str(text)) for text in np.ravel(coordinates[CURVE_COORDINATE]))
            if np.allclose([curve.centre_nm for curve in curves], cube.wavelength_nm, rtol=0, atol=0.1):
                return replace(cube, responses=curves)
    return cube
