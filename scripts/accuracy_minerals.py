"""Prints the tables of docs/minerals.md.

python scripts/accuracy_minerals.py
"""

import tempfile
from collections import Counter

import numpy as np
from measuring import print_table, scenes_folder
from mineral_scenes import ALTERATION_MINERALS, CASES, simulate_minerals, unmixed, without_water_bands, wrong_shares
from threadpoolctl import threadpool_limits

import unmix

SEEDS = range(1000, 1008)  # settings were chosen on seeds below 100
OTHER_MINERALS = (
    *("Actinolite", "Antigorite", "Clinoptilolite", "Diopside", "Gibbsite", "Halloysite", "Lepidolite"),
    *("Olivine", "Palygorskite", "Phlogopite", "Sepiolite", "Talc", "Tremolite"),
)
METHODS = {
    "`--solver fcls`": {"solver": "fcls"},
    "**`--preset minerals`**": {"preset": "minerals"},
}
CASE_TITLES = ("None", "Light", "+ gain", "+ other samples", "+ varying samples")


def mismatched(title, library, choices, verdicts):
    """Print the table for one set of minerals, and count the preset's verdicts by whether the mineral is present."""
    columns = []
    for case in CASES:
        shares = {name: [] for name in METHODS}
        for seed in SEEDS:
            scene = simulate_minerals(library, case, seed, choices)
            for name, options in METHODS.items():
                fractions, summary = unmixed(scene, **options)
                shares[name].append(wrong_shares(scene, fractions))
                for mineral in summary["decisions"]["model"].get("minerals", ()):
                    verdicts[mineral["firmness"], mineral["name"] in scene.minerals] += 1
        wrong, absent = np.transpose(shares["**`--preset minerals`**"])
        figures = [*(np.mean(each, axis=0)[0] for each in shares.values()), wrong.max(), absent.mean()]
        columns.append([f"{figure:.3f}" for figure in figures])
    labels = [*METHODS, "its worst scene", "its share on absent minerals"]
    print_table(title, ["Errors in the scene", *CASE_TITLES], zip(labels, *columns, strict=True))


def dc1():
    folder, rows = scenes_folder() / "dc1", []
    cubes = [folder / f"cube_{noise_db}db.tif" for noise_db in (20, 30, 40)]
    with tempfile.TemporaryDirectory() as output:
        common = {"truth": folder / "truth.tif", "overwrite": True, "no_report": True}
        for name, options in ({"Defaults": {}, "`--prune`": {"prune": True}} | METHODS).items():
            runs = [unmix.unmix_file(cube, folder / "library.csv", output, **common, **options) for cube in cubes]
            rows.append([name, *(f"{run['truth']['abundance_rsnr_db']:.1f}" for run in runs)])
    rows.append(["Spectra that it keeps (5 are present)", *(run["decisions"]["spectra_used"] for run in runs)])
    print_table("Abundance RSNR on DC1, dB (settings were chosen on it)", ["Method", "20 dB", "30 dB", "40 dB"], rows)


def minerals():
    library, verdicts = without_water_bands(unmix.read_library(scenes_folder() / "usgs1995/library.csv")), Counter()
    mismatched(
        "Alteration minerals (settings were chosen on other scenes of them)", library, ALTERATION_MINERALS, verdicts
    )
    mismatched("Other minerals (no setting was chosen on scenes of them)", library, OTHER_MINERALS, verdicts)
    rows = [[word, verdicts[word, True], verdicts[word, False]] for word in ("firm", "likely", "doubtful")]
    print_table("Minerals named in all those scenes", ["Verdict", "Present", "Absent"], rows)
    dc1()


if __name__ == "__main__":
    with threadpool_limits(1):
        minerals()
