"""Averages the solutions for several draws from the library, and gives their spread (`--draws`)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from unmix.models.step import Estimate, Estimator, Outcome, Place, Prepare, Problem, Step
from unmix.solvers.kernels.compilation import kernel

_KEPT_SOLVER_BYTES = 100_000_000  # beyond this, the solver of each draw is prepared anew for each chunk


class Draw(NamedTuple):
    spectra: np.ndarray
    band_weights: np.ndarray | None = None
    borrowed: np.ndarray = np.empty(0, dtype=int)  # among the problem's borrowed pixels


class _Outputs(NamedTuple):
    band_of_spectrum: np.ndarray
    bands_of_borrowed: np.ndarray  # the shares of the output bands in each borrowed pixel


@dataclass(frozen=True, eq=False)
class Draws(Step):
    draws: tuple[Draw, ...]

    place = Place.DRAWS
    gives_spread = True

    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        return inner(problem) if problem.is_draw else self.mean_of(partial(_prepare_draw, problem, inner), problem)

    def mean_of(self, prepare_draw: Callable[[Draw], Estimator], problem: Problem) -> Estimator:
        """Return an estimator that averages those of the draws."""
        draws = self.draws
        rows = [problem.rows_of(draw.spectra) for draw in draws]
        size = sum(12 * len(own) * (len(own) + 2 * len(problem.bands)) for own in rows)
        kept = list(map(prepare_draw, draws)) if size <= _KEPT_SOLVER_BYTES else None
        spectra, count, grouping = len(problem.endmembers), len(draws), problem.grouping
        stands_for = problem.borrowed.stands_for if problem.borrowed else np.zeros((0, spectra))
        places = [np.concatenate([own, spectra + draw.borrowed]) for own, draw in zip(rows, draws, strict=True)]
        outputs = _Outputs(grouping.column_of_spectrum, grouping.total(stands_for))

        def estimate(pixels: np.ndarray) -> Estimate:
            sums, squares = (np.zeros((len(pixels), size)) for size in (spectra + len(stands_for), len(grouping.bands)))
            scratch = np.empty(max(map(len, places)), dtype=np.int64), np.zeros(len(grouping.bands))
            outcome = np.full(len(pixels), Outcome.CONVERGED, dtype=np.uint8)
            means: dict[str, np.ndarray] = {}
            for place, solve in zip(places, kept or map(prepare_draw, draws), strict=True):
                found = solve(pixels)
                _add_draw(np.ascontiguousarray(found.abundances), place, outputs, sums, squares, scratch)
                outcome = np.minimum(outcome, found.outcome)
                scale = np.ones(len(pixels)) if found.weights is found.abundances else found.weights.sum(axis=1)
                per_pixel = {"scale": scale, "misfit": np.asarray(found.misfit), **found.extras}
                means = {name: means.get(name, 0) + np.divide(values, count) for name, values in per_pixel.items()}
            mean = (sums[:, :spectra] + sums[:, spectra:] @ stands_for if len(stands_for) else sums) / count
            variance = (squares - count * grouping.total(mean) ** 2) / max(count - 1, 1)
            weights, misfit = mean * means.pop("scale")[:, None], means.pop("misfit")
            return Estimate(mean, weights, outcome, np.sqrt(np.maximum(variance, 0)), misfit=misfit, extras=means)

        return estimate


def spectra_of(draw: Draw, problem: Problem) -> np.ndarray:
    """Return the draw's spectra of the library, followed by the pixels that it borrows."""
    own = problem.endmembers[problem.rows_of(draw.spectra)]
    return np.vstack([own, problem.borrowed.spectra[draw.borrowed]]) if problem.borrowed else own


def problem_of(draw: Draw, problem: Problem) -> Problem:
    """Return the problem on the draw's spectra, with its weights."""
    if problem.borrowed:
        # The steps inside treat each spectrum alike, so a borrowed pixel needs no output band of its own.
        drawn = problem.ungrouped(spectra_of(draw, problem))
    else:
        drawn = problem.with_spectra(problem.rows_of(draw.spectra))
    weights = draw.band_weights
    return drawn if weights is None else drawn.transformed(lambda spectra: spectra * weights[problem.bands])


def _prepare_draw(problem: Problem, inner: Prepare, draw: Draw) -> Estimator:
    estimate = inner(problem_of(draw, problem))
    if draw.band_weights is None:
        return estimate
    weights = draw.band_weights[problem.bands]
    return lambda pixels: estimate(pixels * weights)


@kernel
def _add_draw(
    abundances: np.ndarray,
    places: np.ndarray,
    outputs: _Outputs,
    sums: np.ndarray,
    squares: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
) -> None:
    """Add the abundances to `sums` at their `places`, and the squares of their totals by output band to `squares`."""
    (used, totals), spectra = scratch, len(outputs.band_of_spectrum)
    for pixel in range(len(abundances)):
        # Few abundances are not zero. They are listed without a branch, which the processor could not predict.
        count = 0
        for column in range(len(places)):
            used[count] = column
            count += abundances[pixel, column] != 0
        for entry in range(count):
            place, abundance = places[used[entry]], abundances[pixel, used[entry]]
            sums[pixel, place] += abundance
            if place < spectra:
                totals[outputs.band_of_spectrum[place]] += abundance
            else:
                for band in range(len(totals)):
                    totals[band] += abundance * outputs.bands_of_borrowed[place - spectra, band]
        for band in range(len(totals)):
            squares[pixel, band] += totals[band] * totals[band]
            totals[band] = 0.0
