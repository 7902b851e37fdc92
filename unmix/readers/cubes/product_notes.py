"""The warnings that products share: that one is not surface reflectance, or that it lacks a part."""

from dataclasses import replace

from unmix.notes import Note
from unmix.readers.cubes.cube import Cube

RADIANCE = "radiance at the sensor"
TOP_OF_ATMOSPHERE = "top-of-atmosphere reflectance"


def not_surface_reflectance(
    name: str, product: str, quantity: str, better: str = "an atmospherically corrected cube"
) -> Note:
    text = f"{name}: {product} is {quantity} and not surface reflectance. Use {better} with a reflectance library."
    return Note("product", text, warning=True)


def with_missing_part(cube: Cube, part: str, consequence: str, topic: str = "product") -> Cube:
    """Add a warning that names a part which the product lacks, and without which the run can go on."""
    text = f"{cube.name}: this {cube.format} product lacks {part}, so {consequence}."
    return replace(cube, notes=(*cube.notes, Note(topic, text, warning=True)))


def expecting_wavelengths(cube: Cube, part: str) -> Cube:
    """Add a warning that names the part which should have given the wavelengths, if the cube has none."""
    if cube.wavelength_nm is not None:
        return cube
    return with_missing_part(cube, part, "its wavelengths are unknown; --wavelengths gives them", "wavelengths")
