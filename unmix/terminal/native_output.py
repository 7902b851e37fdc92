"""Hides what C libraries print straight to stderr, while Python's own messages still get there."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, suppress

_STDERR = 2


@contextmanager
def native_stderr_switch() -> Iterator[Callable[[bool], object]]:
    """Move `sys.stderr` to a descriptor of its own, and yield a function that mutes or restores the usual one."""
    try:
        own = os.dup(_STDERR) if sys.stderr.fileno() == _STDERR else None
    except (OSError, ValueError, AttributeError):
        own = None
    if own is None:
        yield lambda muted: None
        return
    stream = os.fdopen(own, "w", buffering=1, encoding=sys.stderr.encoding, errors="backslashreplace")
    null = os.open(os.devnull, os.O_WRONLY)
    try:
        with redirect_stderr(stream):
            yield lambda muted: os.dup2(null if muted else own, _STDERR)
    finally:
        os.dup2(own, _STDERR)
        os.close(null)
        with suppress(OSError):
            stream.close()
