"""Kernel ridge regression, with leave-one-out (LOO) and leave-one-group-out cross-validation in closed form."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sartorch.core import numerics
from sartorch.core.checks import check_int, exporting
from sartorch.core.component import Component
from sartorch.core.in_place import clamp_
from sartorch.core.linalg.cholesky import cholesky_factor, cholesky_solve, groups_by_size, loo_residuals
from sartorch.core.linalg.conjugate_gradients import conjugate_gradients
from sartorch.core.linalg.products import gram, require_gram_fits, scatter
from sartorch.core.runtime.devices import permutation
from sartorch.core.runtime.memory import batch_factor, empty_output
from sartorch.features.kernels import RBF, Nystroem

_ROWS_AT_ONCE = 256  # on the CPU, so that no further matrix of the kernel's size is made

# For the conjugate gradients.
_JITTER = 0.01  # on a kernel whose diagonal is about 1; it keeps float32 from amplifying how near duplicates differ
_TOLERANCE = 3e-3  # of the fitted values; a smaller one changed no held-out error on MSTAR's training chips
_MOST_STEPS = 30  # it usually takes a dozen


class Ridge(Component):
    """Kernel ridge regression with an RBF kernel whose width follows the data. ``KernelRidge`` has the arguments."""

    mean: Tensor
    scale: Tensor  # of the centred samples, so that the kernel's own gamma is 1
    basis: Tensor  # the directions in which products are taken; empty for all
    samples: Tensor  # centred, scaled, and in that basis
    steps: Tensor  # of which those are whole multiples, within 8 bits, in each direction; empty if they are not
    offsets: Tensor  # minus their whole squared lengths
    weights: Tensor

    def __init__(self, max_exact: int, landmarks: int, seed: int, rank: int | None = None) -> None:
        super().__init__()
        self.max_exact = check_int("max_exact", max_exact, least=0)
        self.landmarks = check_int("landmarks", landmarks)
        self.seed = check_int("seed", seed, 0)
        self.rank = None if rank is None else check_int("rank", rank)
        self._declare("mean", "scale", "samples", "offsets", "weights", "basis", "steps")

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """Store in float16 or in 8 bits the buffers that were rounded to those."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.basis.numel() == 0 or exporting():
            return
        for name in ("basis", "samples"):
            values = destination[prefix + name]
            if not values.is_meta and torch.equal(_rounded(values), values):
                destination[prefix + name] = values.half()
        if self.steps.numel() > 0 and not self.samples.is_meta:
            multiples = (self.samples / self.steps).round().to(torch.int8)
            if torch.equal(multiples * self.steps, self.samples):
                destination[prefix + "samples"] = multiples

    def _restore(self) -> None:
        self.basis = self.basis.to(self.mean.dtype)
        is_quantised = self.samples.dtype == torch.int8
        self.samples = self.samples * self.steps if is_quantised else self.samples.to(self.mean.dtype)

    def is_exact_for(self, count: int) -> bool:
        """Return whether so many samples are all kept, and not only landmarks."""
        return count <= max(self.max_exact, self.landmarks)

    def solve(self, x: Tensor, targets: Tensor, alpha: float, gamma: float) -> None:
        """Fit rows ``x`` to rows of ``targets``."""
        self.keep(x, gamma)
        self.solve_kept(targets, alpha)

    def keep(self, x: Tensor, gamma: float, lost: Tensor | None = None) -> None:
        """Learn the mean and the scale of rows ``x`` and keep them, compressed where that halves them.

        ``lost`` is the squared length that an earlier compression took from each row, as ``kept_rows`` gives it. Such
        rows are always compressed again.
        """
        self.mean = x.mean(0)
        x = torch.sub(x, self.mean, out=empty_output(x, list(x.shape)))
        self.scale = spread_scale(x, self.mean, gamma)
        if lost is not None:
            self.scale = (self.scale**-2 + 2 * lost.mean() / gamma).rsqrt()
        lengths = _squared_lengths(x.mul_(self.scale))
        self.basis = x.new_empty(0)
        if self.rank is not None and (lost is not None or min(x.shape) > 2 * self.rank):
            self.basis = _rounded(_main_directions(x, self.rank, self.seed))
            x = x @ self.basis
        self.keep_projected(x, lengths if lost is None else lengths + lost * self.scale.square())

    def keep_projected(self, coordinates: Tensor, squared_lengths: Tensor) -> None:
        """Keep rows as ``projected`` gives them, in place of those that were kept. Compressed ones get 8 bits."""
        self.samples, self.offsets, self.steps = coordinates, -squared_lengths, coordinates.new_empty(0)
        if self.basis.numel() > 0:
            missed = (squared_lengths - _squared_lengths(coordinates)).clamp_min(0)
            self.steps = _rounded(coordinates.abs().amax(0) / 126).clamp_min(2**-14)  # float16's least normal number
            self.samples = (coordinates / self.steps).round_().mul_(self.steps)
            self.offsets = -(_squared_lengths(self.samples) + missed)

    def solve_kept(self, targets: Tensor, alpha: float) -> None:
        """Fit the rows that are kept to rows of ``targets``. Of too many for the exact form, only landmarks stay."""
        if self.is_exact_for(len(targets)):
            self.weights = _ridge_solve(self._kernel_matrix(), targets, alpha)
        elif self.rank is None:
            self._solve_nystroem(targets, alpha)
        else:
            self._solve_on_landmarks(targets, alpha)

    def validate(self, targets: Tensor, alpha: float, groups: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Fit the rows that are kept in the exact form, and cross-validate the first ``count`` among themselves.

        That takes no second factorisation, since their Cholesky factor is the corner of the whole one.

        Returns:
            For each of those rows, its estimate and its highest kernel value without its group.
        """
        kernel = self._kernel_matrix()
        nearest = nearest_outside_group(kernel[:count], groups)
        factor = cholesky_factor(kernel, alpha)
        del kernel
        self.weights = cholesky_solve(factor, targets)
        residuals = loo_residuals(factor[:count, :count], targets[:count], groups_by_size(groups[:count]))
        return targets[:count] - residuals, nearest

    def kept_rows(self) -> tuple[Tensor, Tensor | None]:
        """Return the rows that are kept, as they were given, and the squared length that compression took from each."""
        if self.basis.numel() == 0:
            return self.samples / self.scale + self.mean, None
        lost = (-self.offsets - _squared_lengths(self.samples)).clamp_min(0)
        return (self.samples / self.scale) @ self.basis.T + self.mean, lost / self.scale.square()

    def _kernel_matrix(self) -> Tensor:
        """Return the kernel between the rows that are kept."""
        require_gram_fits(len(self.samples), "KernelRidge", "Lower max_exact.")
        if self.basis.numel() == 0:
            return RBF(gamma=1.0).gram(self.samples)
        # The lengths stay whole, as if what the basis misses of any two samples were at right angles.
        exponent = gram(self.samples).mul_(2).add_(self.offsets).add_(self.offsets[:, None])
        return exponent.fill_diagonal_(0).clamp_(numerics.LEAST_EXPONENT, 0).exp_()

    def _solve_nystroem(self, targets: Tensor, alpha: float) -> None:
        """Fit a linear ridge regression to the Nyström features, whose normal equations are summed chunk by chunk."""
        x = self.samples
        basis = Nystroem(RBF(gamma=1.0), x, self.landmarks, self.seed)
        normal = x.new_zeros(()).double()
        moment = x.new_zeros(()).double()
        for features, wanted in zip(basis.features(x), targets.split(basis.chunk_rows), strict=True):
            normal = scatter(features).add_(normal)
            moment = moment + (features.T @ wanted).double()
        feature_weights = _ridge_solve(normal, moment, alpha).to(x.dtype)
        self.keep_projected(basis.samples, _squared_lengths(basis.samples))
        self.weights = basis.whitening @ feature_weights

    def _solve_on_landmarks(self, targets: Tensor, alpha: float) -> None:
        """Fit the Nyström approximation to the rows that are kept, and then keep its landmarks alone."""
        require_gram_fits(self.landmarks, "The landmarks", "Use fewer.")
        samples, offsets = self.samples, self.offsets
        drawn = permutation(len(samples), self.seed, samples.device)[: self.landmarks]
        self.samples, self.offsets = samples[drawn], offsets[drawn]
        at_once = _ROWS_AT_ONCE * batch_factor(samples.device)
        strips = map(self.kernel_of, samples.split(at_once), (-offsets).split(at_once))
        kernel = samples.new_empty(len(samples), len(drawn), dtype=torch.half).split(at_once)
        for stored, strip in zip(kernel, strips, strict=True):  # an allocation for each would fragment the heap
            stored.copy_(strip)
        among_landmarks = self.kernel_of(self.samples, -self.offsets)
        self.weights = landmark_weights(kernel, among_landmarks, targets, alpha)

    def forward(self, x: Tensor) -> Tensor:
        """Return the estimated targets of rows ``x``."""
        return self.estimates(self.kernel_values(x))

    def estimates(self, kernel_values: Tensor) -> Tensor:
        """Return the estimated targets of rows from their ``kernel_values``."""
        # On the CPU, a product with few rows is several times as fast as one with few columns.
        return (self.weights.T.contiguous() @ kernel_values.T).T.contiguous()

    def kernel_values(self, x: Tensor) -> Tensor:
        """Return the kernel ``[N, samples]`` between rows ``x`` and the samples that were kept."""
        coordinates, squared_lengths = self.projected(x)
        return self.kernel_of(coordinates, squared_lengths)

    def projected(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coordinates in the basis of rows ``x``, centred and scaled, and their whole squared lengths."""
        x = (x - self.mean) * self.scale
        return x @ self.basis if self.basis.numel() > 0 else x, x.square().sum(1)

    def kernel_of(self, coordinates: Tensor, squared_lengths: Tensor) -> Tensor:
        """Return ``kernel_values`` for rows as ``projected`` gives them."""
        # -|x - s|² = -|s|² + 2 x·s - |x|²
        exponent = torch.addmm(self.offsets, 2 * coordinates, self.samples.T)
        exponent.sub_(squared_lengths[:, None])
        return clamp_(exponent, numerics.LEAST_EXPONENT, 0.0).exp_()


def landmark_weights(kernel: Sequence[Tensor], among_landmarks: Tensor, targets: Tensor, alpha: float) -> Tensor:
    """Return the weights ``[m, outputs]`` of ``m`` landmarks that fit the targets of all ``n`` samples, as FALKON does.

    The landmarks are a random sample, so their own kernel matrix stands in for the whole one in the preconditioner of
    the conjugate gradients.

    Args:
        kernel: ``[n, m]``, in strips of rows that may have a lower precision.
        among_landmarks: ``[m, m]``. Its diagonal is overwritten.
        targets: ``[n, outputs]``.
        alpha: The ridge penalty.
    """
    first = cholesky_factor(among_landmarks.clone(), _JITTER)
    second = cholesky_factor(among_landmarks.clone(), _JITTER + alpha * len(among_landmarks) / len(targets))
    among_landmarks.diagonal().add_(_JITTER)

    def times(weights: Tensor) -> Tensor:
        rows = weights.T.contiguous()  # which the CPU multiplies several times as fast
        strips = (strip.to(rows.dtype) for strip in kernel)
        return sum(((rows @ strip.T) @ strip for strip in strips), alpha * rows @ among_landmarks).T

    def precondition(columns: Tensor) -> Tensor:
        return cholesky_solve(first, cholesky_solve(second, columns))

    pairs = zip(kernel, targets.split([len(strip) for strip in kernel]), strict=True)
    moments = torch.stack([wanted.T @ strip.to(wanted.dtype) for strip, wanted in pairs]).sum(0)
    return conjugate_gradients(times, moments.T.contiguous(), _MOST_STEPS, _TOLERANCE, precondition)


def spread_scale(centred: Tensor, mean: Tensor, gamma: float) -> Tensor:
    """Return the factor that makes the mean squared distance between ``centred`` rows ``gamma``."""
    spread = 2 * _squared_lengths(centred).mean()
    varied = spread > 1e-10 * mean.square().sum()  # or else the samples count as equal
    return (gamma / torch.where(varied, spread, 1)).sqrt()


def _main_directions(x: Tensor, count: int, seed: int) -> Tensor:
    """Find ``[d, count]`` orthonormal columns that hold most of the energy of centred rows ``x``.

    It is a randomised range finder that starts from sums of random rows, and so needs one power iteration alone.
    """
    x = x[:: 1 + len(x) // (30 * count)]  # more rows would hardly change them
    order = permutation(math.ceil(len(x) / count) * count, seed, x.device) % len(x)
    sums = x.new_zeros(count, x.shape[1])
    for rows in order.split(count):
        sums += x[rows]
    return torch.linalg.qr(x.T @ (x @ torch.linalg.qr(sums.T).Q)).Q.contiguous()


def _rounded(values: Tensor) -> Tensor:
    """Round to float16's three digits, which changes far less than the compression has."""
    return values.half().to(values.dtype)


def _squared_lengths(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1).square()


def _ridge_solve(matrix: Tensor, targets: Tensor, alpha: float) -> Tensor:
    """Return ``(matrix + alpha I)⁻¹ targets``."""
    return cholesky_solve(cholesky_factor(matrix, alpha), targets)


def nearest_outside_group(kernel: Tensor, groups: Tensor) -> Tensor:
    """Return the highest value among the samples of other groups, in each of the kernel matrix's first rows."""
    at_once = _ROWS_AT_ONCE * batch_factor(kernel.device)
    nearest = []
    for values, own in zip(kernel.split(at_once), groups[: len(kernel)].split(at_once), strict=True):
        nearest.append(values.masked_fill(own[:, None] == groups, 0).amax(1))
    return torch.cat(nearest)
