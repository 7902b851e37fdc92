"""Keeps the kernels' machine code on disk, with checksums, because corrupt code would be loaded and run."""

import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import llvmlite
import numpy as np
from llvmlite import binding

from unmix.solvers.kernels import processor
from unmix.solvers.kernels.arguments import Kind

_CHECKSUM_BYTES = 32


class CacheEntry:
    """Holds the code of one kernel for one kind of arguments. A missing, damaged or unwritable entry is no error."""

    def __init__(self, name: str, sources: bytes | None, kind: Kind) -> None:
        self._key = _digest(sources or b"", _toolchain(), f"{name} {kind}".encode())
        folder = cache_folder() if sources else None
        self._path = folder / f"{name}-{self._key.hex()[:24]}.code" if folder else None
        # If the kernel is left to plain numba, numba keeps its own files here.
        self.plain_folder = self._path.with_suffix(".numba") if self._path else None

    def read(self) -> bytes | None:
        with suppress(OSError):
            saved = self._path.read_bytes() if self._path else b""
            if saved[:_CHECKSUM_BYTES] == _digest(self._key, saved[_CHECKSUM_BYTES:]):
                return saved[_CHECKSUM_BYTES:]
        return None

    def write(self, content: bytes) -> None:
        """Replace the entry in one step, so that no other process reads a part of it."""
        if self._path:
            unfinished = self._path.with_suffix(f".{os.urandom(8).hex()}")
            with suppress(OSError):
                try:
                    unfinished.write_bytes(_digest(self._key, content) + content)
                    unfinished.replace(self._path)
                finally:
                    unfinished.unlink(missing_ok=True)

    def has_plain_code(self) -> bool:
        """Return whether numba's own files are there, and are as they were when they were recorded."""
        with suppress(OSError):
            if self.plain_folder:
                return (self.plain_folder / "checksum").read_bytes() == self._plain_checksum(self.plain_folder)
        return False

    def record_plain_code(self) -> None:
        with suppress(OSError):
            if self.plain_folder:
                (self.plain_folder / "checksum").write_bytes(self._plain_checksum(self.plain_folder))

    def _plain_checksum(self, folder: Path) -> bytes:
        return _digest(self._key, *(path.read_bytes() for path in sorted(folder.rglob("*.nb[ci]"))))


def _digest(*parts: bytes) -> bytes:
    return hashlib.sha256(b"\0".join(parts)).digest()


def source_digest(function: Callable[..., Any]) -> bytes | None:
    """Return a digest of the function's file and of `solvers/`, where its routines are, or None if it has no file."""
    with suppress(OSError):
        return _digest(_solver_sources(), Path(function.__code__.co_filename).read_bytes())
    return None


@cache
def _solver_sources() -> bytes:
    return _digest(*(path.read_bytes() for path in sorted(Path(__file__).parent.parent.rglob("*.py"))))


@cache
def _toolchain() -> bytes:
    """Return all that machine code depends on, apart from the sources and the arguments."""
    versions = llvmlite.__version__, np.__version__, sys.implementation.cache_tag, object.__basicsize__
    machine = binding.get_process_triple(), processor.NAME, processor.FEATURES
    return repr((_numba_version(), versions, machine, os.environ.get("NUMBA_BOUNDSCHECK"))).encode()


def _numba_version() -> str:
    """Return a text that changes with numba's version. Importing numba, or even its metadata, would be slow."""
    with suppress(OSError):
        if (found := find_spec("numba")) and found.origin:
            return Path(found.origin).with_name("_version.py").read_bytes().hex()
    from importlib.metadata import version

    return version("numba")


@cache
def cache_folder() -> Path | None:
    """Return the first writable cache folder, if there is one."""
    for parent in _cache_parents():
        with suppress(OSError):
            folder = parent / f"kernels-{_solver_sources().hex()[:16]}"
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _cache_parents() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen) / "unmix"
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
