"""The exceptions a caller can catch. Each message gives the file, the cause and a remedy."""


class UnmixError(Exception):
    """Base of every error that unmix raises on purpose. Raised itself when a run fails part-way."""


class InputError(UnmixError, ValueError):
    """A file, array or option cannot be used as it is."""


class NoValidPixelError(InputError):
    """Internal: a time series may skip such an image when it plans."""


class OutputError(UnmixError):
    """The output folder cannot be used: unwritable, busy, or holding a result that may not be replaced."""
