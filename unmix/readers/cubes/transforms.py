"""Arithmetic on affine transforms. affine 2 spells it `*` and affine 3 `@`, so neither operator is used."""

import numpy as np
from affine import Affine


def compose(outer: Affine, inner: Affine) -> Affine:
    """Return the transform that applies `inner` and then `outer`."""
    product = np.reshape(tuple(outer), (3, 3)) @ np.reshape(tuple(inner), (3, 3))
    return Affine(*product[:2].ravel().tolist())


def transform_point(transform: Affine, x: float, y: float) -> tuple[float, float]:
    return transform.a * x + transform.b * y + transform.c, transform.d * x + transform.e * y + transform.f
