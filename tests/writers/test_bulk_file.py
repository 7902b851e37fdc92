"""A file gives back the runs that it took, whether or not they bypass the system's cache."""

import errno
import itertools
import os
from contextlib import closing

import numpy as np
import pytest

from unmix.writers.bulk_file import BulkFile

SIZES = ([3], [4093], [4096, 8192], [0, 1, 70_001, 5], [100], [16_384 - 107], [1000] * 40, [0], [9])


@pytest.fixture(autouse=True)
def small_buffer(monkeypatch):
    monkeypatch.setattr("unmix.writers.bulk_file._BUFFER_BYTES", 16_384)
    monkeypatch.setattr("unmix.writers.bulk_file._LEAST_DIRECT_BYTES", 50)


def refuse(*arguments):
    raise OSError(errno.EINVAL, "Invalid argument")


@pytest.mark.parametrize("way", ["cached", "direct", "refused", "stopping short"])
@pytest.mark.parametrize("with_gaps", [False, True])
def test_runs_lie_at_their_offsets_and_come_back_in_any_order(tmp_path, monkeypatch, way, with_gaps):
    if way == "refused":
        for name in ("pwrite", "preadv"):
            monkeypatch.setattr(os, name, refuse, raising=False)
    if way == "stopping short" and hasattr(os, "O_DIRECT"):
        write, read = os.pwrite, os.preadv
        monkeypatch.setattr(os, "pwrite", lambda file, data, at: write(file, data[:4096], at))
        monkeypatch.setattr(os, "preadv", lambda file, buffers, at: read(file, [buffers[0][:4096]], at))
    random, runs, starts = np.random.default_rng(0), [], []
    with closing(BulkFile(tmp_path / "runs", direct=way != "cached")) as file:
        for sizes in SIZES:
            runs += [random.integers(0, 256, size, np.uint8) for size in sizes]
            starts += file.append(runs[-len(sizes) :], with_gaps)
        chosen = [*random.permutation(len(runs))[:40], len(runs) - 1]
        found = file.read([starts[run] for run in chosen], [len(runs[run]) for run in chosen])
        assert [run.tobytes() for run in found] == [runs[run].tobytes() for run in chosen]
        with pytest.raises(OSError, match="cut short"):
            file.read([starts[-1]], [10])
    content = (tmp_path / "runs").read_bytes()
    assert all(content[start:].startswith(run.tobytes()) for start, run in zip(starts, runs, strict=True))
    assert with_gaps or content == b"".join(runs)


@pytest.mark.parametrize("direct", [False, True])
def test_empty_runs_do_not_cut_their_neighbours_short(tmp_path, direct):
    runs = [np.frombuffer(content, np.uint8) for content in (b"", b"first", b"", b"second")]
    with closing(BulkFile(tmp_path / "runs", direct)) as file:
        starts = file.append(runs)
        for chosen in itertools.permutations(range(len(runs)), 3):
            found = file.read([starts[run] for run in chosen], [len(runs[run]) for run in chosen])
            assert [run.tobytes() for run in found] == [runs[run].tobytes() for run in chosen]
