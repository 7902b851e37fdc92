"""Turns declared functions and kinds of arguments into numba's own."""

from collections.abc import Callable, Iterator
from functools import cache, wraps
from types import CodeType, FunctionType
from typing import Any

import numba
from numba import extending, types

from unmix.solvers.kernels.arguments import C_CONTIGUOUS, F_CONTIGUOUS, WRITEABLE, Kind
from unmix.solvers.kernels.compiler import lowering
from unmix.solvers.kernels.declarations import Intrinsic, Routine


class Translator:
    """Makes numba dispatchers. Each routine gets one, with the given options, which all its callers share."""

    def __init__(self, **routine_options: Any) -> None:
        self._routine_options = routine_options
        self._routines: dict[Routine, Any] = {}

    def dispatcher(self, function: Callable[..., Any], **options: Any) -> Any:
        """Return a dispatcher for a copy of the function, whose globals have numba's objects for our declarations."""
        names = dict(function.__globals__)
        names |= {name: self._translated(names[name]) for name in _names_in(function.__code__) if name in names}
        copy = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
        return numba.njit(copy, error_model="numpy", **options)  # division by zero follows IEEE, not Python

    def _translated(self, value: Any) -> Any:
        if isinstance(value, Routine):
            if value not in self._routines:
                self._routines[value] = self.dispatcher(value.function, **self._routine_options)
            return self._routines[value]
        return _numba_intrinsic(value) if isinstance(value, Intrinsic) else value


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


@cache
def _numba_intrinsic(declared: Intrinsic) -> Any:
    @wraps(declared.definition)
    def definition(typing: Any, *operands: Any, **named: Any) -> Any:
        return declared.definition(lowering, *operands, **named)

    return extending.intrinsic(definition)


def numba_type(kind: Kind) -> Any:
    if kind.is_tuple:
        return types.BaseTuple.from_types([numba_type(member) for member in kind.members], kind.python_type)
    if kind.dtype is None:
        return types.none
    if not kind.is_array:
        return numba.from_dtype(kind.dtype)
    layout = "C" if kind.flags & C_CONTIGUOUS else "F" if kind.flags & F_CONTIGUOUS else "A"
    return types.Array(numba.from_dtype(kind.dtype), kind.ndim, layout, readonly=not kind.flags & WRITEABLE)
