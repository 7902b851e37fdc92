"""Fits a simplex around noisy points, with its corners drawn towards given directions.

Points and corners are rows whose first coordinate is one. The terms of the objective are negative log-likelihoods, each
weighted as so many independent observations.
"""

from dataclasses import dataclass

import numpy as np

from unmix.plan.modelling.minerals.library import unit_length

_VOLUME_WEIGHT = 60.0
_ENCLOSING_WEIGHT = 18.0
_ANGLE_WEIGHT = 15.0
_LEAST_MISFIT = 1e-3
_FIRST_MARGIN = 0.3


@dataclass(frozen=True, eq=False)
class SimplexFit:
    points: np.ndarray  # (points, corners)
    noise: np.ndarray  # each point's standard deviation, before its coordinates were divided by `spread`
    spread: np.ndarray
    basis: np.ndarray  # takes coordinates to the space in which angles are measured

    def first_corners(self) -> np.ndarray:
        """Return corners a little beyond the points that successive projections pick."""
        rest, picked = self.points.copy(), []
        for _ in range(rest.shape[1]):
            picked.append(int(np.sum(rest**2, axis=1).argmax()))
            direction = unit_length(rest[picked[-1:]])
            rest -= rest @ direction.T @ direction
        return self.points[picked] + _FIRST_MARGIN * (self.points[picked] - self.points.mean(axis=0))

    def corners(self, start: np.ndarray, directions: np.ndarray | None = None) -> np.ndarray:
        """Return the corners that minimise the cost, from a start near them."""
        from scipy.optimize import minimize

        def corners_of(values: np.ndarray) -> np.ndarray:
            return np.column_stack([np.ones(len(start)), values.reshape(len(start), -1)])

        def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
            cost, gradient = self.cost(corners_of(values), directions)
            return cost, gradient[:, 1:].ravel()

        limits = {"maxiter": 150, "ftol": 1e-8}
        return corners_of(minimize(objective, start[:, 1:].ravel(), jac=True, method="L-BFGS-B", options=limits).x)

    def cost(self, corners: np.ndarray, directions: np.ndarray | None) -> tuple[float, np.ndarray]:
        """Return the whole cost, and its gradient by the corners."""
        cost, gradient = self._shape_cost(corners)
        if directions is None:
            return cost, gradient
        vectors, directions = corners @ self.basis, unit_length(directions)
        products = np.sum(vectors * directions, axis=1, keepdims=True)
        ratios = products / np.sum(vectors**2, axis=1, keepdims=True)
        misfits = 1 + _LEAST_MISFIT - ratios * products  # the squared sine of each angle
        by_vectors = 2 * ratios / misfits * (ratios * vectors - directions)
        return cost + _ANGLE_WEIGHT * np.log(misfits).sum(), gradient + _ANGLE_WEIGHT * by_vectors @ self.basis.T

    def _shape_cost(self, corners: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the cost of the volume and of the points beyond the faces, and its gradient by the corners."""
        from scipy.special import erfcx, log_ndtr

        inverse = np.linalg.pinv(corners)
        normals = inverse / self.spread[:, None]
        norms = np.linalg.norm(normals, axis=0) + 1e-300
        deviations = self.noise[:, None] * norms
        depths = self.points @ inverse / deviations  # inside each face, in standard deviations of noise
        weight = _ENCLOSING_WEIGHT / len(depths)
        cost = _VOLUME_WEIGHT * max(np.linalg.slogdet(corners)[1], -700) - weight * log_ndtr(depths).sum()
        slopes = -weight * np.sqrt(2 / np.pi) / erfcx(-np.minimum(depths, 30) / np.sqrt(2))
        by_norms = np.sum(slopes * depths, axis=0) / norms**2 * normals / self.spread[:, None]
        by_inverse = self.points.T @ (slopes / deviations) - by_norms
        return cost, _VOLUME_WEIGHT * inverse.T - inverse.T @ by_inverse @ inverse.T
