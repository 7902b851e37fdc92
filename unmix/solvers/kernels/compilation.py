"""Declares kernels, and finds the code for each call: in memory, in the cache, or by compiling it."""

import os
import threading
from collections.abc import Callable
from functools import cache, update_wrapper
from typing import Any, cast

from unmix.notes import logger
from unmix.solvers.kernels.arguments import Kind, kind_of
from unmix.solvers.kernels.declarations import Function, routine
from unmix.solvers.kernels.disk_cache import CacheEntry, cache_folder, source_digest
from unmix.solvers.kernels.machine_code import OTHER_KIND, MachineCode, ObjectCode

__all__ = ["kernel", "routine"]

_Call = Callable[[tuple[Any, ...]], Any]
_preparing = threading.RLock()
if hasattr(os, "register_at_fork"):
    # A child that was forked during another thread's compile would inherit locks that nobody releases.
    os.register_at_fork(
        before=_preparing.acquire, after_in_parent=_preparing.release, after_in_child=_preparing.release
    )


def kernel(function: Function) -> Function:
    """Declare a function that Python calls. It releases the GIL, and is cached on disk where that is possible.

    It takes arrays, numbers, None and tuples of them. It returns None, a number or a tuple of numbers.
    """
    return cast(Function, update_wrapper(_Kernel(function), function))


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        # The sources are read now, because an upgrade may replace them before the first call.
        self._sources = source_digest(function)
        self._machine_codes: list[MachineCode] = []
        self._calls: dict[Kind, _Call] = {}

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def __call__(self, *arguments: Any) -> Any:
        # Machine code checks the arguments itself, many times faster than `kind_of`.
        for code in self._machine_codes:
            if (result := code.call(arguments)) is not OTHER_KIND:
                return result
        kind = kind_of(arguments)
        if kind not in self._calls:
            with _preparing:
                if kind not in self._calls:
                    self._calls[kind] = self._prepare(kind, arguments)
        return self._calls[kind](arguments)

    def _prepare(self, kind: Kind, arguments: tuple[Any, ...]) -> _Call:
        entry = CacheEntry(self._function.__name__, self._sources, kind)
        if not entry.has_plain_code():
            try:
                code = MachineCode(self._object_code(entry, kind), kind)
                if code.accepts(arguments):
                    self._machine_codes.append(code)
                    return code.call
            except OverflowError:
                raise  # an integer argument is at fault, not the code
            except Exception:
                logger.debug("%s is left to plain numba.", self._function.__name__, exc_info=True)
            _announce_compiling()
        from unmix.solvers.kernels.compiler.plain import compile_plainly

        dispatcher = compile_plainly(self._function, kind, entry)
        return lambda arguments: dispatcher(*arguments)

    def _object_code(self, entry: CacheEntry, kind: Kind) -> ObjectCode:
        if saved := entry.read():
            return ObjectCode.from_bytes(saved)
        _announce_compiling()
        from unmix.solvers.kernels.compiler.object_file import compile_object

        code = compile_object(self._function, kind)
        entry.write(code.to_bytes())
        return code


@cache
def _announce_compiling() -> None:
    kept = "later runs reuse them" if cache_folder() else "set NUMBA_CACHE_DIR to a writable folder to keep them"
    logger.info("Compiling the parts of the solver that this run is the first to need; %s.", kept)
