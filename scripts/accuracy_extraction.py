"""The tables on endmembers found in the scene.

python scripts/accuracy_extraction.py [public] [simulated] [taken_out]
"""

import itertools
import sys

import extraction_baselines as baselines
import numpy as np
from measuring import print_table, scenes_folder
from scipy.optimize import linear_sum_assignment
from simulated_scenes import distinct_members, simulate
from threadpoolctl import threadpool_limits

import unmix
from unmix.plan.extraction import choose_count, choose_missing_count, find_endmembers, find_missing
from unmix.plan.extraction.mixing import unit

SEEDS = range(5)
FIRST_SIMULATED_SEED = 2000  # no setting was chosen on these scenes
PUREST_MIXED = 0.75


def public_scene(name):
    """The pixels, their true abundances and the library."""
    folder = scenes_folder() / name
    cube, truth = (unmix.open_cube(folder / f"{part}.tif").transpose("y", "x", "band") for part in ("cube", "truth"))
    pixels, truth = (image.values.reshape(-1, image.shape[-1]).astype(float) for image in (cube, truth))
    return pixels, truth, unmix.read_library(folder / "library.csv")


def matched_mean(costs):
    return costs[linear_sum_assignment(costs)].mean()


def abundances(spectra, pixels, normalize):
    return (unmix.solve(unit(spectra), unit(pixels)) if normalize else unmix.solve(spectra, pixels)).abundances


def abundance_rmse(spectra, pixels, truth):
    found = abundances(spectra, pixels, normalize=True)
    return np.sqrt(matched_mean(np.mean((found[:, :, None] - truth[:, None]) ** 2, axis=0)))


def mean_angle(found, true):
    return matched_mean(np.degrees(np.arccos(np.clip(unit(found) @ unit(true).T, -1, 1))))


def public():
    methods = {
        "VCA": baselines.vca,
        "N-FINDR": baselines.n_findr,
        "SPAMS `archetypalAnalysis`": baselines.archetypal_analysis,
    }
    scenes, rows = [public_scene(name)[:2] for name in ("samson", "jasper")], []

    def cells(method, prepare):
        for pixels, truth in scenes:
            errors = [abundance_rmse(method(prepare(pixels), truth.shape[1], seed), pixels, truth) for seed in SEEDS]
            yield f"{np.median(errors):.3f} ({min(errors):.3f} to {max(errors):.3f})"

    def ours(pixels, count, seed):
        return find_endmembers(pixels, count, normalize=True, seed=seed).spectra

    for name, method in methods.items():
        rows += [[name, *cells(method, np.asarray)], [f"{name}, given normalised pixels", *cells(method, unit)]]
    rows.append(["**`--extract`** (settings chosen on these scenes)", *cells(ours, np.asarray)])
    title = "Abundance RMSE with `--normalize brightness`: median (range) of five seeds"
    print_table(title, ["Method", "Samson", "Jasper"], rows)


def simulated_scene(library, count, field, seed, by_band, uneven):
    """The true spectra and the pixels, at 30 dB."""
    random = np.random.default_rng(seed)
    if field == "no pure pixel":
        members, truth = distinct_members(library, count, random), random.dirichlet(np.full(count, 0.5), 20_000)
        truth = truth[truth.max(axis=1) < PUREST_MIXED][:6400]
    else:
        members, truth, _ = simulate(library, count, field, 30, seed)
    clean = truth.reshape(-1, count) @ library[members]
    clean *= random.uniform(0.6, 1.2, (len(clean), 1)) if uneven else 1
    noise = np.exp(by_band * np.sin(np.linspace(0, 9, library.shape[1]) + seed))
    noise *= np.sqrt(1e-3 * np.mean(clean**2) / np.mean(noise**2))
    return library[members], clean + noise * random.normal(size=clean.shape)


def simulated():
    folder, seeds, rows = scenes_folder(), itertools.count(FIRST_SIMULATED_SEED), []
    libraries = {
        "USGS minerals": unmix.read_library(folder / "usgs1995/library.csv").spectra,
        "Berlin land cover": unmix.read_library(folder / "berlin/library_berlin.sli").spectra / 1e4,
    }
    for (name, library), field in itertools.product(libraries.items(), ("smooth", "textured", "no pure pixel")):
        errors, angles = [], []
        for count, by_band, uneven in itertools.product(range(3, 13), (False, True), (False, True)):
            spectra, pixels = simulated_scene(library, count, field, next(seeds), by_band, uneven)
            errors.append(choose_count(pixels, normalize=uneven, seed=0) - count)
            if count % 4 == 0 and by_band == uneven:
                ours = find_endmembers(pixels, count, normalize=uneven, seed=0).spectra
                angles.append([mean_angle(found, spectra) for found in (ours, baselines.vca(pixels, count, 0))])
        counts = [f"{np.sum(np.abs(errors) <= most)} of {len(errors)}" for most in (0, 1)]
        by_count = np.reshape(angles, (3, 2, 2)).mean(axis=1)
        rows.append([name, field, *counts, *(f"{ours:.1f} ({vca:.1f})" for ours, vca in by_count)])
    header = ["Spectra", "Abundances", "`auto` exact", "Within one", "Angle: 4 materials", "8", "12"]
    title = (
        "Simulated scenes of 3 to 12 materials at 30 dB: the count, and the mean angle to the truth in degrees (VCA's)"
    )
    print_table(title, header, rows)


def taken_out():
    rows = []
    for name, label in {"samson": "Samson", "jasper": "Jasper", "muufl": "MUUFL"}.items():
        pixels, truth, library = public_scene(name)
        classes, known = np.array(library.classes), np.isfinite(truth).all(axis=1)
        for band, missing in enumerate(dict.fromkeys(library.classes)):
            kept, row = library.spectra[classes != missing], [label, missing]
            for normalize in (False, True):
                model = {"normalize": normalize, "shade": False, "seed": 0}
                spectra = np.vstack([kept, find_missing(pixels, kept, 1, **model).spectra])
                correlation = np.corrcoef(abundances(spectra, pixels[known], normalize)[:, -1], truth[known, band])[
                    0, 1
                ]
                row += [f"{correlation:.2f}", choose_missing_count(pixels, kept, **model)]
            rows.append(row)
    title = "One class taken out: the new band's correlation with its truth (settings chosen on these scenes)"
    print_table(title, ["Scene", "Class", "Defaults", "`auto` adds", "Normalised", "`auto` adds"], rows)


SECTIONS = (public, simulated, taken_out)


def extraction():
    for section in SECTIONS:
        section()


if __name__ == "__main__":
    with threadpool_limits(1):
        for section in SECTIONS:
            if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
                section()
