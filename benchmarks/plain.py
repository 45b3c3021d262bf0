"""Each core as a researcher would write it in a few lines of torch, to run on the same device as sartorch."""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad


def two_stage_pca(x: Tensor, energy: float) -> Tensor:
    centred = x - x.mean(0)
    bases = []
    for axes in ([0, 2], [0, 1]):
        values, vectors = torch.linalg.eigh(torch.tensordot(centred, centred, [axes, axes]))
        count = int((values.flip(0).cumsum(0) < energy * values.sum()).sum()) + 1
        bases.append(vectors.flip(1)[:, :count])
    return bases[0].T @ x @ bases[1]


def best(x: Tensor, is_target: Tensor, count: int) -> Tensor:
    target, clutter = x[is_target], x[~is_target]
    _, vectors = _eigh(target.T @ target / len(target) - clutter.T @ clutter / len(clutter))
    return x @ torch.cat([vectors[:, :count], vectors[:, -count:]], 1)


def median_and_cepstrum(x: Tensor) -> Tensor:
    parts = []
    for some in x.split(4096):  # the nine neighbours of all pixels would pass what a kernel can index
        squares = pad(some.float()[:, None], [1] * 4, mode="replicate")[:, 0].unfold(1, 3, 1).unfold(2, 3, 1)
        magnitude = torch.fft.rfft2(squares.flatten(3).median(3).values).abs()
        parts.append(torch.fft.irfft2(magnitude.maximum(1e-7 * magnitude[:, :1, :1]).log()))
    return torch.cat(parts)


def kernel_pca(x: Tensor, count: int, landmarks: int | None) -> Tensor:
    """Return the features under the RBF kernel with a gamma of 1: exactly, or by the Nyström approximation."""
    if landmarks is None:
        kernel = _rbf(x, x)
        values, vectors = _eigh(kernel - kernel.mean(0) - kernel.mean(1, keepdim=True) + kernel.mean())
        return vectors[:, :count] * values[:count].sqrt()
    kept = x[torch.randperm(len(x), generator=torch.Generator().manual_seed(0))[:landmarks]]
    values, vectors = _eigh(_rbf(kept, kept))
    features = _rbf(x, kept) @ (vectors / values.clamp_min(1e-6 * values[0]).sqrt())
    features -= features.mean(0)
    return features @ _eigh(features.T @ features)[1][:, :count]


def som(x: Tensor, side: int, epochs: int, sigmas: tuple[float, float]) -> Tensor:
    """Return the nodes of a batch self-organising map."""
    nodes = x[torch.randint(len(x), [side * side], generator=torch.Generator().manual_seed(0))]
    places = torch.cartesian_prod(*[torch.arange(side).to(x)] * 2)
    squared_gaps = torch.cdist(places, places).square()
    for epoch in range(epochs):
        sigma = sigmas[0] * (sigmas[1] / sigmas[0]) ** (epoch / (epochs - 1))
        winners = torch.cdist(x, nodes).argmin(1)
        neighbourhood = (-squared_gaps / (2 * sigma**2)).clamp_min(-40).exp()
        weights = neighbourhood @ winners.bincount(minlength=len(nodes)).to(x)
        nodes = neighbourhood @ torch.zeros_like(nodes).index_add_(0, winners, x) / weights[:, None]
    return nodes


def cell_averaging(x: Tensor, factor: float, guard: int, window: int) -> Tensor:
    power = x.square()
    return power > factor * _ring_sum(power, guard, window)


def two_parameter(x: Tensor, deviations: float, guard: int, window: int) -> Tensor:
    cells = window**2 - guard**2
    mean = _ring_sum(x, guard, window) / cells
    variance = _ring_sum(x.square(), guard, window) / cells - mean.square()
    return x > mean + deviations * variance.clamp_min(0).sqrt()


def ordered_statistic(x: Tensor, factor: float, rank: int, guard: int, window: int) -> Tensor:
    """Return where at least ``rank`` cells of the ring lie below the pixel over ``factor``."""
    middle = window // 2
    padded, limit, below = pad(x, [middle] * 4, value=math.inf), x / factor, torch.zeros_like(x)
    for row in range(window):
        for column in range(window):
            if max(abs(row - middle), abs(column - middle)) > guard // 2:
                below += padded[row : row + x.shape[0], column : column + x.shape[1]] < limit
    return below >= rank


def _ring_sum(x: Tensor, guard: int, window: int) -> Tensor:
    def box(side: int) -> Tensor:
        rows = avg_pool2d(x[None], [1, side], 1, [0, side // 2], divisor_override=1)
        return avg_pool2d(rows, [side, 1], 1, [side // 2, 0], divisor_override=1)[0]

    return box(window) - box(guard)


def _rbf(x: Tensor, y: Tensor) -> Tensor:
    return torch.cdist(x, y).square().neg().exp()


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenpairs by falling value. A GPU takes float64, as its float32 solver can fail on low rank."""
    values, vectors = torch.linalg.eigh(matrix.double() if matrix.is_cuda else matrix)
    return values.flip(0).to(matrix), vectors.flip(1).to(matrix)
