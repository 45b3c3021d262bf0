"""Oriented boxes ``[K, 3]``: length, width and angle. Each has the centre of the upright box that it goes with.

The angle is that of the long side, in radians from the x axis toward the y axis, modulo π. The y axis points down, so
it runs clockwise in a picture. Only readers and writers know other conventions.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sartorch.detect import clusters
from sartorch.detect.boxes.geometry import sides
from sartorch.errors import InputError


def contains(oriented: Tensor, offsets: Tensor) -> Tensor:
    """Whether each box holds the point that lies at its one of ``offsets`` ``[K, 2]`` from its centre."""
    lengths, widths, angles = oriented.unbind(1)
    right, down = offsets.unbind(1)
    along = right * angles.cos() + down * angles.sin()
    across = down * angles.cos() - right * angles.sin()
    return (along.abs() < lengths / 2) & (across.abs() < widths / 2)


def or_upright(oriented: Tensor, boxes: Tensor) -> Tensor:
    """With the upright box in place of each whose size is unknown."""
    extents = sides(boxes)
    upright = torch.stack([extents.amax(1), extents.amin(1), extents.argmax(1) * (math.pi / 2)], 1)
    return torch.where(oriented[:, :1].isnan(), upright, oriented)


def of_clusters(offsets: Tensor, labels: Tensor, areas: Tensor) -> Tensor:
    """For each cluster of ``areas`` pixels, the filled rectangle that has the same second moments.

    ``offsets`` ``[P, 2]`` are each pixel's x and y, counted from a point near its cluster so that float32 is enough.
    """
    x, y = offsets.unbind(1)
    mean_x = clusters.mean(x, labels, areas)
    mean_y = clusters.mean(y, labels, areas)
    variance_x = clusters.mean(x * x, labels, areas) - mean_x**2
    variance_y = clusters.mean(y * y, labels, areas) - mean_y**2
    covariance = clusters.mean(x * y, labels, areas) - mean_x * mean_y
    return of_moments(variance_x, variance_y, covariance)


def of_moments(variance_x: Tensor, variance_y: Tensor, covariance: Tensor) -> Tensor:
    """The filled rectangles whose pixels' centres have these second moments."""
    # The variances along and across it are the covariance matrix's eigenvalues, middle ± spread.
    middle = (variance_x + variance_y) / 2
    spread = torch.hypot((variance_x - variance_y) / 2, covariance)
    nudge = 1e-4  # a round cluster has no angle, and gets a fixed one in place of what rounding would give it
    angles = torch.atan2(2 * covariance + nudge, variance_x - variance_y + 2 * nudge) / 2
    return torch.stack([_side(middle + spread), _side(middle - spread), angles], 1)


def _side(variance: Tensor) -> Tensor:
    """A bar of side ``a`` has the variance ``a² / 12``: that of its pixels' centres, and a pixel's own 1/12."""
    return (12 * variance.clamp_min(0) + 1).sqrt()


def of_polygons(polygons: Iterable[Any]) -> Tensor:
    """The ``min_area_rectangle`` of each, on the CPU; NaN for one that is None."""
    rectangles = [(math.nan,) * 3 if points is None else min_area_rectangle(points) for points in polygons]
    return torch.tensor(rectangles, dtype=torch.float32, device="cpu").view(-1, 3)


def min_area_rectangle(points: Any) -> tuple[float, float, float]:
    """The oriented box of least area around ``points`` ``[P, 2]``.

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
    """A convex hull's extent in each direction. Its furthest corner starts the first edge that has turned back."""
    order = np.argsort(edge_angles % math.tau)
    turned_back = (directions + math.pi / 2 + np.array([[0], [math.pi]])) % math.tau
    front, back = hull[order[np.searchsorted(edge_angles[order] % math.tau, turned_back) % len(hull)]]
    right, down = (front - back).T
    return np.abs(right * np.cos(directions) + down * np.sin(directions))
