"""Cholesky factors, and the leave-one-out (LOO) residuals of a ridge regression that follow from one."""

import torch
from torch import Tensor

from sartorch.core.checks import require_no_overflow
from sartorch.core.runtime.memory import batch_factor, empty_output
from sartorch.core.transfer import send

_ROWS_AT_ONCE = 192  # on the CPU, so that no further matrix of the factor's size is made


def cholesky_solve(factor: Tensor, targets: Tensor) -> Tensor:
    """Return ``(factor factorᵀ)⁻¹ targets``."""
    halfway = torch.linalg.solve_triangular(factor, targets, upper=False)
    return torch.linalg.solve_triangular(factor.mT, halfway, upper=True).contiguous()


def cholesky_factor(matrix: Tensor, alpha: float | Tensor) -> Tensor:
    """Return the lower Cholesky factor of ``matrix + alpha I``, with more jitter if rounding leaves it indefinite.

    It overwrites ``matrix``, and what lies above the factor's diagonal is to be ignored. A batch ``[B, n, n]`` may have
    an ``alpha`` for each, ``[B, 1]``.
    """
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).clone()
    while True:
        matrix.diagonal(dim1=-2, dim2=-1).copy_(diagonal.add_(alpha))
        factor, failed = _factor_in_place(matrix) if matrix.is_cpu else torch.linalg.cholesky_ex(matrix.mT)
        if not failed.any():
            return factor
        matrix = matrix.triu(1) + matrix.triu(1).mT + diagonal.diag_embed()
        require_no_overflow(matrix)  # no alpha would mend that
        alpha = 10 * alpha * (failed > 0).to(matrix.dtype)[..., None]


def _factor_in_place(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Do as ``cholesky_ex`` does, in the lower triangle and mostly by products. On AMD, MKL takes twice as long."""
    failed = matrix.new_zeros(matrix.shape[:-2], dtype=torch.bool)
    for start in range(0, matrix.shape[-1], _ROWS_AT_ONCE):
        own, below = slice(start, start + _ROWS_AT_ONCE), slice(start + _ROWS_AT_ONCE, None)
        strip = matrix[..., start:, own] - matrix[..., start:, :start] @ matrix[..., own, :start].mT
        corner, errors = torch.linalg.cholesky_ex(strip[..., :_ROWS_AT_ONCE, :])
        matrix[..., own, own] = corner.tril() + matrix[..., own, own].triu(1)
        rest = strip[..., _ROWS_AT_ONCE:, :]
        matrix[..., below, own] = torch.linalg.solve_triangular(corner.mT, rest, upper=True, left=False)
        failed |= errors > 0
    return matrix, failed


def groups_by_size(groups: Tensor) -> list[Tensor]:
    """Return, for each size that a group has, the positions ``[groups, size]`` of the samples in those groups.

    Args:
        groups: ``[n]`` whole numbers from 0. Samples with one number are left out together.
    """
    on_host = groups.cpu()  # a GPU is waited for once, and not for each size
    by_group = on_host.argsort(stable=True)
    sizes = on_host.bincount()[on_host[by_group]]
    return [send(by_group[sizes == size].view(-1, size), groups.device) for size in sizes.unique().tolist()]


def loo_residuals(factor: Tensor, targets: Tensor, groups: list[Tensor]) -> Tensor:
    """Return each sample's target less what a fit without its whole group would estimate.

    With ``A = (K + alpha I)⁻¹`` and the weights ``w = A targets``, those of a group ``g`` are ``A[g, g]⁻¹ w[g]``.

    Args:
        factor: The lower Cholesky factor of ``K + alpha I``, ``[..., n, n]``.
        targets: ``[n, outputs]``.
        groups: From ``groups_by_size``.
    """
    at_once = _ROWS_AT_ONCE * batch_factor(factor.device)
    root = inverse_root(factor)
    weights = (targets.T @ root @ root.mT).mT  # on the CPU, a product with few rows is the fastest
    residuals = torch.empty_like(weights)
    for alike in groups:  # groups of one size are solved as a batch
        for indices in alike.split(max(1, at_once // alike.shape[1])):
            rows = root[..., indices, :]
            # A[g, g] is positive definite, so a check would only wait for a GPU. Batched LU would not do: once the
            # number of threads has been set, MKL's fails or hangs from 150 rows on.
            own_factor = torch.linalg.cholesky_ex(rows @ rows.mT).L
            residuals[..., indices, :] = cholesky_solve(own_factor, weights[..., indices, :])
    return residuals


def inverse_root(factor: Tensor) -> Tensor:
    """Return the upper triangular ``root`` for which ``root rootᵀ`` is the inverse of ``factor factorᵀ``.

    It is filled a strip of columns at a time by products, which are fastest, and which skip most of the zeros.
    """
    size, at_once = factor.shape[-1], _ROWS_AT_ONCE * batch_factor(factor.device)
    root = empty_output(factor, list(factor.shape)).zero_()
    for start in range(0, size, at_once):
        own = slice(start, start + at_once)
        corner = factor[..., own, own].mT
        identity = torch.eye(corner.shape[-1], dtype=factor.dtype, device=factor.device)
        root[..., own, own] = inverse = torch.linalg.solve_triangular(corner, identity, upper=True)
        beside = factor[..., own, :start].mT @ -inverse
        for top in range(0, start, at_once):
            rows = slice(top, top + at_once)
            root[..., rows, own] = root[..., rows, top:start] @ beside[..., top:, :]
    return root
