"""A target as scatterers on boxes: what it sends back, and what it hides.

The radar looks from the bottom of the image. A target at azimuth 0 points up, and turns clockwise as azimuth grows.
"""

import math
import zlib
from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.core.devices import generator
from sartorch.data.simulate.shapes import Box


class Target:
    """Scatterers over the sides and tops of ``boxes``, placed once and for all from the target's ``name``.

    Most are weak and answer from any direction. A few are strong and answer within a lobe, as corners do. All flash
    when the radar faces their side squarely, and none answers while another box is in the way.
    """

    def __init__(self, name: str, boxes: Sequence[Box], spacing: float, wavelength: float = 0.031) -> None:
        self.boxes, self.spacing, self.wavelength = boxes, spacing, wavelength
        rng = generator(zlib.crc32(name.encode()))
        faces = [_surface(box, spacing, rng) for box in boxes]
        self.points, self.facing = (torch.cat(part) for part in zip(*faces, strict=True))
        count = len(self.points)
        strong = torch.rand(count, generator=rng) < 0.03
        self.glint = strong * (3 + 9 * torch.rand(count, generator=rng) ** 2)
        self.lobe = self.facing.nan_to_num(0) + torch.randn(count, generator=rng) * (0.7 + 3 * self.facing.isnan())
        self.lobe_width = 0.15 + 0.5 * torch.rand(count, generator=rng)

    def echoes(self, azimuth: Tensor, depression: float, offset: Tensor, size: int, rng: torch.Generator) -> Tensor:
        """Complex reflectivity ``[N, size, size]`` for azimuths in degrees, displaced by ``offset`` pixels."""
        tilt, bearing = math.radians(depression), _bearing(azimuth)
        x, y, z = self.points.T
        toward = x * bearing.cos() + y * bearing.sin()
        across = y * bearing.cos() - x * bearing.sin()
        nearer = toward * math.cos(tilt) + z * math.sin(tilt)  # heights lay over toward the radar
        flash = 2.5 * torch.exp(-((_wrap(bearing - self.facing) / 0.06) ** 2).clamp(max=30))
        diffuse = torch.where(self.facing.isnan(), 0.9 * math.sin(tilt) ** 0.5, 0.8 + flash)
        glint = self.glint * torch.exp(-((_wrap(bearing - self.lobe) / self.lobe_width) ** 2).clamp(max=30))
        strength = (diffuse + glint) * ~self._hidden(x, y, z, bearing, tilt)
        strength = strength * (0.3 * torch.randn(strength.shape, generator=rng)).exp()  # hatches, load, mud
        values = torch.polar(strength, 4 * math.pi / self.wavelength * nearer)
        centre = (size - 1) / 2
        return _splat(
            values, nearer / self.spacing + centre + offset[:, :1], across / self.spacing + centre + offset[:, 1:], size
        )

    def shadow(self, azimuth: Tensor, depression: float, offset: Tensor, size: int) -> Tensor:
        """``[N, size, size]``: 1 where the target keeps the radar from the ground."""
        tilt, bearing = math.radians(depression), _bearing(azimuth)[:, :, None]
        grid = torch.arange(0.5, size, 2) - (size - 1) / 2  # every other pixel: the radar blurs the edge anyway
        toward = (grid - offset[:, :1])[:, :, None] * self.spacing / math.cos(tilt)
        across = (grid - offset[:, 1:])[:, None, :] * self.spacing
        x, y = toward * bearing.cos() - across * bearing.sin(), toward * bearing.sin() + across * bearing.cos()
        coarse = self._hidden(x, y, torch.tensor(1e-3), bearing, tilt).float()
        return torch.nn.functional.interpolate(coarse[:, None], size=(size, size), mode="bilinear")[:, 0]

    def _hidden(self, x: Tensor, y: Tensor, z: Tensor, bearing: Tensor, tilt: float) -> Tensor:
        """Whether the ray from each point to the radar meets a box: it is inside all three slabs at once."""
        hidden = torch.tensor(False)
        for box in self.boxes:
            yaw = math.radians(box.yaw)
            dx, dy = x - box.x, y - box.y
            enter, leave = ((box.z - z) / math.sin(tilt)).clamp_min(0), (box.z + box.height - z) / math.sin(tilt)
            for position, half, heading in (
                (dx * math.cos(yaw) + dy * math.sin(yaw), box.length / 2, (bearing - yaw).cos()),
                (dy * math.cos(yaw) - dx * math.sin(yaw), box.width / 2, (bearing - yaw).sin()),
            ):
                pace = 1 / (heading * math.cos(tilt) + 1e-9)
                middle, reach = -position * pace, half * pace.abs()
                enter, leave = torch.maximum(enter, middle - reach), torch.minimum(leave, middle + reach)
            hidden = hidden | (enter < leave)
        return hidden


def _bearing(azimuth: Tensor) -> Tensor:
    """The radar's direction as the target sees it, anticlockwise from its nose, ``[N, 1]`` in radians."""
    return torch.deg2rad(azimuth + 180)[:, None]


def _wrap(angle: Tensor) -> Tensor:
    return (angle + math.pi) % (2 * math.pi) - math.pi


def _surface(box: Box, spacing: float, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """Points just outside the box's sides and top, and the direction that each side faces (NaN for the top)."""
    sides = torch.tensor([box.length, box.width, box.height])
    points, facing = [], []
    for axis, sign, direction in ((0, 1, 0.0), (1, 1, 90.0), (0, -1, 180.0), (1, -1, 270.0), (2, 1, math.nan)):
        count = math.ceil(float(sides.prod() / sides[axis]) / (1.3 * spacing) ** 2)
        face = (torch.rand(count, 3, generator=rng) - 0.5) * sides
        face[:, axis] = sign * (sides[axis] / 2 + 0.01)
        points.append(face)
        facing.append(torch.full((count,), math.radians(direction + box.yaw)))
    cos, sin = math.cos(math.radians(box.yaw)), math.sin(math.radians(box.yaw))
    turn = torch.tensor([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    return torch.cat(points) @ turn + torch.tensor([box.x, box.y, box.z + box.height / 2]), torch.cat(facing)


def _splat(values: Tensor, rows: Tensor, columns: Tensor, size: int) -> Tensor:
    """Share each value among the four pixels around its position."""
    image = torch.zeros(len(values), size * size, dtype=values.dtype)
    for row in (rows.floor(), rows.floor() + 1):
        for column in (columns.floor(), columns.floor() + 1):
            inside = (row >= 0) & (row < size) & (column >= 0) & (column < size)
            weight = (1 - (rows - row).abs()) * (1 - (columns - column).abs()) * inside
            image.scatter_add_(1, (row * size + column).long() * inside, values * weight)
    return image.view(-1, size, size)
