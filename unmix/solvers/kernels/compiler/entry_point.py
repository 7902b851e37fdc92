"""Writes `run`, the function that reads a kernel's arguments from words, calls it, and writes its results there."""

import itertools
from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from unmix.solvers.kernels.arguments import Kind
from unmix.solvers.kernels.compiler.translation import numba_type

WORDS = types.CPointer(types.int64)


class EntryPoint:
    """Holds `run` as a function for numba. Compiling that sets `symbol` and `result_format`."""

    symbol: str
    result_format: str

    def __init__(self, dispatcher: Any, kind: Kind) -> None:
        @intrinsic
        def read_arguments(typing: Any, words: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                self.symbol = _checked_name(builder.function)
                loads = (builder.load(_word(builder, values[0], index)) for index in itertools.count())
                return _read(context, builder, signature.return_type, loads)

            return numba_type(kind)(words), generate

        @intrinsic
        def write_results(typing: Any, words: Any, result: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
                self.result_format = _write(context, builder, values[0], result, values[1])

            return types.void(words, result), generate

        def run(words: Any) -> int:
            write_results(words, dispatcher(*read_arguments(words)))
            return 0

        self.run = run


def _checked_name(function: Any) -> str:
    """Return the name of a function that has numba's convention: status = f(result*, exception*, argument)."""
    operands = [argument.type for argument in function.args]
    if function.ftype.return_type != ir.IntType(32) or [each.is_pointer for each in operands] != [True] * 3:
        raise NotImplementedError("numba's calling convention has changed.")
    return str(function.name)


def _word(builder: Any, words: Any, index: int) -> Any:
    return builder.gep(words, [ir.IntType(32)(index)])


def _read(context: Any, builder: Any, wanted: Any, words: Iterator[Any]) -> Any:
    """Return the value of the wanted numba type that the next words hold."""
    if isinstance(wanted, types.BaseTuple):
        return context.make_tuple(builder, wanted, [_read(context, builder, member, words) for member in wanted])
    if isinstance(wanted, types.Array):
        array = context.make_array(wanted)(context, builder)
        data = builder.inttoptr(next(words), array.data.type)
        shape, strides = ([next(words) for _ in range(wanted.ndim)] for _ in range(2))
        itemsize = context.get_abi_sizeof(context.get_data_type(wanted.dtype))
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=itemsize, meminfo=None)
        return array._getvalue()
    if wanted == types.none:
        return context.get_dummy_value()
    if isinstance(wanted, types.Float):
        return context.cast(builder, builder.bitcast(next(words), ir.DoubleType()), types.float64, wanted)
    return context.cast(builder, next(words), types.int64, wanted)


def _write(context: Any, builder: Any, words: Any, result: Any, value: Any) -> str:
    """Write each number of the result at the start of a word, and return their format for `struct`."""
    if isinstance(result, types.BaseTuple) and len(result) > 1:
        numbers = [(member, builder.extract_value(value, index)) for index, member in enumerate(result)]
    else:
        numbers = [] if result == types.none else [(result, value)]
    forms = {types.Float: (types.float64, "d"), types.Integer: (types.int64, "q"), types.Boolean: (types.int8, "?7x")}
    result_format = ""
    for index, (number_type, number) in enumerate(numbers):
        stored_type, code = forms[type(types.unliteral(number_type))]
        stored = context.cast(builder, number, number_type, stored_type)
        builder.store(stored, builder.bitcast(_word(builder, words, index), stored.type.as_pointer()))
        result_format += code
    return result_format
