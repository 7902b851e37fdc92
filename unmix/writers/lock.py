"""Lets one run at a time write to a folder, also on a file system that has no locks."""

import os
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout


class FolderBusyError(Exception):
    """Another run holds the folder. The message says what the user can do."""


def locked(folder: Path) -> AbstractContextManager[None]:
    """Return a context that holds the folder, or raises FolderBusyError on entry."""
    return _system_lock(folder / "lock") if _has_locks(folder) else _process_marker(folder / "process")


def _has_locks(folder: Path) -> bool:
    """Try a lock on a file of our own, because some versions of filelock take any failure for a busy lock."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:
            try:
                fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True


@contextmanager
def _system_lock(path: Path) -> Iterator[None]:
    """Hold a lock that the operating system frees when its holder dies, however that happens."""
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise FolderBusyError("Wait for it") from None
    try:
        yield
    finally:
        # The file is removed while still locked, so that no other run can lock a file that is about to vanish.
        with suppress(OSError):
            path.unlink()
        lock.release()


@contextmanager
def _process_marker(path: Path) -> Iterator[None]:
    """Record this process in a file. A marker from another machine cannot be checked, so it counts as stale."""
    with suppress(OSError, ValueError):
        host, process = path.read_text().split()
        if host == socket.gethostname() and int(process) > 0:
            with suppress(PermissionError):  # another user's process is alive too
                os.kill(int(process), 0)
            raise FolderBusyError(f"Wait for process {process}, delete {path} if that is not unmix")
    path.write_text(f"{socket.gethostname()} {os.getpid()}")
    try:
        yield
    finally:
        path.unlink(missing_ok=True)
