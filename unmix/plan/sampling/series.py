"""Samples a series of images on one grid, such as the dates of a time series, for the one plan that serves them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from unmix.errors import NoValidPixelError
from unmix.plan.matching.decoding import Decoding, PixelState
from unmix.plan.sampling.masks import Mask
from unmix.plan.sampling.sample import sample_pixels
from unmix.readers.cubes.cube import Cube

_PIXELS_PER_IMAGE = 128
_FEWEST_TO_SPREAD = 1024  # a smaller sample of a large image would come from one or two places


class SeriesSample(NamedTuple):
    by_image: dict[int, np.ndarray]  # stored values (pixels, all bands), by position in the series

    @property
    def stored(self) -> np.ndarray:
        """The pixels of all images, taken from each in turn."""
        turns = np.concatenate([np.arange(len(pixels)) for pixels in self.by_image.values()])
        return np.concatenate(list(self.by_image.values()))[np.argsort(turns, kind="stable")]

    def first_usable_image(self, decoding: Decoding) -> int:
        """Return the first image that has at least half as many complete pixels as the best has."""
        complete = {
            image: np.count_nonzero(decoding.apply(pixels)[1] == PixelState.COMPLETE)
            for image, pixels in self.by_image.items()
        }
        return min(image for image, count in complete.items() if 2 * count >= max(complete.values()))


def sample_series(images: Sequence[Cube], mask: Mask | None, count: int, workers: int | None) -> SeriesSample:
    """Return about `count` pixels in all, from images spread over the series. Empty images are passed over."""
    wanted = min(max(count // _PIXELS_PER_IMAGE, 1), len(images))
    share = count // wanted
    spread = np.linspace(0, len(images) - 1, wanted).round().astype(int).tolist()
    found: dict[int, np.ndarray] = {}
    refusals = []
    for image in dict.fromkeys([*spread, *range(len(images))]):
        try:
            # Each image has its own seed, so that together they cover more places.
            sample = sample_pixels(images[image], mask, max(share, _FEWEST_TO_SPREAD), seed=image, workers=workers)
            found[image] = sample.stored[:share].copy()
        except NoValidPixelError as refusal:
            refusals.append(refusal)
        if len(found) == wanted:
            break
    if not found:
        raise refusals[0]
    return SeriesSample(found)
