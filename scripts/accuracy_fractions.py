"""The land cover and powder tables of docs/accuracy.md: class fractions against each set's truth."""

from typing import NamedTuple

import accuracy_baselines as baselines
import numpy as np
import xarray as xr
from measuring import print_table, scenes_folder

import unmix

SEEDS = range(5)
# * marks a set that settings were chosen on, and † a truth that is itself an estimate.
COVER_SCENES = {
    "Berlin *": ("berlin", "EnMAP_BerlinUrbanGradient.bsq", "library_berlin.sli", "level_3", 1e4),
    "MUUFL *": ("muufl",),
    "HySU * †": ("hysu",),
    "Samson * †": ("samson",),
    "Jasper * †": ("jasper",),
}
POWDER_SETS = {
    "RELAB binaries *": ("relab_abo",),
    "Mars analogues *": ("mars_analog",),
    "RELAB silicates *": ("relab_tjm",),
    "Thermal rocks †": ("feely_rocks",),
}


class RealScene(NamedTuple):
    cube: xr.DataArray
    library: unmix.Library
    truth: np.ndarray  # (pixels that have one, classes in the library's order)
    known: np.ndarray

    @classmethod
    def load(cls, name, cube="cube.tif", library="library.csv", column=None, scale=1):
        folder = scenes_folder() / name
        read = unmix.read_library(folder / library, class_column=column)
        read = unmix.Library(read.spectra / scale, read.names, classes=read.classes, wavelength_nm=read.wavelength_nm)
        truth = unmix.open_cube(folder / "truth.tif").transpose("y", "x", "band").values
        known = ~np.isnan(truth[..., 0])
        return cls(
            unmix.open_cube(folder / cube).transpose("y", "x", "band").compute() / scale, read, truth[known], known
        )

    @property
    def problem(self):
        """The spectra, their class numbers and the pixels, for a baseline."""
        names = list(dict.fromkeys(self.library.classes))
        classes = np.array([names.index(name) for name in self.library.classes])
        return self.library.spectra, classes, self.cube.values[self.known]

    def run(self, layer="abundances", **options):
        result = unmix.unmix_cube(self.cube, self.library, **options)
        return result[layer].transpose("y", "x", ...).values[self.known]

    def errors(self, *runs):
        """MAE / RMSE, each the mean over the runs."""
        mae = np.mean([np.abs(fractions - self.truth).mean() for fractions in runs])
        return f"{mae:.3f} / {np.mean([rms(fractions - self.truth) for fractions in runs]):.3f}"

    def seeded(self, **options):
        return self.errors(*(self.run(seed=seed, **options) for seed in SEEDS))


def rms(values):
    return np.sqrt(np.mean(values**2))


def cover_column(scene):
    return {
        "The truth's mean everywhere": scene.errors(scene.truth.mean(axis=0)),
        "MESMA": scene.errors(baselines.mesma(*scene.problem)[0]),
        "Kernel ridge regression": scene.errors(*(baselines.kernel_ridge(*scene.problem, seed) for seed in SEEDS)),
        "EMIT's method": scene.errors(*(baselines.emit_draws(*scene.problem, seed) for seed in SEEDS)),
        "`--solver fcls`": scene.errors(scene.run(solver="fcls")),
        "Defaults": scene.errors(scene.run()),
        "`--preset cover`": scene.seeded(preset="cover"),
        "**`--preset area`**": scene.seeded(preset="area"),
    }


def uncertainty_column(scene):
    column = {}
    for preset in ("area", "cover"):
        error, deviation = scene.run(preset=preset) - scene.truth, scene.run("uncertainty", preset=preset)
        column[f"`{preset}`: truth within two"] = f"{np.mean(np.abs(error) <= 2 * deviation):.0%}"
        column[f"`{preset}`: RMS ÷ RMSE"] = f"{rms(deviation) / rms(error):.2f}"
    return column


def powder_column(scene):
    methods = {
        "Defaults": {},
        "`--shade`": {"shade": True},
        "`--preset cover`": {"preset": "cover"},
        "`--mixing intimate`": {"mixing": "intimate"},
        "**`--preset powders`**": {"preset": "powders"},
    }
    ours = {name: scene.errors(scene.run(**options)) for name, options in methods.items()}
    return {"The truth's mean everywhere": scene.errors(scene.truth.mean(axis=0)), **ours}


def print_columns(title, sets, make_column):
    columns = [make_column(RealScene.load(*arguments)) for arguments in sets.values()]
    rows = [[method, *(column[method] for column in columns)] for method in columns[0]]
    print_table(title, ["", *(name.replace("*", r"\*") for name in sets)], rows)


def cover():
    print_columns("Land cover: MAE / RMSE (* settings chosen on it, † estimated truth)", COVER_SCENES, cover_column)
    print_columns("Standard deviations in uncertainty.tif", COVER_SCENES, uncertainty_column)


def powders():
    print_columns("Powders: MAE / RMSE (* settings chosen on it, † estimated truth)", POWDER_SETS, powder_column)
