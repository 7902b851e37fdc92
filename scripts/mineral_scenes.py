"""Simulates scenes of a few minerals under the errors that separate a real scene from a library."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
from scipy import ndimage

import unmix

ALTERATION_MINERALS = (
    *("Alunite", "Buddingtonite", "Calcite", "Chlorite", "Dickite", "Goethite", "Hematite", "Illite"),
    *("Jarosite", "Kaolinite", "Montmorillonite", "Muscovite", "Pyrophyllite"),
)
# Each case has the errors of those before it.
CASES = ("none", "light", "gain", "sample", "varying")
WATER_NM = ((0, 400), (1340, 1460), (1790, 1970), (2480, 3000))


class MineralScene(NamedTuple):
    pixels: np.ndarray  # (rows, cols, bands)
    library: unmix.Library  # with a class for each mineral
    minerals: list[str]
    truth: np.ndarray  # (rows, cols, minerals)
    gain: np.ndarray


def without_water_bands(library):
    """Return the library on the bands that the atmosphere lets through, with each name's first word as its class."""
    kept = ~np.any([(low < library.wavelength_nm) & (library.wavelength_nm < high) for low, high in WATER_NM], axis=0)
    classes = [name.split()[0] for name in library.names]
    return unmix.Library(
        library.spectra[:, kept], library.names, wavelength_nm=library.wavelength_nm[kept], classes=classes
    )


def smooth_fields(random, side, width, count):
    """Return (side, side, count) random fields with a mean of zero and a standard deviation of one."""
    fields = ndimage.gaussian_filter(random.normal(size=(side, side, count)), (width, width, 0))
    return (fields - fields.mean(axis=(0, 1))) / fields.std(axis=(0, 1))


def calibration_error(random, bands):
    """Return a gain that is off by 5% smoothly across the bands, and by 0.5% from band to band."""
    if random.random() < 0.5:
        curve = ndimage.gaussian_filter1d(random.normal(size=bands), bands * random.uniform(0.04, 0.16))
    else:
        curve = np.sin(np.linspace(0, random.uniform(4, 14), bands) + random.uniform(0, 2 * np.pi))
    return 1 + 0.05 * (curve - curve.mean()) / curve.std() + 0.005 * random.normal(size=bands)


def simulate_minerals(library, case, seed, choices=ALTERATION_MINERALS, count=5, side=64, snr_db=35, width=None):
    """Return a scene. A seed gives the same minerals, fractions and errors in every case."""
    random, stage, classes = np.random.default_rng(seed), CASES.index(case), np.array(library.classes)
    minerals = random.choice(choices, count, replace=False).tolist()
    samples = [random.permutation(np.flatnonzero(classes == mineral)) for mineral in minerals]
    fields = smooth_fields(random, side, width or random.uniform(3, 8), count)
    # The kinds run from scenes with no pure pixel to scenes in which most pixels lack most minerals.
    truth = np.maximum(fields, 0) ** 2 + 1e-3 if seed % 4 == 3 else np.exp((1.2, 2, 3)[seed % 4] * fields)
    truth /= truth.sum(axis=-1, keepdims=True)
    light = np.maximum(0.7 + 0.1 * smooth_fields(random, side, random.uniform(4, 12), 1), 0.2)
    gain = calibration_error(random, library.spectra.shape[1])

    used = [each[: np.clip(len(each) // 2, 1, 3) if case == "varying" else 1] for each in samples]
    clean = np.zeros((side, side, len(gain)))
    for mineral, members in enumerate(used):
        blend = np.exp(2 * smooth_fields(random, side, 5, len(members)))
        clean += truth[..., [mineral]] * (blend / blend.sum(axis=-1, keepdims=True)) @ library.spectra[members]
    gain = gain if stage >= CASES.index("gain") else np.ones(len(gain))
    clean *= gain * (light if stage >= CASES.index("light") else 1)
    pixels = clean + random.normal(size=clean.shape) * np.sqrt(np.mean(clean**2)) * 10 ** (-snr_db / 20)

    kept = np.setdiff1d(np.arange(len(classes)), np.concatenate(used) if stage >= CASES.index("sample") else [])
    names = [library.names[index] for index in kept]
    offered = unmix.Library(
        library.spectra[kept], names, wavelength_nm=library.wavelength_nm, classes=classes[kept].tolist()
    )
    return MineralScene(pixels, offered, minerals, truth, gain)


def unmixed(scene, **options):
    """Return the abundances by the name of their band, and the summary."""
    with tempfile.TemporaryDirectory() as name:
        folder, (rows, cols, bands) = Path(name), scene.pixels.shape
        grid = {"crs": "EPSG:32611", "transform": rasterio.Affine(30, 0, 480_000, 0, -30, 4_160_000)}
        with rasterio.open(folder / "cube.tif", "w", "GTiff", cols, rows, bands, dtype="float32", **grid) as cube:
            cube.write(scene.pixels.transpose(2, 0, 1))
            for band, centre in enumerate(scene.library.wavelength_nm, start=1):
                cube.update_tags(band, wavelength=centre, wavelength_units="nm")
        summary = unmix.unmix_file(folder / "cube.tif", scene.library, folder / "out", no_report=True, **options)
        with rasterio.open(folder / "out/abundances.tif") as raster:
            return dict(zip(raster.descriptions, raster.read(), strict=True)), summary


def wrong_shares(scene, fractions):
    """Return the mean share of a pixel given to the wrong mineral (half the L1 error), and that on absent minerals."""
    found = np.stack([fractions[mineral] for mineral in scene.minerals], axis=-1)
    absent = np.maximum(1 - found.sum(axis=-1), 0)
    return float(np.mean(np.abs(found - scene.truth).sum(axis=-1) + absent) / 2), float(absent.mean())
