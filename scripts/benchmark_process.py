"""The whole command on large simulated cubes: time against a rasterio and SPAMS script, reads, and memory.

    pip install '.[benchmark,distributed]'
    python scripts/benchmark_process.py [SECTION ...] [--repeats N] [--baseline FOLDER]

Needs Linux, about 8 GB in the temporary folder, and 6 GB of memory for the script's multispectral run.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import rasterio
import rasterio.shutil
from measuring import machine, print_table, scenes_folder
from rasterio.windows import Window

import unmix

SIDE = 1000
MULTISPECTRAL_SHAPE = (6000, 5000)
CLUSTER_SHAPE = (4000, 4000)
SAMPLES = Path(__file__).resolve().parent.parent / "data_samples"
PLACE = {"crs": "EPSG:32611", "transform": rasterio.Affine(30, 0, 0, 0, -30, 4e6), "bigtiff": "if_safer"}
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
PEER_COLUMNS = ["unmix", "rasterio + SPAMS", "ratio", "solving stage", "writing stage"]
MAIN = "import unmix.cli; unmix.cli.main()"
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


def python(code, *arguments, **variables):
    started = time.perf_counter()
    words = [sys.executable, "-c", code, *map(str, arguments)]
    finished = subprocess.run(words, capture_output=True, text=True, env=os.environ | variables, check=False)
    if finished.returncode:
        sys.exit(f"{' '.join(words[3:])} failed:\n{finished.stderr}")
    return time.perf_counter() - started, finished.stdout


def command(cube, library, *options):
    seconds, printed = python(COUNTED, cube, library, "-o", "out", "--overwrite", "--quiet", *options)
    peak_kib, bytes_read = map(int, printed.split())
    return Cost(seconds, peak_kib * 1024 / 1e6, bytes_read)


def write_repeated(path, clean, height, width, snr_db=30):
    """Write reflectance of (bands, rows, cols) repeated to this size, with new noise in every pixel."""
    rows = (1e4 * clean[:, :, np.arange(width) % clean.shape[2]]).astype(np.float32)
    random, noise = np.random.default_rng(0), np.sqrt(np.mean(rows**2) / 10 ** (snr_db / 10))
    with rasterio.open(path, "w", "GTiff", width, height, len(rows), dtype="int16", **PLACE) as cube:
        cube.scales = [1e-4] * len(rows)
        for top in range(0, height, rows.shape[1]):
            part = rows[:, : height - top]
            part = part + noise * random.standard_normal(part.shape, dtype=np.float32)
            cube.write(part.astype(np.int16), window=Window(0, top, width, part.shape[1]))
    return path


@cache
def write_cube(height=SIDE, width=SIDE):
    """Write DC1's mixtures, repeated, and return the file's name."""
    truth = unmix.open_cube(scenes_folder() / "dc1/truth.tif").values
    clean = np.einsum("nyx,nb->byx", truth, dc1_spectra())
    return write_repeated(f"{height}x{width}.tif", clean, height, width)


def dc1_spectra():
    return unmix.read_library(scenes_folder() / "dc1/library.csv").spectra


def write_spectra(path, spectra):
    header = ",".join(["name", *(f"B{band + 1}" for band in range(spectra.shape[1]))])
    lines = [",".join([f"s{index}", *(f"{value:.7g}" for value in row)]) for index, row in enumerate(spectra)]
    Path(path).write_text("\n".join([header, *lines]))
    return path


def write_library(count):
    """Write the first spectra of DC1's library, or the USGS's 498, to which a larger count adds their mixtures."""
    spectra = dc1_spectra() if count <= 240 else unmix.read_library(scenes_folder() / "usgs1995/library.csv").spectra
    random = np.random.default_rng(0)
    extra = random.dirichlet(np.full(len(spectra), 0.005), max(count - len(spectra), 0)) @ spectra
    spectra = np.vstack([spectra, extra * (1 + 0.003 * random.normal(size=extra.shape))])[:count]
    return write_spectra(f"{count}.csv", spectra)


def against_peer(cube, library, repeats):
    """Return the cells of a row of PEER_COLUMNS. The contenders take turns."""
    runs = []
    for _ in range(repeats):
        seconds = command(cube, library, "--no-report", "--workers", 2).seconds
        stages = json.loads(Path("out/summary.json").read_text())["timings_s"]
        runs.append((seconds, python(PEER, cube, library, "peer.tif")[0], stages["solve"], stages["write"]))
    ours, peer, solving, writing = np.median(runs, axis=0)
    return [f"{value:.2f}" for value in (ours, peer, peer / ours, solving, writing)]


def speed(settings):
    rows = [[count, *against_peer(write_cube(), write_library(count), settings.repeats)] for count in (9, 240)]
    print_table(f"Seconds for {SIDE} × {SIDE} × 224 int16 ({machine()})", ["Spectra", *PEER_COLUMNS], rows)


def multispectral(settings):
    """Time random mixtures of four of DC1's spectra, averaged into ten bands."""
    spectra = np.transpose([part.mean(axis=1) for part in np.array_split(dc1_spectra()[:4], 10, axis=1)])
    clean = (np.random.default_rng(0).dirichlet(np.full(4, 0.5), (200, 200)) @ spectra).transpose(2, 0, 1)
    cube = write_repeated("multispectral.tif", clean, *MULTISPECTRAL_SHAPE)
    rows = [[4, *against_peer(cube, write_spectra("multispectral.csv", spectra), settings.repeats)]]
    print_table("Seconds for {} × {} × 10 int16".format(*MULTISPECTRAL_SHAPE), ["Spectra", *PEER_COLUMNS], rows)


def workers(settings):
    rows = []
    for count in (9, 240):
        run = write_cube(), write_library(count), "--no-report", "--workers"
        one, two = np.median([[command(*run, n).seconds for n in (1, 2)] for _ in range(settings.repeats)], axis=0)
        rows.append([count, *(f"{value:.2f}" for value in (one, two, one / two))])
    print_table("Seconds by number of workers", ["Spectra", "One", "Two", "One ÷ two"], rows)


@contextmanager
def loopback_cluster(workers):
    """Yield the address of a new scheduler, its process, and those of its single-threaded workers."""
    import psutil
    from distributed import Client

    def launch(program, *words):
        local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        words = [sys.executable, "-m", f"distributed.cli.{program}", *words, *local]
        process = stack.enter_context(subprocess.Popen(words, stderr=subprocess.DEVNULL))
        stack.callback(process.kill)
        return psutil.Process(process.pid)

    with ExitStack() as stack:
        found_by = ["--scheduler-file", str(Path(stack.enter_context(tempfile.TemporaryDirectory()), "at.json"))]
        scheduler = launch("dask_scheduler", "--port", "0", *found_by)
        processes = [launch("dask_worker", "--nthreads", "1", "--no-nanny", *found_by) for _ in range(workers)]
        with Client(scheduler_file=found_by[1], set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)
            address = client.scheduler.address
        yield address, scheduler, processes


def cluster(settings):
    """Count the CPU time of the command and its children, from start to exit, and that of a cluster on loopback.

    The cluster's own start is left out. The scene of 64 pixels shows what the command costs whatever the size.
    """
    library, rows = write_library(240), []
    with loopback_cluster(workers=2) as (address, scheduler, workers):

        def seconds_so_far():
            ended = resource.getrusage(resource.RUSAGE_CHILDREN)
            running = [sum(sum(each.cpu_times()[:4]) for each in group) for group in ([scheduler], workers)]
            return np.array([ended.ru_utime + ended.ru_stime, *running])

        command(write_cube(64, 64), library, "--scheduler", address)  # the workers import their modules
        for shape in ((8, 8), (SIDE, SIDE), settings.cluster_shape):
            for options in ([], ["--cog"]):
                cube, before = write_cube(*shape), seconds_so_far()
                peak_mb = command(cube, library, "--scheduler", address, *options).peak_mb
                used = seconds_so_far() - before
                name = "{} × {}".format(*shape) + ", `--cog`" * len(options)
                rows.append([name, *(f"{each:.2f}" for each in used), f"{used[0] / used.sum():.2%}", f"{peak_mb:.0f}"])
    header = ["Scene", "Command", "Scheduler", "Workers", "Command's share", "Command's peak MB"]
    print_table(f"CPU seconds on a cluster, 224 bands, 240 spectra ({machine()})", header, rows)


def area(settings):
    """Time Berlin repeated to a million pixels. The preset's run is long, so it is made once, amid the others."""
    berlin = unmix.open_cube(scenes_folder() / "berlin/EnMAP_BerlinUrbanGradient.bsq")
    cube = write_repeated("berlin.tif", berlin.values / 1e4, SIDE, SIDE, snr_db=np.inf)
    np.savetxt("berlin_nm.txt", berlin["wavelength"])
    library = scenes_folder() / "berlin/library_berlin.sli"
    run = cube, library, "--wavelengths", "berlin_nm.txt", "--class-column", "level_3", "--no-report", "--workers", 2
    before, preset, after = (command(*run, *more).seconds for more in ((), ("--preset", "area"), ()))
    defaults = (before + after) / 2
    rows = [[f"{value:.2f}" for value in (defaults, preset, preset / defaults)]]
    print_table(f"Seconds for Berlin repeated to {SIDE} × {SIDE}", ["Defaults", "`--preset area`", "Ratio"], rows)


def start(settings):
    """Time the sample, and --help. The first run is left out, because it may compile."""
    versions = {"This one": {}} | ({"Baseline": {"PYTHONPATH": str(settings.baseline)}} if settings.baseline else {})
    sample = SAMPLES / "cube.tif", SAMPLES / "library.csv", "--no-report", "--overwrite", "-o"
    runs = [
        [
            [python(MAIN, *words, **variables)[0] for words in ((*sample, name), ["--help"])]
            for name, variables in versions.items()
        ]
        for _ in range(1 + 3 * settings.repeats)
    ]
    medians = np.median(runs[1:], axis=0)
    rows = [[name, *(f"{value:.2f}" for value in row)] for name, row in zip(versions, medians, strict=True)]
    if settings.baseline:
        rows.append(["Ratio", *(f"{value:.2f}" for value in medians[0] / medians[1])])
    print_table("Seconds to start", ["Version", "The sample, `--no-report`", "`--help`"], rows)


def reading(settings):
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
    start_up = command(write_cube(2, 2), library, "--no-report").bytes_read
    for name, layout in layouts.items():
        with tempfile.TemporaryDirectory(dir=".") as folder:
            copy = Path(folder) / "copy"
            with rasterio.Env(GDAL_CACHEMAX=2 * 10**9):
                rasterio.shutil.copy(write_cube(), copy, **{"driver": "GTiff"} | layout)
            cost = command(copy, library, "--no-report")
            times = (cost.bytes_read - start_up) / copy.stat().st_size
        rows.append([name, f"{times:.2f}", f"{cost.peak_mb:.0f}"])
    print_table("Input layouts, 9 spectra", ["Layout", "Bytes read ÷ file size", "Peak MB"], rows)


def scale(settings):
    library, cube, large = write_library(9), write_cube(), write_cube(10 * SIDE, SIDE)
    costs = {"1 million": command(cube, library), "10 million (4.5 GB)": command(large, library)}
    rows = [[name, f"{cost.seconds:.1f}", f"{cost.peak_mb:.0f}"] for name, cost in costs.items()]
    rows.append(["Ratio", *(f"{ratio:.2f}" for ratio in np.divide(*reversed(costs.values()))[:2])])
    print_table("Ten times the pixels, 9 spectra, report included", ["Pixels", "Seconds", "Peak MB"], rows)


def memory(settings):
    cube, part = write_cube(), write_cube(100, SIDE)
    runs = {
        "498 spectra, 1 million pixels": (cube, write_library(498)),
        "498 spectra, 100,000 pixels, `--cog --residuals`": (part, "498.csv", "--cog", "--residuals"),
        "498 spectra, 100,000 pixels, `--preset minerals`": (part, "498.csv", "--preset", "minerals"),
        "498 spectra, 100,000 pixels, `--memory 400MB`": (part, "498.csv", "--memory", "400MB"),
        "10,000 spectra, 2,500 pixels": (write_cube(50, 50), write_library(10_000)),
    }
    for run in list(runs.values())[2::2]:  # compiles their kernels, which would count towards the peak
        command(write_cube(8, 8), *run[1:], "--no-report")
    rows = [[name, f"{command(*run).peak_mb:.0f}"] for name, run in runs.items()]
    print_table("Peak memory, report included", ["Run", "MB"], rows)


def main():
    every = start, speed, multispectral, area, workers, cluster, scale, reading, memory
    sections = {each.__name__: each for each in every}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"{', '.join(sections)}; by default all")
    parser.add_argument("--repeats", type=int, default=3, help="runs behind each median")
    parser.add_argument("--baseline", type=os.path.abspath, help="a checkout of another version, for `start`")
    parser.add_argument(
        "--cluster-shape",
        type=int,
        nargs=2,
        default=CLUSTER_SHAPE,
        metavar=("ROWS", "COLUMNS"),
        help="of `cluster`'s largest scene",
    )
    settings = parser.parse_args()
    if unknown := set(settings.sections) - set(sections):
        parser.error(f"there is no section {', '.join(unknown)}")
    os.environ["UNMIX_TEST_DATA"] = str(scenes_folder().parent.resolve())
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for count in (4, 9, 240):  # compiles the kernels, which differ with the library's size
            command(write_cube(8, 8), write_library(count), "--no-report")
        for name in settings.sections or sections:
            sections[name](settings)


if __name__ == "__main__":
    main()
