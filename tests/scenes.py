"""Small scenes with known answers, and ways to write and read them."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

UTM = {"crs": "EPSG:32633", "transform": Affine(30, 0, 400_000, 0, -30, 5_800_000)}
WAVELENGTHS = np.linspace(400, 2350, 40)


def smooth_spectra(count, wavelengths=WAVELENGTHS, seed=0):
    """Reflectance-like curves, the same for a seed at any wavelengths."""
    random = np.random.default_rng(seed)
    centres, heights = random.uniform(400, 2400, (count, 9, 1)), random.uniform(-0.9, 0.9, (count, 9, 1))
    return 0.8 / (1 + np.exp(0.5 - (heights * np.exp(-(((wavelengths - centres) / 170) ** 2))).sum(axis=1)))


@dataclass
class Scene:
    spectra: np.ndarray
    truth: np.ndarray  # (rows, cols, spectra)
    pixels: np.ndarray  # (rows, cols, bands)


def make_scene(height=12, width=10, count=4, noise=0.002, seed=0, wavelengths=WAVELENGTHS):
    random = np.random.default_rng(seed)
    spectra = smooth_spectra(count, wavelengths, seed)
    truth = random.dirichlet(np.full(count, 0.5), (height, width))
    return Scene(spectra, truth, truth @ spectra + random.normal(0, noise, (height, width, len(wavelengths))))


def write_tiff(path, pixels, wavelengths=None, descriptions=None, scale=None, **profile):
    height, width, bands = pixels.shape
    with rasterio.open(path, "w", "GTiff", width, height, bands, dtype=pixels.dtype, **UTM | profile) as raster:
        if descriptions:
            raster.descriptions = descriptions
        if scale:
            raster.scales = [1 / scale] * bands
        for band, centre in enumerate([] if wavelengths is None else wavelengths, start=1):
            raster.update_tags(band, wavelength=str(centre), wavelength_units="nm")
        raster.write(pixels.transpose(2, 0, 1))
    return path


def write_rows(path, rows, encoding="utf-8", **dialect):
    with Path(path).open("w", newline="", encoding=encoding) as file:
        csv.writer(file, **dialect).writerows(rows)
    return path


def write_library(path, spectra, wavelengths=WAVELENGTHS, classes=None):
    header = [f"band_{band + 1}" for band in range(spectra.shape[1])] if wavelengths is None else list(wavelengths)
    rows = [["name", *["class"] * bool(classes), *header]]
    rows += [[f"m{index}", *([classes[index]] if classes else []), *row] for index, row in enumerate(spectra)]
    return write_rows(path, rows)


def write_pair(folder, scene, **profile):
    cube = write_tiff(folder / "cube.tif", scene.pixels.astype(np.float32), WAVELENGTHS, **profile)
    return cube, write_library(folder / "library.csv", scene.spectra)


def read_raster(path):
    """(rows, cols, bands)"""
    with rasterio.open(path) as raster:
        return raster.read().transpose(1, 2, 0)


def read_bands(path):
    with rasterio.open(path) as raster:
        return dict(zip(raster.descriptions, raster.read(), strict=True))


def read_summary(folder):
    def refuse(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    return json.loads((Path(folder) / "summary.json").read_text(), parse_constant=refuse)


def notes_of(summary):
    return " ".join(note["text"] for note in summary["notes"])
