"""Takes the paper's proximal step on the unit sphere (Algorithm 2 of Xiao and Bai), for both GPG solvers."""

import math

from unmix.solvers.kernels.compilation import routine
from unmix.solvers.kernels.simd import Pointer


@routine
def proximal_step(y: Pointer, gradient: Pointer, count: int, step: float, weight: float, result: Pointer) -> None:
    """Write the unit vector v that minimises ⟨v - y, gradient⟩ + ‖v - y‖² / (2 step) + weight ‖v‖₁ to `result`."""
    largest, largest_z, square_sum = 0, 0.0, 0.0
    for j in range(count):
        z = y[j] - step * gradient[j]
        if abs(z) > abs(largest_z):
            largest, largest_z = j, z
        # This is the paper's -min(w, 0), times the step, which the normalisation cancels.
        magnitude = max(abs(z) - step * weight, 0.0)
        result[j] = math.copysign(magnitude, z)
        square_sum += magnitude * magnitude
    if square_sum > 0.0:
        factor = 1.0 / math.sqrt(square_sum)
        for j in range(count):
            result[j] *= factor
    else:
        result[largest] = 1.0 if largest_z >= 0.0 else -1.0
