"""Decoding judges only the pixels that it suspects, which must change no answer."""

import numpy as np
import pytest

from unmix.plan.matching.decoding import Decoding, PixelState


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint16", "int64", "float32", "float64"])
@pytest.mark.parametrize("bands", [1, 4, 12])
def test_pixels_decode_as_if_each_were_judged(dtype, bands):
    random = np.random.default_rng(0)
    odd = [0, 7, 120, 250] + [-9999] * (dtype[0] != "u") + [np.nan, np.inf, -3e38, -0.1] * (dtype[0] == "f")
    stored = random.integers(10, 90, (300, bands)).astype(dtype)
    for pixel in stored[:200]:
        pixel[random.random(bands) < random.choice([0.1, 0.5, 1])] = random.choice(odd)
    used = np.arange(bands)
    for decoding in (
        Decoding(used, None),
        Decoding(used, np.nan, (-9999.0, -0.1)),
        Decoding(used, 0.0, zero_is_reflectance=True),
        Decoding(used, np.where(used % 2, np.nan, 7.0), largest=200.0),
    ):
        expected, missing = decoding._judge(stored)
        assert PixelState.COMPLETE in expected and len(set(expected)) > 1
        for size in (3, 300):
            parts = [decoding.apply(stored[first : first + size]) for first in range(0, 300, size)]
            reflectance, state = map(np.concatenate, zip(*parts, strict=True))
            np.testing.assert_array_equal(state, expected)
            np.testing.assert_array_equal(reflectance, np.where(missing, np.nan, stored))


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"])
def test_either_end_of_an_integer_type_can_be_nodata(dtype):
    for end in (np.iinfo(dtype).min, np.iinfo(dtype).max):
        stored = np.array([[3, 4, 5, 6, 7, end]], dtype)
        reflectance, state = Decoding(np.arange(6), float(end)).apply(stored)
        np.testing.assert_array_equal(reflectance, [[3, 4, 5, 6, 7, np.nan]])
        assert state == PixelState.PARTIAL


def test_a_fraction_equals_no_integer_and_bounds_them_from_above():
    decoding = Decoding(np.arange(4), 7.5, largest=100.5)
    assert decoding.missing(np.array([[7, 100, 101, -101]], np.int16)).tolist() == [[False, False, True, True]]
