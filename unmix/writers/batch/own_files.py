"""Replaces a batch's file only while it is exactly as unmix wrote it, which a hidden record of digests shows."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_RECORD = ".unmix-batch"
_MOST_REMEMBERED = 100


def is_own_file(path: Path) -> bool:
    with suppress(OSError):
        return path.is_file() and not path.is_symlink() and _digest(path) in _remembered(path.parent)
    return False


def replace_own_file(path: Path, write: Callable[[Path], None]) -> bool:
    """Write a draft and rename it to `path`. Return False, and change nothing, if a user's file has that name."""
    if os.path.lexists(path) and not is_own_file(path):
        return False
    draft, record = (path.with_name(f"{_RECORD}.{os.getpid()}.{part}") for part in ("draft", "record"))
    try:
        write(draft)
        # The record keeps the old digests and comes first, so the file is recognised wherever a run is stopped.
        digests = [*_remembered(path.parent), _digest(draft)]
        if path.exists():
            digests.append(_digest(path))
        record.write_text("\n".join(list(dict.fromkeys(reversed(digests)))[:_MOST_REMEMBERED][::-1]) + "\n", "ascii")
        record.replace(path.with_name(_RECORD))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
        record.unlink(missing_ok=True)
    return True


def _remembered(folder: Path) -> list[str]:
    with suppress(OSError, ValueError):
        return (folder / _RECORD).read_text("ascii").split()
    return []


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
