"""Runs that release 0.1.0 left on disk, with draws, shade, a mask, a truth and residuals, can still be resumed.

The archive holds the inputs, a finished run, and the same run interrupted with a block to go. It was made with
commit e19c52b and is never made again.
"""

import tarfile
from pathlib import Path

import numpy as np
import pytest
from release.recording import json_leaves
from scenes import read_bands, read_summary

WORDS = "cube.tif library.csv --draws 4 --shade --truth truth.tif --mask mask.tif --residuals --no-report --resume"


@pytest.fixture(autouse=True)
def stored_runs(tmp_path):
    with tarfile.open(Path(__file__).with_name("runs_0.1.0.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")


def test_the_finished_run_is_skipped_and_left_as_it_is(command, tmp_path):
    before = {path: path.read_bytes() for path in (tmp_path / "finished").iterdir()}
    code, out, err = command(*WORDS.split(), "-o", "finished")
    assert code == 0 and "skipped" in err and "grass" in out
    assert {path: path.read_bytes() for path in before} == before


def test_the_interrupted_run_ends_with_the_released_values(command, tmp_path):
    code, _, err = command(*WORDS.split(), "-o", "interrupted")
    assert code == 0, err
    resumed, released = read_summary("interrupted"), read_summary("finished")
    assert 0 < resumed["running"]["resumed"] < resumed["running"]["blocks"]
    for name in ("abundances.tif", "diagnostics.tif", "uncertainty.tif", "residuals.tif"):
        bands = read_bands(tmp_path / "interrupted" / name)
        for band, expected in read_bands(tmp_path / "finished" / name).items():
            np.testing.assert_allclose(bands[band], expected, rtol=1e-4, atol=1e-4, err_msg=f"{name}: {band}")
    for section in ("pixels", "cover", "diagnostics", "residuals", "truth"):
        figures = json_leaves(resumed[section])
        for path, expected in json_leaves(released[section]).items():
            close = expected if isinstance(expected[0], str) else pytest.approx(expected, rel=1e-4, abs=1e-6)
            assert figures[path] == close, f"{section}: {path}"
