"""Leave-one-out (LOO) and leave-one-group-out cross-validation of kernel ridge regression, in closed form."""

import torch
from torch import Tensor

from sartorch.core.runtime.batching import batch_factor
from sartorch.core.transfer import send

_ROWS_AT_ONCE = 256  # on the CPU, so that no further matrix of the kernel's size is made


def groups_by_size(groups: Tensor) -> list[Tensor]:
    """Return, for each size that a group has, the positions ``[groups, size]`` of the samples in those groups.

    Args:
        groups: ``[n]`` whole numbers from 0. Samples with one number are left out together.
    """
    on_host = groups.cpu()  # a GPU is waited for once, and not for each size
    by_group = on_host.argsort(stable=True)
    sizes = on_host.bincount()[on_host[by_group]]
    return [send(by_group[sizes == size].view(-1, size), groups.device) for size in sizes.unique().tolist()]


def loo_residuals(factor: Tensor, weights: Tensor, groups: list[Tensor]) -> Tensor:
    """Return each sample's target less what a fit without its whole group would estimate.

    With ``A = (K + alpha I)⁻¹`` and the weights ``w = A targets``, those of a group ``g`` are ``A[g, g]⁻¹ w[g]``.

    Args:
        factor: The lower Cholesky factor of ``K + alpha I``, ``[..., n, n]``.
        weights: ``w``, ``[..., n, outputs]``.
        groups: From ``groups_by_size``.
    """
    at_once = _ROWS_AT_ONCE * batch_factor(factor.device)
    root = factor.new_zeros(factor.shape)  # A = root rootᵀ
    _invert_lower(factor, root.mT, at_once)
    residuals = torch.empty_like(weights)
    for alike in groups:  # groups of one size are solved as a batch
        for indices in alike.split(max(1, at_once // alike.shape[1])):
            rows = root[..., indices, :]
            # A[g, g] is positive definite, so the solver's check for a singular matrix would only wait for a GPU.
            residuals[..., indices, :] = torch.linalg.solve_ex(rows @ rows.mT, weights[..., indices, :]).result
    return residuals


def _invert_lower(factor: Tensor, out: Tensor, at_once: int) -> Tensor:
    """Write the inverse of lower triangular matrices into zeros. It goes by halves, since products are fastest."""
    size = factor.shape[-1]
    if size <= at_once:
        identity = torch.eye(size, dtype=factor.dtype, device=factor.device)
        return out.copy_(torch.linalg.solve_triangular(factor, identity, upper=False))
    half = size // 2
    first = _invert_lower(factor[..., :half, :half], out[..., :half, :half], at_once)
    second = _invert_lower(factor[..., half:, half:], out[..., half:, half:], at_once)
    out[..., half:, :half] = (second @ (factor[..., half:, :half] @ first)).neg_()
    return out


def nearest_outside_group(kernel: Tensor, groups: Tensor) -> Tensor:
    """``[n]``: each sample's highest value in the ``kernel`` matrix among the samples of other groups."""
    at_once = _ROWS_AT_ONCE * batch_factor(kernel.device)
    nearest = []
    for values, own in zip(kernel.split(at_once), groups.split(at_once), strict=True):
        nearest.append(values.masked_fill(own[:, None] == groups, 0).amax(1))
    return torch.cat(nearest)
