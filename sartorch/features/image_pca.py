"""The 2DPCA family: PCA of an image's rows, of its columns, or of both, without flattening it."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from sartorch.core import distributed, eigen
from sartorch.core.checks import pair
from sartorch.core.products import gram
from sartorch.core.step import PixelStep
from sartorch.errors import InputError


class ImagePCA(PixelStep):
    """``Zᵀ A X`` for each image ``A``, where a subclass may leave out ``Z`` or ``X``.

    ``X`` holds the leading eigenvectors of the mean of ``(A - Ā)ᵀ(A - Ā)``, and ``Z`` those of ``(A - Ā)(A - Ā)ᵀ``.
    Under ``torch.distributed``, both are summed over the processes.

    Args:
        n_components: How many vectors to keep on each side; two numbers give the output's height and width.
        energy: Or: keep the fewest that hold this share of each side's eigenvalues. With neither, keep all.
    """

    __constants__ = [*PixelStep.__constants__, "sides"]

    needs_fit = True
    sides = (True, True)  # whether the height and the width are reduced
    count: Tensor
    mean: Tensor
    left_scatter: Tensor
    right_scatter: Tensor
    left: Tensor
    right: Tensor
    left_spectrum: Tensor
    right_spectrum: Tensor

    def __init__(self, n_components: int | Sequence[int] | None = None, energy: float | None = None) -> None:
        super().__init__()
        self.n_components = None if n_components is None else pair("n_components", n_components)
        self.energy = eigen.check_count(None if n_components is None else 1, energy)[1]
        self._declare(
            "count", "mean", *(f"{s}{part}" for s in ("left", "right") for part in ("", "_scatter", "_spectrum"))
        )

    def partial_fit(self, x: Any, y: Any = None) -> Self:
        """Add a batch to those seen so far. The result is that of one ``fit`` on them all."""
        if not self.is_fitted():
            return self.fit(x)
        x = self._checked(self._training_data(x, None, None)[0])
        mean, count, scatters = self._moments(x)
        seen, shift = int(self.count), mean - self.mean
        weight = seen * count / (seen + count)  # Chan's rule for joining two centred sums
        scatters[0] += self.left_scatter + weight * shift @ shift.T
        scatters[1] += self.right_scatter + weight * shift.T @ shift
        self._solve(self.mean + shift * (count / (seen + count)), seen + count, scatters, x.dtype)
        return self

    def inverse_transform(self, features: Tensor) -> Tensor:
        """The images that these features stand for; what was dropped is filled in from the mean image."""
        mean = self.mean.to(features.dtype)
        images = features - self._forward(mean[None])
        images = self.left @ images if self.sides[0] else images
        return mean + (images @ self.right.T if self.sides[1] else images)

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        if max(x.shape[1:]) > 4096:
            raise InputError(f"{self.title} takes chips of at most 4096 pixels a side, got {list(x.shape[1:])}.")
        self._solve(*self._moments(x), x.dtype)

    def _moments(self, x: Tensor) -> tuple[Tensor, int, list[Tensor]]:
        x = distributed.own_share(x)
        mean, count = distributed.mean_of(x)
        _, height, width = x.shape
        left, right, centre = mean.new_zeros(height, height), mean.new_zeros(width, width), mean.to(x.dtype)
        for chunk in x.split(self._chunk_rows(x)):
            # Laid out as [H, n, W], the chunk is both a row of images and a column of image rows, with no copy.
            centred = torch.sub(chunk.transpose(0, 1), centre[:, None], out=x.new_empty(height, len(chunk), width))
            if self.sides[0]:
                left += gram(centred.flatten(1), (height + 1) // 2)
            if self.sides[1]:
                right += gram(centred.flatten(0, 1).T, (width + 1) // 2)
        return mean, count, [distributed.total(left), distributed.total(right)]

    def _solve(self, mean: Tensor, count: int, scatters: list[Tensor], dtype: torch.dtype) -> None:
        used = [side for side in (0, 1) if self.sides[side]]
        matrices = [(scatters[side] / count).to(dtype) for side in used]
        if len(used) == 2 and matrices[0].shape == matrices[1].shape:
            solutions = list(zip(*eigen.eigh(torch.stack(matrices)), strict=True))
        else:
            solutions = [eigen.eigh(matrix) for matrix in matrices]
        for side, (values, vectors) in zip(used, solutions, strict=True):
            kept = eigen.keep(values, vectors, self.n_components[side] if self.n_components else None, self.energy)
            name = ("left", "right")[side]
            setattr(self, name, kept.vectors)
            setattr(self, f"{name}_spectrum", kept.spectrum)
        self.mean, self.count = mean, torch.tensor(count, device=mean.device)
        self.left_scatter, self.right_scatter = scatters

    def _forward(self, x: Tensor) -> Tensor:
        if self.sides[1]:
            x = x @ self.right
        if self.sides[0]:
            x = torch.bmm(self.left.T.expand(x.shape[0], -1, -1), x)
        return x


class TwoDPCA(ImagePCA):
    """2DPCA, ``A X``: ``[N, H, W]`` to ``[N, H, d]``. The arguments are those of ``TwoStagePCA``.

    >>> TwoDPCA(3).fit_transform(torch.rand(10, 8, 6)).shape
    torch.Size([10, 8, 3])
    """

    sides = (False, True)


class AlternativeTwoDPCA(ImagePCA):
    """Alternative 2DPCA, ``Zᵀ A``: ``[N, H, W]`` to ``[N, q, W]``. The arguments are those of ``TwoStagePCA``.

    >>> AlternativeTwoDPCA(3).fit_transform(torch.rand(10, 8, 6)).shape
    torch.Size([10, 3, 6])
    """

    sides = (True, False)


class TwoStagePCA(ImagePCA):
    """Two-stage 2DPCA, ``Zᵀ A X``: ``[N, H, W]`` to ``[N, q, d]``.

    Args:
        n_components: ``(q, d)``, or one number for both.
        energy: Or: keep the fewest vectors that hold this share of each side's eigenvalues.

    >>> TwoStagePCA((3, 2)).fit_transform(torch.rand(10, 8, 6)).shape
    torch.Size([10, 3, 2])
    """
