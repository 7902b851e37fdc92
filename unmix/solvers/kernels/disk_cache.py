"""Chooses where numba keeps the kernels' machine code, and removes cached files that are damaged."""

import hashlib
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba


class KernelCache:
    """Holds one kernel's cached files, with checksums, because numba would load and run corrupt machine code."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def attach(self, dispatcher: Any) -> None:
        """Make numba load this dispatcher's code from the folder, and save it there."""
        # numba reads this setting once, here, so other users of numba keep their own.
        usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(self._folder)
        try:
            dispatcher.enable_caching()
        finally:
            numba.config.CACHE_DIR = usual
        with suppress(AttributeError):
            _load_without_compiler(dispatcher)

    def remove_damaged(self) -> None:
        with suppress(OSError):
            for code, record in self._files():
                if record.exists() and record.read_bytes() != _checksum(code):
                    code.unlink()
                    record.unlink()

    def record_checksums(self) -> None:
        with suppress(OSError):
            for code, record in self._files():
                checksum = _checksum(code)
                if not record.exists() or record.read_bytes() != checksum:
                    record.write_bytes(checksum)

    def clear(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _files(self) -> list[tuple[Path, Path]]:
        """Return each file of machine code, with the file for its checksum."""
        return [(code, code.with_suffix(".sha256")) for code in self._folder.rglob("*.nbc")]


def _load_without_compiler(dispatcher: Any) -> None:
    """Load cached code without first importing all that numba can compile, which takes 0.3 s.

    This uses numba's private parts, so the usual way is taken if any of them fails.
    """
    numba_cache, load_usually = dispatcher._cache, dispatcher._cache.load_overload

    def load(signature: Any, context: Any) -> Any:
        with suppress(Exception):
            saved = numba_cache._cache_file.load(numba_cache._index_key(signature, context.codegen()))
            _, _, (machine_code, _) = saved[0]
            # Code that counts references needs numba's runtime, which only the usual way sets up.
            if b"NRT_" not in machine_code:
                return numba_cache._impl.rebuild(context, saved)
        return load_usually(signature, context)

    numba_cache.load_overload = load
    # This hook searches every installed package for numba extensions. Compiling does so anyway, and loading needs none.
    dispatcher._compilation_chain_init_hook = lambda: None


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


@cache
def cache_folder() -> Path | None:
    """Return the first writable cache folder, if there is one."""
    # The name depends on all the sources, because numba would not notice a change to a routine in another file.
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
