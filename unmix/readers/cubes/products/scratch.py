"""Holds the files that are unpacked from one archive, in the system's temporary folder."""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any

from unmix.errors import InputError
from unmix.readers.limits import check_archive_size
from unmix.readers.signatures import HDF5_SUFFIXES

_COPY_BYTES = 1_000_000


class Scratch:
    """Unpacks each file once, and removes them all when nothing refers to it any more."""

    def __init__(self, archive_name: str) -> None:
        self._archive_name = archive_name
        self._paths: dict[str, Path] = {}
        self._folders: dict[PurePosixPath, Path] = {}
        self._bytes = 0
        self._lock = threading.RLock()
        self._cleanup = ExitStack()
        weakref.finalize(self, _close, self._cleanup, os.getpid())

    def unpacked(self, name: str, opened: Callable[[], AbstractContextManager[Any]], keep_name: bool = False) -> Path:
        """Return the path of a copy of what `opened` gives. Copies that keep their names stay side by side."""
        with self._lock:
            if name not in self._paths:
                with opened() as packed:
                    self._paths[name] = self._copy(packed, PurePosixPath(name), keep_name)
            return self._paths[name]

    def _copy(self, packed: IO[bytes], name: PurePosixPath, keep_name: bool) -> Path:
        path, file = self._writing(self._new_file, name, keep_name)
        try:
            while chunk := packed.read(_COPY_BYTES):
                check_archive_size(self._archive_name, unpacked_bytes=self._bytes + file.tell() + len(chunk))
                self._writing(file.write, chunk)
            self._writing(file.flush)
        except BaseException:
            with suppress(OSError):
                file.close()
            with suppress(OSError):
                path.unlink()
            raise
        self._bytes += file.tell()
        return path

    def _new_file(self, name: PurePosixPath, keep_name: bool) -> tuple[Path, IO[bytes]]:
        descriptors = Path(f"/proc/{os.getpid()}/fd")
        # HDF5 follows a link to the file's real name, and fails if it has none.
        if not descriptors.is_dir() or name.suffix.lower() in HDF5_SUFFIXES:
            return (path := self._path_for(name)), self._cleanup.enter_context(path.open("wb"))
        # Linux can open a nameless file again, and frees its space even if the process is killed.
        file = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        path = descriptors / str(file.fileno())
        if keep_name:
            (link := self._path_for(name)).symlink_to(path)
            return link, file
        return path, file

    def _path_for(self, name: PurePosixPath) -> Path:
        if name.parent not in self._folders:
            self._folders[name.parent] = Path(tempfile.mkdtemp(prefix="unmix-"))
            self._cleanup.callback(shutil.rmtree, self._folders[name.parent], ignore_errors=True)
        # Only the last part of a member's name is used, so no name can lead out of the folder.
        return self._folders[name.parent] / name.name.replace(":", "_")

    def _writing(self, action: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return action(*arguments)
        except OSError as error:
            raise InputError(
                f"{self._archive_name}: cannot be unpacked in the temporary folder ({error.strerror or error}). Set "
                "TMPDIR to a folder with room, or unpack it and give the product's folder."
            ) from None


def _close(cleanup: ExitStack, owner: int) -> None:
    # A forked process must leave its parent's files alone.
    if os.getpid() == owner:
        cleanup.close()
