"""Marks the functions that only compiled code calls. numba is not needed until a kernel that uses them is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


class Routine:
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


class Intrinsic:
    def __init__(self, definition: Callable[..., Any]) -> None:
        self.definition = definition


def routine(function: Function) -> Function:
    """Declare a function that only other compiled code calls. Callers must have it as a global of their module."""
    return cast(Function, Routine(function))


def intrinsic(definition: Callable[..., Any]) -> Any:
    """Declare an operation that is written as LLVM instructions.

    The definition is as for numba's `intrinsic`, but its first argument is the module `compiler.lowering`, which
    supplies all that it needs from numba.
    """
    return Intrinsic(definition)
