"""Makes data_samples/: a simulated landscape, its library and its true abundances.

pip install --no-deps earthlib==1.1.0
python scripts/make_sample.py
"""

import csv
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from scipy import ndimage

import unmix

HEIGHT, WIDTH, PIXEL_M, NODATA = 96, 136, 30, -9999
DETAIL = 4  # land cover is drawn this much finer than the pixels, so that edges mix
NOISE = 0.003
# Class: the value of earthlib's LEVEL_3 to draw from.
SOURCES = {
    "green vegetation": "canopy",
    "dry vegetation": "litter",
    "soil": "soil",
    "road": "road",
    "roof": "tile",
    "char": "char",
}
GREEN, DRY, SOIL, ROAD, ROOF, CHAR = np.eye(len(SOURCES))
PER_CLASS = 3


def choose_spectra():
    """Typical spectra of each class, from darker to brighter, on every second band."""
    source = unmix.read_library(
        distribution("earthlib").locate_file("earthlib/data/spectra.sli"), class_column="LEVEL_3"
    )
    chosen = []
    for kind in SOURCES.values():
        spectra = source.spectra[np.array(source.classes) == kind][:, ::2]
        shapes = spectra / np.linalg.norm(spectra, axis=1, keepdims=True)
        typical = spectra[
            np.argsort(np.abs(shapes - np.median(shapes, axis=0)).sum(axis=1))[: max(len(spectra) // 2, 9)]
        ]
        chosen.append(
            typical[np.argsort(typical.mean(axis=1))[(np.linspace(0.2, 0.8, PER_CLASS) * len(typical)).astype(int)]]
        )
    return source.wavelength_nm[::2].round(), np.array(chosen)


def smooth_field(random, shape, size):
    field = ndimage.gaussian_filter(random.normal(size=shape), size)
    return field / field.std()


def draw_landscape(random):
    shape = (HEIGHT * DETAIL, WIDTH * DETAIL)
    rows, cols = np.indices(shape) / DETAIL
    along, across = 0.95 * cols + 0.31 * rows, 0.95 * rows - 0.31 * cols
    strip = (across // 13).astype(int)
    parcel = (strip * 37 + ((along + 7 * strip) // 17).astype(int)) % 200
    crops = np.array(
        [GREEN, 0.7 * GREEN + 0.3 * SOIL, SOIL, 0.8 * DRY + 0.2 * SOIL, 0.5 * DRY + 0.5 * SOIL, 0.6 * GREEN + 0.4 * DRY]
    )
    cover = crops[random.integers(len(crops), size=200)][parcel]

    def paint(where, mixture):
        share = np.clip(where, 0, 1).astype(float)[..., None]
        cover[:] = (1 - share) * cover + share * mixture

    def patch(row, col, radius):
        return (radius - np.hypot(rows - row, cols - col) + 4 * smooth_field(random, shape, 14)) / 2

    paint(patch(18, 122, 46), GREEN)
    paint(0.25 * smooth_field(random, shape, 5) - 0.1, DRY)
    paint(patch(26, 116, 17), 0.8 * CHAR + 0.2 * SOIL)
    stream = np.abs(cols - 92 - 9 * np.sin(rows / 9) + 0.2 * (rows - 60))
    paint(2.2 - stream, GREEN)
    town = patch(66, 44, 21) > 0
    lots = (
        random.integers(6, size=(shape[0] // 3 + 1, shape[1] // 3 + 1))
        .repeat(3, 0)
        .repeat(3, 1)[: shape[0], : shape[1]]
    )
    paint(town, np.array([ROOF, ROOF, ROOF, GREEN, GREEN, ROAD])[lots])
    paint(town & ((along % 6 < 0.9) | (across % 6 < 0.9)), ROAD)
    paint(
        (np.abs(rows - 66 - 7 * np.sin((cols - 44) / 30)) < 0.7) | (np.abs(cols - 44 + 0.3 * (rows - 66)) < 0.6), ROAD
    )
    return cover.reshape(HEIGHT, DETAIL, WIDTH, DETAIL, -1).mean(axis=(1, 3))


def write_raster(path, values, descriptions, nodata, wavelength_nm=None):
    place = {"crs": "EPSG:32611", "transform": Affine(PIXEL_M, 0, 240_000, 0, -PIXEL_M, 3_840_000)}
    layout = {"compress": "deflate", "zlevel": 9, "interleave": "band", "predictor": 1 if wavelength_nm is None else 2}
    with rasterio.open(
        path,
        "w",
        "GTiff",
        WIDTH,
        HEIGHT,
        len(descriptions),
        dtype=values.dtype,
        nodata=nodata,
        blockysize=48,
        **place,
        **layout,
    ) as raster:
        raster.write(values.transpose(2, 0, 1))
        raster.descriptions = descriptions
        raster.update_tags(TIFFTAG_IMAGEDESCRIPTION="Simulated by scripts/make_sample.py; not a real place")
        if wavelength_nm is not None:
            raster.scales = [1e-4] * raster.count
            for band, centre in enumerate(wavelength_nm, start=1):
                raster.update_tags(band, wavelength=f"{centre:g}", wavelength_units="Nanometers", fwhm="10")


def main():
    folder, random = Path(__file__).parent.parent / "data_samples", np.random.default_rng(2)
    wavelength_nm, spectra = choose_spectra()
    spectra, truth = spectra.round(4), draw_landscape(random)
    # Each class drifts between its spectra across the scene.
    drift = np.exp(2.5 * np.array([[smooth_field(random, (HEIGHT, WIDTH), 6) for _ in kind] for kind in spectra]))
    clean = np.einsum("yxc,csyx,csb->yxb", truth, drift / drift.sum(axis=1, keepdims=True), spectra)
    stored = np.round(1e4 * (clean + random.normal(0, NOISE, clean.shape))).astype(np.int16)
    rows, cols = np.indices((HEIGHT, WIDTH))
    outside = (cols < 16 - 0.2 * rows) | (cols > WIDTH + 4 - 0.2 * rows)
    stored[outside], truth[outside] = NODATA, np.nan

    write_raster(folder / "cube.tif", stored, [f"{centre:g} nm" for centre in wavelength_nm], NODATA, wavelength_nm)
    write_raster(folder / "truth.tif", truth.astype(np.float32), list(SOURCES), np.nan)
    with (folder / "library.csv").open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["name", "class", *(f"{centre:g}" for centre in wavelength_nm)])
        for kind, members in zip(SOURCES, spectra, strict=True):
            table.writerows(
                [f"{kind} {number}", kind, *values] for number, values in enumerate(members.tolist(), start=1)
            )


if __name__ == "__main__":
    main()
