"""Algorithm 1 of Xiao and Bai as printed: minimises ½‖A(Y⊙Y) - B‖² + λ‖Y‖₁, each row of Y on the unit sphere.

Endmembers are (n, bands) and targets (r, bands). One step size and one λ serve all rows; with r = 1 this is the
paper's main problem. Choose it to study the method. On real libraries it is far slower than the default solver.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unmix.errors import InputError
from unmix.solvers.kernels.compilation import kernel, routine
from unmix.solvers.kernels.simd import address, ahead, padded
from unmix.solvers.kernels.vectors import add_scaled, dot, set_scaled
from unmix.solvers.sphere import proximal_step

DEFAULT_TOL = 1e-5
DEFAULT_MAX_ITER = 3000
_FIRST_STEP = 2.0


@dataclass(frozen=True, kw_only=True)
class Constants:
    """Holds the constants of Algorithm 1, by the paper's names and with its values."""

    alpha0: float | None = None  # the paper gives none; None is 2 / ‖Aᵀ(Ax⁰ - b)‖∞
    rho1: float = 0.9
    rho2: float = 0.6
    rho3: float = 0.9
    gamma1: float | None = None  # None is 0.9 / (L + gamma2), L being the paper's Lipschitz bound
    gamma2: float = 1e-5
    delta1: float = 4.0
    delta2: float = 1e-4

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            limit = 1 if name.startswith("rho") else math.inf
            if not (value is None and name in ("alpha0", "gamma1")) and not 0 < value < limit:
                raise InputError(f"{name} cannot be {value}. Give a number above 0{' and below 1' * (limit == 1)}.")


@dataclass(frozen=True, eq=False)
class Result:
    """The histories have an entry for the start, and one for each iteration."""

    abundances: np.ndarray
    converged: bool
    objective: np.ndarray  # F(λₖ, yᵏ), penalty included
    sparsity: np.ndarray  # λₖ
    step: np.ndarray  # αₖ


class Controls(NamedTuple):
    weight: float  # λ₀
    fixed_lambda: bool
    tol: float
    max_iter: int
    constants: Constants


class Problem(NamedTuple):
    endmembers: np.ndarray
    targets: np.ndarray
    lipschitz: float
    # In section 4.2 the spheres are the rows of the matrix sought, and a target is fitted by one of its columns.
    transposed: bool = False


class _Rules(NamedTuple):
    alpha0: float
    rho1: float
    rho2: float
    rho3: float
    gamma1: float
    gamma2: float
    delta1: float
    delta2: float


def lipschitz_bound(gram_norm: float, correlations: np.ndarray, factor: int = 1) -> float:
    """Return the paper's Lipschitz bound from ‖AᵀA‖₂ and AᵀB. The matrix forms of section 4 have the factor n."""
    return 6 * factor * gram_norm + 2 * float(np.linalg.norm(correlations))


def run_algorithm1(problem: Problem, start: np.ndarray, controls: Controls) -> Result:
    """Run Algorithm 1 from the abundances in `start`, which is (spheres, n)."""
    constants = controls.constants
    start = start / start.sum(axis=1, keepdims=True)
    chosen = vars(constants) | {
        "alpha0": constants.alpha0 or _first_step(problem, start),
        "gamma1": constants.gamma1 or 0.9 / (problem.lipschitz + constants.gamma2),
        "rho3": 1 if controls.fixed_lambda else constants.rho3,
    }
    endmembers, targets = (
        np.pad(np.ascontiguousarray(values, dtype=np.float64), ((0, 0), (0, padded(values.shape[1]) - values.shape[1])))
        for values in (problem.endmembers, problem.targets)
    )
    y = np.zeros((3, *start.shape))
    y[0] = np.sqrt(start)
    history = np.zeros((3, controls.max_iter + 1))
    history[1:, 0] = controls.weight, chosen["alpha0"]
    rules = _Rules(**{name: float(value) for name, value in chosen.items()})
    arrays = endmembers, targets, np.zeros_like(targets)
    iterations, converged = _iterate(arrays, problem.transposed, y, rules, controls.tol, history)
    return Result(y[0] ** 2, converged, *history[:, : iterations + 1].copy())


def _first_step(problem: Problem, start: np.ndarray) -> float:
    """Return α₀. A step multiplies yⱼ by 1 - 2α·slopeⱼ, so the steepest slope sets the scale of α."""
    residuals = (start.T if problem.transposed else start) @ problem.endmembers - problem.targets
    steepest = float(np.abs(residuals @ problem.endmembers.T).max())
    return _FIRST_STEP / (max(steepest, 1e-9 * problem.lipschitz) or 1)


@kernel
def _iterate(
    arrays: tuple[np.ndarray, ...],
    transposed: bool,
    iterates: np.ndarray,
    rules: _Rules,
    tol: float,
    history: np.ndarray,
) -> tuple[int, bool]:
    y, trial, gradient = iterates[0], iterates[1], iterates[2]
    weight = history[1, 0]
    misfit, length = _evaluate(arrays, transposed, y)
    history[0, 0] = misfit + weight * length
    for iteration in range(1, history.shape[1]):
        _gradient(arrays, transposed, y, gradient)
        step = rules.alpha0
        while True:
            for sphere in range(len(y)):
                proximal_step(
                    address(y[sphere]), address(gradient[sphere]), y.shape[1], step, weight, address(trial[sphere])
                )
            trial_misfit, trial_length = _evaluate(arrays, transposed, trial)
            moved, changed, size = _distances(y, trial)
            before, after = misfit + weight * length, trial_misfit + weight * trial_length
            if after <= before - 0.5 * rules.gamma2 * moved:
                break
            if step <= rules.gamma1:
                # The paper proves that this step is accepted, so only rounding can refuse it, and would for ever.
                return iteration - 1, changed <= tol * tol * size
            step = max(rules.gamma1, step * rules.rho1)
            if after > rules.delta1 * before:
                step = max(rules.gamma1, step * rules.rho2)
            if abs(after - before) < rules.delta2 * before:
                weight *= rules.rho3
        for at in range(y.size):
            address(y)[at] = address(trial)[at]
        misfit, length = trial_misfit, trial_length
        history[0, iteration], history[1, iteration], history[2, iteration] = after, weight, step
        if changed <= tol * tol * size:
            return iteration, True
    return history.shape[1] - 1, False


@routine
def _evaluate(arrays: tuple[np.ndarray, ...], transposed: bool, y: np.ndarray) -> tuple[float, float]:
    """Fill the residuals, and return the misfit and ‖Y‖₁."""
    endmembers, targets, residuals = arrays
    bands, misfit, length = targets.shape[1], 0.0, 0.0
    for target in range(len(targets)):
        residual = address(residuals[target])
        set_scaled(residual, -1.0, address(targets[target]), bands)
        for spectrum in range(len(endmembers)):
            value = y[spectrum, target] if transposed else y[target, spectrum]
            if value != 0.0:
                add_scaled(residual, value * value, ahead(address(endmembers), spectrum * bands), bands)
                length += abs(value)
        misfit += 0.5 * dot(residual, residual, bands)
    return misfit, length


@routine
def _gradient(arrays: tuple[np.ndarray, ...], transposed: bool, y: np.ndarray, gradient: np.ndarray) -> None:
    """Fill the gradient from the residuals that `_evaluate` computed for y."""
    endmembers, targets, residuals = arrays
    for target in range(len(targets)):
        for spectrum in range(len(endmembers)):
            place = (spectrum, target) if transposed else (target, spectrum)
            gradient[place] = 0.0
            if y[place] != 0.0:
                slope = dot(address(endmembers[spectrum]), address(residuals[target]), targets.shape[1])
                gradient[place] = 2.0 * slope * y[place]


@routine
def _distances(y: np.ndarray, trial: np.ndarray) -> tuple[float, float, float]:
    """Return the squared norms of the change in y, of the change in y⊙y, and of y⊙y."""
    moved = changed = size = 0.0
    for at in range(y.size):
        old, new = address(y)[at], address(trial)[at]
        moved += (new - old) ** 2
        changed += (new * new - old * old) ** 2
        size += old**4
    return moved, changed, size
