"""Muon (Jordan et al., 2024): momentum whose matrices are made orthogonal before each step.

Torch's own takes no convolution kernels, and works in bfloat16, which most processors emulate slowly.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from sartorch.core.linalg.products import product

_MOMENTUM = 0.9
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.7750, 2.0315  # Muon's, which bring singular values to between 0.7 and 1.2
_ITERATIONS = 4  # each triples the smallest singular values


class Muon(torch.optim.AdamW):
    """Muon for the inner layers' weights. The first and the last layer and all biases take Adam's steps.

    Args:
        parameters: A network's, in the order of its layers.
        learning_rate: The spectral norm of an inner layer's step.
        weight_decay: Of the inner layers, as in AdamW.
    """

    def __init__(self, parameters: Sequence[nn.Parameter], learning_rate: float, weight_decay: float) -> None:
        inner = [parameter for parameter in parameters if parameter.dim() > 1][1:-1]
        others = [parameter for parameter in parameters if all(parameter is not weight for weight in inner)]
        groups = [
            {"params": others, "lr": 0.3 * learning_rate, "weight_decay": 0.0},  # the factor is empirical
            {"params": inner, "lr": learning_rate, "weight_decay": weight_decay},
        ]
        super().__init__(groups, betas=(0.9, 0.99), fused=True)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step of both kinds. The inner layers' gradients are used up, which is how Adam knows to pass them by."""
        loss = None if closure is None else closure()
        _, inner = self.param_groups
        with torch.no_grad():
            for weight in inner["params"]:
                if weight.grad is not None:
                    weight.mul_(1 - inner["lr"] * inner["weight_decay"])
                    weight.sub_(self._direction(weight, weight.grad), alpha=inner["lr"])
                    weight.grad = None
        super().step()
        return loss

    def _direction(self, weight: Tensor, gradient: Tensor) -> Tensor:
        """Nesterov's momentum, made orthogonal as a matrix with a row for each output."""
        state = self.state[weight]
        if not state:
            state["momentum"] = torch.zeros_like(weight)
            state["step"] = torch.zeros(())  # Adam expects one in every state that it loads
        state["momentum"].lerp_(gradient, 1 - _MOMENTUM)
        ahead = gradient.lerp(state["momentum"], _MOMENTUM)
        return orthogonalised(ahead.flatten(1)).view(weight.shape)


def orthogonalised(matrix: Tensor) -> Tensor:
    """Newton-Schulz iteration: nearly ``U Vᵀ``, where ``U S Vᵀ`` is the matrix's singular value decomposition."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T.contiguous()
    matrix = matrix / matrix.norm().clamp_min(1e-12)
    rows, columns = matrix.shape
    if rows >= 128 and columns >= 2 * rows:  # where the products outweigh their own overhead
        return _through_gram(matrix)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        higher_terms = torch.addmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
        matrix = torch.addmm(matrix, higher_terms, matrix, beta=_LINEAR)
    return matrix


def _through_gram(matrix: Tensor) -> Tensor:
    """The same iteration on the small Gram matrix, so that the wide one is multiplied only twice."""
    gram = product(matrix, matrix.T)
    factors = []
    for remaining in reversed(range(_ITERATIONS)):
        factor = _CUBIC * gram + _QUINTIC * product(gram, gram)
        factor.diagonal().add_(_LINEAR)
        factors.append(factor)
        if remaining:
            gram = product(product(factor, gram), factor)
    return product(reduce(product, reversed(factors)), matrix)
