"""Writes small Landsat and Sentinel-2 products, and archives, on the layouts of real ones."""

import tarfile
import zipfile

import numpy as np
import rasterio
from affine import Affine
from scenes import smooth_spectra, write_library, write_tiff

from unmix.readers.cubes.sensors.curves import published_curves

FINE_NM = np.arange(400.0, 2501)
FINE_SPECTRA = smooth_spectra(3, FINE_NM, seed=3) * (1 + 0.2 * np.sin(FINE_NM / 9)) / 2
OLI = ["B1", "B2", "B3", "B4", "B5", "B6", "B7"]
TM = ["B1", "B2", "B3", "B4", "B5", "B7"]
MSI = ["B1", "B2", "B3", "B4", "B5", "B6", "B7", "B8", "B8A", "B9", "B10", "B11", "B12"]
AT_20_M = ["B2", "B3", "B4", "B5", "B6", "B7", "B8A", "B11", "B12"]
CLEAR = 21824  # in QA_PIXEL
# The made Sentinel-2 product has curves of its own, far from the published ones: ramps of 30 nm from these.
RAMP_STARTS = dict(zip(MSI, [430, 480, 545, 650, 690, 725, 770, 820, 850, 930, 1360, 1600, 2170], strict=True))
RAMP = np.linspace(0.1, 1, 30)


def fractions(height=12, width=10):
    return np.random.default_rng(0).dirichlet(np.ones(3), (height, width))


def seen_by(satellite, bands):
    """The fine spectra as the satellite's bands see them, by a plain weighted mean."""
    curves = [published_curves(satellite)[band] for band in bands]
    return np.array(
        [
            [np.average(np.interp(curve.wavelength_nm, FINE_NM, each), weights=curve.response) for curve in curves]
            for each in FINE_SPECTRA
        ]
    )


def seen_by_ramps():
    starts = [RAMP_STARTS[band] - 400 for band in AT_20_M]
    return np.stack([FINE_SPECTRA[:, start : start + 30] @ RAMP / RAMP.sum() for start in starts], axis=1)


def write_fine_library(folder):
    return write_library(folder / "fine.csv", FINE_SPECTRA, FINE_NM)


def landsat_counts(reflectance):
    return np.round((reflectance + 0.2) / 2.75e-5).astype(np.uint16)


def write_landsat(folder, satellite=8, level="L2SP", pixel_flags=None, saturation=None):
    bands, truth = OLI if satellite >= 8 else TM, fractions()
    product = f"L{'C' if satellite >= 8 else 'T'}0{satellite}_{level}_008059_20191201_20200825_02_T1"
    reflectance = truth @ seen_by(f"Landsat-{satellite}", bands)
    counts = landsat_counts(reflectance) if level == "L2SP" else np.uint16(np.round((reflectance / 2 + 0.1) / 2e-5))
    folder.mkdir(exist_ok=True)
    files = {f"BAND_{band[1]}": f"{product}_{'SR_' * (level == 'L2SP')}{band}.TIF" for band in bands}
    for place, name in enumerate(files.values()):
        write_tiff(folder / name, counts[..., place, None], nodata=0)
    for layer, values, default in (("QA_PIXEL", pixel_flags, CLEAR), ("QA_RADSAT", saturation, 0)):
        values = np.full(truth.shape[:2], default) if values is None else values
        write_tiff(folder / f"{product}_{layer}.TIF", np.uint16(values)[..., None])

    def coding(gain, offset):
        pairs = (("MULT", gain), ("ADD", offset))
        return {f"REFLECTANCE_{key}_BAND_{band[1]}": value for key, value in pairs for band in bands}

    groups = {
        "PRODUCT_CONTENTS": {"PROCESSING_LEVEL": f'"{level}"'}
        | {f"FILE_NAME_{key}": f'"{name}"' for key, name in files.items()},
        "IMAGE_ATTRIBUTES": {"SPACECRAFT_ID": f'"LANDSAT_{satellite}"', "SUN_ELEVATION": 30},
        "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": coding(2.75e-5, -0.2),
        "LEVEL1_RADIOMETRIC_RESCALING": coding(2e-5, -0.1),
    }
    lines = ["GROUP = LANDSAT_METADATA_FILE"]
    for group, keys in groups.items():
        lines += [f"GROUP = {group}", *(f"  {key} = {value}" for key, value in keys.items()), f"END_GROUP = {group}"]
    (folder / f"{product}_MTL.txt").write_text("\n".join(lines))
    return folder


def write_jp2(path, values, metres=20, tile=32):
    path.parent.mkdir(parents=True, exist_ok=True)
    place = {"crs": "EPSG:32633", "transform": Affine(metres, 0, 400_000, 0, -metres, 5_800_000)}
    lossless = {"reversible": "YES", "quality": 100, "blockxsize": tile, "blockysize": tile}
    with rasterio.open(
        path, "w", "JP2OpenJPEG", *values.shape[::-1], 1, dtype=values.dtype, **place, **lossless
    ) as jp2:
        jp2.write(values, 1)


def sentinel2_counts(offset=1000):
    return np.uint16(np.round(fractions(40, 36) @ seen_by_ramps() * 1e4) + offset)


def write_sentinel2(folder, counts, classes=None, offset=1000, level="2A"):
    layers = dict(zip(AT_20_M, counts.transpose(2, 0, 1), strict=True))
    if level == "2A":
        layers["SCL"] = np.full(counts.shape[:2], 4, np.uint8) if classes is None else classes
    paths = []
    for band, values in layers.items():
        name = f"T33UUU_20230821T221941_{band if len(band) == 3 else 'B0' + band[1]}"
        paths.append(f"GRANULE/L{level}_T33UUU/IMG_DATA/" + (f"R20m/{name}_20m" if level == "2A" else name))
        finer = 2 if level == "1C" and band in ("B2", "B3", "B4") else 1
        write_jp2(folder / f"{paths[-1]}.jp2", values.repeat(finer, 0).repeat(finer, 1), 20 // finer)
    scale, add = ("BOA_QUANTIFICATION_VALUE", "BOA_ADD_OFFSET")
    if level == "1C":
        scale, add = ("QUANTIFICATION_VALUE", "RADIO_ADD_OFFSET")
    body = "<SPACECRAFT_NAME>Sentinel-2C</SPACECRAFT_NAME>" + f"<{scale}>10000</{scale}>"
    body += "".join(f"<IMAGE_FILE>{path}</IMAGE_FILE>" for path in paths)
    body += "".join(f'<{add} band_id="{number}">{-offset}</{add}>' for number in range(13) if offset)
    body += "".join(
        f'<Spectral_Information physicalBand="{band}"><Wavelength><MIN>{start}</MIN></Wavelength><Spectral_Response>'
        f"<STEP>1</STEP><VALUES>{' '.join(map(str, RAMP))}</VALUES></Spectral_Response></Spectral_Information>"
        for band, start in RAMP_STARTS.items()
    )
    (folder / f"MTD_MSIL{level}.xml").write_text(f'<n1:Product xmlns:n1="urn:made">{body}</n1:Product>')
    return folder


def pack(folder, path, compressed=True):
    """Packs a folder by the path's ending. A zip holds the folder, and a tar only its files, as delivered."""
    files = sorted(file for file in folder.rglob("*") if file.is_file())
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED if compressed else zipfile.ZIP_STORED) as archive:
            for file in files:
                archive.write(file, file.relative_to(folder.parent))
    else:
        with tarfile.open(path, "w" if path.suffix == ".tar" else "w:gz") as archive:
            for file in files:
                archive.add(file, f"./{file.relative_to(folder)}")
    return path
