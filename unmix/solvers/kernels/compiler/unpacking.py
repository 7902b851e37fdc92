"""Writes `unpack`, the function that checks a kernel's Python arguments and copies them to words.

It is machine code because Python would take longer over this than some kernels run. It uses CPython's stable ABI, and
the fields of an array that numpy's C macros read.
"""

import itertools
from typing import Any

from llvmlite import ir

from unmix.solvers.kernels.arguments import Kind, deciding_flags

_INT, _WORD, _POINTER = ir.IntType(32), ir.IntType(64), ir.IntType(8).as_pointer()
_HEADER = ir.ArrayType(_POINTER, object.__basicsize__ // 8)  # of any object, which ends with its type
_ARRAY_FIELDS = {
    "header": _HEADER,
    "data": _WORD,
    "ndim": _INT,
    "shape": _WORD.as_pointer(),
    "strides": _WORD.as_pointer(),
    "base": _POINTER,
    "dtype": _POINTER,
    "flags": _INT,
}
_PY_EQ = 2


def unpacking_ir(kind: Kind) -> str:
    """Return the IR of `unpack(arguments, expected, words)`. `expected` has the type and dtype of each part."""
    if tuple.__itemsize__ != 8:
        raise NotImplementedError("Words hold addresses, so these must have 64 bits.")
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(_INT, [_POINTER, _POINTER, _WORD.as_pointer()]), "unpack")
    writer = _Writer(function)
    writer.unpack(kind, function.args[0])
    writer.builder.ret(_INT(1))
    return str(module)


class _Writer:
    def __init__(self, function: Any) -> None:
        _, self._expected, self._words = function.args
        self.builder = ir.IRBuilder(function.append_basic_block())
        self._mismatch = function.append_basic_block()
        ir.IRBuilder(self._mismatch).ret(_INT(0))
        self._part_numbers, self._word_numbers = itertools.count(), itertools.count()

    def unpack(self, kind: Kind, value: Any) -> None:
        part = next(self._part_numbers)
        header = self.builder.bitcast(value, _POINTER.as_pointer())
        self._require(self._element(header, _HEADER.count - 1), self._item(self._expected, 2 * part))
        if kind.is_tuple:
            self._require(self._call("PyTuple_Size", _WORD, value), _WORD(len(kind.members)))
            for index, member in enumerate(kind.members):
                self.unpack(member, self._item(value, index))
        elif kind.is_array:
            self._unpack_array(kind, value, self._item(self._expected, 2 * part + 1))
        elif kind.dtype is not None:
            self._append(self._number(kind.dtype.kind, value))

    def _unpack_array(self, kind: Kind, array: Any, dtype: Any) -> None:
        fields = self.builder.bitcast(array, ir.LiteralStructType(_ARRAY_FIELDS.values()).as_pointer())

        def field(name: str) -> Any:
            return self.builder.load(self.builder.gep(fields, [_INT(0), _INT(list(_ARRAY_FIELDS).index(name))]))

        # These two come first: they follow no pointer, and would fail if numpy moved its fields.
        self._require(field("ndim"), _INT(kind.ndim))
        self._require(self.builder.and_(field("flags"), _INT(deciding_flags(kind.flags))), _INT(kind.flags))
        self._require(self._call("PyObject_RichCompareBool", _INT, field("dtype"), dtype, _INT(_PY_EQ)), _INT(1))
        self._append(field("data"))
        for name, axis in itertools.product(("shape", "strides"), range(kind.ndim)):
            self._append(self._element(field(name), axis))

    def _number(self, dtype_kind: str, value: Any) -> Any:
        """Return a word with the bits of a float64 or an int64."""
        if dtype_kind == "f":
            return self.builder.bitcast(self._call("PyFloat_AsDouble", ir.DoubleType(), value), _WORD)
        if dtype_kind == "b":
            return self.builder.zext(self._call("PyObject_IsTrue", _INT, value), _WORD)
        return self._call("PyLong_AsLongLong", _WORD, value)

    def _require(self, found: Any, expected: Any) -> None:
        matched = self.builder.append_basic_block()
        self.builder.cbranch(self.builder.icmp_unsigned("==", found, expected), matched, self._mismatch)
        self.builder.position_at_end(matched)

    def _append(self, word: Any) -> None:
        self.builder.store(word, self.builder.gep(self._words, [_INT(next(self._word_numbers))]))

    def _element(self, pointer: Any, index: int) -> Any:
        return self.builder.load(self.builder.gep(pointer, [_INT(index)]))

    def _item(self, items: Any, index: int) -> Any:
        return self._call("PyTuple_GetItem", _POINTER, items, _WORD(index))

    def _call(self, name: str, result: Any, *values: Any) -> Any:
        module = self.builder.module
        if name not in module.globals:
            ir.Function(module, ir.FunctionType(result, [value.type for value in values]), name)
        return self.builder.call(module.globals[name], values)
