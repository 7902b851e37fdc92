"""The flags, keywords, defaults and exit codes of release 0.1.0 still mean what they did. More may be added."""

import json
import re

import numpy as np
import pytest
from scenes import WAVELENGTHS, make_scene, read_summary, write_library, write_tiff

import unmix

# For each option: its default, the words after its flag, and the value that the summary then holds.
OPTIONS = {
    "solver": ("gpg", "gpg-paper", "gpg-paper"),
    "sparsity": ("auto", "0.001", 0.001),
    "fixed_lambda": (False, "", True),
    "tol": (None, "1e-3", 0.001),
    "max_iter": (None, "50", 50),
    "max_endmembers": (None, "2", 2),
    "class_column": (None, "class", "class"),
    "per_spectrum": (False, "", True),
    "library_scale": (None, "1", 1),
    "cube_scale": (None, "1", 1),
    "nodata": (None, "-9999", -9999),
    "mask": (None, "mask.tif", "mask.tif"),
    "wavelengths": (None, "wavelengths.txt", "wavelengths.txt"),
    "exclude": ([], "1340-1445,1790-1955", [[1340, 1445], [1790, 1955]]),
    "bounds": (None, "400000,5799700,400150,5800000", [400000, 5799700, 400150, 5800000]),
    "preset": (None, "cover", "cover"),
    "normalize": ("none", "brightness", "brightness"),
    "shade": (False, "", True),
    "weighting": ("none", "variability", "variability"),
    "draws": (0, "2", 2),
    "seed": (0, "7", 7),
    "prune": (False, "", True),
    "spatial": (False, "", True),
    "overwrite": (False, "", True),
    "truth": (None, "truth.tif", "truth.tif"),
    "residuals": (False, "", True),
    "cog": (False, "", True),
    "no_report": (False, "", True),
    "dry_run": (False, "", True),
    "workers": (None, "1", 1),
    "memory": (None, "2GB", 2_000_000_000),
    "scheduler": (None, "inproc://none", "inproc://none"),  # A dry run does not connect.
    "resume": (False, "", True),
}
OTHER_FLAGS = "-o --output --json --quiet --no-shade --no-prune --no-spatial -h --help --version"


def flag(name):
    return "--" + name.replace("_", "-")


@pytest.fixture
def inputs(pair, tmp_path):
    scene = make_scene()
    write_library(pair[1], scene.spectra, classes=["a", "a", "b", "b"])
    write_tiff(tmp_path / "mask.tif", np.ones((12, 10, 1), np.uint8))
    write_tiff(tmp_path / "truth.tif", scene.truth[..., :2], descriptions=("a", "b"))
    np.savetxt(tmp_path / "wavelengths.txt", WAVELENGTHS)
    return pair


def planned_settings(command, *arguments):
    code, out, err = command(*arguments, "--dry-run", "--json")
    assert code == 0, err
    return json.loads(out)["settings"]


def test_help_lists_every_flag(command):
    code, out, _ = command("--help")
    assert code == 0 and {*map(flag, OPTIONS), *OTHER_FLAGS.split()} <= set(re.findall(r"-[-\w]+", out))
    assert command("-h")[:2] == (0, out) and command("--version")[:2] == (0, f"unmix {unmix.__version__}\n")


def test_the_defaults_are_the_same(command, inputs):
    settings = planned_settings(command, *inputs) | {"dry_run": False}
    assert {name: settings[name] for name in OPTIONS} == {name: default for name, (default, _, _) in OPTIONS.items()}


def test_every_flag_and_keyword_is_understood(command, inputs):
    expected = {name: value for name, (_, _, value) in OPTIONS.items()}
    words = [word for name, (_, text, _) in OPTIONS.items() for word in (flag(name), *text.split())]
    typed = {name: text or True for name, (_, text, _) in OPTIONS.items()}
    for settings in (
        planned_settings(command, *inputs, *words),
        unmix.unmix_file(*inputs, **expected)["settings"],
        unmix.unmix_file(*inputs, **typed)["settings"],
    ):
        assert {name: settings[name] for name in OPTIONS} == expected


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--preset cover", {"normalize": "brightness", "weighting": "variability", "draws": 40, "sparsity": 0}),
        ("--preset cover --normalize none --weighting none --draws 0 --sparsity auto",
         {"normalize": "none", "weighting": "none", "draws": 0, "sparsity": "auto"}),
        ("--preset minerals --no-prune --no-spatial --no-shade", {"prune": False, "spatial": False, "shade": False}),
        ("--solver FCLS --memory 1.5GiB", {"solver": "fcls", "memory": 1.5 * 2**30}),
        ("--memory 500m --nodata nan", {"memory": 500_000_000, "nodata": "NaN"}),
        ("--memory 800000000 --exclude 1400", {"memory": 800_000_000, "exclude": [[1400, 1400]]}),
        ("--bounds 400000 5799700 400150 5800000", {"bounds": [400000, 5799700, 400150, 5800000]}),
    ],
)  # fmt: skip
def test_presets_and_other_spellings_are_understood(command, inputs, words, expected):
    settings = planned_settings(command, *inputs, *words.split())
    assert {name: settings[name] for name in expected} == expected


def test_json_is_the_saved_summary_and_quiet_prints_nothing(command, pair):
    code, out, _ = command(*pair, "--output", "out", "--no-report", "--json")
    assert code == 0 and json.loads(out) == read_summary("out")
    assert command(*pair, "-o", "out", "--no-report", "--overwrite", "--quiet") == (0, "", "")


@pytest.mark.parametrize(
    "words",
    [
        "",
        "cube.tif",
        "missing.tif library.csv",
        "cube.tif missing.csv",
        "cube.tif library.csv --no-such-flag",
        "cube.tif library.csv --draws -1",
        "cube.tif library.csv --solver fcls --sparsity 1",
        "cube.tif library.csv -o library.csv",
    ],
)
def test_bad_input_exits_with_2(command, pair, words):
    code, out, err = command(*words.split())
    assert (code, out) == (2, "") and "error" in err


@pytest.mark.parametrize(("failure", "code"), [(RuntimeError, 1), (KeyboardInterrupt, 130)])
def test_a_failure_exits_with_1_and_an_interruption_with_130(command, pair, monkeypatch, failure, code):
    def fail(*arguments, **keywords):
        raise failure

    monkeypatch.delenv("UNMIX_DEBUG", raising=False)
    monkeypatch.setattr("rasterio.open", fail)
    assert command(*pair)[0] == code
