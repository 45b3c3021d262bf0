"""A scene of ships of several sizes, for the dense detector's tests."""

import math

import torch

from sartorch.io.labels.shapes import rotated_corners
from tests.helpers import rayleigh

# x, y, length, width and degrees from the x axis. Some lie across the seams of 256-pixel tiles.
FLEET = [
    (256, 60, 40, 8, 30),
    (100, 256, 24, 6, 90),
    (512, 250, 60, 11, 160),
    (700, 500, 220, 38, 45),
    (90, 520, 12, 4, 0),
]


def sea(fleet=FLEET, shape=(640, 900), decibels=22, seed=0):
    """Amplitude, the boxes, and the corners of the ships."""
    image = rayleigh(*shape, seed=seed)
    down, right = torch.meshgrid(torch.arange(shape[0]) + 0.5, torch.arange(shape[1]) + 0.5, indexing="ij")
    corners = []
    for x, y, length, width, degrees in fleet:
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        along, across = (right - x) * cos + (down - y) * sin, (down - y) * cos - (right - x) * sin
        image[(along.abs() < length / 2) & (across.abs() < width / 2)] *= 10 ** (decibels / 20)
        corners.append(rotated_corners(x, y, length, width, math.radians(degrees)))
    corners = torch.tensor(corners).view(-1, 4, 2)
    return image, torch.cat([corners.amin(1), corners.amax(1)], 1), corners
