"""One thread, DC1 pixels: unmix.solve against SPAMS and scipy; very large libraries, and the time to compile.

pip install '.[benchmark]' && python scripts/benchmark_solver.py
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc

import numpy as np
import spams
from measuring import machine, print_table, scenes_folder
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

import unmix
from unmix.solvers.catalogue import make_solver
from unmix.solvers.solution import SolverSettings

NNLS_PIXELS = 100
LARGE_LIBRARIES = (1000, 3000, 4000, 10_000, 50_000)
LARGE_LIBRARY_PIXELS = 256


def contenders(library, pixels):
    """Each is given the arrays in the order it likes best, and says how many pixels it solves."""
    columns, atoms = np.asfortranarray(pixels.T), np.asfortranarray(library.T)
    weighted = np.vstack([library.T, np.full(len(library), 1e3)])
    some = np.column_stack([pixels, np.full(len(pixels), 1e3)])[:: len(pixels) // NNLS_PIXELS]
    return {
        "unmix": (len(pixels), lambda: unmix.solve(library, pixels)),
        "SPAMS": (len(pixels), lambda: spams.decompSimplex(columns, atoms, computeXtX=True, numThreads=1)),
        "unmix fcls": (len(pixels), lambda: unmix.solve(library, pixels, solver="fcls")),
        "scipy nnls": (len(some), lambda: [nnls(weighted, pixel, maxiter=10**5) for pixel in some]),
        "GEMM alone": (len(pixels), lambda: pixels @ atoms),
    }


def measure(library, pixels):
    """Contenders take turns, so that a slow spell of the machine falls on all of them."""
    runs = contenders(library, pixels)
    rates = {name: [] for name in runs}
    for _ in range(21 if len(library) < 100 else 5):
        for name, (count, run) in runs.items():
            started = time.perf_counter()
            run()
            rates[name].append(count / (time.perf_counter() - started) / 1000)
    return {name: np.median(values) for name, values in rates.items()}


def variants(library, count):
    """Return `count` spectra: the library's in turn, each bent by a smooth curve of a few percent and given noise."""
    random, bands = np.random.default_rng(0), library.shape[1]
    curves = 1 + random.normal(0, 0.03, (count, 12)) @ np.cos(np.outer(range(12), np.linspace(0, np.pi, bands)))
    return library[np.arange(count) % len(library)] * curves + random.normal(0, 0.002, (count, bands))


def measure_large(library, pixels):
    """Return a row for each size: seconds to prepare, the solver's peak MB, and milliseconds a pixel."""
    rows, solvers, pixels = [], [], pixels[:: len(pixels) // LARGE_LIBRARY_PIXELS][:LARGE_LIBRARY_PIXELS]
    for count in LARGE_LIBRARIES:
        endmembers = variants(library, count)
        make_solver(endmembers, SolverSettings()).run(pixels)
        tracemalloc.start()
        started = time.perf_counter()
        solvers.append(make_solver(endmembers, SolverSettings()))
        seconds = time.perf_counter() - started
        solvers[-1].run(pixels[:1])
        rows.append([f"{count:,}", f"{seconds:.2f}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}"])
        tracemalloc.stop()
    times = np.zeros((5, len(solvers)))
    for turn, index in np.ndindex(times.shape):
        started = time.perf_counter()
        solvers[index].run(pixels)
        times[turn, index] = (time.perf_counter() - started) / len(pixels) * 1000
    return [[*row, f"{median:.2f}"] for row, median in zip(rows, np.median(times, axis=0), strict=True)]


def berlin():
    """Return Berlin's library and pixels in reflectance. The spectra are so alike that float32 ranks few variants."""
    folder = scenes_folder() / "berlin"
    cube = unmix.open_cube(folder / "EnMAP_BerlinUrbanGradient.bsq").values
    pixels = cube.reshape(len(cube), -1).T / 1e4
    return unmix.read_library(folder / "library_berlin.sli").spectra / 1e4, pixels[np.isfinite(pixels).all(axis=1)]


def compile_seconds():
    """Time the kernels for a large library and for the pixels that it gives up, and the measuring of the fit."""
    code = (
        "import time, unmix, numpy as np; run = unmix.solve; started = time.perf_counter();"
        "run(np.eye(30), np.ones(30), max_iter=1); from unmix.solvers.measures import FitMeter;"
        "FitMeter(np.eye(2)).measure(np.eye(2), np.eye(2)); print(time.perf_counter() - started)"
    )
    with tempfile.TemporaryDirectory() as cache:
        return float(subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": cache}))


def main():
    scenes = scenes_folder()
    pixels = np.ascontiguousarray(unmix.open_cube(scenes / "dc1/cube_30db.tif").values.reshape(224, -1).T, dtype=float)
    dc1, usgs = (unmix.read_library(scenes / name / "library.csv").spectra for name in ("dc1", "usgs1995"))
    unmix.solve(dc1, pixels[:8])
    problems = {len(library): (library, pixels) for library in (dc1[:5], dc1[:9], dc1[:30], dc1, usgs)}
    problems["5, none in the scene"], rows = (dc1[::48], pixels), []
    problems["4, on 10 bands"] = dc1[:4, 10::22], np.tile(pixels[:, 10::22], (10, 1))
    with threadpool_limits(1):
        for name, problem in problems.items():
            rates = measure(*problem)
            rows.append([name, f"{rates['unmix'] / rates['SPAMS']:.1f}", *(f"{rate:,.1f}" for rate in rates.values())])
        large = {"the USGS spectra": measure_large(usgs, pixels), "Berlin's spectra": measure_large(*berlin())}
    print_table(f"Thousand pixels a second ({machine()})", ["Spectra", "unmix ÷ SPAMS", *rates], rows)
    for name, table in large.items():
        print_table(f"Variants of {name}", ["Spectra", "Seconds to prepare", "Peak MB", "ms a pixel"], table)
    print(f"\nCompiling the kernels of a default run: {compile_seconds():.1f} s")


if __name__ == "__main__":
    main()
