"""Settles the units of the noise that `--noise` states, and what stands in where it has no value."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.notes import Note, runs
from unmix.options import Options
from unmix.plan.matching.decoding import Decoding, is_valid
from unmix.plan.sampling.sample import Sample, sample_pixels
from unmix.plan.sampling.scene_pixels import ScenePixels
from unmix.readers.cubes.cube import Window, reading_shape
from unmix.readers.fill_values import LARGEST_MEASUREMENT, USUAL_FILL

if TYPE_CHECKING:
    from unmix.readers.cubes.noise_file import NoiseImage

_SAMPLE_PIXELS = 512
_USUAL_SHARE = 0.01  # of the signal
_DOUBTFUL_SHARE = 0.5
_WIDEST_RATIO = 1e4  # to the typical noise; weights further apart would be lost to rounding


class StatedNoise(NamedTuple):
    image: "NoiseImage | None"  # None if every pixel has the typical noise
    bands: np.ndarray  # the image's band for each band used
    gain: np.ndarray  # from its stored values to reflectance
    typical: np.ndarray  # in reflectance, on the bands used
    notes: tuple[Note, ...] = ()

    def read(self, window: Window) -> np.ndarray | None:
        return None if self.image is None else self.image.read(window)

    def decode(self, stored: np.ndarray | None, pixels: int) -> np.ndarray:
        """Return the noise in reflectance as (pixels, bands used), from stored values as (pixels, all bands)."""
        if self.image is None or stored is None:
            return np.broadcast_to(self.typical, (pixels, len(self.typical)))
        stored = stored.take(self.bands, axis=1)
        noise = stored * self.gain
        np.copyto(noise, self.typical, where=~_is_stated(self.image, self.bands, stored))
        return np.clip(noise, self.typical / _WIDEST_RATIO, self.typical * _WIDEST_RATIO, out=noise)


class NoiseSample(NamedTuple):
    """Holds some valid pixels and their noise, in reflectance on the bands used."""

    pixels: np.ndarray
    noise: np.ndarray


def settle_noise(
    file: "NoiseImage | np.ndarray", scene: ScenePixels, options: Options
) -> tuple[StatedNoise, NoiseSample]:
    name, decoding = str(options.noise), scene.decoding
    sample = sample_pixels(scene.cube, scene.mask, _SAMPLE_PIXELS, workers=options.workers)
    pixels, state = decoding.apply(sample.stored)
    if is_valid(state).any():
        sample, pixels = sample.take(is_valid(state)), pixels[is_valid(state)]
    if not isinstance(file, np.ndarray):
        image, bands, stored = file, file.bands[decoding.bands], _read_at(file, sample)
    else:
        image, bands, stored = None, decoding.bands, file[None]
    is_stated = _is_stated(image, bands, stored[:, bands])
    if not is_stated.any():
        raise InputError(f"{name}: has no value above zero where the cube has data. Give standard deviations.")
    typical = np.ma.median(np.ma.array(stored[:, bands].astype(np.float64), mask=~is_stated), axis=0).filled(np.nan)
    signal = float(np.nanmedian(np.abs(pixels))) or float(np.nanmean(np.abs(pixels)))
    gain, units = _choose_gain(image, bands, typical, decoding, signal)
    typical = typical * gain
    level = float(np.nanmedian(typical))
    notes = [_describe(name, image, typical, units), *_gap_notes(name, is_stated, decoding.bands)]
    notes += _check_level(name, level, signal)
    typical = np.clip(np.nan_to_num(typical, nan=np.nanmax(typical)), level / _WIDEST_RATIO, level * _WIDEST_RATIO)
    stated = StatedNoise(image, bands, gain, typical)
    return stated._replace(notes=tuple(notes)), NoiseSample(pixels, stated.decode(stored, len(pixels)))


def _is_stated(image: "NoiseImage | None", bands: np.ndarray, stored: np.ndarray) -> np.ndarray:
    """Flag the values of (pixels, `bands`) that can be a standard deviation."""
    is_stated = (stored > 0) & (stored < LARGEST_MEASUREMENT)
    fills: list = [value for value in USUAL_FILL if value > 0 and stored.dtype.kind != "f"]
    if image is not None and (nodata := Decoding.of(image.image).on_bands(bands).nodata) is not None:
        fills.append(nodata)
    for fill in fills:
        is_stated &= stored != fill
    return is_stated


def _read_at(noise: "NoiseImage", sample: Sample) -> np.ndarray:
    """Return the stored noise of the sample's pixels, with one read for each of the file's blocks that has any."""
    stored = np.empty((len(sample.rows), noise.image.band_count), noise.image.dtype)
    places = np.column_stack([sample.rows, sample.cols])
    blocks = (places + noise.corner) // reading_shape(noise.image, 1)
    for block in np.unique(blocks, axis=0):
        inside = (blocks == block).all(axis=1)
        top, left = places[inside].min(axis=0).tolist()
        rows, cols = (places[inside] - (top, left)).T
        stored[inside] = noise.read(Window(top, left, int(rows.max()) + 1, int(cols.max()) + 1))[rows, cols]
    return stored


def _choose_gain(
    image: "NoiseImage | None", bands: np.ndarray, typical: np.ndarray, decoding: Decoding, signal: float
) -> tuple[np.ndarray, str]:
    """Return what turns the file's values into reflectance, and the reason in words. No offset applies to noise."""
    ones = np.ones(len(bands))
    declared = None if image is None or image.image.gain is None else image.image.gain[bands]
    if declared is not None and (declared != 1).any():
        if not (np.isfinite(declared) & (declared > 0)).all():
            raise InputError(f"{image and image.image.name}: declares a scale that is not above zero. Correct it.")
        return declared, "scaled as the file declares"
    if np.all(decoding.gain == 1):
        return ones, "read in the cube's units"
    choices = [(ones * decoding.gain, "the cube's stored units"), (ones, "reflectance")]
    gain, units = min(choices, key=lambda each: abs(np.log(np.nanmedian(typical * each[0]) / signal / _USUAL_SHARE)))
    return gain, f"its size suggests that it is given in {units}"


def _describe(name: str, image: "NoiseImage | None", typical: np.ndarray, units: str) -> Note:
    text = (
        f"{name} gives the noise of {'each band' if image is None else 'each pixel in each band'} ({units}): about "
        f"{np.nanmedian(typical):.2g} in reflectance ({np.nanmin(typical):.2g} to {np.nanmax(typical):.2g} by band)."
    )
    return Note("noise", text + " Where it is nodata, zero or negative, the band's median is used." * bool(image))


def _gap_notes(name: str, is_stated: np.ndarray, bands: np.ndarray) -> list[Note]:
    notes, has_values = [], is_stated.any(axis=0)
    if not has_values.all():
        text = f"{name} has no value above zero for band {runs(bands[~has_values] + 1)}; taken as the noisiest band's."
        notes.append(Note("noise", text, warning=True))
    if share := 1 - is_stated[:, has_values].mean():
        text = f"{name} is nodata, zero or negative for {100 * share:.2g}% of the values in a sample of valid pixels."
        notes.append(Note("noise", text, warning=bool(share > 0.01)))
    return notes


def _check_level(name: str, level: float, signal: float) -> list[Note]:
    text = f"{name}: its typical value is {level:.3g} in reflectance, and the signal's {signal:.3g}."
    remedy = "standard deviations, in reflectance or in the cube's stored units"
    if level > max(1, 2 * signal):
        raise InputError(f"{text} Give {remedy}.")
    doubtful = Note("noise", f"{text} Check that it holds {remedy}.", warning=True)
    return [doubtful] if level > _DOUBTFUL_SHARE * signal else []
