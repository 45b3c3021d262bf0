"""Upright boxes ``[..., 4]``: xmin, ymin, xmax, ymax, in pixels from the top left corner."""

import torch
from torch import Tensor


def centres(boxes: Tensor) -> Tensor:
    """``[..., 2]``: x and y."""
    return (boxes[..., :2] + boxes[..., 2:]) / 2


def sides(boxes: Tensor) -> Tensor:
    """``[..., 2]``: width and height."""
    return boxes[..., 2:] - boxes[..., :2]


def areas(boxes: Tensor) -> Tensor:
    """``[...]``."""
    return (boxes[..., 2] - boxes[..., 0]) * (boxes[..., 3] - boxes[..., 1])


def clipped(boxes: Tensor, height: int, width: int) -> Tensor:
    """Cut to an image of this size."""
    far_corner = torch.tensor([width, height, width, height], device=boxes.device)
    return torch.minimum(boxes.clamp_min(0), far_corner)


def centred_in(boxes: Tensor, others: Tensor) -> Tensor:
    """``[K, M]``: whether each of ``K`` boxes has its centre in each of ``M`` others."""
    centre = centres(boxes)[:, None]
    return ((centre >= others[:, :2]) & (centre <= others[:, 2:])).all(2)
