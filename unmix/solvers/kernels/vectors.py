"""Provides level-one BLAS operations on zero-padded float64 arrays."""

from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import LANES, Pointer, fma, load, splat, store, total


@routine
def dot(first: Pointer, second: Pointer, count: int) -> float:
    sums = splat(0.0)
    for at in range(0, count, LANES):
        sums = fma(load(first, at), load(second, at), sums)
    return total(sums)


@routine
def add_scaled(target: Pointer, factor: float, source: Pointer, count: int) -> None:
    factors = splat(factor)
    for at in range(0, count, LANES):
        store(target, at, fma(factors, load(source, at), load(target, at)))


@routine
def set_scaled(target: Pointer, factor: float, source: Pointer, count: int) -> None:
    factors = splat(factor)
    for at in range(0, count, LANES):
        store(target, at, factors * load(source, at))


@routine
def clear(target: Pointer, count: int) -> None:
    for at in range(0, count, LANES):
        store(target, at, splat(0.0))


@routine
def clear_last_vector(target: Pointer, count: int) -> None:
    """Zero the padding before `count` values are written one by one, since other routines leave values there."""
    store(target, (count - 1) // LANES * LANES, splat(0.0))
