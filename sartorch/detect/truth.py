"""What the labels say of one scene's targets."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sartorch.core.checks import as_tensor
from sartorch.detect.boxes.oriented import Outlines
from sartorch.errors import InputError

_LEAST_HALF_WIDTH = 0.5  # pixels; of an outline whose points lie in a line


class Truth(NamedTuple):
    """``K`` labelled targets."""

    boxes: Tensor  #: ``[K, 4]``
    labels: list[str] | None  #: None if they were not given
    polygons: list[Any] | None  #: likewise; for each target, points ``[P, 2]`` or None
    ignored: Tensor  #: ``[I, 4]``: boxes whose content is neither a target nor clutter


def gather_truth(
    boxes: Iterable[Any],
    labels: Iterable[Sequence[str]] | None,
    outlines: Iterable[Sequence[Any]] | None,
    ignored: Iterable[Any] | None,
    device: torch.device,
) -> list[Truth]:
    """The arguments of ``Detector.fit``, scene by scene."""
    corners = [as_tensor(each).float().reshape(-1, 4).to(device) for each in boxes]
    if not any(len(each) for each in corners):
        raise InputError("The training scenes have no boxes. Label some targets, or use `sartorch cfar`.")
    areas = [
        as_tensor(each).float().reshape(-1, 4)
        for each in ([each[:0] for each in corners] if ignored is None else ignored)
    ]
    if len(areas) != len(corners):
        raise InputError("The ignored boxes do not match the scenes. Give one set for each scene, even if it is empty.")
    by_scene = zip(
        corners, _one_a_box("labels", labels, corners), _one_a_box("outlines", outlines, corners), areas, strict=True
    )
    return [Truth(*each) for each in by_scene]


def _one_a_box(name: str, values: Iterable[Sequence[Any]] | None, boxes: list[Tensor]) -> list[Any]:
    if values is None:
        return [None] * len(boxes)
    listed = [list(each) for each in values]
    if [len(each) for each in listed] != [len(each) for each in boxes]:
        raise InputError(f"The {name} do not match the boxes. Give a list for each scene, with an item for each box.")
    return listed


def labelled_outlines(truth: Truth) -> Outlines:
    """The least rectangle around each target's polygon; NaN where it has none."""
    polygons = truth.polygons or [None] * len(truth.boxes)
    rectangles = [(math.nan,) * 3 if points is None else least_rectangle(points) for points in polygons]
    return Outlines(*torch.tensor(rectangles, dtype=torch.float32, device="cpu").view(-1, 3).unbind(1))


def least_rectangle(points: Any) -> tuple[float, float, float]:
    """The heading, half length and half width of the rectangle of least area around ``points`` ``[P, 2]``.

    One of its sides lies along an edge of their convex hull.
    """
    from scipy.spatial import ConvexHull, QhullError

    corners = np.asarray(points, dtype=np.float64)
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3 or not np.isfinite(corners).all():
        raise InputError(f"An outline must be three or more finite points [P, 2], or None; got shape {corners.shape}.")
    try:
        corners = corners[ConvexHull(corners).vertices]
    except QhullError:  # they lie in a line, which is then along any two of them
        corners = np.unique(corners, axis=0)
    right, down = (np.roll(corners, -1, axis=0) - corners).T
    angles = np.arctan2(down, right)
    along = np.ptp(corners @ np.stack([np.cos(angles), np.sin(angles)]), axis=0)
    across = np.ptp(corners @ np.stack([-np.sin(angles), np.cos(angles)]), axis=0)
    best = np.argmin(along * across)
    heading = angles[best] if along[best] >= across[best] else angles[best] + math.pi / 2
    half_width, half_length = sorted(max(side[best] / 2, _LEAST_HALF_WIDTH) for side in (along, across))
    return float(heading), float(half_length), float(half_width)
