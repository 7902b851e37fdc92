"""Blocks on a cluster are larger, as far as its size and the memory budget allow."""

import math

import numpy as np
from planning import cube_of, plan_of
from scenes import smooth_spectra

from unmix.options import parse_options
from unmix.plan.block_layout import choose_layout


def test_a_cluster_gets_larger_blocks_but_enough_for_every_thread():
    library = smooth_spectra(240)
    cube = cube_of(np.broadcast_to(library[0].astype(np.float32), (4000, 2000, 40)))
    plan = plan_of(cube_of(library[:16].reshape(4, 4, 40)), library)

    def block_pixels(threads, **options):
        return math.prod(choose_layout(cube, plan, parse_options({"workers": 2} | options), threads).block_shape)

    assert block_pixels(2) > 4 * block_pixels(0)
    assert 8_000_000 / block_pixels(200) >= 8 * 200
    assert block_pixels(2, memory="400MB") * 40 * 4 < 30e6
