"""DBSCAN on the pixel grid."""

import math

import torch
from torch import Tensor

from sartorch.core.checks import number, whole
from sartorch.core.devices import allocate
from sartorch.core.step import PixelStep


def _at(values: Tensor, index: Tensor) -> Tensor:
    """``values[index]``, at a third of the cost."""
    return values.index_select(0, index)


def _join(parent: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Merge the sets of each ``a`` and ``b``. Before and after, every element points at its set's lowest."""
    while a.numel() > 0:
        a, b = _at(parent, a), _at(parent, b)
        apart = (a != b).nonzero()[:, 0]
        a, b = _at(a, apart), _at(b, apart)
        parent = parent.scatter_reduce(0, torch.maximum(a, b), torch.minimum(a, b), "amin")
        grandparent = _at(parent, parent)
        while not torch.equal(grandparent, parent):
            parent, grandparent = grandparent, _at(grandparent, grandparent)
    return parent


def cluster_pixels(marked: Tensor, eps: float, min_samples: int) -> tuple[Tensor, Tensor]:
    """The clustered pixels of ``[N, H, W]`` booleans as rows ``(image, y, x)``, and their clusters, numbered from 0.

    A disc is a stack of row segments, and a running count of marked pixels turns a segment into a range of points. So
    no list of neighbours is ever made.
    """
    reach = int(eps)
    spans = [int(math.sqrt(eps * eps - row * row) + 1e-9) for row in range(reach + 1)]
    padded = torch.nn.functional.pad(marked, [reach + 1, reach, reach + 1, reach + 1])
    height, width = padded.shape[1], padded.shape[2]
    at = padded.flatten().nonzero()[:, 0]
    before = (
        allocate(at.new_empty(0, dtype=torch.int32), [padded.numel()]).copy_(padded.flatten()).cumsum_(0)
    )  # points up to and including each pixel

    core, unsure, found = torch.ones_like(at), torch.arange(len(at), device=at.device), torch.zeros_like(at)
    for step in range(2 * reach + 1):  # nearest rows first: most points are settled after a few
        if min_samples > 1 and unsure.numel() > 0:
            row = (step + 1) // 2 * (1 - 2 * (step % 2))
            middle = _at(at, unsure) + row * width
            found = found + _at(before, middle + spans[abs(row)]) - _at(before, middle - spans[abs(row)] - 1)
            short = (found < min_samples).nonzero()[:, 0]
            unsure, found = _at(unsure, short), _at(found, short)
    if min_samples > 1:
        core[unsure] = 0
    else:
        unsure = unsure[:0]
    cores_before = torch.cat([core.new_zeros(1), core.cumsum(0)])
    cores = at[core.nonzero()[:, 0]]
    if cores.numel() == 0:
        return at.new_zeros([0, 3]), at.new_zeros([0])

    # Along a row, cores within reach of the next form a chain. A segment meets two chains at most: those of its ends.
    chain = torch.cat([cores.new_zeros(1), (cores[1:] - cores[:-1] > reach).cumsum(0)])
    parent = torch.arange(int(chain[-1]) + 1, device=at.device)
    # A run of adjacent cores sees one segment in each row below, so its two ends and its chains between them will do.
    breaks = (cores[1:] - cores[:-1] > 1).nonzero()[:, 0]
    starts, ends = (
        torch.cat([breaks.new_zeros(1), breaks + 1]),
        torch.cat([breaks, breaks.new_full([1], len(cores) - 1)]),
    )
    left, right, own = cores[starts], cores[ends], chain[starts]
    below, half = torch.arange(reach + 1, device=at.device) * width, torch.tensor(spans, device=at.device)
    group = max(1, (1 << 20) // len(left))  # rows taken at once
    for row in range(1, reach + 1, group):
        down, span = below[row : row + group, None], half[row : row + group, None]
        first = _at(cores_before, _at(before, (left + (down - span - 1)).flatten()))
        last = _at(cores_before, _at(before, (right + (down + span)).flatten()))
        meets = (last > first).nonzero()[:, 0]
        first, last = _at(chain, _at(first, meets)), _at(chain, _at(last, meets) - 1)
        several = (last > first).nonzero()[:, 0]
        covered = torch.zeros_like(parent).index_add_(0, first[several], torch.ones_like(several))
        between = (covered.index_add_(0, last[several], -torch.ones_like(several)).cumsum(0) > 0).nonzero()[:, 0]
        parent = _join(parent, torch.cat([_at(own, meets % len(own)), between]), torch.cat([first, between + 1]))
    numbers = ((parent == torch.arange(len(parent), device=at.device)).cumsum(0) - 1)[parent][chain]

    labels = numbers[(cores_before[1:] - 1).clamp_min(0)]
    if unsure.numel() > 0:  # a border point joins a core in reach; the other points are noise
        rows = torch.arange(-reach, reach + 1, device=at.device)
        middle, half = at[unsure][:, None] + rows * width, half[rows.abs()]
        first, last = cores_before[before[middle - half - 1]], cores_before[before[middle + half]]
        nearby = torch.where(last > first, first, len(cores)).amin(1)
        labels[unsure] = torch.cat([numbers, numbers.new_full([1], -1)])[nearby]
        kept = (labels >= 0).nonzero()[:, 0]
        at, labels = at[kept], labels[kept]
    line = torch.div(at, width, rounding_mode="floor")
    image = torch.div(line, height, rounding_mode="floor")
    return torch.stack([image, line - image * height - reach - 1, at - line * width - reach - 1], 1), labels


class DBSCAN(PixelStep):
    """Cluster each image's non-zero pixels: ``[N, H, W]`` to cluster numbers from 0, and -1 for noise and the rest.

    The result is scikit-learn's, except for which cluster takes a border point that two can reach. Memory is linear
    in the pixels.

    Args:
        eps: The radius of a pixel's neighbourhood.
        min_samples: Pixels in a neighbourhood, itself included, that make a core point.

    >>> DBSCAN(1, 2)(torch.tensor([[[1, 1, 0, 1, 0, 1, 1]]]))
    tensor([[[ 0.,  0., -1., -1., -1.,  1.,  1.]]])
    """

    differentiable = False
    reads_values = True

    def __init__(self, eps: float = 10.0, min_samples: int = 3) -> None:
        super().__init__()
        self.eps, self.min_samples = number("eps", eps, 1, 256, "[]"), whole("min_samples", min_samples)

    def _forward(self, x: Tensor) -> Tensor:
        pixels, labels = cluster_pixels(x > 0, self.eps, self.min_samples)
        lowest = labels.new_zeros(x.shape[0]).scatter_reduce(0, pixels[:, 0], labels, "amin", include_self=False)
        out = allocate(x, list(x.shape)).fill_(-1)
        out[pixels[:, 0], pixels[:, 1], pixels[:, 2]] = (labels - lowest[pixels[:, 0]]).to(x.dtype)
        return out
