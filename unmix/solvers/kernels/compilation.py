"""How kernels are compiled with numba, and where the machine code is kept."""

import hashlib
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import codegen, compiler, event

from unmix.notes import logger

Function = TypeVar("Function", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counts; division by zero follows IEEE, not Python.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# The kernels name their own vectors. LLVM's unrolling and vectorising would only lengthen the compile by a third.
_LLVM_SETTINGS = {"LOOP_VECTORIZE": False, "OPT": type(numba.config.OPT)(1)}
_kernels: list[Any] = []


def routine(function: Function) -> Function:
    """Compile a function that only other compiled code calls."""
    options = {"no_cpython_wrapper": True, "forceinline": True, "pipeline_class": _RoutineCompiler, **_OPTIONS}
    return cast(Function, numba.njit(function, **options))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and is cached on disk where that is possible."""
    dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
    if folder := _cache_folder():
        # numba reads this setting once, here, so other users of numba keep their own.
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = usual
    _kernels.append(dispatcher)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        try:
            return dispatcher(*arguments)
        except OSError:
            # Saving to the cache failed, as on a full disk. The compiled code is in memory all the same.
            return dispatcher(*arguments)

    return cast(Function, call)


@cache
def _cache_folder() -> Path | None:
    """Named after all the sources, because numba would not notice a change to a routine in another file."""
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    version = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    for parent in _cache_parents():
        with suppress(OSError):
            folder = parent / f"kernels-{version}"
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _cache_parents() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR) / "unmix"
    yield Path(__file__).parent / "__pycache__"
    with suppress(RuntimeError):
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "unmix"
    # The cache holds code, so a shared temporary folder serves only if nobody else can write to our part.
    with suppress(OSError, AttributeError):
        private = Path(tempfile.gettempdir()) / f"unmix-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        status = private.lstat()
        if status.st_uid == os.getuid() and stat.S_ISDIR(status.st_mode) and not status.st_mode & 0o022:
            yield private


class _UnoptimisedLibrary(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _RoutineCompiler(compiler.Compiler):
    """Stops at LLVM IR. Left to itself, numba makes machine code of a routine again at each level of callers."""

    def compile_extra(self, function: Any) -> Any:
        context = self.state.targetctx
        self.state.flags.no_compile = True
        self.state.library = _UnoptimisedLibrary(context.codegen(), function.__qualname__)
        result = super().compile_extra(function)
        key = object().__sizeof__  # numba files code under its entry point: any distinct built-in method
        context.insert_user_function(key, result.fndesc, [result.library])
        return result._replace(entry_point=key)


class _CompileListener(event.Listener):
    """Announces the first compile, and holds numba to `_LLVM_SETTINGS` while it compiles a kernel of ours."""

    announced = False

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] not in _kernels:
            return
        self.usual = {name: getattr(numba.config, name) for name in _LLVM_SETTINGS}
        vars(numba.config).update(_LLVM_SETTINGS)
        if not self.announced:
            self.announced = True
            kept = "later runs reuse it" if _cache_folder() else "set NUMBA_CACHE_DIR to a writable folder to keep it"
            logger.info("Compiling the solver for this machine, once; %s.", kept)

    def on_end(self, ended: event.Event) -> None:
        if ended.data["dispatcher"] in _kernels:
            vars(numba.config).update(self.usual)


event.register("numba:compile", _CompileListener())
