"""Upright and oriented boxes: their measures, their IoU, and fitting them to pixels and polygons.

An upright box is xmin, ymin, xmax, ymax, in pixels from the top left corner. The two arguments of an IoU broadcast.

An oriented box is a length, a width and an angle, and has the centre of the upright box that it goes with. The angle is
that of the long side, in radians from the x axis toward the y axis, modulo π. The y axis points down, so it runs
clockwise in a picture. Only readers and writers know other conventions.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sartorch.detect import clusters
from sartorch.errors import InputError


def centres(boxes: Tensor) -> Tensor:
    """Return the x and y ``[..., 2]`` of the boxes' centres."""
    return (boxes[..., :2] + boxes[..., 2:]) / 2


def sides(boxes: Tensor) -> Tensor:
    """Return the boxes' widths and heights ``[..., 2]``."""
    return boxes[..., 2:] - boxes[..., :2]


def areas(boxes: Tensor) -> Tensor:
    """Return the boxes' areas."""
    return (boxes[..., 2] - boxes[..., 0]) * (boxes[..., 3] - boxes[..., 1])


def clipped(boxes: Tensor, height: int, width: int) -> Tensor:
    """Clip the boxes to an image of this size."""
    far_corner = torch.tensor([width, height, width, height], device=boxes.device)
    return torch.minimum(boxes.clamp_min(0), far_corner)


def centred_in(boxes: Tensor, others: Tensor) -> Tensor:
    """Return ``[K, M]`` booleans: whether each of ``K`` boxes has its centre in each of ``M`` others."""
    centre = centres(boxes)[:, None]
    return ((centre >= others[:, :2]) & (centre <= others[:, 2:])).all(2)


def intersection(first: Tensor, second: Tensor) -> Tensor:
    """Return the area that each box of ``first`` has in common with its counterpart in ``second``."""
    overlap = torch.minimum(first[..., 2:], second[..., 2:]) - torch.maximum(first[..., :2], second[..., :2])
    overlap = overlap.clamp_min(0)
    return overlap[..., 0] * overlap[..., 1]


def iou(first: Tensor, second: Tensor) -> Tensor:
    """Return the boxes' intersection over union (IoU)."""
    shared = intersection(first, second)
    return shared / (areas(first) + areas(second) - shared)


def containment(first: Tensor, second: Tensor) -> Tensor:
    """Return the intersection over the smaller box's area, which is 1 if one lies within the other."""
    return intersection(first, second) / torch.minimum(areas(first), areas(second))


def intersecting_pairs(boxes: Tensor) -> tuple[Tensor, Tensor]:
    """Return the positions of every two of the boxes ``[K, 4]`` that intersect, the earlier first.

    A large scene has too many to try all, so a box is tried only against those whose top lies within its rows.
    """
    if len(boxes) == 0:
        return boxes.new_zeros(0, dtype=torch.long), boxes.new_zeros(0, dtype=torch.long)
    tops, order = boxes[:, 1].contiguous().sort()
    lefts = boxes[order, 0]
    rights = boxes[order, 2]
    places = torch.arange(len(boxes), device=boxes.device)
    partners = (torch.searchsorted(tops, boxes[order, 3]) - places - 1).clamp_min(0)
    pairs: list[Tensor] = []
    for some in places.split(1 + (1 << 21) // max(1, int(partners.max()))):  # a bound on memory
        counts = partners[some]
        upper = some.repeat_interleave(counts)
        pairs_before = (counts.cumsum(0) - counts).repeat_interleave(counts)
        lower = upper + 1 + torch.arange(len(upper), device=boxes.device) - pairs_before
        share_columns = (lefts[upper] < rights[lower]) & (lefts[lower] < rights[upper])
        pairs.append(order[torch.stack([upper, lower], 1)[share_columns]])
    found = torch.cat(pairs)
    return found.amin(1), found.amax(1)


def contains(oriented: Tensor, offsets: Tensor) -> Tensor:
    """Return whether each oriented box holds its point, which lies ``offsets`` ``[K, 2]`` from its centre."""
    lengths, widths, angles = oriented.unbind(1)
    right, down = offsets.unbind(1)
    along = right * angles.cos() + down * angles.sin()
    across = down * angles.cos() - right * angles.sin()
    return (along.abs() < lengths / 2) & (across.abs() < widths / 2)


def or_upright(oriented: Tensor, boxes: Tensor) -> Tensor:
    """Return the oriented boxes, with the upright box in place of each whose size is unknown."""
    extents = sides(boxes)
    upright = torch.stack([extents.amax(1), extents.amin(1), extents.argmax(1) * (math.pi / 2)], 1)
    return torch.where(oriented[:, :1].isnan(), upright, oriented)


def of_clusters(offsets: Tensor, labels: Tensor, masses: Tensor) -> Tensor:
    """Return for each cluster of ``masses`` pixels the filled rectangle that has the same second moments.

    ``offsets`` ``[P, 2]`` are each pixel's x and y, counted from a point near its cluster so that float32 is enough.
    """
    x, y = offsets.unbind(1)
    mean_x = clusters.mean(x, labels, masses)
    mean_y = clusters.mean(y, labels, masses)
    variance_x = clusters.mean(x * x, labels, masses) - mean_x**2
    variance_y = clusters.mean(y * y, labels, masses) - mean_y**2
    covariance = clusters.mean(x * y, labels, masses) - mean_x * mean_y
    return of_moments(variance_x, variance_y, covariance)


def of_moments(variance_x: Tensor, variance_y: Tensor, covariance: Tensor) -> Tensor:
    """Return the filled rectangles whose pixels' centres have these second moments."""
    # The variances along and across it are the covariance matrix's eigenvalues, middle ± spread.
    middle = (variance_x + variance_y) / 2
    spread = torch.hypot((variance_x - variance_y) / 2, covariance)
    nudge = 1e-4  # a round cluster has no angle, and gets a fixed one in place of what rounding would give it
    angles = torch.atan2(2 * covariance + nudge, variance_x - variance_y + 2 * nudge) / 2
    return torch.stack([_side(middle + spread), _side(middle - spread), angles], 1)


def _side(variance: Tensor) -> Tensor:
    """Return the side ``a`` of a bar from its variance ``a² / 12``: that of its pixels' centres, and a pixel's 1/12."""
    return (12 * variance.clamp_min(0) + 1).sqrt()


def of_polygons(polygons: Iterable[Any]) -> Tensor:
    """Return the ``min_area_rectangle`` of each polygon on the CPU, and NaN for one that is None."""
    rectangles = [(math.nan,) * 3 if points is None else min_area_rectangle(points) for points in polygons]
    return torch.tensor(rectangles, dtype=torch.float32, device="cpu").view(-1, 3)


def min_area_rectangle(points: Any) -> tuple[float, float, float]:
    """Return the oriented box of least area around ``points`` ``[P, 2]``.

    One of its sides lies along an edge of their convex hull.
    """
    from scipy.spatial import ConvexHull, QhullError

    corners = np.asarray(points, dtype=np.float64)
    if corners.ndim != 2 or corners.shape[1] != 2 or len(corners) < 3 or not np.isfinite(corners).all():
        raise InputError(f"A polygon must be three or more finite points [P, 2], or None; got shape {corners.shape}.")
    try:
        corners = corners[ConvexHull(corners).vertices]
    except QhullError:  # they lie in a line, of which the ends count
        corners = np.unique(corners, axis=0)[[0, -1]]
    right, down = (np.roll(corners, -1, axis=0) - corners).T
    angles = np.arctan2(down, right)
    along = _caliper_widths(corners, angles, angles)
    across = _caliper_widths(corners, angles, angles + math.pi / 2)
    best = np.argmin(along * across)
    angle = angles[best] if along[best] >= across[best] else angles[best] + math.pi / 2
    width, length = sorted(max(side[best], 1.0) for side in (along, across))  # a line is a pixel wide
    return float(length), float(width), float(angle)


def _caliper_widths(hull: np.ndarray, edge_angles: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return a convex hull's extent in each direction. Its furthest corner starts the first edge that turns back."""
    order = np.argsort(edge_angles % math.tau)
    turned_back = (directions + math.pi / 2 + np.array([[0], [math.pi]])) % math.tau
    front, back = hull[order[np.searchsorted(edge_angles[order] % math.tau, turned_back) % len(hull)]]
    right, down = (front - back).T
    return np.abs(right * np.cos(directions) + down * np.sin(directions))
