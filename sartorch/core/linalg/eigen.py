"""Symmetric eigenproblems: descending order, fixed signs, the energy (explained variance) rule, and Lanczos."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.checks import check_float, check_int, require_no_overflow, sum_is_finite
from sartorch.core.runtime.devices import generator
from sartorch.core.transfer import send
from sartorch.errors import InputError

log = logging.getLogger(__name__)

_LARGE = 1200  # rows from which float64 or a full solution costs noticeable time
_SMALL = 256  # rows up to which float64 costs next to nothing
_BLOCK = 32  # vectors that Lanczos adds at once


class Leading(NamedTuple):
    """The leading eigenpairs of a matrix."""

    values: Tensor  #: ``[k]``, descending
    vectors: Tensor  #: ``[n, k]``
    spectrum: Tensor  #: every positive eigenvalue that was computed, kept or not


def check_count(n_components: int | None, energy: float | None) -> tuple[int | None, float | None]:
    """Check the two ways to say how many components to keep."""
    if n_components is not None and energy is not None:
        raise InputError("Give n_components or energy, not both; set the other to None (null on the command line).")
    if n_components is not None:
        n_components = check_int("n_components", n_components)
    if energy is not None:
        energy = check_float("energy", energy, 0, 1, "(]")
    return n_components, energy


def eigh(matrix: Tensor, in_double: bool = True) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues of symmetric matrices ``[..., n, n]``, descending, and their vectors as columns.

    They are solved in float64. On the CPU, large ones keep their own type if that succeeds, and so do all without
    ``in_double``.

    >>> eigh(torch.tensor([[2.0, 1.0], [1.0, 2.0]]))[0]
    tensor([3., 1.])
    """
    require_no_overflow(matrix)
    values, vectors = _solve(matrix.double() if in_double and matrix.shape[-1] < _LARGE else matrix)
    return values.flip(-1).to(matrix.dtype), fix_signs(vectors.flip(-1)).to(matrix.dtype)


def _solve(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Call ``torch.linalg.eigh``: on the CPU in the matrix's own type first, and otherwise in float64.

    CUDA's float32 solver can fail on a matrix of low rank and leave the GPU's memory corrupted, which no second try
    mends (pytorch/pytorch#105359).
    """
    if matrix.is_cpu and matrix.dtype != torch.float64:
        with suppress(torch.linalg.LinAlgError):
            values, vectors = torch.linalg.eigh(matrix)
            if sum_is_finite(values) and sum_is_finite(vectors):
                return values, vectors
    return torch.linalg.eigh(matrix.double())


def fix_signs(vectors: Tensor) -> Tensor:
    """Flip each column's sign so that its entry of largest magnitude is positive."""
    return vectors * signs_of(vectors)


def signs_of(vectors: Tensor) -> Tensor:
    """Return the sign of each column's entry of largest magnitude, as a row."""
    return torch.where(vectors.amax(-2, keepdim=True) >= -vectors.amin(-2, keepdim=True), 1, -1)


def leading(matrix: Tensor, n_components: int | None = None, energy: float | None = None, scale: float = 0) -> Leading:
    """Return the eigenpairs that ``n_components`` or ``energy`` asks for, or with neither, all that are positive.

    ``scale`` is the size of the entries that ``matrix`` was computed from, where that sets its rounding error.
    """
    found = None
    if n_components and len(matrix) >= max(_LARGE, 8 * n_components):  # large, and few vectors are wanted
        found = lanczos(lambda rows: (matrix @ rows.T).T, matrix[0], n_components)
    values, vectors = found or eigh(matrix, in_double=len(matrix) <= _SMALL or not drops_small(energy))
    return keep(values, vectors, n_components, energy, scale)


def drops_small(energy: float | None) -> bool:
    """Tell whether this energy rule leaves out the small eigenvalues, whose vectors alone need float64."""
    return energy is not None and energy <= 0.99


def keep(values: Tensor, vectors: Tensor, n_components: int | None, energy: float | None, scale: float = 0) -> Leading:
    """Apply the count or the energy rule to descending eigenpairs. Zero and negative eigenvalues never count."""
    magnitude = max(float(values[0]), scale * math.sqrt(len(vectors)))
    noise = torch.finfo(values.dtype).eps * 4 * magnitude  # within four roundings of zero counts as zero
    spectrum = values[values > noise]
    count = len(spectrum)
    if count == 0:
        raise InputError(
            "The training samples do not vary, so they have no components. Check for blank or equal chips."
        )
    if energy is not None:
        share = spectrum.double().cumsum(0) / spectrum.double().sum()
        too_few = int((share < energy).sum())
        count = min(count, too_few + 1)
    elif n_components is not None:
        if n_components > count:
            log.warning(
                "%d components were asked for and the data has rank %d: keeping %d.", n_components, count, count
            )
        count = min(count, n_components)
    return Leading(values[:count].clone(), vectors[:, :count].contiguous(), spectrum)


def lanczos(times: Callable[[Tensor], Tensor], like: Tensor, count: int) -> tuple[Tensor, Tensor] | None:
    """Find the ``count`` leading eigenpairs of the matrix by which ``times`` multiplies rows ``like`` this one.

    The result is None if they have not converged when a full solution would be cheaper.
    """
    eps = torch.finfo(like.dtype).eps
    limit = min(len(like) // 2, 12 * count + 1024)  # the second is a rule of thumb, which bounds the memory
    for values, residuals, mix, basis in _ritz_pairs(times, like, _BLOCK, 3 * count + 4 * _BLOCK, limit):
        # An eigenvalue's error goes with the square of its residual, and products with the matrix leave their
        # rounding in every residual. The factors 3 and 30 are margins.
        if bool((residuals <= 3 * math.sqrt(eps) * values.abs() + 30 * eps * values[0])[:count].all()):
            return values[:count], fix_signs((mix[:count] @ basis).T)
    return None


def outermost(
    times: Callable[[Tensor], Tensor], like: Tensor, rank: int, count: int | None, threshold: float
) -> tuple[Tensor, Tensor] | None:
    """Find ``count`` eigenpairs at each end of an indefinite matrix's spectrum or, without it, all past ``±threshold``.

    The matrix is given as to ``lanczos``, and its rank is at most ``rank``. The basis grows by single vectors, which
    needs the fewest products, but may miss an eigenvalue's exact double. The result is descending, or None if there
    are no such pairs, or if a full solution would be cheaper.
    """
    for values, residuals, mix, basis in _ritz_pairs(times, like, 1, max(24, 3 * (count or 0)), min(rank // 2, 400)):
        rounding = 30 * torch.finfo(values.dtype).eps * values.abs().max()
        if count is None:
            kept = values.abs() > threshold
            undecided = ~kept & (values.abs() + residuals > threshold)
        else:
            kept = at_ends(values, count, rounding)
            undecided = kept.sum() < 2 * count
        if not bool((undecided | kept & (residuals > 1e-4 * values.abs() + rounding)).any()):
            return (values[kept], fix_signs((mix[kept] @ basis).T)) if bool(kept.any()) else None
    return None


def at_ends(values: Tensor, count: int, noise: Tensor | float) -> Tensor:
    """Return a mask of the first ``count`` descending values that exceed ``noise``, and the last under ``-noise``."""
    position = torch.arange(len(values), device=values.device)
    return ((position < count) & (values > noise)) | ((position >= len(values) - count) & (values < -noise))


def _ritz_pairs(
    times: Callable[[Tensor], Tensor], like: Tensor, block: int, check_at: int, limit: int
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Run block Lanczos with full reorthogonalisation, until the basis has ``limit`` rows.

    It yields the descending eigenvalues of the matrix in the basis, their residuals, the rows that mix the basis into
    their vectors, and the basis. Each yield costs an eigenproblem of its own. So the first waits for ``check_at``
    rows, and each later one until the basis has grown by a fifth.
    """
    limit = limit // block * block
    basis = like.new_empty([limit, len(like)])  # orthonormal rows
    projected = like.new_zeros(limit, limit)  # the lower triangle of the matrix in that basis
    remainder = _gaussian(block, len(like), 0, like)
    for start in range(0, limit, block):
        end = start + block
        basis[start:end] = _orthonormalised(remainder, basis[:start])
        images = times(basis[start:end])
        # But for rounding, a block's images lie in the block before it, in itself, and in the next.
        recent = slice(max(0, start - block), end)
        projected[start:end, recent] = overlaps = images @ basis[recent].T
        remainder = torch.addmm(images, overlaps, basis[recent], alpha=-1)
        if end >= min(check_at, limit):
            if not sum_is_finite(projected):
                return
            values, columns = _solve(projected[:end, :end])
            mix = columns.T.flip(0).to(like.dtype)
            yield values.flip(0).to(like.dtype), (mix[:, start:] @ remainder).norm(dim=1), mix, basis[:end]
            check_at = end + max(2 * block, end // 5)


def _orthonormalised(block: Tensor, basis: Tensor) -> Tensor:
    """Return orthonormal rows that span what ``block`` adds to the rows of ``basis``."""
    harmless_loss = 0.1  # if a row keeps this share of its length, cancellation has cost it one digit at most
    for _ in range(3):  # passes, at most
        longest = block.norm(dim=1).max()
        columns, triangle = torch.linalg.qr((block - block @ basis.T @ basis).T)
        block = columns.T
        if triangle.diagonal().abs().min() > harmless_loss * longest:
            break
    return block


def randomised_range_finder(x: Tensor, count: int, seed: int) -> Tensor:
    """Find ``[d, count]`` orthonormal columns that hold most of the energy of rows ``x``, from a random start.

    They are no eigenvectors, and cost a fraction of those. It is for compressing, where only the span matters.
    """
    basis = _gaussian(x.shape[1], count, seed, x)
    for _ in range(2):  # power iterations
        basis = torch.linalg.qr(x.T @ (x @ basis)).Q
    return basis.contiguous()


def _gaussian(rows: int, columns: int, seed: int, like: Tensor) -> Tensor:
    """Draw a random start. It is small, and is drawn on the CPU so that every device finds the same subspace."""
    return send(torch.randn(rows, columns, generator=generator(seed), device="cpu"), like.device).to(like.dtype)
