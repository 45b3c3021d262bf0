"""The preconditioned conjugate gradient method, for many right-hand sides at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from sartorch.core import numerics

Linear = Callable[[Tensor], Tensor]


def conjugate_gradients(
    times: Linear, wanted: Tensor, most_steps: int, tolerance: float = 0.0, precondition: Linear = lambda x: x
) -> Tensor:
    """Solve a positive definite system for each column of ``wanted``. A GPU is not asked whether all have converged.

    Args:
        times: Multiplies columns by the system's matrix.
        wanted: ``[n, columns]``.
        most_steps: The limit on the iterations.
        tolerance: A column has converged once its preconditioned residual has shrunk to this share.
        precondition: Multiplies columns by an approximation of the matrix's inverse.
    """
    solution, residual = torch.zeros_like(wanted), wanted
    direction = precondition(residual)
    energy = (residual * direction).sum(0)
    goal = tolerance**2 * energy
    for _ in range(most_steps):
        image = times(direction)
        length = torch.where(energy > goal, energy / (direction * image).sum(0).clamp_min(numerics.TINY), 0)
        solution, residual = solution.addcmul(length, direction), residual.addcmul(length, image, value=-1)
        corrected = precondition(residual)
        earlier, energy = energy, (residual * corrected).sum(0)
        if energy.is_cpu and bool((energy <= goal).all()):
            break
        direction = corrected.addcmul(energy / earlier.clamp_min(numerics.TINY) * (energy > goal), direction)
    return solution
