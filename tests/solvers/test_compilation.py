"""A tiny kernel still runs when numba's private parts change, and when its cached files are damaged."""

import importlib.util
import sys

import numba
import numpy as np
import pytest

from unmix.solvers.kernels import compilation, disk_cache, shortcuts

SOURCE = """
from unmix.solvers.kernels.simd import address, load, total

@routine
def doubled(pointer):
    return load(pointer, 0) + load(pointer, 0)

@kernel
def doubled_sum(values):
    return total(doubled(address(values)))
"""
VALUES = np.array([1.0, 2.0, 3.0, 4.5])


@pytest.fixture
def start_process(tmp_path, monkeypatch):
    """Gives a function that loads the kernel as a new process would, with a compile module of its own."""
    monkeypatch.setattr(disk_cache, "cache_folder", lambda: tmp_path / "cache")
    (tmp_path / "tiny.py").write_text(SOURCE)

    def load(name, path, **names):
        specification = importlib.util.spec_from_file_location(name, path)
        module = importlib.util.module_from_spec(specification)
        monkeypatch.setitem(sys.modules, name, module)
        vars(module).update(names)
        specification.loader.exec_module(module)
        return module

    def start():
        own = load("own_compilation", compilation.__file__)
        return own, load("tiny", tmp_path / "tiny.py", kernel=own.kernel, routine=own.routine).doubled_sum

    return start


def fail(*arguments):
    raise AttributeError("numba has changed")


CHANGES = {
    "class is gone": lambda patch: (
        patch.delitem(sys.modules, shortcuts.__name__),
        patch.delattr(numba.core.codegen, "JITCodeLibrary"),
    ),
    "option is gone": lambda patch: patch.setitem(shortcuts.KERNEL_OPTIONS, "no_such_option", True),
    "method has changed": lambda patch: patch.setattr(shortcuts._RoutineCompiler, "compile_extra", fail),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_in_numba_leads_to_plain_compilation(start_process, monkeypatch, change):
    with monkeypatch.context() as patch:
        CHANGES[change](patch)
        own, doubled_sum = start_process()
        if change == "class is gone":
            patch.undo()  # numba itself still needs the class
        assert doubled_sum(VALUES) == 21 and own._shortcuts is None


def test_damaged_cache_files_are_made_again(start_process, tmp_path):
    own, doubled_sum = start_process()
    assert doubled_sum(VALUES) == 21 and own._shortcuts is shortcuts
    damages = [
        ("*.nbi", lambda content: b""),
        ("*.nbi", lambda content: content[: len(content) // 2]),
        ("*.nbc", lambda content: b""),
        # This one still unpickles, and LLVM would end the process on it.
        ("*.nbc", lambda content: content[:300] + bytes(400) + content[700:]),
    ]
    for pattern, damage in damages:
        (path,) = (tmp_path / "cache").rglob(pattern)
        path.write_bytes(damage(path.read_bytes()))
        for loaded_from_cache in (False, True):
            own, doubled_sum = start_process()
            assert doubled_sum(VALUES) == 21 and own._shortcuts is shortcuts
            assert bool(doubled_sum.dispatcher.stats.cache_hits) == loaded_from_cache


def test_a_fault_in_the_kernel_itself_is_still_raised(start_process):
    with pytest.raises(TypeError):
        start_process()[1](VALUES, "one argument too many")
