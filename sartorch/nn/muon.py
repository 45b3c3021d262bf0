"""Muon (Jordan et al., 2024): momentum whose matrices are made orthogonal before each step.

Torch's own takes no convolution kernels, and works in bfloat16, which most processors emulate slowly.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from sartorch.core.transfer import send

_MOMENTUM = 0.9
_LINEAR, _CUBIC, _QUINTIC = 3.4445, -4.7750, 2.0315  # Muon's, which bring singular values to between 0.7 and 1.2
_ITERATIONS = 4  # each triples the smallest singular values
_SMALL = 1 << 17  # values in a matrix whose products take a GPU less time than their launches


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
        self._batches: dict[tuple[int, ...], list[_Batch]] = {}  # by the weights that have gradients

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step of both kinds. The inner layers' gradients are cleared first, so that Adam skips them."""
        loss = None if closure is None else closure()
        _, inner = self.param_groups
        if weights := [weight for weight in inner["params"] if weight.grad is not None]:
            with torch.no_grad():
                directions = self._directions(weights)
                torch._foreach_mul_(weights, 1 - inner["lr"] * inner["weight_decay"])
                torch._foreach_sub_(weights, directions, alpha=inner["lr"])
        for weight in weights:
            weight.grad = None
        super().step()
        return loss

    def _directions(self, weights: list[Tensor]) -> list[Tensor]:
        """Return each weight's Nesterov momentum, made orthogonal as a matrix with a row for each output."""
        for weight in weights:
            if not self.state[weight]:
                # Adam expects a step count in every state that it loads.
                self.state[weight].update(momentum=torch.zeros_like(weight), step=torch.zeros(()))
        gradients: list[Any] = [weight.grad for weight in weights]
        momenta = [self.state[weight]["momentum"] for weight in weights]
        torch._foreach_lerp_(momenta, gradients, 1 - _MOMENTUM)
        matrices = [ahead.flatten(1) for ahead in torch._foreach_lerp(gradients, momenta, _MOMENTUM)]
        key = tuple(map(id, weights))
        if key not in self._batches:
            self._batches[key] = [_Batch(matrices, positions) for positions in _batched_together(matrices)]
        directions = {position: done for batch in self._batches[key] for position, done in batch.run(matrices)}
        return [directions[position].view(weight.shape) for position, weight in enumerate(weights)]


def _batched_together(matrices: list[Tensor]) -> list[list[int]]:
    """Group the matrices' positions: each alone on the CPU, and on a GPU all small ones, and those of one shape."""
    groups = defaultdict(list)
    for position, matrix in enumerate(matrices):
        kind = position if matrix.is_cpu else "small" if matrix.numel() <= _SMALL else matrix.shape
        groups[kind].append(position)
    return list(groups.values())


class _Batch:
    """Matrices that are made orthogonal together. They are padded to one shape with zeros, which stay zeros.

    Args:
        matrices: All of a network's.
        positions: Of the batch's own among them.
    """

    def __init__(self, matrices: list[Tensor], positions: list[int]) -> None:
        self.positions = positions
        self.sizes = [matrices[position].numel() for position in positions]
        if len(positions) == 1:
            return
        # Values are numbered from 1 through all the matrices, and 0 stands for the padding.
        numbers = torch.arange(1, 1 + sum(self.sizes), device="cpu").split(self.sizes)
        numbered = [own.view(matrices[position].shape) for own, position in zip(numbers, positions, strict=True)]
        wide = [own if own.shape[0] <= own.shape[1] else own.T for own in numbered]
        rows, columns = (max(own.shape[axis] for own in wide) for axis in (0, 1))
        sources = torch.stack([pad(own, [0, columns - own.shape[1], 0, rows - own.shape[0]]) for own in wide])
        device = matrices[positions[0]].device
        self.sources = send(sources, device)
        self.places = send(sources.flatten().argsort()[-sum(self.sizes) :], device)

    def run(self, matrices: list[Tensor]) -> list[tuple[int, Tensor]]:
        """Return the position of each of its matrices, and that matrix's values once it is orthogonal."""
        own = [matrices[position] for position in self.positions]
        if len(own) == 1:
            return [(self.positions[0], orthogonalised(own[0]))]
        values = torch.cat([own[0].new_zeros(1), *(matrix.flatten() for matrix in own)])
        results = orthogonalised(values.take(self.sources)).take(self.places).split(self.sizes)
        return list(zip(self.positions, results, strict=True))


def orthogonalised(matrix: Tensor) -> Tensor:
    """Return nearly ``U Vᵀ`` of a matrix ``U S Vᵀ``, or of each in a batch, by the Newton-Schulz iteration."""
    rows, columns = matrix.shape[-2:]
    if rows > columns:
        return orthogonalised(matrix.mT).mT.contiguous()
    matrix = matrix / torch.linalg.matrix_norm(matrix, keepdim=True).clamp_min(1e-12)
    if rows >= 128 and columns >= 2 * rows:  # where the products outweigh their own overhead
        return _through_gram(matrix)
    add_product = torch.addmm if matrix.dim() == 2 else torch.baddbmm
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.mT
        higher_terms = add_product(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC)
        matrix = add_product(matrix, higher_terms, matrix, beta=_LINEAR)
    return matrix


def _through_gram(matrix: Tensor) -> Tensor:
    """Run the Newton-Schulz iteration on the small Gram matrix, so that the wide one is multiplied only twice."""
    gram = matrix @ matrix.mT
    factors = []
    for remaining in reversed(range(_ITERATIONS)):
        factor = _CUBIC * gram + _QUINTIC * (gram @ gram)
        factor.diagonal(dim1=-2, dim2=-1).add_(_LINEAR)
        factors.append(factor)
        if remaining:
            gram = factor @ gram @ factor
    return reduce(torch.matmul, reversed(factors)) @ matrix
