"""Makes a quality layer of the QA_PIXEL, QA_RADSAT or SCL files beside a stack of bands."""

from collections.abc import Iterable
from dataclasses import replace

from unmix.options import Options
from unmix.readers.cubes.cube import Cube
from unmix.readers.cubes.products.band_stack import describe_raster
from unmix.readers.cubes.products.flag_rules import RuleFlags, named_layer_rules
from unmix.readers.cubes.products.parts import Part, files_of
from unmix.readers.cubes.quality import QualityLayer


def with_quality_files(cube: Cube, parts: Iterable[Part], options: Options) -> Cube:
    """Add the layers among these files. With --no-cloud-mask they are not opened, so damage to them does no harm."""
    found = {part: known for part in parts if (known := named_layer_rules(part.place.stem, cube.band_names or ()))}
    if not found or options.cloud_mask is False:
        return cube
    layers = tuple((describe_raster(part).on_grid(cube.grid), rules) for part, (_, rules) in found.items())
    name = " and ".join(dict.fromkeys(layer for layer, _ in found.values()))
    return replace(cube, quality=QualityLayer(name, RuleFlags(layers), files_of(found)))
