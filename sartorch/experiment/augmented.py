"""Finding augmented copies of chips by their speckle, which two acquisitions never share.

Only the signs of the pixels' differences from their neighbours count, so brightness and contrast do not. The limits
were chosen on real chips of four sensors.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import affine_grid, avg_pool2d, grid_sample, interpolate, normalize

from sartorch.core.channels import mean_channel
from sartorch.core.runtime.devices import permutation

_SIDE = 64  # at most, of the chips as they are compared
_LEAST_SIDE = 24  # a smaller chip has too little speckle to tell by
_LEAST_CORRELATION = 0.55
_AT_RIGHT_ANGLES = 1000  # so many test chips are tried mirrored and turned by right angles
_AT_ANY_ANGLE = 32  # and so many of those in steps of 3°


def augmented_copies(train: Sequence[Tensor], test: Sequence[Tensor]) -> tuple[dict[int, int], int]:
    """The position of a training chip for each test chip that is a copy of one, and how many test chips were tried.

    A copy may be brightened, compressed, resized, mirrored, turned, shifted a little, or have some noise added.
    """
    side = min(_SIDE, int(torch.tensor([min(image.shape[-2:]) for image in train], device="cpu").median()))
    if side < _LEAST_SIDE:
        return {}, 0
    tried = permutation(len(test), 0)[:_AT_RIGHT_ANGLES].tolist()
    parts = (train[start : start + 1024] for start in range(0, len(train), 1024))
    spectra = torch.cat([_spectra(_speckle(_resized(part, side))) for part in parts])
    copies: dict[int, int] = {}
    for some, step, at_once in ((tried, 90, 128), (tried[:_AT_ANY_ANGLE], 3, 4)):
        for positions in (some[start : start + at_once] for start in range(0, len(some), at_once)):
            views = _views(_speckle(_resized([test[each] for each in positions], side)), step)
            likeness, nearest = (_spectra(views.flatten(0, 1)) @ spectra.T).max(1)
            rows, best = range(len(views)), likeness.view(len(views), -1).argmax(1)
            originals = nearest.view(len(views), -1)[rows, best].tolist()
            correlations = _correlations(views[rows, best], _speckle(_resized([train[i] for i in originals], side)))
            copies |= {positions[row]: originals[row] for row in rows if correlations[row] > _LEAST_CORRELATION}
    return copies, len(tried)


def _resized(images: Sequence[Tensor], side: int) -> Tensor:
    """``[N, 1, side, side]``."""
    are_alike = len({image.shape for image in images}) == 1
    batches = [torch.stack(list(images))] if are_alike else [each[None] for each in images]
    return torch.cat(
        [interpolate(mean_channel(each)[:, None].float().cpu(), (side, side), mode="area") for each in batches]
    )


def _speckle(images: Tensor) -> Tensor:
    """-1, 0 or 1, faded toward a circle, so that turning brings in no corners."""
    details = images - avg_pool2d(images, 5, stride=1, padding=2, count_include_pad=False)
    places = torch.linspace(-1, 1, images.shape[-1], device="cpu")
    window = (4 * (1 - torch.hypot(places[:, None], places))).clamp(0, 1)
    return details.sign() * (details.abs() > 1e-4 * images.abs()) * window


def _views(images: Tensor, step: int) -> Tensor:
    """``[N, views, 1, H, W]``: each as it is and mirrored, turned through half a circle in steps of so many degrees."""
    angles = torch.arange(0, 180, step, device="cpu").deg2rad()
    cos, sin, zero = angles.cos(), angles.sin(), torch.zeros_like(angles)
    turns = torch.stack([cos, -sin, zero, sin, cos, zero], 1).view(-1, 2, 3)
    grid = affine_grid(turns, [len(turns), 1, *images.shape[2:]], align_corners=False)
    turned = grid_sample(images.transpose(0, 1).expand(len(turns), -1, -1, -1), grid, align_corners=False)
    return torch.cat([turned, turned.flip(-1)]).transpose(0, 1)[:, :, None]


def _spectra(images: Tensor) -> Tensor:
    """``[N, D]``: the fine pattern of the lower frequencies' magnitudes, which a shift or half a turn leaves alone."""
    reach = images.shape[-1] // 4
    magnitudes = torch.fft.rfft2(images).roll(reach, -2)[..., : 2 * reach + 1, : reach + 1].abs()
    return normalize((magnitudes - avg_pool2d(magnitudes, 5, stride=1, padding=2, count_include_pad=False)).flatten(1))


def _correlations(images: Tensor, others: Tensor) -> Tensor:
    """``[N]``: the highest at any shift, with each image as it is or turned by half a circle."""
    both = torch.cat([images, images.flip(-1, -2)], 1)
    products = torch.fft.irfft2(torch.fft.rfft2(both) * torch.fft.rfft2(others).conj(), images.shape[2:])
    norms = images.flatten(1).norm(dim=1) * others.flatten(1).norm(dim=1)
    return products.amax([1, 2, 3]) / norms.clamp_min(images.shape[-1] ** 2 / 8)  # of a chip that is mostly flat
