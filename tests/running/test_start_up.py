"""A run pays at start-up only for what it uses."""

import os
import subprocess
import sys

import pytest

import unmix
from unmix import cores


def test_a_small_plain_run_imports_only_what_it_uses(pair, tmp_path):
    unmix.unmix_file(*pair, tmp_path / "first", no_report=True)  # caches the kernels
    code = "import sys; from unmix import cli; assert cli.run(sys.argv[1:]) == 0; print(*sys.modules)"
    words = [sys.executable, "-c", code, *pair, "-o", tmp_path / "second", "--no-report", "--quiet"]
    imported = set(subprocess.run(words, capture_output=True, text=True, check=True).stdout.split())
    assert "llvmlite" in imported and "numba" not in imported
    assert not imported & {"dask", "scipy.linalg", "xarray", "h5py", "matplotlib", "jinja2", "shapely"}
    assert not imported & {"unmix.readers.cubes.formats.prisma", "unmix.plan.modelling.minerals"}


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8),
        ({"cpu.max": "max 100000"}, 8),
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000", "jobs/7/cpu.max": "200000 100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
    ],
)
def test_cores_stay_within_a_quota(tmp_path, monkeypatch, files, expected):
    for name, text in (files | {"own": "0::/jobs/7"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(8)), raising=False)
    assert cores.usable_cores() == expected
