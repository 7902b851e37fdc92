"""Tiny kernels get the right code for their arguments, and still run when the cache or numba lets them down."""

import errno
import importlib.util
import math
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest

from unmix.solvers.kernels import disk_cache, processor
from unmix.solvers.kernels.compiler import object_file, plain, shortcuts

SOURCE = """
import math
from typing import NamedTuple

from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import address, load, total

class Terms(NamedTuple):
    pair: tuple
    factor: float
    negate: bool

@routine
def doubled(pointer):
    return load(pointer, 0) + load(pointer, 0)

@kernel
def doubled_sum(values):
    return total(doubled(address(values)))

@kernel
def corner(values):
    return values[1, 0]

@kernel
def combine(terms, extra, output):
    values, offset = terms.pair
    output[0] = values[1] * terms.factor * (-1 if terms.negate else 1)
    if extra is not None:
        output[0] += extra[0]
    return offset + len(values), terms.negate, math.ldexp(output[0], math.frexp(5.0 * terms.factor)[1])

@kernel
def gamma(value):
    return math.gamma(value)

@kernel
def count_steps(step):
    return len(range(0, 6, step))

@kernel
def await_signal(flags):
    flags[0] = 1.0
    for turn in range(2_000_000_000):
        flags[2 + turn % 2] = 1.0  # might be the element read next, so LLVM reads that on every turn
        if flags[1 + int(flags[4])]:
            return True
    return False
"""
VALUES = np.array([1.0, 2.0, 3.0, 4.5])


@pytest.fixture
def start_process(tmp_path, monkeypatch):
    """Gives a function that imports the kernels as a new process would."""
    (tmp_path / "cache").mkdir()
    monkeypatch.setattr(disk_cache, "cache_folder", lambda: tmp_path / "cache")
    (tmp_path / "tiny.py").write_text(SOURCE)

    def start():
        specification = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
        module = importlib.util.module_from_spec(specification)
        monkeypatch.setitem(sys.modules, "tiny", module)
        specification.loader.exec_module(module)
        return module

    return start


@pytest.fixture
def compiles(monkeypatch):
    """Gives a list that gains "object" for each object file compiled, and "plain" or "plain, cached" for the rest."""
    log, compile_object, compile_plainly = [], object_file.compile_object, plain.compile_plainly

    def logged_object(*arguments):
        code = compile_object(*arguments)
        log.append("object")
        return code

    def logged_plain(*arguments):
        dispatcher = compile_plainly(*arguments)
        log.append("plain, cached" if dispatcher.stats.cache_hits else "plain")
        return dispatcher

    monkeypatch.setattr(object_file, "compile_object", logged_object)
    monkeypatch.setattr(plain, "compile_plainly", logged_plain)
    return log


def fail(*arguments):
    raise AttributeError("numba has changed")


def test_each_dtype_and_layout_gets_its_own_code(start_process, compiles):
    grid = np.arange(12.0).reshape(3, 4)
    arrays = [grid, grid.astype(np.float32), grid.astype(np.int64), grid.T, grid[::-1, 1::2]]
    for corner in (start_process().corner, start_process().corner):
        for values in arrays + arrays[::-1]:
            assert corner(values) == values[1, 0]
        # An unpickled array has a dtype that is equal, but is another object.
        assert corner(pickle.loads(pickle.dumps(grid))) == 4
    assert compiles == ["object"] * len(arrays)


def test_arguments_that_the_code_cannot_take_are_refused(start_process):
    tiny = start_process()
    terms, output = tiny.Terms((VALUES, 1), 1.0, False), np.zeros(1)
    assert tiny.combine(terms, None, output)[0] == 5
    with pytest.raises(OverflowError):
        tiny.combine(terms._replace(pair=(VALUES, 2**70)), None, output)
    for wrong in ([0.0], np.ma.zeros(1)):
        with pytest.raises(TypeError, match="A kernel takes arrays"):
            tiny.combine(terms, None, wrong)
    with pytest.raises(TypeError):
        tiny.combine(terms, None, output, 1)
    with pytest.raises(numba.NumbaError):
        tiny.combine(terms, None, output.astype(output.dtype.newbyteorder()))
    output.flags.writeable = False
    with pytest.raises(numba.TypingError):
        tiny.combine(terms, None, output)


def test_tuples_numbers_and_none_go_in_and_numbers_come_out(start_process, compiles):
    tiny, output = start_process(), np.zeros(1)
    assert tiny.combine(tiny.Terms((VALUES, -(2**40)), 1.5, True), None, output) == (4 - 2**40, True, -24.0)
    assert tiny.combine(tiny.Terms((VALUES, np.int64(1)), np.float64(3), np.False_), None, output) == (5, False, 96.0)
    assert compiles == ["object"]
    assert tiny.combine(tiny.Terms((VALUES, np.int8(-3)), np.float32(0.5), False), VALUES, output) == (1, False, 8.0)
    assert output[0] == 2 and compiles == ["object"] * 2


def test_an_exception_in_a_kernel_is_not_lost(start_process):
    count_steps = start_process().count_steps
    assert count_steps(2) == 3
    with pytest.raises(RuntimeError, match="raised"):
        count_steps(0)


def test_python_runs_beside_a_kernel(start_process):
    flags = np.zeros(5)
    with ThreadPoolExecutor(1) as pool:
        signalled = pool.submit(start_process().await_signal, flags)
        while not (flags[0] or signalled.done()):
            threading.Event().wait(0.005)
        flags[1] = 1
        assert signalled.result()


def test_threads_share_one_compile_and_a_kernel_pickles_by_name(start_process, compiles):
    doubled_sum = start_process().doubled_sum
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(doubled_sum, [VALUES * count for count in range(4)])) == [0, 21, 42, 63]
    assert compiles == ["object"] and pickle.loads(pickle.dumps(doubled_sum)) is doubled_sum


def test_damaged_cache_files_are_made_again(start_process, compiles, tmp_path):
    assert start_process().doubled_sum(VALUES) == 21
    (path,) = (tmp_path / "cache").iterdir()
    whole = path.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:300] + bytes(400) + whole[700:]):
        path.write_bytes(damaged)
        compiles.clear()
        assert start_process().doubled_sum(VALUES) == start_process().doubled_sum(VALUES) == 21
        assert compiles == ["object"]


def test_another_source_or_processor_has_its_own_entry(start_process, compiles, tmp_path, monkeypatch):
    assert start_process().doubled_sum(VALUES) == 21
    (tmp_path / "tiny.py").write_text(SOURCE.replace("0) + load", "0) * load") + "\n")
    assert start_process().doubled_sum(VALUES) == VALUES @ VALUES
    with monkeypatch.context() as patch:
        patch.setattr(processor, "NAME", "generic")
        patch.setattr(processor, "FEATURES", "")
        patch.setattr(disk_cache, "_toolchain", disk_cache._toolchain.__wrapped__)
        assert start_process().doubled_sum(VALUES) == VALUES @ VALUES
    assert start_process().doubled_sum(VALUES) == VALUES @ VALUES
    assert compiles == ["object"] * 3


@pytest.mark.parametrize("trait", ["NAME", "FEATURES"])
def test_either_trait_of_the_processor_changes_the_key(monkeypatch, trait):
    usual = disk_cache._toolchain()
    monkeypatch.setattr(processor, trait, "another")
    assert disk_cache._toolchain.__wrapped__() != usual


def test_a_full_disk_or_no_folder_costs_only_the_caching(start_process, compiles, tmp_path, monkeypatch):
    def fill_disk(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_disk)
    assert start_process().doubled_sum(VALUES) == 21
    monkeypatch.setattr(disk_cache, "cache_folder", lambda: None)
    assert start_process().doubled_sum(VALUES) == 21
    assert compiles == ["object"] * 2 and not list((tmp_path / "cache").iterdir())


CHANGES = {
    "import fails": lambda patch: patch.setitem(sys.modules, object_file.__name__, None),
    "option is gone": lambda patch: patch.setitem(shortcuts.KERNEL_OPTIONS, "no_such_option", True),
    "method has changed": lambda patch: patch.setattr(shortcuts._IrCompiler, "compile_extra", fail),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_in_numba_leads_to_plain_compilation(start_process, compiles, monkeypatch, change):
    CHANGES[change](monkeypatch)
    assert start_process().doubled_sum(VALUES) == start_process().doubled_sum(VALUES) == 21
    assert compiles == ["plain", "plain, cached"]


def test_code_that_needs_numbas_helpers_is_left_to_numba(start_process, compiles, tmp_path, capfd):
    assert start_process().gamma(4.5) == pytest.approx(math.gamma(4.5))
    # This damage still unpickles, and LLVM would end the process on it.
    (path,) = (tmp_path / "cache").rglob("*.nbc")
    path.write_bytes(path.read_bytes()[:300] + bytes(400) + path.read_bytes()[700:])
    assert start_process().gamma(5.0) == start_process().gamma(5.0) == 24
    assert compiles == ["object", "plain", "plain", "plain, cached"]
    assert not capfd.readouterr().err
