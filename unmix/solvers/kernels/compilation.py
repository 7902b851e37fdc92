"""Compiles kernels with numba, and recovers from a damaged cache or a change in numba's private parts."""

import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import update_wrapper
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from unmix.notes import logger
from unmix.solvers.kernels.disk_cache import KernelCache, cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

_shortcuts: Any
try:
    import unmix.solvers.kernels.shortcuts as _shortcuts
except Exception:
    _shortcuts = None

_routines: list[Any] = []
_kernels: list["_Kernel"] = []
_recovering = threading.RLock()


def routine(function: Function) -> Function:
    """Compile a function that only other compiled code calls. It must be a global of its module."""
    _routines.append(_jit(function, _shortcuts.ROUTINE_OPTIONS if _shortcuts else {}))
    return cast(Function, _routines[-1])


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk where that is possible."""
    _kernels.append(_Kernel(function))
    return cast(Function, update_wrapper(_kernels[-1], function))


def _jit(function: Callable[..., Any], private_options: dict[str, Any], **options: Any) -> Any:
    options["error_model"] = "numpy"  # division by zero follows IEEE, not Python
    try:
        return numba.njit(function, **options, **private_options)
    except Exception:
        return numba.njit(function, **options)


class _Kernel:
    """Calls a numba dispatcher. Kernels raise nothing, so an exception comes from loading, compiling or saving."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        folder = cache_folder()
        self._cache = KernelCache(folder / function.__name__) if folder else None
        self.reset()

    def reset(self) -> None:
        """Start again with a dispatcher that has compiled nothing."""
        dispatcher = _jit(self.function, _shortcuts.KERNEL_OPTIONS if _shortcuts else {}, nogil=True)
        if self._cache:
            self._cache.remove_damaged()
            with suppress(Exception):
                self._cache.attach(dispatcher)
        self.dispatcher, self._signature_count = dispatcher, 0

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self._call(arguments)
        except Exception:
            with _recovering:
                for _ in self._remedies():
                    with suppress(Exception):
                        return self._call(arguments)
                return self._call(arguments)

    def _call(self, arguments: tuple[Any, ...]) -> Any:
        result = self.dispatcher(*arguments)
        if self._cache and self._signature_count != len(self.dispatcher.overloads):
            self._signature_count = len(self.dispatcher.overloads)
            self._cache.record_checksums()
        return result

    def _remedies(self) -> Iterator[None]:
        """Apply one remedy after another, the cheapest first, and yield after each for another try."""
        # If only saving failed, as on a full disk, the code is in memory. Another thread may also have recovered.
        yield
        if self._cache:
            self._cache.clear()
            yield from (None, None)  # twice, because saving may fail here too
        if _shortcuts:
            _compile_plainly()
            yield from (None, None)
        self._cache = None
        self.reset()


def _compile_plainly() -> None:
    """Replace every routine and kernel with one that uses only numba's public options."""
    global _shortcuts
    _shortcuts = None
    plain = {id(old): _jit(old.py_func, {}) for old in _routines}
    # numba finds a routine among its caller's globals, when it compiles the caller.
    for function in [old.py_func for old in _routines] + [each.function for each in _kernels]:
        names = function.__globals__
        names.update({name: plain[id(value)] for name, value in names.items() if id(value) in plain})
    for each in _kernels:
        each.reset()


class _CompileListener(event.Listener):
    """Announces the first compile, and applies the shortcuts' LLVM settings while numba compiles one of our kernels."""

    def __init__(self) -> None:
        self._announced = False
        self._usual: dict[Any, dict[str, Any]] = {}

    def on_start(self, started: event.Event) -> None:
        dispatcher = started.data["dispatcher"]
        if not any(dispatcher is each.dispatcher for each in _kernels):
            return
        if _shortcuts:
            self._usual[dispatcher] = {name: getattr(numba.config, name) for name in _shortcuts.LLVM_SETTINGS}
            vars(numba.config).update(_shortcuts.LLVM_SETTINGS)
        if not self._announced:
            self._announced = True
            kept = "later runs reuse it" if cache_folder() else "set NUMBA_CACHE_DIR to a writable folder to keep it"
            logger.info("Compiling the solver for this machine, once; %s.", kept)

    def on_end(self, ended: event.Event) -> None:
        vars(numba.config).update(self._usual.pop(ended.data["dispatcher"], {}))


event.register("numba:compile", _CompileListener())
