"""`resume` continues only the work that was asked for: any change to an input or a setting is refused by name."""

import os
from pathlib import Path

import numpy as np
import pytest
from scenes import WAVELENGTHS, make_scene, read_raster, write_library, write_pair, write_tiff

import unmix

SCENE = make_scene()
FILES = {"mask": "mask.tif", "truth": "truth.tif", "wavelengths": "wavelengths.txt"}
NAMES = ("m0", "m1", "m2", "m3")


def run(**options):
    return unmix.unmix_file("cube.tif", "library.csv", "out", **{"no_report": True, **FILES, **options})


def stop_before_writing(stage, share):
    if stage == "write":
        raise KeyboardInterrupt


@pytest.fixture(params=["finished", "interrupted"])
def earlier_run(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_pair(tmp_path, SCENE)
    write_tiff("mask.tif", np.ones((12, 10, 1), np.uint8))
    write_tiff("truth.tif", SCENE.truth, descriptions=NAMES)
    np.savetxt("wavelengths.txt", WAVELENGTHS)
    # Some file systems keep whole seconds, so that a file written again at once would look untouched.
    for name in FILES.values():
        os.utime(name, (1.7e9, 1.7e9))
    if request.param == "finished":
        run()
    else:
        with pytest.raises(KeyboardInterrupt):
            run(progress=stop_before_writing)


EDITS = {
    "mask": lambda: write_tiff("mask.tif", np.tri(12, 10, dtype=np.uint8)[..., None]),
    "truth": lambda: write_tiff("truth.tif", SCENE.truth[::-1], descriptions=NAMES),
    "wavelengths": lambda: np.savetxt("wavelengths.txt", WAVELENGTHS + 5),
    "library values": lambda: write_library("library.csv", SCENE.spectra * [[1], [1], [1], [0.99]]),
    "library wavelengths": lambda: write_library("library.csv", SCENE.spectra, WAVELENGTHS + 5),
    "library classes": lambda: write_library("library.csv", SCENE.spectra, classes=["m0", "m0", "m2", "m3"]),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_input_is_refused(earlier_run, edit):
    EDITS[edit]()
    with pytest.raises(unmix.OutputError, match=edit.split()[0]):
        run(resume=True)


def test_a_dropped_file_or_a_changed_setting_is_refused_and_costs_no_work(earlier_run):
    for name in FILES:
        with pytest.raises(unmix.OutputError, match=name):
            run(resume=True, **{name: None})
    settings = {
        "solver": "fcls", "sparsity": 0, "fixed_lambda": True, "tol": 0.1, "max_iter": 5, "max_endmembers": 2,
        "per_spectrum": True, "library_scale": 2, "cube_scale": 2, "nodata": 0, "exclude": "400-500",
        "bounds": (400000, 5799700, 400150, 5800000), "normalize": "brightness", "shade": True,
        "weighting": "variability", "draws": 2, "seed": 1, "prune": True, "spatial": True, "residuals": True,
    }  # fmt: skip
    for name, value in settings.items():
        with pytest.raises(unmix.OutputError, match="--" + name.replace("_", "-")):
            run(resume=True, **{name: value})

    # How a path is spelt, and how the work is run, are not changes.
    stages = []
    absolute = {name: Path(path).absolute() for name, path in FILES.items()}
    run(resume=True, workers=3, memory="2GB", progress=lambda *call: stages.append(call), **absolute)
    assert ("solve", 1) not in stages
    expected = unmix.solve(SCENE.spectra, SCENE.pixels).abundances
    np.testing.assert_allclose(read_raster("out/abundances.tif"), expected, atol=1e-5)
