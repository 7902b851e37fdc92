"""Makes the sample's marked places and powder spectra from its cube, truth and library.

python scripts/make_sample_extras.py
"""

import csv
import json
from pathlib import Path

import numpy as np
import rasterio
from rasterio import warp

import unmix
from unmix.models.steps.albedo import Hapke

FOLDER = Path(__file__).parent.parent / "data_samples"
POINTS_PER_CLASS = 6
POWDERS = {"soil with a little char": 0.1, "soil with more char": 0.3, "half char": 0.5, "mostly char": 0.8}


def write_places(random):
    """Points on nearly pure pixels, as an analyst would mark them."""
    features = []
    with rasterio.open(FOLDER / "truth.tif") as truth:
        for name, fractions in zip(truth.descriptions, np.nan_to_num(truth.read()), strict=True):
            purest = np.argwhere(fractions >= 0.97 * fractions.max())
            rows, cols = random.permutation(purest)[:POINTS_PER_CLASS].T
            for place in zip(*warp.transform(truth.crs, "EPSG:4326", *truth.xy(rows, cols)), strict=True):
                geometry = {"type": "Point", "coordinates": [round(degrees, 6) for degrees in place]}
                features.append(json.dumps({"type": "Feature", "properties": {"cover": name}, "geometry": geometry}))
    lines = ",\n".join(features)
    (FOLDER / "places.geojson").write_text(f'{{"type": "FeatureCollection", "features": [\n{lines}\n]}}\n')


def write_powders(random):
    """Intimate mixtures of the library's first soil and char, as a laboratory would measure them."""
    library, hapke = unmix.read_library(FOLDER / "library.csv"), Hapke(30, 0)
    soil, char = (hapke.albedo(library.spectra[library.classes.index(name)]) for name in ("soil", "char"))
    with (FOLDER / "powders.csv").open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["name", *(f"{centre:g} nm" for centre in library.wavelength_nm)])
        for name, share in POWDERS.items():
            spectrum = hapke.reflectance((1 - share) * soil + share * char) + random.normal(0, 0.0003, len(soil))
            table.writerow([name, *spectrum.round(4).tolist()])


if __name__ == "__main__":
    write_places(np.random.default_rng(0))
    write_powders(np.random.default_rng(0))
