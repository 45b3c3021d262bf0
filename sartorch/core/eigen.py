"""Symmetric eigenproblems: descending order, fixed signs, the energy rule, and a partial solver."""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.checks import number, whole
from sartorch.core.devices import generator
from sartorch.errors import InputError

log = logging.getLogger(__name__)

_LARGE = 1200  # rows from which float64 or a full solution costs noticeable time
_BLOCK = 32  # vectors that the partial solver adds at once


class Leading(NamedTuple):
    """The leading eigenpairs of a matrix."""

    values: Tensor  #: ``[k]``, descending
    vectors: Tensor  #: ``[n, k]``
    spectrum: Tensor  #: every positive eigenvalue that was computed, kept or not


def check_count(n_components: int | None, energy: float | None) -> tuple[int | None, float | None]:
    """Check the two ways to say how many components to keep."""
    if n_components is not None and energy is not None:
        raise InputError("Give n_components or energy, not both; set the other to None (null on the command line).")
    return (
        None if n_components is None else whole("n_components", n_components),
        None if energy is None else number("energy", energy, 0, 1, "(]"),
    )


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """All eigenvalues of symmetric matrices ``[..., n, n]``, descending, and their vectors as columns.

    The work is done in float64, except for large matrices on the CPU: on CUDA the float32 solver can fail on
    low-rank input.

    >>> eigh(torch.tensor([[2.0, 1.0], [1.0, 2.0]]))[0]
    tensor([3., 1.])
    """
    if not bool(matrix.sum().isfinite()):
        raise InputError("The data's products overflow. Scale the samples first, for instance with UnitNorm.")
    precise = matrix.is_cuda or matrix.shape[-1] < _LARGE
    values, vectors = torch.linalg.eigh(matrix.double() if precise else matrix)
    return values.flip(-1).to(matrix.dtype), fix_signs(vectors.flip(-1)).to(matrix.dtype)


def fix_signs(vectors: Tensor) -> Tensor:
    """Turn each column so that its entry of largest magnitude is positive."""
    return vectors * torch.where(vectors.amax(-2, keepdim=True) >= -vectors.amin(-2, keepdim=True), 1, -1)


def leading(matrix: Tensor, n_components: int | None = None, energy: float | None = None, scale: float = 0) -> Leading:
    """The eigenpairs that ``n_components`` or ``energy`` asks for, or with neither, all that are positive.

    ``scale`` is the size of the entries that ``matrix`` was computed from, where that sets its rounding error.
    """
    few = n_components is not None and len(matrix) >= _LARGE and 8 * n_components <= len(matrix)
    found = lanczos(lambda rows: rows @ matrix, matrix[0], n_components) if few and n_components else None
    values, vectors = found or eigh(matrix)
    return keep(values, vectors, n_components, energy, scale)


def keep(values: Tensor, vectors: Tensor, n_components: int | None, energy: float | None, scale: float = 0) -> Leading:
    """Apply the count or the energy rule to descending eigenpairs. Zero and negative eigenvalues never count."""
    noise = torch.finfo(values.dtype).eps * 4 * max(float(values[0]), scale * math.sqrt(len(vectors)))
    spectrum = values[values > noise]
    count = len(spectrum)
    if count == 0:
        raise InputError(
            "The training samples do not vary, so they have no components. Check for blank or equal chips."
        )
    if energy is not None:
        share = spectrum.double().cumsum(0) / spectrum.double().sum()
        count = min(count, int((share < energy).sum()) + 1)
    elif n_components is not None:
        if n_components > count:
            log.warning(
                "%d components were asked for and the data has rank %d: keeping %d.", n_components, count, count
            )
        count = min(count, n_components)
    return Leading(values[:count].clone(), vectors[:, :count].contiguous(), spectrum)


def lanczos(times: Callable[[Tensor], Tensor], like: Tensor, count: int) -> tuple[Tensor, Tensor] | None:
    """The ``count`` leading eigenpairs of the matrix that ``times`` multiplies rows ``like`` this one by.

    Block Lanczos with full reorthogonalisation. None if it has not converged when a full solution would be cheaper.
    """
    size = len(like)
    limit = min(size // 2, 12 * count + 1024) // _BLOCK * _BLOCK
    basis, images = like.new_empty(limit, size), like.new_empty(limit, size)  # rows q, and rows q A
    block = torch.randn(_BLOCK, size, generator=generator(0), device="cpu").to(like)
    eps, check_at = torch.finfo(like.dtype).eps, 3 * count + 4 * _BLOCK
    for end in range(_BLOCK, limit + 1, _BLOCK):
        done = basis[: end - _BLOCK]
        for _ in range(2):  # the second pass restores what cancellation cost the first
            block = torch.linalg.qr(torch.addmm(block, block @ done.T, done, alpha=-1).T).Q.T
        basis[end - _BLOCK : end] = block
        block = images[end - _BLOCK : end] = times(block)
        if end >= check_at or end == limit:
            projected = images[:end] @ basis[:end].T
            if not bool(projected.sum().isfinite()):
                return None
            values, mix = torch.linalg.eigh(projected.double() if like.is_cuda else projected)
            values, mix = values.flip(0)[:count].to(like.dtype), mix.flip(1)[:, :count].T.to(like.dtype)
            vectors = mix @ basis[:end]
            residual = (mix @ images[:end] - values[:, None] * vectors).norm(dim=1)
            # An eigenvalue's error goes with the square of its residual.
            if bool((residual <= 3 * math.sqrt(eps) * values.abs() + 30 * eps * values[0]).all()):
                return values, fix_signs(vectors.T)
            check_at = end + max(2 * _BLOCK, end // 5)
    return None
