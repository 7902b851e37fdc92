"""A file gives back the runs that it took, whether or not they bypass the system's cache."""

import errno
import itertools
import os
from contextlib import closing

import numpy as np
import pytest

from unmix.writers.bulk_file import BulkFile

SIZES = ([3], [4093], [4096, 8192], [0, 1, 70_001, 5], [100], [16_384 - 107], [1000] * 40, [0], [9])
needs_direct = pytest.mark.skipif(not hasattr(os, "O_DIRECT"), reason="this system has no O_DIRECT")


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


@needs_direct
def test_a_file_system_without_direct_transfers_is_used_as_usual(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", refuse)
        file = BulkFile(tmp_path / "runs", direct=True)
    with closing(file):
        starts = file.append([np.full(10_000, 7, np.uint8)], with_gaps=True)
        assert file.read(starts, [10_000])[0].tobytes() == b"\7" * 10_000


@needs_direct
@pytest.mark.parametrize("with_gaps", [False, True])
def test_direct_transfers_are_of_whole_pages_and_their_descriptor_is_closed(tmp_path, monkeypatch, with_gaps):
    """Any other transfer is refused and done again through the cache, which only its cost would show."""
    write, read, open_file, transfers = os.pwrite, os.preadv, os.open, []

    def record(file, data, at):
        transfers.append((file, np.frombuffer(data, np.uint8).ctypes.data, len(data), at))
        return data

    monkeypatch.setattr(os, "open", lambda path, flags, *more: open_file(path, flags & ~os.O_DIRECT, *more))
    monkeypatch.setattr(os, "pwrite", lambda file, data, at: write(file, record(file, data, at), at))
    monkeypatch.setattr(os, "preadv", lambda file, buffers, at: read(file, [record(file, buffers[0], at)], at))
    with closing(BulkFile(tmp_path / "runs", direct=True)) as file:
        for _ in range(2):
            file.read(file.append([np.ones(40_004, np.uint8)[3:]], with_gaps), [40_001])
    descriptors, addresses, sizes, offsets = np.transpose([each for each in transfers if each[2]])
    assert not ((addresses | sizes | offsets) % 4096).any() and sizes.sum() > 140_000
    with pytest.raises(OSError, match="Bad file descriptor"):
        os.fstat(descriptors[0])
