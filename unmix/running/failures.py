"""Words the error that ended a run."""

import os

from unmix.errors import UnmixError
from unmix.readers.addresses import without_secrets


def is_debugging() -> bool:
    """Return whether UNMIX_DEBUG asks for tracebacks."""
    return bool(os.environ.get("UNMIX_DEBUG"))


def describe_failure(error: Exception) -> str:
    if isinstance(error, UnmixError):
        return without_secrets(str(error))
    if isinstance(error, MemoryError):
        return "Out of memory. Lower --memory or --workers, and run again with --resume."
    cause = without_secrets(f"{type(error).__name__}: {error}")
    return f"Unexpected {cause}. This is a fault in unmix; UNMIX_DEBUG=1 shows where."
