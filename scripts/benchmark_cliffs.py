"""Inputs on which time or memory could jump, each as a ratio to an ordinary input in the same run.

    python scripts/benchmark_cliffs.py [gaps] [writing] [bands] [spectra] [axes]

Times are CPU seconds with one worker. Needs Linux. Only `gaps` and `spectra` need the public data.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
import rasterio
from benchmark_process import write_library as write_usgs_library
from measuring import machine, print_table, scenes_folder

import unmix

PLACE = {"crs": "EPSG:32611", "transform": rasterio.Affine(30, 0, 0, 0, -30, 4e6)}
NODATA = -32768
COST_HEADER = ["Seconds", "at ten times", "Ratio", "Peak MB", "at ten times", "Ratio"]
# The command, saying at its end what Linux counted for it.
COUNTED = """
import re, sys, time, unmix.cli
assert not unmix.cli.run(sys.argv[1:])
print(time.process_time(), re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
"""


def stage_seconds(cube, library, **options):
    """Run in this process, and return the CPU seconds of each stage."""
    seconds, last = Counter(), ["start", time.process_time()]

    def progress(stage, share):
        seconds[last[0]] += time.process_time() - last[1]
        last[:] = stage, time.process_time()

    unmix.unmix_file(cube, library, "out", progress=progress, overwrite=True, no_report=True, workers=1, **options)
    progress("end", 1)
    return seconds


def command_cost(*arguments):
    """Run the command, and return its CPU seconds and peak MB."""
    with tempfile.TemporaryDirectory(dir=".") as folder:
        words = [sys.executable, "-c", COUNTED, *arguments, "-o", folder, "--quiet", "--workers", 1]
        seconds, peak_kib = subprocess.check_output(list(map(str, words)), text=True).split()
    return np.array([float(seconds), int(peak_kib) * 1024 / 1e6])


def write_cube(path, reflectance, wavelength_nm=None, missing=0.0):
    """Write (rows, cols, bands) as int16, with a share of its values missing at random."""
    stored = np.rint(1e4 * reflectance).astype(np.int16)
    if missing:
        stored[np.random.default_rng(1).random(stored.shape, dtype=np.float32) < missing] = NODATA
    height, width, bands = stored.shape
    with rasterio.open(path, "w", "GTiff", width, height, bands, dtype="int16", nodata=NODATA, **PLACE) as cube:
        cube.scales = [1e-4] * bands
        for band, centre in enumerate([] if wavelength_nm is None else wavelength_nm, start=1):
            cube.update_tags(band, wavelength=f"{centre:.4f}", wavelength_units="nm")
        cube.write(stored.transpose(2, 0, 1))
    return path


def write_library(spectra, wavelength_nm, classes=0):
    with Path("library.csv").open("w") as file:
        print("name", *["class"] * bool(classes), *(f"{centre:.4f}" for centre in wavelength_nm), sep=",", file=file)
        for index, row in enumerate(spectra.round(5).tolist()):
            print(f"s{index}", *([f"c{index % classes}"] if classes else []), *row, sep=",", file=file)
    return "library.csv"


def smooth_spectra(count, wavelength_nm):
    """Return curves like reflectance. The first are the same for any count and wavelengths."""
    centres, widths, heights = np.random.default_rng(0).random((count, 3, 12, 1)).transpose(1, 2, 0, 3)
    bumps = zip(400 + 2000 * centres, 30 + 250 * widths, 2 * heights - 1, strict=True)
    return 0.8 / (1 + np.exp(0.5 - sum(h * np.exp(-(((wavelength_nm - c) / w) ** 2)) for c, w, h in bumps)))


def mixtures(spectra, height, width):
    """Return noisy mixtures of up to nine of the spectra. After 20,000 pixels they repeat."""
    random, some = np.random.default_rng(0), spectra[:: max(len(spectra) // 9, 1)][:9]
    pixels = random.dirichlet(np.full(len(some), 0.5), min(height * width, 20_000)) @ some
    pixels += random.normal(0, 0.005, pixels.shape)
    return np.resize(pixels.astype(np.float32), (height, width, spectra.shape[1]))


def simulated_pair(height, width, bands=224, spectra=9, classes=0):
    wavelength_nm = np.linspace(420, 2380, bands)
    library = smooth_spectra(spectra, wavelength_nm)
    cube = write_cube("cube.tif", mixtures(library, height, width), wavelength_nm)
    return cube, write_library(library, wavelength_nm, classes)


def usgs_pair(count, height, width):
    library = write_usgs_library(count)
    return mixtures(unmix.read_library(library).spectra[:240], height, width), None, library


def gaps():
    folder = scenes_folder() / "berlin"
    cube = unmix.open_cube(folder / "EnMAP_BerlinUrbanGradient.bsq")
    pixels = cube.values.reshape(len(cube), -1).T / 1e4  # the file stores reflectance times 10,000
    berlin = np.resize(pixels, (100, 100, len(cube))), cube["wavelength"].values, folder / "library_berlin.sli"
    listed = unmix.read_library(berlin[2])
    unclassed = *berlin[:2], unmix.Library(listed.spectra, listed.names, wavelength_nm=listed.wavelength_nm)
    classes, few = {"class_column": "level_3"}, usgs_pair(9, 250, 400)
    powders, by_class = {"preset": "powders", "draws": 10}, {"weighting": "variability"}
    cases = {
        "4 spectra": (usgs_pair(4, 250, 400), {}),
        "9 spectra": (few, {}),
        "9 spectra, `--max-endmembers 3`": (few, {"max_endmembers": 3}),
        "9 spectra, `--normalize brightness`": (few, {"normalize": "brightness"}),
        "9 exact spectra, `--preset area`": (usgs_pair(9, 100, 200), {"preset": "area"}),
        "240 spectra, `--prune --spatial`": (usgs_pair(240, 100, 200), {"prune": True, "spatial": True}),
        "240 spectra": (usgs_pair(240, 100, 100), {}),
        "240 spectra, `--prune --sparsity 0.001`": (usgs_pair(240, 100, 200), {"prune": True, "sparsity": 0.001}),
        "4,000 spectra": (usgs_pair(4000, 20, 100), {}),
        "Berlin": (berlin, classes),
        "Berlin, `--max-iter 30`": (berlin, classes | {"max_iter": 30}),
        "Berlin, `--max-iter 3`": (berlin, classes | {"max_iter": 3}),
        "Berlin, `--shade --max-endmembers 2`": (berlin, classes | {"shade": True, "max_endmembers": 2}),
        "Berlin, `--preset cover`": (berlin, classes | {"preset": "cover"}),
        "Berlin, `--preset area`": (berlin, classes | {"preset": "area"}),
        "Berlin without classes, `--preset minerals --draws 10`": (unclassed, {"preset": "minerals", "draws": 10}),
    }
    rows = [gap_row(name, *pair, options) for name, (pair, options) in cases.items()]
    simulated = {  # bands, spectra, classes, rows of 400 pixels, and options
        "4 spectra, 10 bands": (10, 4, 0, 2500, {}),
        "9 spectra, 2,151 bands": (2151, 9, 0, 25, {}),
        "4 inexact spectra, `--preset powders --draws 10`": (224, 4, 0, 50, powders),
        "The same, 2,151 bands": (2151, 4, 0, 10, powders),
        "12 inexact spectra in 4 classes, 2,151 bands, `--preset cover`": (2151, 12, 4, 10, {"preset": "cover"}),
        "The same, `--weighting variability --sparsity 0.001`": (2151, 12, 4, 10, by_class | {"sparsity": 0.001}),
        "The same, `--weighting variability`, water bands blank too": (2151, 12, 4, 5, by_class),
    }
    for name, (count, spectra, groups, height, options) in simulated.items():
        wavelength_nm = np.linspace(350, 2500, count)
        library = smooth_spectra(spectra, wavelength_nm)
        errors = 0.05 * np.sin(wavelength_nm / 200 + np.arange(spectra)[:, None]) if options else 0
        image, file = mixtures(library * (1 + errors), height, 400), write_library(library, wavelength_nm, groups)
        blank = water_bands(image.shape, wavelength_nm) if "water" in name else False
        rows.append(gap_row(name, image, wavelength_nm, file, options, blank))
    print_table("Solving stage, µs a pixel", ["Run", "Complete", "1% of values missing", "Ratio"], rows)


def water_bands(shape, wavelength_nm):
    """Return where nine pixels in ten are blank: about 280 nm, with limits of their own."""
    random = np.random.default_rng(2)
    limits = np.array([1350, 1460, 1790, 1960])[:, None, None, None] + random.uniform(-10, 10, (4, *shape[:2], 1))
    return ((limits < wavelength_nm).sum(axis=0) % 2 == 1) & (random.random((*shape[:2], 1)) < 0.9)


def gap_row(name, image, wavelength_nm, library, options, blank=False):
    stage_seconds(write_cube("tiny.tif", image[:4, :50], wavelength_nm, 0.01), library, **options)  # loads the kernels
    with_blanks = np.where(blank, NODATA / 1e4, image)
    cubes = write_cube("whole.tif", image, wavelength_nm), write_cube("gappy.tif", with_blanks, wavelength_nm, 0.01)
    whole, gappy = (1e6 * stage_seconds(cube, library, **options)["solve"] / image[..., 0].size for cube in cubes)
    return [name, f"{whole:.1f}", f"{gappy:.1f}", f"{gappy / whole:.1f}"]


def writing():
    rows, wavelength_nm = [], np.linspace(420, 2380, 12)
    cube = simulated_pair(4, 4, len(wavelength_nm))[0]
    libraries = [
        unmix.read_library(write_library(smooth_spectra(n, wavelength_nm), wavelength_nm)) for n in (5000, 50_000)
    ]
    for name, options in {"default": {}, "`--cog`": {"cog": True}}.items():
        few, many = (stage_seconds(cube, library, **options)["write"] for library in libraries)
        rows.append([name, f"{few:.2f}", f"{many:.2f}", f"{many / few:.1f}"])
    print_table("Writing stage for 16 pixels, seconds", ["Output", "5,000 bands", "50,000 bands", "Ratio"], rows)


def bands():
    rows, cases = [], {"equal": (0, 1), "shifted": (3.3, 1), "finer (the cube has a third as many)": (3.3, 3)}
    for name, (shift_nm, finer) in cases.items():
        costs = []
        for count in (2000, 20_000):
            cube, _ = simulated_pair(8, 8, count // finer)
            library_nm = np.linspace(420 - shift_nm, 2380 + shift_nm, count)
            costs.append(command_cost(cube, write_library(smooth_spectra(9, library_nm), library_nm)))
        rows.append([name, *cost_cells(*costs)])
    print_table("2,000 and 20,000 bands on 64 pixels, with the report", ["Library's wavelengths", *COST_HEADER], rows)


def spectra():
    image, micros = usgs_pair(240, 40, 100)[0], []
    for count in (3000, 4000):
        cube, library = write_cube("cube.tif", image), write_usgs_library(count)
        stage_seconds(write_cube("tiny.tif", image[:1, :4]), library)  # loads the kernels
        micros.append(1e6 * stage_seconds(cube, library)["solve"] / image[..., 0].size)
    row = [f"{micros[0]:.0f}", f"{micros[1]:.0f}", f"{micros[1] / micros[0]:.2f}"]
    print_table("Solving stage, µs a pixel", ["3,000 spectra", "4,000 spectra", "Ratio"], [row])


def axes():
    sizes = {
        "Pixels: 100,000": ({"height": 100, "width": 1000}, {"height": 1000}),
        "Width: 1,000, of 100,000 pixels": ({"height": 100, "width": 1000}, {"height": 10, "width": 10_000}),
        "Bands: 224": ({"height": 100, "width": 200}, {"bands": 2240}),
        "Spectra: 240": ({"height": 100, "width": 100, "spectra": 240}, {"spectra": 2400}),
        "Classes: 24, of 240 spectra": ({"height": 100, "width": 200, "spectra": 240, "classes": 24}, {"classes": 240}),
    }
    rows = []
    for name, (usual, change) in sizes.items():
        rows.append([name, *cost_cells(*(command_cost(*simulated_pair(**size)) for size in (usual, usual | change)))])
    cube, library = simulated_pair(50, 100)
    for index in range(20):
        os.link(cube, f"copy{index}.tif")
    batches = ([f"copy{index}.tif" for index in range(count)] for count in (2, 20))
    rows.append(["Cubes: 2", *cost_cells(*(command_cost(*cubes, library) for cubes in batches))])
    print_table("Ten times the usual size, whole command with the report", ["Usual size", *COST_HEADER], rows)


def cost_cells(usual, tenfold):
    seconds, memory = zip(usual, tenfold, tenfold / usual, strict=True)
    return [*(f"{value:.1f}" for value in seconds), f"{memory[0]:.0f}", f"{memory[1]:.0f}", f"{memory[2]:.2f}"]


def main():
    sections = {section.__name__: section for section in (gaps, writing, bands, spectra, axes)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"There is no section {', '.join(unknown)}. Choose from {', '.join(sections)}.")
    if "UNMIX_TEST_DATA" in os.environ:
        os.environ["UNMIX_TEST_DATA"] = str(Path(os.environ["UNMIX_TEST_DATA"]).resolve())
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for count in (9, 240, 4000):  # compiles the kernels
            stage_seconds(*simulated_pair(4, 4, 30, count))
        for name in sys.argv[1:] or sections:
            sections[name]()


if __name__ == "__main__":
    main()
