"""Loads a compiled kernel into the process and calls it, without numba."""

import ctypes
import itertools
import struct
import sys
from functools import cache
from typing import Any, NamedTuple

from llvmlite import binding

from unmix.solvers.kernels.arguments import Kind

OTHER_KIND = object()

# unpack(arguments, expected, words) reads Python objects, so it keeps the GIL. It returns whether their kinds match.
_Unpack = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.py_object, ctypes.c_void_p)
# run(ignored, ignored, words) releases the GIL, overwrites the words with its results, and returns 0 unless it raised.
_Run = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_IGNORED = (ctypes.c_int64 * 1)()  # for the result and the exception of numba's calling convention
_library_numbers = itertools.count()


class ObjectCode(NamedTuple):
    result_format: str  # as for `struct`
    image: bytes  # of an object file that defines `unpack` and `run`

    def to_bytes(self) -> bytes:
        return self.result_format.encode() + b"\n" + self.image

    @classmethod
    def from_bytes(cls, content: bytes) -> "ObjectCode":
        result_format, _, image = content.partition(b"\n")
        return cls(result_format.decode(), image)


class MachineCode:
    """Runs a kernel for one kind of arguments. Making it raises an error if the code needs a symbol that is missing."""

    def __init__(self, code: ObjectCode, kind: Kind) -> None:
        builder = binding.JITLibraryBuilder().add_object_img(code.image).add_current_process()
        builder.export_symbol("unpack").export_symbol("run")
        self._library = builder.link(_linker(), f"kernel{next(_library_numbers)}")
        self._unpack, self._run = _Unpack(self._library["unpack"]), _Run(self._library["run"])
        self._expected = tuple(each for part in kind.parts() for each in (part.python_type, part.dtype))
        self._results = struct.Struct(code.result_format)
        self._words = ctypes.c_int64 * max(kind.word_count, self._results.size // 8, 1)

    def accepts(self, arguments: tuple[Any, ...]) -> bool:
        return bool(self._unpack(arguments, self._expected, self._words()))

    def call(self, arguments: tuple[Any, ...]) -> Any:
        """Return the kernel's result, or OTHER_KIND, with nothing run, if the arguments are of another kind."""
        words = self._words()
        if not self._unpack(arguments, self._expected, words):
            return OTHER_KIND
        if self._run(_IGNORED, _IGNORED, words):
            raise RuntimeError("A compiled kernel raised an exception.")
        results = self._results.unpack_from(words)
        return results if len(results) > 1 else results[0] if results else None


@cache
def _linker() -> Any:
    """Return LLVM's ORC linker. It reports a missing symbol, on which the older MCJIT would end the process."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding.create_lljit_compiler(use_jit_link=sys.platform != "win32", suppress_errors=True)
