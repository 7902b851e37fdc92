"""The tables of docs/accuracy.md.

pip install '.[benchmark]' && pip install --no-deps mesma==1.0.8
python scripts/accuracy.py [cover] [minerals] [simulated]
"""

import itertools
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

import accuracy_baselines as baselines
import numpy as np
import xarray as xr
from measuring import machine, print_table, scenes_folder
from simulated_scenes import FIELDS, simulate
from threadpoolctl import threadpool_limits

import unmix

SEEDS = range(5)
SIMULATED_SEEDS = 3
FIRST_SIMULATED_SEED = 1000  # no setting was chosen on these scenes


class RealScene(NamedTuple):
    cube: xr.DataArray
    library: unmix.Library
    truth: np.ndarray  # (rows, cols, classes) in the library's order

    @classmethod
    def load(cls, name, cube="cube.tif", library="library.csv", column=None, scale=1):
        folder = scenes_folder() / name
        read = unmix.read_library(folder / library, class_column=column)
        truth = unmix.open_cube(folder / "truth.tif").transpose("y", "x", "band").values
        read = unmix.Library(read.spectra / scale, read.names, classes=read.classes)
        return cls(unmix.open_cube(folder / cube).transpose("y", "x", "band") / scale, read, truth)

    @property
    def known(self):
        return ~np.isnan(self.truth[..., 0])

    def run(self, **options):
        return unmix.unmix_cube(self.cube, self.library, **options).compute().transpose("y", "x", ...)

    def mae(self, fractions):
        return np.abs(fractions - self.truth[self.known]).mean()


def rsnr_db(truth, estimate):
    return 10 * np.log10(np.sum(truth**2) / np.sum((truth - estimate) ** 2))


def spread(values):
    return f"{np.mean(values):.3f} ({min(values):.3f} to {max(values):.3f})"


def cover_column(scene):
    known, names = scene.known, list(dict.fromkeys(scene.library.classes))
    problem = (
        scene.library.spectra,
        np.array([names.index(name) for name in scene.library.classes]),
        scene.cube.values[known],
    )

    def ours(**options):
        return f"{scene.mae(scene.run(**options).abundances.values[known]):.3f}"

    fractions, modelled = baselines.mesma(*problem)
    draws = [scene.run(preset="cover", seed=seed) for seed in SEEDS]
    within = np.abs(draws[0].abundances.values - scene.truth)[known] <= 2 * draws[0].uncertainty.values[known]
    return {
        "The truth's mean fractions everywhere": f"{scene.mae(scene.truth[known].mean(axis=0)):.3f}",
        "MESMA (share of pixels modelled)": f"{scene.mae(fractions):.3f} ({modelled:.0%})",
        "Kernel ridge regression": spread([scene.mae(baselines.kernel_ridge(*problem, seed)) for seed in SEEDS]),
        "`--solver fcls`": ours(solver="fcls"),
        "Defaults": ours(),
        "`--shade`": ours(shade=True),
        "`--normalize brightness`": ours(normalize="brightness"),
        "with `--weighting variability`": ours(normalize="brightness", weighting="variability"),
        "**`--preset cover`**": spread([scene.mae(result.abundances.values[known]) for result in draws]),
        "`--preset minerals`": ours(preset="minerals"),
        "Truth within two standard deviations (`cover`)": f"{within.mean():.0%}",
    }


def cover():
    scenes = {
        "Berlin": RealScene.load("berlin", "EnMAP_BerlinUrbanGradient.bsq", "library_berlin.sli", "level_3", 1e4),
        "Samson": RealScene.load("samson"),
        "Jasper": RealScene.load("jasper"),
    }
    columns = [cover_column(scene) for scene in scenes.values()]
    rows = [[method, *(column[method] for column in columns)] for method in columns[0]]
    print_table("Class MAE: mean (range) over five seeds", ["Method", *scenes], rows)


def minerals():
    folder, rows = scenes_folder() / "dc1", []
    methods = {
        "`--solver fcls`": {"solver": "fcls"},
        "Defaults": {},
        "`--prune`": {"prune": True},
        "**`--preset minerals`**": {"preset": "minerals"},
    }
    cubes = [folder / f"cube_{noise_db}db.tif" for noise_db in (20, 30, 40)]
    with tempfile.TemporaryDirectory() as output:
        common = {"truth": folder / "truth.tif", "overwrite": True, "no_report": True}
        for name, options in methods.items():
            runs = [unmix.unmix_file(cube, folder / "library.csv", output, **common, **options) for cube in cubes]
            rows.append([name, *(f"{run['truth']['abundance_rsnr_db']:.1f}" for run in runs)])
        rows.append(["Spectra kept (5 are present)", *(run["decisions"]["spectra_used"] for run in runs)])
        rows.append(["Seconds for the command, report included"])
        for cube in cubes:
            started, options = time.perf_counter(), ["--preset", "minerals", "-o", output, "--overwrite", "--quiet"]
            subprocess.run([sys.executable, "-m", "unmix", cube, folder / "library.csv", *options], check=True)
            rows[-1].append(f"{time.perf_counter() - started:.1f}")
    print_table(f"Abundance RSNR on DC1, dB ({machine()})", ["Method", "20 dB", "30 dB", "40 dB"], rows)


def simulated_scores(library, count, field, noise_db, seed, noise_by_band):
    """Abundance RSNR when told the minerals (by the better solver), pruned, and pruned with smoothing."""
    members, truth, pixels = simulate(library, count, field, noise_db, seed, noise_by_band=noise_by_band)
    whole = np.zeros((*truth.shape[:2], len(library)))
    whole[..., members] = truth
    cube = xr.DataArray(pixels, dims=("y", "x", "band"))
    runs = (unmix.unmix_cube(cube, unmix.Library(library), prune=True, spatial=spatial) for spatial in (False, True))
    told = max(
        rsnr_db(truth, unmix.solve(library[members], pixels, solver=name).abundances) for name in ("gpg", "fcls")
    )
    return told, *(rsnr_db(whole, run.abundances.transpose("y", "x", ...).values) for run in runs)


def simulated():
    library, rows = unmix.read_library(scenes_folder() / "usgs1995/library.csv").spectra, []
    seeds = itertools.count(FIRST_SIMULATED_SEED)
    cases = [(field, noise_db, False) for field in FIELDS for noise_db in (20, 30, 40)] + [
        (field, 30, True) for field in FIELDS
    ]
    for field, noise_db, by_band in cases:
        counts = [count for count in (5, 10, 15) for _ in range(SIMULATED_SEEDS)]
        told, pruned, smoothed = np.array(
            [simulated_scores(library, count, field, noise_db, next(seeds), by_band) for count in counts]
        ).T
        changes = [f"{change.mean():+.1f} ({change.min():+.1f})" for change in (pruned - told, smoothed - pruned)]
        noise = f"{noise_db} dB{', by band' * by_band}"
        rows.append(
            [field, noise, f"{told.mean():.1f}", changes[0], f"{np.sum(pruned > told - 1)} of {len(told)}", changes[1]]
        )
    header = ["Abundances", "Noise", "Told the minerals", "`--prune` − told", "Within 1 dB", "Gain of `--spatial`"]
    print_table("Abundance RSNR on simulated scenes, dB: mean (worst)", header, rows)


if __name__ == "__main__":
    with threadpool_limits(1):
        for section in (cover, minerals, simulated):
            if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
                section()
