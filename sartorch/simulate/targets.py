"""Targets as scatterers on a few boxes: what they send back to the radar, and what they hide.

Lengths are in metres, with x forward, y to the left and z up. The radar looks from the bottom of the image. A target at
azimuth 0 points up, and turns clockwise as azimuth grows. The scattering model's values are plausible, and come from no
measurement. Its angles are in radians.
"""

import copy
import math
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sartorch.core.runtime.devices import generator
from sartorch.simulate.radar import WAVELENGTH


class Box(NamedTuple):
    """A box that stands on ``z``, centred on ``x, y`` and turned ``yaw`` degrees to the left."""

    x: float
    y: float
    z: float
    length: float
    width: float
    height: float
    yaw: float = 0.0


# Generic vehicles, not particular models.
# Pairs are alike on purpose, so that the silhouette alone does not tell the classes apart.
VEHICLES = {
    "tank": [
        Box(x=0, y=0, z=0, length=6.7, width=3.4, height=1.5),  # hull
        Box(x=0.2, y=0, z=1.5, length=2.8, width=2.4, height=0.8),  # turret
        Box(x=3.6, y=0, z=1.8, length=4.0, width=0.2, height=0.2),  # gun
    ],
    "howitzer": [
        Box(x=0, y=0, z=0, length=7.0, width=3.0, height=1.6),  # hull
        Box(x=-1.4, y=0, z=1.6, length=2.8, width=2.4, height=0.9),  # turret
        Box(x=1.6, y=0, z=2.0, length=3.2, width=0.2, height=0.2),  # gun
    ],
    "carrier": [
        Box(x=0, y=0, z=0, length=7.0, width=2.9, height=1.8),  # hull
        Box(x=1.0, y=0, z=1.8, length=1.2, width=1.2, height=0.5),  # turret
    ],
    "scout": [
        Box(x=0, y=0, z=0, length=6.3, width=2.8, height=1.7),  # hull
        Box(x=0, y=0, z=1.7, length=1.4, width=1.4, height=0.6),  # turret
    ],
    "truck": [
        Box(x=0, y=0, z=0, length=6.9, width=2.5, height=1.2),  # chassis
        Box(x=1.6, y=0, z=1.2, length=1.4, width=2.3, height=1.2),  # cab
        Box(x=-1.4, y=0, z=1.2, length=3.9, width=2.5, height=0.7),  # load
    ],
    "dozer": [
        Box(x=-0.3, y=0, z=0, length=5.0, width=2.7, height=1.6),  # body
        Box(x=-1.3, y=0, z=1.6, length=1.6, width=1.7, height=1.2),  # cab
        Box(x=2.7, y=0, z=0, length=0.4, width=3.5, height=1.2),  # blade
    ],
}

# Bright things that are not vehicles.
CLUTTER = {
    "house": [Box(x=0, y=0, z=0, length=13, width=9, height=3.5)],
    "wall": [Box(x=0, y=0, z=0, length=15, width=0.4, height=1.2)],
    "hut": [Box(x=0, y=0, z=0, length=2.2, width=2.2, height=2.2)],
    "pole": [Box(x=0, y=0, z=0, length=0.5, width=0.5, height=4)],
}

_STANDOFF = 0.01  # metres between a face and its points, so that the box does not hide them itself
# A box's sides and top: the axis that each is square to, its end of that axis, and the degrees that it faces.
_FACES = ((0, 1, 0.0), (1, 1, 90.0), (0, -1, 180.0), (1, -1, 270.0), (2, 1, math.nan))


def _surface(box: Box, pitch: float, rng: torch.Generator) -> tuple[Tensor, Tensor]:
    """Draw random points ``[K, 3]`` just outside the box's sides and top, one for each square of side ``pitch``.

    Also return the direction that each faces, anticlockwise from forward. It is NaN on the top.
    """
    sides = torch.tensor([box.length, box.width, box.height])
    points, facing = [], []
    for axis, sign, direction in _FACES:
        count = math.ceil(float(sides.prod() / sides[axis]) / pitch**2)
        on_face = (torch.rand(count, 3, generator=rng) - 0.5) * sides
        on_face[:, axis] = sign * (sides[axis] / 2 + _STANDOFF)
        points.append(on_face)
        facing.append(torch.full((count,), math.radians(direction + box.yaw)))
    cos = math.cos(math.radians(box.yaw))
    sin = math.sin(math.radians(box.yaw))
    rotation = torch.tensor([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    centre = torch.tensor([box.x, box.y, box.z + box.height / 2])
    return torch.cat(points) @ rotation + centre, torch.cat(facing)


def _occluded(boxes: Sequence[Box], x: Tensor, y: Tensor, z: Tensor, bearing: Tensor, depression: float) -> Tensor:
    """Return whether the ray from each point to the radar meets a box. Its bearing and depression are in radians.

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
        # The slabs between its ends, and between its sides.
        for position, course, side in ((forward, heading.cos(), box.length), (leftward, heading.sin(), box.width)):
            inverse_slope = 1 / (course * math.cos(depression) + 1e-9)  # a ray may run along a face
            middle, reach = -position * inverse_slope, side / 2 * inverse_slope.abs()
            enter = torch.maximum(enter, middle - reach)
            leave = torch.minimum(leave, middle + reach)
        blocked = blocked | (enter < leave)
    return blocked


class Target:
    """Scatterers over the sides and tops of ``boxes``, placed once and for all from the target's ``name``.

    Most are weak and answer from any direction. A few are strong and answer within a lobe, as corners do. All flash
    when the radar faces their side squarely, and none answers while another box is in the way.

    ``spacing`` is the metres a pixel, and ``wavelength`` is the radar's, in metres.
    """

    def __init__(self, name: str, boxes: Sequence[Box], spacing: float, wavelength: float = WAVELENGTH) -> None:
        self.boxes = boxes
        self.spacing = spacing
        self.wavelength = wavelength
        rng = generator(zlib.crc32(name.encode()))
        surfaces = [_surface(box, pitch=1.3 * spacing, rng=rng) for box in boxes]
        self.points, self.facing = map(torch.cat, zip(*surfaces, strict=True))
        self.on_top = self.facing.isnan()

        count = len(self.points)
        self.gain = torch.ones(count)  # in another polarisation, each has its own
        is_strong = torch.rand(count, generator=rng) < 0.03
        glint = 3 + 9 * torch.rand(count, generator=rng) ** 2  # squared, so few are very strong
        self.glint = torch.where(is_strong, glint, 0)
        lobe_sigma = torch.where(self.on_top, 3.7, 0.7)  # on a top, so wide that any direction is about as likely
        self.lobe = self.facing.nan_to_num(0) + torch.randn(count, generator=rng) * lobe_sigma
        self.lobe_width = 0.15 + 0.5 * torch.rand(count, generator=rng)

    def echoes(self, azimuth: Tensor, depression: float, offset: Tensor, size: int, rng: torch.Generator) -> Tensor:
        """Return the complex reflectivity ``[N, size, size]``, for degrees and an ``offset`` down and right."""
        tilt = math.radians(depression)
        bearing = _bearing(azimuth)
        x, y, z = self.points.T
        toward = x * bearing.cos() + y * bearing.sin()
        across = y * bearing.cos() - x * bearing.sin()
        nearer = toward * math.cos(tilt) + z * math.sin(tilt)  # heights lay over toward the radar

        visible = ~_occluded(self.boxes, x, y, z, bearing, tilt)
        top = 0.9 * math.sin(tilt) ** 0.5  # power follows the area that the radar sees
        flash = 2.5 * _lobe(bearing - self.facing, width=0.06)  # specular, at broadside
        glint = self.glint * _lobe(bearing - self.lobe, self.lobe_width)
        amplitude = self.gain * (torch.where(self.on_top, top, 0.8 + flash) + glint) * visible
        variation = (0.3 * torch.randn(amplitude.shape, generator=rng)).exp()  # from chip to chip: hatches, load, mud
        phase = 4 * math.pi / self.wavelength * nearer  # a turn for each wavelength, there and back
        values = torch.polar(amplitude * variation, phase)

        centre = (size - 1) / 2
        down, right = offset.split(1, dim=1)
        rows = nearer / self.spacing + centre + down
        columns = across / self.spacing + centre + right
        return _bilinear_splat(values, rows, columns, size)

    def shadow(self, azimuth: Tensor, depression: float, offset: Tensor, size: int) -> Tensor:
        """Return ``[N, size, size]``, which is 1 where the target hides the ground. Arguments are as for ``echoes``."""
        tilt = math.radians(depression)
        bearing = _bearing(azimuth)[:, :, None]
        grid = torch.arange(0.5, size, 2) - (size - 1) / 2  # every other pixel: the radar blurs the edge anyway
        down, right = offset.split(1, dim=1)
        toward = (grid - down)[:, :, None] * self.spacing / math.cos(tilt)
        across = (grid - right)[:, None, :] * self.spacing
        x = toward * bearing.cos() - across * bearing.sin()
        y = toward * bearing.sin() + across * bearing.cos()
        z = torch.tensor(1e-3)  # just above a box's bottom, so that the ground under it is inside it
        coarse = _occluded(self.boxes, x, y, z, bearing, tilt).float()
        return torch.nn.functional.interpolate(coarse[:, None], size=(size, size), mode="bilinear")[:, 0]


def _bearing(azimuth: Tensor) -> Tensor:
    """Return the radar's direction as the target sees it, anticlockwise from its nose, ``[N, 1]`` in radians."""
    return torch.deg2rad(azimuth + 180)[:, None]


def _lobe(angle: Tensor, width: Tensor | float) -> Tensor:
    """Return a Gaussian of the angle, which is 1 at any whole turn and falls to 1/e at ``width`` from it."""
    wrapped = (angle + math.pi) % (2 * math.pi) - math.pi
    exponent = (wrapped / width) ** 2
    return torch.exp(-exponent.clamp(max=30))  # exp(-30) is as good as zero, and does not underflow


def _bilinear_splat(values: Tensor, rows: Tensor, columns: Tensor, size: int) -> Tensor:
    """Share each value among the four pixels around its position."""
    image = torch.zeros(len(values), size * size, dtype=values.dtype)
    for row in (rows.floor(), rows.floor() + 1):
        for column in (columns.floor(), columns.floor() + 1):
            inside = (row >= 0) & (row < size) & (column >= 0) & (column < size)
            weight = (1 - (rows - row).abs()) * (1 - (columns - column).abs()) * inside
            pixel = (row * size + column).long() * inside  # what falls outside adds nothing, to pixel 0
            image.scatter_add_(1, pixel, values * weight)
    return image.view(-1, size, size)


# The cross-polarised band's values are plausible, and come from no measurement.
BANDS = ("VV", "VH")
GROUND_RATIO = 0.45  #: of VH to VV in amplitude: grass is 7 dB darker
_PLATE_RATIO = 0.2
_ROUGH_RATIO = 0.9
_ROUGH_PARTS = 3
_ROUGH_REACH = 1.1  # metres


def cross_polarised(target: Target, name: str) -> Target:
    """Return the target as VH shows it. Its plates are dim, and a few rough parts, placed by ``name``, depolarise."""
    order = torch.randperm(len(target.points), generator=generator(zlib.crc32(f"{name} VH".encode())))
    is_rough = torch.cdist(target.points, target.points[order[:_ROUGH_PARTS]]).amin(1) < _ROUGH_REACH
    crossed = copy.copy(target)
    crossed.gain = torch.where(is_rough, _ROUGH_RATIO, _PLATE_RATIO)
    return crossed
