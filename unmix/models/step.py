"""Defines what a step of a mixing model is, and chains steps around a solver.

A step wraps the steps inside it. It may change the library and the pixels on their way in, call the inner steps any
number of times, and change the estimate on its way out.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum, auto
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from unmix.models.grouping import Grouping
from unmix.solvers.catalogue import make_solver
from unmix.solvers.solution import SolverSettings


class Borrowed(NamedTuple):
    """Holds pixels of the scene that a draw may use as if they were library spectra."""

    spectra: np.ndarray  # (pixels, bands)
    stands_for: np.ndarray  # (pixels, the model's endmembers); each row sums to one


@dataclass(frozen=True, eq=False)
class Problem:
    """Holds a library as the outer steps have left it."""

    endmembers: np.ndarray  # (spectra, bands)
    grouping: Grouping
    bands: np.ndarray  # positions among the bands used; a pixel with missing bands has fewer than all
    settings: SolverSettings
    parents: np.ndarray | None = None  # where spectra were chosen or copied: the model's endmember behind each
    borrowed: Borrowed | None = None
    is_draw: bool = False  # the spectra were chosen already, so no draws are made from them

    def ungrouped(self, endmembers: np.ndarray) -> "Problem":
        """Return a problem with the same bands and settings, in which each of these spectra is an output of its own."""
        return Problem(endmembers, Grouping(np.arange(len(endmembers))), self.bands, self.settings)

    def transformed(self, transform: Callable[[np.ndarray], np.ndarray]) -> "Problem":
        """Return the problem with this function applied to all its spectra."""
        borrowed = self.borrowed and self.borrowed._replace(spectra=transform(self.borrowed.spectra))
        return replace(self, endmembers=transform(self.endmembers), borrowed=borrowed)

    def with_spectra(self, spectra: np.ndarray) -> "Problem":
        """Return the problem on these spectra of the library, which may repeat."""
        parents = spectra if self.parents is None else self.parents[spectra]
        return replace(self, endmembers=self.endmembers[spectra], grouping=self.grouping.of(spectra), parents=parents)

    def rows_of(self, endmembers: np.ndarray) -> np.ndarray:
        """Return the spectra that stand for these endmembers of the model, copies included."""
        return endmembers if self.parents is None else np.flatnonzero(np.isin(self.parents, endmembers))

    def with_cap(self, most: int | None) -> "Problem":
        return replace(self, settings=replace(self.settings, max_endmembers=most))


class Outcome(IntEnum):
    """Says how a pixel's solving ended. An answer made from several has the least of their outcomes."""

    UNSOLVED = 0  # by the solver for gaps, so the model must be prepared for the pixel's own bands
    FEASIBLE = 1  # the answer obeys the constraints, but may not be the best
    CONVERGED = 2

    @classmethod
    def of(cls, converged: np.ndarray, feasible: np.ndarray | bool = True) -> np.ndarray:
        return np.where(converged, np.uint8(cls.CONVERGED), feasible)


@dataclass(frozen=True)
class Estimate:
    abundances: np.ndarray  # (pixels, spectra), summing to one
    weights: np.ndarray  # (pixels, spectra); the fitted spectrum is weights @ endmembers
    outcome: np.ndarray  # an Outcome for each pixel
    spread: np.ndarray | None = None  # (pixels, len(grouping.bands)): the standard deviation of each output band
    fitted: np.ndarray | None = None  # (pixels, bands), where the fitted spectrum is not that linear mixture
    misfit: np.ndarray | None = None  # the solver's squared residual, in its own units
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # a value for each pixel, by name of diagnostic

    @property
    def converged(self) -> np.ndarray:
        return np.equal(self.outcome, Outcome.CONVERGED)

    def rescaled(self, factors: np.ndarray, grouping: Grouping) -> "Estimate":
        """Return the estimate with each spectrum's abundance multiplied by its factor, and summing to one again."""
        abundances = self.abundances * factors
        abundances /= abundances.sum(axis=1, keepdims=True)
        if self.spread is None:
            return replace(self, abundances=abundances)
        # The odds of a class are multiplied by a constant, so its share b changes at the rate b(1 − b) / a(1 − a).
        before, after = (share * (1 - share) for share in map(grouping.total, (self.abundances, abundances)))
        rate = np.divide(after, before, out=np.ones_like(before), where=before > 1e-9)
        return replace(self, abundances=abundances, spread=self.spread * rate)


def joined(parts: list[tuple[np.ndarray, Estimate]], count: int) -> Estimate:
    """Put each part's estimate in the rows that come with it. A later part replaces an earlier one."""

    def join(values: list[Any]) -> Any:
        if values[0] is None:
            return None
        whole = np.empty((count, *values[0].shape[1:]), values[0].dtype)
        for (rows, _), part in zip(parts, values, strict=True):
            whole[rows] = part
        return whole

    found = [estimate for _, estimate in parts]
    names = (field.name for field in fields(Estimate) if field.name != "extras")
    arrays = {name: join([getattr(each, name) for each in found]) for name in names}
    return Estimate(**arrays, extras={name: join([each.extras[name] for each in found]) for name in found[0].extras})


Estimator = Callable[[np.ndarray], Estimate]
Prepare = Callable[[Problem], Estimator]


class Place(IntEnum):
    """Orders the steps from the outermost, which sees reflectance, to the one next to the solver."""

    REPORTING = auto()  # changes only how the fractions are expressed
    UNITS = auto()  # after this, mixing is linear
    CALIBRATION = auto()
    GRAIN_SIZE = auto()
    BORROWING = auto()
    BRIGHTNESS = auto()
    WEIGHTING = auto()
    CAP = auto()
    AFTER_DRAWS = auto()
    BEFORE_DRAWS = auto()
    DRAWS = auto()
    VARIANTS = auto()  # offers more spectra to the solver
    SHADE = auto()


class Step(ABC):
    """A step holds only arrays and numbers, so that it can be sent to a worker."""

    place: ClassVar[Place]
    diagnostics: ClassVar[tuple[str, ...]] = ()  # the extras that become bands of diagnostics.tif
    gives_spread: ClassVar[bool] = False
    shares_of: ClassVar[str | None] = None  # what the fractions become shares of, if no longer area

    @abstractmethod
    def prepare(self, problem: Problem, inner: Prepare) -> Estimator:
        """Return a function from (pixels, bands) to their estimate. `inner` prepares the steps inside this one."""

    def transform(self, spectra: np.ndarray) -> np.ndarray:
        """Return the spectra as the inner steps see them. The plan calls this, with all the bands used."""
        return spectra


def prepare_steps(steps: Sequence[Step], problem: Problem) -> Estimator:
    """Chain the steps, outermost first, around the solver."""
    if steps:
        return steps[0].prepare(problem, partial(prepare_steps, steps[1:]))
    solver = make_solver(problem.endmembers, problem.settings)

    def estimate(pixels: np.ndarray) -> Estimate:
        solution = solver.run(pixels)
        outcome = Outcome.of(solution.converged)
        return Estimate(solution.abundances, solution.abundances, outcome, misfit=solution.residual_square)

    return estimate


def lengths(spectra: np.ndarray) -> np.ndarray:
    """Return each spectrum's norm, or 1 for a spectrum of zeros, so that it is safe to divide by."""
    norms = np.sqrt(np.einsum("pb,pb->p", spectra, spectra))
    return np.where(norms > 0, norms, 1)
