"""One thread, DC1 pixels: unmix.solve against SPAMS and scipy, and the time to compile.

pip install '.[benchmark]' && python scripts/benchmark_solver.py
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import spams
from measuring import machine, print_table, scenes_folder
from scipy.optimize import nnls
from threadpoolctl import threadpool_limits

import unmix

NNLS_PIXELS = 100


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


def compile_seconds():
    code = (
        "import time, unmix; run = unmix.solve; started = time.perf_counter(); run([[1, 0], [0, 1]], [1, 1]);"
        "from unmix.solvers.measures import FitMeter; import numpy as np;"
        "FitMeter(np.eye(2)).measure(np.eye(2), np.eye(2)); print(time.perf_counter() - started)"
    )
    with tempfile.TemporaryDirectory() as cache:
        return float(subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": cache}))


def main():
    scenes = scenes_folder()
    pixels = np.ascontiguousarray(unmix.open_cube(scenes / "dc1/cube_30db.tif").values.reshape(224, -1).T, dtype=float)
    dc1, usgs = (unmix.read_library(scenes / name / "library.csv").spectra for name in ("dc1", "usgs1995"))
    unmix.solve(dc1, pixels[:8])
    libraries = {len(library): library for library in (dc1[:5], dc1[:9], dc1[:30], dc1, usgs)}
    libraries["5, none in the scene"], rows = dc1[::48], []
    with threadpool_limits(1):
        for name, library in libraries.items():
            rates = measure(library, pixels)
            rows.append([name, f"{rates['unmix'] / rates['SPAMS']:.1f}", *(f"{rate:,.1f}" for rate in rates.values())])
    print_table(f"Thousand pixels a second ({machine()})", ["Spectra", "unmix ÷ SPAMS", *rates], rows)
    print(f"\nCompiling the kernels of a default run: {compile_seconds():.1f} s")


if __name__ == "__main__":
    main()
