"""Describes the types of a kernel's arguments, which decide the machine code that may be given them.

Machine code gets its arguments as 64-bit words, in depth-first order: one for a number, none for None, and for an
array its address, shape and strides.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# These are the bits of `ndarray.flags.num`.
C_CONTIGUOUS, F_CONTIGUOUS, WRITEABLE = 0x1, 0x2, 0x400


class Kind(NamedTuple):
    """Holds the type of an array, a number, None, or a tuple of these."""

    python_type: type
    dtype: np.dtype | None = None
    ndim: int = 0
    flags: int = 0
    members: tuple["Kind", ...] = ()

    @property
    def is_array(self) -> bool:
        return issubclass(self.python_type, np.ndarray)

    @property
    def is_tuple(self) -> bool:
        return issubclass(self.python_type, tuple)

    @property
    def word_count(self) -> int:
        return sum(1 + 2 * part.ndim for part in self.parts() if part.dtype is not None)

    def parts(self) -> Iterator["Kind"]:
        """Yield this kind and all those inside it, depth first."""
        yield self
        for member in self.members:
            yield from member.parts()

    def __str__(self) -> str:
        """Return a text that is equal for kinds that share machine code, as `float` and `np.float64` do."""
        if self.is_tuple:
            name = f"{self.python_type.__module__}.{self.python_type.__qualname__}"
            return f"{name}{getattr(self.python_type, '_fields', '')}({', '.join(map(str, self.members))})"
        return f"array({self.dtype}, {self.ndim}, {self.flags})" if self.is_array else str(self.dtype)


def kind_of(value: Any) -> Kind:
    if value is None:
        return Kind(type(None))
    if isinstance(value, tuple):
        return Kind(type(value), members=tuple(map(kind_of, value)))
    if isinstance(value, np.ndarray) and not hasattr(value, "mask"):
        return Kind(type(value), value.dtype, value.ndim, value.flags.num & deciding_flags(value.flags.num))
    if isinstance(value, np.bool_ | np.integer | np.floating):
        return Kind(type(value), value.dtype)
    for number in (bool, int, float):
        if isinstance(value, number):
            return Kind(type(value), np.dtype(number))
    raise TypeError(f"A kernel takes arrays, numbers, None and tuples of them, not {type(value).__name__}.")


def deciding_flags(flags: int) -> int:
    """Return the mask of the flags that are part of an array's kind. An array in both orders counts as in C's."""
    return C_CONTIGUOUS | WRITEABLE | (0 if flags & C_CONTIGUOUS else F_CONTIGUOUS)
