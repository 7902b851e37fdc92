"""The whole command on large simulated cubes: time against a rasterio and SPAMS script, reads, and memory.

    pip install '.[benchmark]' && python scripts/benchmark_process.py [speed] [scale] [reading] [memory]

Needs Linux, and about 8 GB in the temporary folder.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import rasterio.shutil
from measuring import machine, print_table, scenes_folder
from rasterio.windows import Window

import unmix

SIDE, REPEATS = 1000, 3
PEER = """
import sys, numpy as np, rasterio, spams
library = np.loadtxt(sys.argv[2], delimiter=",", skiprows=1, ndmin=2, converters={0: len})[:, 1:]
with rasterio.open(sys.argv[1]) as cube:
    pixels, profile = cube.read().reshape(cube.count, -1), cube.profile
pixels = np.multiply(pixels, 1e-4, order="F")
found = spams.decompSimplex(pixels, np.asfortranarray(library.T), computeXtX=True, numThreads=2)
profile.update(count=len(library), dtype="float32", compress="deflate", zlevel=1, interleave="band", num_threads=2)
profile.update(tiled=True, blockxsize=256, blockysize=256)
with rasterio.open(sys.argv[3], "w", **profile) as out:
    out.write(found.astype(np.float32).toarray(order="C").reshape(-1, out.height, out.width))
"""
READ_ALONE = "import sys, rasterio; rasterio.open(sys.argv[1]).read()"
# The command, saying at its end what Linux counted for it.
COUNTED = """
import re, sys, unmix.cli
unmix.cli.main()
status = open("/proc/self/status").read() + open("/proc/self/io").read()
print(*(re.search(key + r":\\s+(\\d+)", status)[1] for key in ("VmHWM", "rchar")))
"""


class Cost(NamedTuple):
    seconds: float
    peak_mb: float
    bytes_read: int


def python(code, *arguments):
    started = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", code, *map(str, arguments)], text=True)
    return time.perf_counter() - started, printed


def command(cube, library, *options):
    seconds, printed = python(COUNTED, cube, library, "-o", "out", "--overwrite", "--quiet", *options)
    peak_kib, bytes_read = map(int, printed.split())
    return Cost(seconds, peak_kib * 1024 / 1e6, bytes_read)


def write_cube(path, height, width):
    """DC1's mixtures, repeated, with new noise at 30 dB in every pixel."""
    truth = unmix.open_cube(scenes_folder() / "dc1/truth.tif").values
    clean = np.einsum("nyx,nb->byx", truth, unmix.read_library(scenes_folder() / "dc1/library.csv").spectra)
    rows = (1e4 * clean[:, :, np.arange(width) % clean.shape[2]]).astype(np.float32)
    random, noise = np.random.default_rng(0), np.sqrt(np.mean(rows**2) / 1000)
    place = {"crs": "EPSG:32611", "transform": rasterio.Affine(30, 0, 0, 0, -30, 4e6), "bigtiff": "if_safer"}
    with rasterio.open(path, "w", "GTiff", width, height, len(rows), dtype="int16", **place) as cube:
        cube.scales = [1e-4] * len(rows)
        for top in range(0, height, rows.shape[1]):
            part = rows[:, : height - top]
            part = part + noise * random.standard_normal(part.shape, dtype=np.float32)
            cube.write(part.astype(np.int16), window=Window(0, top, width, part.shape[1]))
    return path


def write_library(count):
    """The first spectra of DC1's library; then the USGS's 498; then mixtures of those, as a very large library."""
    spectra = unmix.read_library(scenes_folder() / ("dc1" if count <= 240 else "usgs1995") / "library.csv").spectra
    random = np.random.default_rng(0)
    extra = random.dirichlet(np.full(len(spectra), 0.005), max(count - len(spectra), 0)) @ spectra
    spectra = np.vstack([spectra, extra * (1 + 0.003 * random.normal(size=extra.shape))])[:count]
    lines = [",".join([f"s{index}", *(f"{value:.7g}" for value in row)]) for index, row in enumerate(spectra)]
    Path(f"{count}.csv").write_text("\n".join([",".join(["name", *(f"B{band + 1}" for band in range(224))]), *lines]))
    return f"{count}.csv"


def speed(cube):
    rows = []
    for count in (9, 240):
        library = write_library(count)
        runs = [
            (
                command(cube, library, "--no-report", "--workers", 2).seconds,
                json.loads(Path("out/summary.json").read_text())["timings_s"]["write"],
                command(cube, library, "--no-report", "--workers", 1).seconds,
                json.loads(Path("out/summary.json").read_text())["timings_s"]["solve"],
                python(PEER, cube, library, "peer.tif")[0],
                python(READ_ALONE, cube)[0],
            )
            for _ in range(REPEATS)
        ]
        two, writing, one, solving, peer, reading = np.median(runs, axis=0)
        rows.append(
            [count, *(f"{value:.2f}" for value in (two, peer, peer / two, one, one / two, reading, solving, writing))]
        )
    header = [
        "Spectra",
        "unmix",
        "rasterio + SPAMS",
        "ratio",
        "unmix, one worker",
        "one ÷ two workers",
        "reading alone",
        "solving stage, one worker",
        "writing stage, two workers",
    ]
    print_table(f"Seconds for {SIDE} × {SIDE} × 224 int16 ({machine()})", header, rows)
    helping = np.median([python("import unmix.cli; unmix.cli.main()", "--help")[0] for _ in range(9)])
    print(f"\nunmix --help: {helping:.2f} s")


def reading(cube):
    tiled, deflate = {"tiled": True, "blockxsize": 256, "blockysize": 256}, {"compress": "deflate", "zlevel": 1}
    layouts = {
        "striped": {},
        "striped, by band, deflate": {"interleave": "band", **deflate},
        "tiled": tiled,
        "tiled, deflate": tiled | deflate,
        "tiled, by band, deflate": tiled | deflate | {"interleave": "band"},
        "512 × 512 tiles, deflate": tiled | deflate | {"blockxsize": 512, "blockysize": 512},
        **{f"ENVI {order}": {"driver": "ENVI", "interleave": order} for order in ("BSQ", "BIL", "BIP")},
    }
    library, rows = write_library(9), []
    start_up = command(write_cube("tiny.tif", 2, 2), library, "--no-report").bytes_read
    for name, layout in layouts.items():
        with tempfile.TemporaryDirectory(dir=".") as folder:
            copy = Path(folder) / "copy"
            with rasterio.Env(GDAL_CACHEMAX=2 * 10**9):
                rasterio.shutil.copy(cube, copy, **{"driver": "GTiff"} | layout)
            cost = command(copy, library, "--no-report")
            times = (cost.bytes_read - start_up) / copy.stat().st_size
        rows.append([name, f"{times:.2f}", f"{cost.peak_mb:.0f}"])
    print_table("Input layouts, 9 spectra", ["Layout", "Bytes read ÷ file size", "Peak MB"], rows)


def scale(cube):
    library, large = write_library(9), write_cube("large.tif", 10 * SIDE, SIDE)
    costs = {"1 million": command(cube, library), "10 million (4.5 GB)": command(large, library)}
    rows = [[name, f"{cost.seconds:.1f}", f"{cost.peak_mb:.0f}"] for name, cost in costs.items()]
    rows.append(["Ratio", *(f"{ratio:.2f}" for ratio in np.divide(*reversed(costs.values()))[:2])])
    print_table("Ten times the pixels, 9 spectra, report included", ["Pixels", "Seconds", "Peak MB"], rows)


def memory(cube):
    part = write_cube("part.tif", 100, SIDE)
    runs = {
        "498 spectra, 1 million pixels": (cube, write_library(498)),
        "498 spectra, 100,000 pixels, `--cog --residuals`": (part, "498.csv", "--cog", "--residuals"),
        "498 spectra, 100,000 pixels, `--preset minerals`": (part, "498.csv", "--preset", "minerals"),
        "498 spectra, 100,000 pixels, `--memory 400MB`": (part, "498.csv", "--memory", "400MB"),
        "10,000 spectra, 2,500 pixels": (write_cube("small.tif", 50, 50), write_library(10_000)),
    }
    rows = [[name, f"{command(*run).peak_mb:.0f}"] for name, run in runs.items()]
    print_table("Peak memory, report included", ["Run", "MB"], rows)


def main():
    os.environ["UNMIX_TEST_DATA"] = str(scenes_folder().parent.resolve())
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        cube = write_cube("cube.tif", SIDE, SIDE)
        command(write_cube("tiny.tif", 2, 2), write_library(9), "--preset", "minerals")  # compiles the kernels
        for section in (speed, scale, reading, memory):
            if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
                section(cube)


if __name__ == "__main__":
    main()
