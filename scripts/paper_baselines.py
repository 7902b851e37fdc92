"""The paper's two baselines. It cites them without their settings, so these are the textbook forms."""

import numpy as np


def project_to_simplex(values):
    """Along the last axis."""
    ordered = -np.sort(-values, axis=-1)
    shifts = (np.cumsum(ordered, axis=-1) - 1) / np.arange(1, values.shape[-1] + 1)
    return np.maximum(values - shifts.max(axis=-1, keepdims=True), 0)


def projected_gradient(gradient, start, lipschitz, tol, max_iter):
    x = start
    for _ in range(max_iter):
        previous, x = x, project_to_simplex(x - gradient(x) / lipschitz)
        if np.linalg.norm(x - previous) <= tol * np.linalg.norm(previous):
            break
    return x


def admm(least_squares_step, start, tol, max_iter):
    """Splits the least squares with its sum constraint from non-negativity, and returns the first part's iterate."""
    x, bounded, dual = start, start, np.zeros_like(start)
    for _ in range(max_iter):
        previous, x = x, least_squares_step(bounded + dual)
        bounded = np.maximum(x - dual, 0)
        dual -= x - bounded
        if np.linalg.norm(x - previous) <= tol * np.linalg.norm(previous):
            break
    return x


def solve_by_gradient(endmembers, target, tol, max_iter):
    start, bound = (
        np.full(len(endmembers), 1 / len(endmembers)),
        np.linalg.norm(endmembers - endmembers.mean(axis=0), 2) ** 2,
    )
    return projected_gradient(lambda x: endmembers @ (x @ endmembers - target), start, bound, tol, max_iter)


def solve_by_admm(endmembers, target, tol, max_iter):
    centre = endmembers.mean(axis=0)
    centred, penalty = endmembers - centre, np.mean(np.sum(endmembers**2, axis=1))
    gain = centred @ np.linalg.inv(centred.T @ centred + penalty * np.eye(len(target)))

    def step(point):
        point = point + (1 - point.sum()) / len(point)
        return point + gain @ (target - centre - point @ centred)

    return admm(step, np.full(len(endmembers), 1 / len(endmembers)), tol, max_iter)


def chain_by_gradient(stationary, tol, max_iter):
    start = np.full((len(stationary),) * 2, 1 / len(stationary))
    return projected_gradient(
        lambda x: np.outer(stationary, stationary @ x - stationary), start, stationary @ stationary, tol, max_iter
    )


def chain_by_admm(stationary, tol, max_iter):
    def step(point):
        point = point + (1 - point.sum(axis=1, keepdims=True)) / len(point)
        residual = stationary - stationary @ point
        return point + np.outer(stationary, residual - residual.mean()) / (2 * stationary @ stationary)

    return admm(step, np.full((len(stationary),) * 2, 1 / len(stationary)), tol, max_iter)
