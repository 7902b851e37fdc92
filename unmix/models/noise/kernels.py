"""Holds the compiled parts of a fit in which every pixel weights the bands in its own way.

With dⱼ the weighted difference between spectrum j and the pixel, the misfit on the simplex is ‖Σ xⱼdⱼ‖². Let H be the
Gram matrix of the dⱼ, plus any positive constant. The y ≥ 0 that minimises ½ yᵀHy − Σy then gives x = y / Σy, so
Lawson and Hanson's active-set method applies. H is built for each pixel, on a few spectra.
"""

import math
from typing import NamedTuple

import numpy as np

from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import LANES, address, ahead, fma, load, splat, store, total

BAND_MULTIPLE = 2 * LANES  # spectra and weights are padded with zeros to a multiple of this
_RIDGE = 1e-13
_LEAST_GAIN = 1e-12
_TINY = 1e-300


class Workspace(NamedTuple):
    members: np.ndarray  # the spectra being considered
    passive: np.ndarray  # positions among the members, in the order of the factor
    differences: np.ndarray
    gram: np.ndarray
    factor: np.ndarray  # Cholesky's, of the passive members
    current: np.ndarray  # y, for each member
    trial: np.ndarray  # for each passive member, as is `other`
    other: np.ndarray

    @staticmethod
    def of(size: int, bands: int) -> "Workspace":
        indices, matrices = np.zeros((2, size), np.int64), np.zeros((2, size, size))
        return Workspace(indices[0], indices[1], np.zeros((size, bands)), *matrices, *np.zeros((3, size)))


@kernel
def improve_fits(
    library: np.ndarray,
    pixels: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    pulls: np.ndarray,
    entrants: int,
    is_first: bool,
    work: Workspace,
    abundances: np.ndarray,
    residuals: np.ndarray,
    grew: np.ndarray,
) -> None:
    """Solve each of `rows` on its support and the `entrants` spectra that pull hardest, and write its residual.

    `pulls` are the negative gradients, and are used up. `grew` flags the rows that took in another spectrum.
    """
    for at in range(len(rows)):
        pixel = rows[at]
        support = _gather_support(abundances, pixel, work)
        size = _add_entrants(pulls, at, entrants, support, work)
        grew[at] = False
        if size == support and not is_first:
            continue
        _build_gram(library, pixels, weights, pixel, size, work)
        grew[at] = _active_set(size, support, work)
        whole = 0.0
        for member in range(size):
            whole += work.current[member]
        bands = library.shape[1]
        residual = ahead(address(residuals), pixel * bands)
        for band in range(0, bands, LANES):
            store(residual, band, load(address(pixels), pixel * bands + band))
        for member in range(size):
            share = abundances[pixel, work.members[member]] = work.current[member] / whole
            spectrum = ahead(address(library), work.members[member] * bands)
            for band in range(0, bands if share > 0.0 else 0, LANES):
                store(residual, band, fma(splat(-share), load(spectrum, band), load(residual, band)))


@kernel
def fraction_variances(
    library: np.ndarray,
    pixels: np.ndarray,
    weights: np.ndarray,
    abundances: np.ndarray,
    factors: np.ndarray,
    groups: np.ndarray,
    work: Workspace,
    variances: np.ndarray,
) -> None:
    """Write the variance of each group's share of Σ factorⱼ xⱼ, for noise of 1 / weights and a fixed support."""
    for pixel in range(len(pixels)):
        size = _gather_support(abundances, pixel, work)
        whole = 0.0
        for member in range(size):
            whole += factors[work.members[member]] * work.current[member]
        if size < 2 or whole <= 0.0:
            continue
        _build_gram(library, pixels, weights, pixel, size, work)
        for member in range(size):
            work.passive[member], work.other[member] = member, 1.0
        _factorise(0, size, work)
        _substitute_forward(work.other, size, work)
        for first in range(size):
            group = groups[work.members[first]]
            if group < 0 or variances[pixel, group] > 0.0:
                continue
            share = 0.0
            for member in range(size):
                if groups[work.members[member]] == group:
                    share += factors[work.members[member]] * work.current[member] / whole
            for member in range(size):
                is_inside = 1.0 if groups[work.members[member]] == group else 0.0
                work.trial[member] = factors[work.members[member]] * (is_inside - share) / whole
            _substitute_forward(work.trial, size, work)
            # The sum of the abundances is fixed, so the part of the gradient along it carries no noise.
            square = cross = ones = 0.0
            for member in range(size):
                square += work.trial[member] ** 2
                cross += work.trial[member] * work.other[member]
                ones += work.other[member] ** 2
            variances[pixel, group] = max(square - cross * cross / ones, 0.0)


@routine
def _gather_support(abundances: np.ndarray, pixel: int, work: Workspace) -> int:
    size = 0
    for spectrum in range(abundances.shape[1]):
        if abundances[pixel, spectrum] > 0.0:
            work.members[size], work.current[size] = spectrum, abundances[pixel, spectrum]
            size += 1
    return size


@routine
def _add_entrants(pulls: np.ndarray, row: int, entrants: int, size: int, work: Workspace) -> int:
    """Add the spectra that pull harder than the support does, hardest first, and return the count of members."""
    level = 0.0
    for member in range(size):
        level += work.current[member] * pulls[row, work.members[member]]
        pulls[row, work.members[member]] = -math.inf
    for _ in range(entrants):
        best, hardest = -1, level
        for spectrum in range(pulls.shape[1]):
            if pulls[row, spectrum] > hardest:
                best, hardest = spectrum, pulls[row, spectrum]
        if best < 0:
            break
        work.members[size], work.current[size], pulls[row, best] = best, 0.0, -math.inf
        size += 1
    return size


@routine
def _build_gram(
    library: np.ndarray, pixels: np.ndarray, weights: np.ndarray, pixel: int, size: int, work: Workspace
) -> None:
    bands, trace = library.shape[1], 0.0
    observed, weight = ahead(address(pixels), pixel * bands), ahead(address(weights), pixel * bands)
    for row in range(size):
        spectrum = ahead(address(library), work.members[row] * bands)
        own = ahead(address(work.differences), row * bands)
        for band in range(0, bands, LANES):
            store(own, band, (load(spectrum, band) - load(observed, band)) * load(weight, band))
        for col in range(row + 1):
            other = ahead(address(work.differences), col * bands)
            low = high = splat(0.0)
            for band in range(0, bands, 2 * LANES):
                low = fma(load(own, band), load(other, band), low)
                high = fma(load(own, band + LANES), load(other, band + LANES), high)
            work.gram[row, col] = work.gram[col, row] = total(low + high)
        trace += work.gram[row, row]
    constant = trace / size if trace > 0.0 else 1.0
    for row in range(size):
        for col in range(size):
            work.gram[row, col] += constant


@routine
def _active_set(size: int, count: int, work: Workspace) -> bool:
    """Minimise over the members, of which the first `count` are passive. Return whether any other has entered."""
    support = count
    for member in range(count):
        work.passive[member] = member
        work.current[member] /= work.gram[0, 0]
    factorised = 0
    for _ in range(8 * size):
        _factorise(factorised, count, work)
        _solve_for_ones(count, work)
        step, leaving = 1.0, -1
        for at in range(count):
            now = work.current[work.passive[at]]
            if work.trial[at] <= 0.0 and now <= step * (now - work.trial[at]):
                step, leaving = now / max(now - work.trial[at], _TINY), at
        for at in range(count):
            now = work.current[work.passive[at]]
            work.current[work.passive[at]] = max(now + step * (work.trial[at] - now), 0.0)
        if leaving == count - 1 and step == 0.0:
            break  # only rounding made the last entrant look useful
        if leaving >= 0:
            work.current[work.passive[leaving]] = 0.0
            count, factorised = count - 1, leaving
            for at in range(leaving, count):
                work.passive[at] = work.passive[at + 1]
            continue
        entrant = _best_entrant(size, count, work)
        if entrant < 0:
            break
        work.passive[count], factorised = entrant, count
        count += 1
    entered = 0.0
    for member in range(support, size):
        entered += work.current[member]
    return entered > 0.0


@routine
def _best_entrant(size: int, count: int, work: Workspace) -> int:
    best, most = -1, _LEAST_GAIN
    for member in range(size):
        if work.current[member] == 0.0:
            gain = 1.0
            for at in range(count):
                gain -= work.gram[member, work.passive[at]] * work.trial[at]
            if gain > most:
                best, most = member, gain
    return best


@routine
def _factorise(first: int, count: int, work: Workspace) -> None:
    """Compute the factor's rows from `first` on. Its diagonal holds the reciprocals."""
    for row in range(first, count):
        for col in range(row + 1):
            value = entry = work.gram[work.passive[row], work.passive[col]]
            for inner in range(col):
                value -= work.factor[row, inner] * work.factor[col, inner]
            if col < row:
                work.factor[row, col] = value * work.factor[col, col]
            else:
                work.factor[row, row] = 1.0 / math.sqrt(max(value, _RIDGE * entry))


@routine
def _substitute_forward(values: np.ndarray, count: int, work: Workspace) -> None:
    for row in range(count):
        value = values[row]
        for col in range(row):
            value -= work.factor[row, col] * values[col]
        values[row] = value * work.factor[row, row]


@routine
def _solve_for_ones(count: int, work: Workspace) -> None:
    for row in range(count):
        work.trial[row] = 1.0
    _substitute_forward(work.trial, count, work)
    for row in range(count - 1, -1, -1):
        value = work.trial[row] = work.trial[row] * work.factor[row, row]
        for col in range(row):
            work.trial[col] -= work.factor[row, col] * value
