"""A target as scatterers on boxes: what it sends back, and what it hides.

The radar looks from the bottom of the image. A target at azimuth 0 points up, and turns clockwise as azimuth grows.
The scattering model's values are plausible, and come from no measurement. Its angles are in radians.
"""

import math
import zlib
from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.core.runtime.devices import generator
from sartorch.data.simulate.geometry import occluded, surface
from sartorch.data.simulate.radar import WAVELENGTH
from sartorch.data.simulate.shapes import Box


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
        surfaces = [surface(box, pitch=1.3 * spacing, rng=rng) for box in boxes]
        self.points = torch.cat([each.points for each in surfaces])
        self.facing = torch.cat([each.facing for each in surfaces])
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
        """Complex reflectivity ``[N, size, size]``. Angles are in degrees; ``offset`` is pixels down and right."""
        tilt = math.radians(depression)
        bearing = _bearing(azimuth)
        x, y, z = self.points.T
        toward = x * bearing.cos() + y * bearing.sin()
        across = y * bearing.cos() - x * bearing.sin()
        nearer = toward * math.cos(tilt) + z * math.sin(tilt)  # heights lay over toward the radar

        visible = ~occluded(self.boxes, x, y, z, bearing, tilt)
        amplitude = self._amplitude(bearing, tilt) * visible
        variation = (0.3 * torch.randn(amplitude.shape, generator=rng)).exp()  # from chip to chip: hatches, load, mud
        phase = 4 * math.pi / self.wavelength * nearer  # a turn for each wavelength, there and back
        values = torch.polar(amplitude * variation, phase)

        centre = (size - 1) / 2
        down, right = offset.split(1, dim=1)
        rows = nearer / self.spacing + centre + down
        columns = across / self.spacing + centre + right
        return _bilinear_splat(values, rows, columns, size)

    def shadow(self, azimuth: Tensor, depression: float, offset: Tensor, size: int) -> Tensor:
        """``[N, size, size]``: 1 where the target keeps the radar from the ground. Arguments are as for ``echoes``."""
        tilt = math.radians(depression)
        bearing = _bearing(azimuth)[:, :, None]
        grid = torch.arange(0.5, size, 2) - (size - 1) / 2  # every other pixel: the radar blurs the edge anyway
        down, right = offset.split(1, dim=1)
        toward = (grid - down)[:, :, None] * self.spacing / math.cos(tilt)
        across = (grid - right)[:, None, :] * self.spacing
        x = toward * bearing.cos() - across * bearing.sin()
        y = toward * bearing.sin() + across * bearing.cos()
        z = torch.tensor(1e-3)  # just above a box's bottom, so that the ground under it is inside it
        coarse = occluded(self.boxes, x, y, z, bearing, tilt).float()
        return torch.nn.functional.interpolate(coarse[:, None], size=(size, size), mode="bilinear")[:, 0]

    def _amplitude(self, bearing: Tensor, tilt: float) -> Tensor:
        """``[N, scatterers]``: what each would send back to a radar in this direction, if nothing hid it."""
        top = 0.9 * math.sin(tilt) ** 0.5  # power follows the area that the radar sees
        flash = 2.5 * _lobe(bearing - self.facing, width=0.06)  # specular, at broadside
        diffuse = torch.where(self.on_top, top, 0.8 + flash)
        glint = self.glint * _lobe(bearing - self.lobe, self.lobe_width)
        return self.gain * (diffuse + glint)


def _bearing(azimuth: Tensor) -> Tensor:
    """The radar's direction as the target sees it, anticlockwise from its nose, ``[N, 1]`` in radians."""
    return torch.deg2rad(azimuth + 180)[:, None]


def _lobe(angle: Tensor, width: Tensor | float) -> Tensor:
    """A Gaussian of the angle, which is 1 at any whole turn and falls to 1/e at ``width`` from it."""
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
