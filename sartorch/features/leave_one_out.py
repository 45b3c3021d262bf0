"""Leave-one-out (LOO) and leave-one-group-out cross-validation of kernel ridge regression, in closed form."""

import torch
from torch import Tensor

_ROWS_AT_ONCE = 256  # so that no further matrix of the kernel's size is made


def loo_residuals(factor: Tensor, weights: Tensor, groups: Tensor) -> Tensor:
    """Each sample's target less what a fit without its whole group would estimate.

    With ``A = (K + alpha I)⁻¹`` and the weights ``w = A targets``, those of a group ``g`` are ``A[g, g]⁻¹ w[g]``.

    Args:
        factor: The lower Cholesky factor of ``K + alpha I``.
        weights: ``w``, ``[n, outputs]``.
        groups: ``[n]`` whole numbers from 0. Samples with one number are left out together.
    """
    root = factor.new_zeros(factor.shape)  # A = root rootᵀ
    _invert_lower(factor, out=root.T)
    residuals = torch.empty_like(weights)
    by_group = groups.argsort(stable=True)
    sizes = groups.bincount()[groups[by_group]]
    for size in sizes.unique().tolist():  # groups of one size are solved as a batch
        alike = by_group[sizes == size].view(-1, size)
        for indices in alike.split(max(1, _ROWS_AT_ONCE // size)):
            rows = root[indices]
            residuals[indices] = torch.linalg.solve(rows @ rows.mT, weights[indices])
    return residuals


def _invert_lower(factor: Tensor, out: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix, written into zeros. By halves, since products are the fastest work."""
    if len(factor) <= _ROWS_AT_ONCE:
        identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
        return out.copy_(torch.linalg.solve_triangular(factor, identity, upper=False))
    half = len(factor) // 2
    first = _invert_lower(factor[:half, :half], out[:half, :half])
    second = _invert_lower(factor[half:, half:], out[half:, half:])
    out[half:, :half] = (second @ (factor[half:, :half] @ first)).neg_()
    return out


def nearest_outside_group(kernel: Tensor, groups: Tensor) -> Tensor:
    """``[n]``: each sample's highest value in the ``kernel`` matrix among the samples of other groups."""
    nearest = []
    for values, own in zip(kernel.split(_ROWS_AT_ONCE), groups.split(_ROWS_AT_ONCE), strict=True):
        nearest.append(values.masked_fill(own[:, None] == groups, 0).amax(1))
    return torch.cat(nearest)
