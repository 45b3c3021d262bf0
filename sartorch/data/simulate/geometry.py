"""The geometry of boxes: points on their surface, and what they hide from the radar."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.data.simulate.shapes import Box

_STANDOFF = 0.01  # metres between a face and its points, so that the box does not hide them itself


class _Face(NamedTuple):
    axis: int  #: that it is square to: 0, 1 or 2 for x, y or z
    sign: int  #: which end of the axis it is at
    direction: float  #: that it faces, in degrees anticlockwise from forward; NaN for up


_FACES = (
    _Face(axis=0, sign=1, direction=0.0),
    _Face(axis=1, sign=1, direction=90.0),
    _Face(axis=0, sign=-1, direction=180.0),
    _Face(axis=1, sign=-1, direction=270.0),
    _Face(axis=2, sign=1, direction=math.nan),
)


class Surface(NamedTuple):
    """Points on the faces of a box."""

    points: Tensor  #: ``[K, 3]``: x, y and z
    facing: Tensor  #: ``[K]``: the direction of each point's face, in radians; NaN for the top


def surface(box: Box, pitch: float, rng: torch.Generator) -> Surface:
    """Random points just outside the box's sides and top, one for each square of side ``pitch``."""
    sides = torch.tensor([box.length, box.width, box.height])
    points = []
    facing = []
    for face in _FACES:
        area = float(sides.prod() / sides[face.axis])
        count = math.ceil(area / pitch**2)
        on_face = (torch.rand(count, 3, generator=rng) - 0.5) * sides
        on_face[:, face.axis] = face.sign * (sides[face.axis] / 2 + _STANDOFF)
        points.append(on_face)
        facing.append(torch.full((count,), math.radians(face.direction + box.yaw)))
    cos = math.cos(math.radians(box.yaw))
    sin = math.sin(math.radians(box.yaw))
    rotation = torch.tensor([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    centre = torch.tensor([box.x, box.y, box.z + box.height / 2])
    return Surface(torch.cat(points) @ rotation + centre, torch.cat(facing))


def occluded(boxes: Sequence[Box], x: Tensor, y: Tensor, z: Tensor, bearing: Tensor, depression: float) -> Tensor:
    """Whether the ray from each point to the radar meets a box. Its bearing and depression are in radians.

    The slab method: a box is where three slabs intersect, so a ray meets it if it enters them all before it leaves any.
    """
    blocked = torch.tensor(False)
    for box in boxes:
        # The slab between the box's bottom and top. The ray starts at the point, so nothing before that counts.
        enter = ((box.z - z) / math.sin(depression)).clamp_min(0)
        leave = (box.z + box.height - z) / math.sin(depression)

        yaw = math.radians(box.yaw)
        dx = x - box.x
        dy = y - box.y
        forward = dx * math.cos(yaw) + dy * math.sin(yaw)
        leftward = dy * math.cos(yaw) - dx * math.sin(yaw)
        heading = bearing - yaw
        between_ends = _slab_interval(forward, heading.cos() * math.cos(depression), box.length)
        between_sides = _slab_interval(leftward, heading.sin() * math.cos(depression), box.width)
        for slab_enter, slab_leave in (between_ends, between_sides):
            enter = torch.maximum(enter, slab_enter)
            leave = torch.minimum(leave, slab_leave)
        blocked = blocked | (enter < leave)
    return blocked


def _slab_interval(position: Tensor, slope: Tensor, thickness: float) -> tuple[Tensor, Tensor]:
    """How far along a ray it enters a slab around 0, and leaves it. ``position`` changes by ``slope`` a metre."""
    inverse_slope = 1 / (slope + 1e-9)  # a ray may run along a face
    middle = -position * inverse_slope
    reach = thickness / 2 * inverse_slope.abs()
    return middle - reach, middle + reach
