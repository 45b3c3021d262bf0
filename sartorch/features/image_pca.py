"""The 2DPCA family: PCA of an image's rows, of its columns, or of both, without flattening it."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sartorch.core.channels import channels_as_chips
from sartorch.core.checks import MAX_SIDE, check_size
from sartorch.core.incremental import Incremental, Seen
from sartorch.core.linalg import eigen
from sartorch.core.linalg.moments import Moments, sum_of_rows
from sartorch.core.linalg.products import gram
from sartorch.core.runtime.precision import without_autocast
from sartorch.core.runtime.threads import map_on_workers, worker_count
from sartorch.core.step import CHUNKS_FOR_WORKERS, WORKERS_CHUNK_VALUES, PixelStep
from sartorch.errors import InputError


class _Sides(NamedTuple):
    """The moments of images' columns and of their rows. Each place counts as a class, and so has its own mean."""

    columns: Moments  # with the sum of (A - Ā)(A - Ā)ᵀ
    rows: Moments  # with the sum of (A - Ā)ᵀ(A - Ā)

    @classmethod
    def of(cls, count: int, mean: Tensor, left: Tensor, right: Tensor) -> "_Sides":
        def of_lines(means: Tensor, scatter: Tensor) -> Moments:
            return Moments(list(range(len(means))), means.new_full([len(means)], count), means, scatter)

        return cls(of_lines(mean.T, left), of_lines(mean, right))

    def joined(self, more: "_Sides") -> "_Sides":
        return _Sides(self.columns.joined(more.columns), self.rows.joined(more.rows))


class ImagePCA(Incremental, PixelStep):
    """Base of the 2DPCA family: ``Zᵀ A X`` for each image ``A``, where a subclass may leave out ``Z`` or ``X``.

    ``X`` holds the leading eigenvectors of the mean of ``(A - Ā)ᵀ(A - Ā)``, and ``Z`` those of ``(A - Ā)(A - Ā)ᵀ``.
    Under ``torch.distributed``, both are summed over the processes.

    Args:
        n_components: How many vectors to keep on each side; two numbers give the output's height and width.
        energy: Or: keep the fewest that hold this share of each side's eigenvalues. With neither, keep all.
    """

    __constants__ = [*PixelStep.__constants__, "sides"]

    splits_channels = True
    chunk_values = WORKERS_CHUNK_VALUES
    sides = (True, True)  # whether the height and the width are reduced
    _sums_over_processes = True
    _tunable = ("left", "right")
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
        self.n_components = None if n_components is None else check_size("n_components", n_components)
        _, self.energy = eigen.check_count(None if n_components is None else 1, energy)  # refuses both together
        self._declare("count", "mean")
        self._declare("left", "left_scatter", "left_spectrum")
        self._declare("right", "right_scatter", "right_spectrum")

    @without_autocast()
    def inverse_transform(self, features: Tensor) -> Tensor:
        """Return the images that these ``features`` stand for; what was dropped is filled in from the mean image."""
        reduces_height, reduces_width = self.sides
        features = features.to(self.fitted_input.dtype)
        mean = self.mean.to(features.dtype)
        images = features - self._forward(mean[None])
        if reduces_height:  # a pseudo-inverse is the transpose, unless the vectors were tuned
            images = torch.linalg.pinv(self.left).T @ images
        if reduces_width:
            images = images @ torch.linalg.pinv(self.right)
        return mean + images

    def _resumed(self) -> Seen:
        sums = _Sides.of(int(self.count), self.mean.double(), self.left_scatter.double(), self.right_scatter.double())
        return Seen(self.fitted_input, int(self.count), sums=sums)

    def _summed(self, x: Tensor, y: Tensor, classes: list[Any]) -> _Sides:
        if max(x.shape[1:]) > MAX_SIDE:
            raise InputError(f"{self.title} takes chips of at most {MAX_SIDE} pixels a side, got {list(x.shape[1:])}.")
        x = channels_as_chips(x)
        if not x.is_cpu or len(x) < CHUNKS_FOR_WORKERS * self._chunk_rows(x):
            return self._moments(x)
        return reduce(_Sides.joined, map_on_workers(self._moments, x.chunk(worker_count())))

    def _moments(self, x: Tensor) -> _Sides:
        """Return the moments of images ``[N, H, W]``. The scatter of a side that is not reduced stays zero."""
        reduces_height, reduces_width = self.sides
        count, height, width = x.shape
        mean = sum_of_rows(x) / count
        centre = mean.to(x.dtype)[:, None]
        left, right = mean.new_zeros(height, height), mean.new_zeros(width, width)
        for chunk in x.split(self._chunk_rows(x)):
            # Laid out as [H, n, W], the chunk is both a row of images and a column of image rows, with no copy.
            centred = torch.sub(chunk.transpose(0, 1), centre, out=x.new_empty(height, len(chunk), width))
            # Two strips spare a quarter of each product.
            if reduces_height:
                left += gram(centred.flatten(1), block=(height + 1) // 2)
            if reduces_width:
                right += gram(centred.flatten(0, 1).T, block=(width + 1) // 2)
        return _Sides.of(count, mean, left, right)

    def _solve(self, sums: _Sides, like: Tensor) -> None:
        self.count, self.mean = sums.rows.counts[0].long(), sums.rows.means
        self.left_scatter, self.right_scatter = sums.columns.scatter, sums.rows.scatter
        height, width = self.n_components or (None, None)
        reduces_height, reduces_width = self.sides
        if reduces_height:
            covariance = (self.left_scatter / self.count).to(like.dtype)
            _, self.left, self.left_spectrum = eigen.keep(*eigen.eigh(covariance), height, self.energy)
        if reduces_width:
            covariance = (self.right_scatter / self.count).to(like.dtype)
            _, self.right, self.right_spectrum = eigen.keep(*eigen.eigh(covariance), width, self.energy)

    def _forward(self, x: Tensor) -> Tensor:
        reduces_height, reduces_width = self.sides
        if reduces_height:
            x = torch.bmm(self.left.T.expand(x.shape[0], -1, -1), x)
        return x @ self.right if reduces_width else x


class TwoDPCA(ImagePCA):
    """Two-dimensional PCA (2DPCA), ``A X``: ``[N, H, W]`` to ``[N, H, d]``.

    ``X`` holds the leading eigenvectors of the mean of ``(A - Ā)ᵀ(A - Ā)`` over the training images ``A``.

    Args:
        n_components: ``d``. Of a pair, as ``TwoStagePCA`` takes it, the second counts.
        energy: Or: keep the fewest vectors that hold this share of the eigenvalues. With neither, keep all.

    >>> TwoDPCA(3).fit_transform(torch.rand(10, 8, 6)).shape
    torch.Size([10, 8, 3])
    """

    sides = (False, True)


class AlternativeTwoDPCA(ImagePCA):
    """Alternative 2DPCA, ``Zᵀ A``: ``[N, H, W]`` to ``[N, q, W]``.

    ``Z`` holds the leading eigenvectors of the mean of ``(A - Ā)(A - Ā)ᵀ`` over the training images ``A``.

    Args:
        n_components: ``q``. Of a pair, as ``TwoStagePCA`` takes it, the first counts.
        energy: Or: keep the fewest vectors that hold this share of the eigenvalues. With neither, keep all.

    >>> AlternativeTwoDPCA(3).fit_transform(torch.rand(10, 8, 6)).shape
    torch.Size([10, 3, 6])
    """

    sides = (True, False)


class TwoStagePCA(ImagePCA):
    """Two-stage 2DPCA, ``Zᵀ A X``: ``[N, H, W]`` to ``[N, q, d]``.

    ``X`` is that of ``TwoDPCA``, and ``Z`` that of ``AlternativeTwoDPCA``.

    Args:
        n_components: ``(q, d)``, or one number for both.
        energy: Or: keep the fewest vectors that hold this share of each side's eigenvalues. With neither, keep all.

    >>> TwoStagePCA((3, 2)).fit_transform(torch.rand(10, 8, 6)).shape
    torch.Size([10, 3, 2])
    """
