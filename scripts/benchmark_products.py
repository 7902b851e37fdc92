"""The whole command on a made Sentinel-2 tile and EMIT granule of full size: time and peak memory.

    python scripts/benchmark_products.py [sentinel2] [emit] [--shrink 8]

Needs Linux, and about 5 GB in the temporary folder. --shrink divides each side, for a quick try.
"""

import argparse
import json
import os
import tempfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import rasterio
from benchmark_process import command
from measuring import machine, print_table
from rasterio.crs import CRS

from unmix.readers.cubes.sensors.catalogue import MSI_AT_20_M, SENSORS

FINE_NM = np.arange(350.0, 2551)
MEMBERS, NOISE, CLOUDED = 4, 0.003, 0.2
TILE_SIDE, JPEG_2000_TILE = 5490, 640
SWATH, EMIT_BANDS, SWATH_ANGLE = (1280, 1242), 285, np.radians(35)


def write_library():
    random = np.random.default_rng(0)
    centres, heights = random.uniform(400, 2400, (MEMBERS, 9, 1)), random.uniform(-1.5, 1.5, (MEMBERS, 9, 1))
    spectra = 0.7 / (1 + np.exp(0.5 - (heights * np.exp(-(((FINE_NM - centres) / 170) ** 2))).sum(axis=1)))
    rows = [["name", *FINE_NM], *([f"m{number}", *spectrum] for number, spectrum in enumerate(spectra))]
    Path("library.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    return spectra


def patches(shape, side, draw):
    """An image of squares that each hold one random draw."""
    coarse = draw(np.random.default_rng(side), (shape[0] // side + 1, shape[1] // side + 1))
    return coarse.repeat(side, 0).repeat(side, 1)[: shape[0], : shape[1]]


def fractions_and_clouds(shape):
    fractions = patches(shape, 5, lambda random, size: random.dirichlet(np.ones(MEMBERS), size).astype(np.float32))
    return fractions, patches(shape, 60, lambda random, size: random.random(size) < CLOUDED)


def write_sentinel2(spectra, shrink):
    side, curves, random = TILE_SIDE // shrink, SENSORS["sentinel2a"].curves, np.random.default_rng(1)
    fractions, clouds = fractions_and_clouds((side, side))
    folder, images = Path("S2A_MSIL2A.SAFE"), []
    profile = {"crs": "EPSG:32633", "transform": rasterio.Affine(20, 0, 399960, 0, -20, 5900040)}
    profile |= {"reversible": "YES", "quality": 100, "blockxsize": JPEG_2000_TILE, "blockysize": JPEG_2000_TILE}
    for band in (*MSI_AT_20_M, "SCL"):
        if curve := curves.get(band):
            seen = [np.average(np.interp(curve.wavelength_nm, FINE_NM, s), weights=curve.response) for s in spectra]
            noise = NOISE * random.standard_normal((side, side), np.float32)
            values = np.uint16(1e4 * (fractions @ np.float32(seen) + noise) + 1000)
        else:
            values = np.where(clouds, np.uint8(9), np.uint8(4))
        images.append(f"GRANULE/L2A/IMG_DATA/R20m/T33UUU_{band if len(band) == 3 else 'B0' + band[1]}_20m")
        (path := folder / f"{images[-1]}.jp2").parent.mkdir(parents=True, exist_ok=True)
        with rasterio.open(path, "w", "JP2OpenJPEG", side, side, 1, dtype=values.dtype, **profile) as image:
            image.write(values, 1)
    (folder / "MTD_MSIL2A.xml").write_text(
        "<Product><SPACECRAFT_NAME>Sentinel-2A</SPACECRAFT_NAME>"
        + "<BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>"
        + "".join(f"<IMAGE_FILE>{image}</IMAGE_FILE>" for image in images)
        + "".join(f'<BOA_ADD_OFFSET band_id="{band}">-1000</BOA_ADD_OFFSET>' for band in range(13))
        + "</Product>"
    )
    with zipfile.ZipFile("S2A_MSIL2A.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for file in folder.rglob("*.*"):
            archive.write(file)
    return {
        "Sentinel-2 folder": [folder],
        "Sentinel-2 zip, compressed": ["S2A_MSIL2A.zip"],
        "Sentinel-2 folder, `--memory 400MB`": [folder, "--memory", "400MB"],
    }


def lookup_table(height, width):
    """The swath's row and column, from 1, at each pixel of a map grid on which it lies askew. Zero is outside it."""
    cos, sin = np.cos(SWATH_ANGLE), np.sin(SWATH_ANGLE)
    shape = int(height * cos + width * sin), int(height * sin + width * cos)
    down, across = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    rows, cols = np.floor([down * cos + across * sin + height / 2, across * cos - down * sin + width / 2])
    inside = (rows >= 0) & (rows < height) & (cols >= 0) & (cols < width)
    return np.int32(inside * (rows + 1)), np.int32(inside * (cols + 1))


def write_emit(spectra, shrink):
    height, width = (side // shrink for side in SWATH)
    wavelengths, random = np.linspace(381, 2493, EMIT_BANDS), np.random.default_rng(2)
    seen = np.float32([np.interp(wavelengths, FINE_NM, spectrum) for spectrum in spectra])
    fractions, clouds = fractions_and_clouds((height, width))
    granule, mask = (f"EMIT_L2A_{kind}_001_20220827T060753_2223904_013.nc" for kind in ("RFL", "MASK"))
    with h5py.File(granule, "w") as file, h5py.File(mask, "w") as flags:
        for each in (file, flags):
            each["location/glt_y"], each["location/glt_x"] = lookup_table(height, width)
            each.attrs["geotransform"] = [61.6, 5.4e-4, 0, 36.4, 0, -5.4e-4]
            each.attrs["spatial_ref"] = CRS.from_epsg(4326).to_wkt()
        file["sensor_band_parameters/wavelengths"] = wavelengths
        file["sensor_band_parameters/fwhm"] = np.full(EMIT_BANDS, 8.5)
        reflectance = file.create_dataset("reflectance", (height, width, EMIT_BANDS), np.float32)
        for row in range(height):
            reflectance[row] = fractions[row] @ seen + NOISE * random.standard_normal((width, EMIT_BANDS), np.float32)
        flags["sensor_band_parameters/mask_bands"] = ["Cloud flag", "Cirrus flag"]
        flags["mask"] = np.float32(np.dstack([clouds, np.zeros_like(clouds)]))
    return {"EMIT L2A": [granule], "EMIT L2A, `--cloud-mask`": [granule, "--cloud-mask"]}


def main():
    writers = {"sentinel2": write_sentinel2, "emit": write_emit}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("products", nargs="*", help=" or ".join(writers))
    parser.add_argument("--shrink", type=int, default=1)
    arguments, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        spectra = write_library()
        command(write_emit(spectra, 100)["EMIT L2A"][0], "library.csv", "--no-report")  # compiles the kernels
        for product in arguments.products or writers:
            for name, (cube, *options) in writers[product](spectra, arguments.shrink).items():
                cost = command(cube, "library.csv", *options)
                summary = json.loads(Path("out/summary.json").read_text())
                size = "{height} × {width} × {bands}".format(**summary["inputs"]["cube"])
                rows.append(
                    [name, size, f"{summary['pixels']['valid']:,}", f"{cost.seconds:.1f}", f"{cost.peak_mb:.0f}"]
                )
    header = ["Product", "Grid × bands", "Pixels unmixed", "Seconds", "Peak MB"]
    print_table(f"Made products, {MEMBERS} spectra, report included ({machine()})", header, rows)


if __name__ == "__main__":
    main()
