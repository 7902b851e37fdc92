"""The tables of docs/accuracy.md and docs/minerals.md.

pip install '.[benchmark]' && pip install --no-deps mesma==1.0.8
python scripts/accuracy.py [cover] [powders] [minerals] [extraction] [simulated]
"""

import itertools
import sys

import numpy as np
import xarray as xr
from accuracy_extraction import extraction
from accuracy_fractions import cover, powders
from accuracy_minerals import minerals
from measuring import print_table, scenes_folder
from simulated_scenes import FIELDS, simulate
from threadpoolctl import threadpool_limits

import unmix

SIMULATED_SEEDS = 3
FIRST_SIMULATED_SEED = 1000  # no setting was chosen on these scenes


def rsnr_db(truth, estimate):
    return 10 * np.log10(np.sum(truth**2) / np.sum((truth - estimate) ** 2))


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
        for section in (cover, powders, minerals, extraction, simulated):
            if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
                section()
