"""Plans and unmixes arrays that declare whatever a test needs."""

from dataclasses import dataclass

import numpy as np

import unmix
from unmix.driver.block import Block, unmix_block
from unmix.options import parse_options
from unmix.plan.scene import make_plan
from unmix.readers.cubes.cube import Cube, Grid
from unmix.readers.cubes.opening import with_overrides


class ArraySource:
    """Serves pixels, and records the windows that were read."""

    def __init__(self, pixels):
        self.pixels, self.windows = pixels, []

    def read(self, window):
        self.windows.append(window)
        return self.pixels[window.slices]


def cube_of(pixels, block_shape=None, **declared):
    height, width, bands = pixels.shape
    grid, source = Grid(height, width), ArraySource(pixels)
    return Cube("cube", "test", (), grid, bands, pixels.dtype, block_shape or (1, width), source, **declared)


def plan_of(cube, library, **options):
    parsed = parse_options(options)
    library = library if isinstance(library, unmix.Library) else unmix.Library(library)
    return make_plan([with_overrides(cube, parsed)], library, parsed)[0]


def warnings_of(plan):
    return " ".join(note.text for note in plan.notes if note.warning)


@dataclass
class Unmixed:
    plan: object
    abundances: np.ndarray  # (rows, cols, endmembers)
    state: np.ndarray


def unmixed(cube, library, **options):
    plan = plan_of(cube, library, **options)
    result = unmix_block(plan, Block(cube.source.pixels, cube.grid.window))
    return Unmixed(plan, result.image("abundances").transpose(1, 2, 0), result.state)
