"""Decides whether a product's quality layer is used (`--cloud-mask`)."""

from dataclasses import replace

from unmix.errors import InputError
from unmix.notes import Note
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.quality import QualityLayer


def with_cloud_mask(cube: Cube, wanted: bool | None) -> Cube:
    """Return the cube with its quality layer only if that is to be used. None asks for the product's default."""
    layer, missing, notes = cube.quality, cube.missing_quality, list(cube.notes)
    if wanted is False:
        return replace(cube, quality=None)
    if wanted and layer is None:
        if missing:
            raise InputError(
                f"{cube.name}: --cloud-mask needs the product's {missing.name}, which is missing. Put it with the "
                "other files, or leave out --cloud-mask."
            )
        raise InputError(
            f"{cube.name}: has no quality layer for --cloud-mask to use. Give the product as it was delivered, name "
            "a stack's sensor with --sensor if it has a QA_PIXEL or SCL band, or give a mask of your own with --mask."
        )
    if missing and (wanted or missing.on_by_default):
        text = (
            f"{cube.name}: the product lacks {missing.name}, so the pixels flagged there are unmixed like any other. "
            "Put it with the other files, or give --no-cloud-mask."
        )
        notes.append(Note("quality", text, warning=bool(wanted) or missing.warns))
    if layer is None:
        return replace(cube, notes=tuple(notes))
    if not (wanted or layer.on_by_default):
        offer = Note("quality", f"{layer.name} is at hand: --cloud-mask leaves out the clouds that it flags.")
        return replace(cube, quality=None, notes=(*notes, offer))
    return replace(cube, files=tuple(dict.fromkeys((*cube.files, *layer.files))), notes=tuple(notes))


def leaving_out_note(layer: QualityLayer) -> Note:
    text = f"Leaving out the clouds and other pixels flagged in {layer.name} (--no-cloud-mask keeps them)."
    return Note("quality", text)
