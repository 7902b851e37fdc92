"""Compiles a kernel with numba's public options only. It then takes longer to compile and to load."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from unmix.solvers.kernels.arguments import Kind
from unmix.solvers.kernels.compiler.translation import Translator, numba_type
from unmix.solvers.kernels.disk_cache import CacheEntry

_translator = Translator()


def compile_plainly(function: Callable[..., Any], kind: Kind, entry: CacheEntry) -> Any:
    """Return a numba dispatcher for arguments of this kind, through numba's own cache if that works."""
    signature = tuple(map(numba_type, kind.members))
    if entry.plain_folder:
        if not entry.has_plain_code():
            shutil.rmtree(entry.plain_folder, ignore_errors=True)
        with suppress(Exception):
            dispatcher = _translator.dispatcher(function, nogil=True)
            # numba reads this setting once, here, so other users of numba keep their own.
            usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(entry.plain_folder)
            try:
                dispatcher.enable_caching()
            finally:
                numba.config.CACHE_DIR = usual
            dispatcher.compile(signature)
            entry.record_plain_code()
            return dispatcher
    return _translator.dispatcher(function, nogil=True)
