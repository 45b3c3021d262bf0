"""The pieces in which a detector sees a scene."""

from typing import NamedTuple

from torch import Tensor

from sartorch.detect.boxes.geometry import centres
from sartorch.detect.boxes.instances import Instances


class Tiling(NamedTuple):
    """How a detector wants a scene cut into tiles.

    Attributes:
        halo: How far a tile must reach beyond the part that it answers for, for its answers to be the whole scene's.
        first_scale: The finest level of the image pyramid that is searched: how often the scene is halved for it.
        last_scale: The coarsest.
        level: What ``Tile.level`` is: ``mean``, the scene's mean amplitude, which takes one more pass over a large one;
            ``white``, the value of white if it is an 8-bit picture, and else 0; or ``none``.
        centre_reach: How far a detection's centre can lie from the nearest pixel with data. By default, the halo.
        alignment: The parts that tiles answer for start at multiples of this, which is one of 32.
    """

    halo: int
    first_scale: int = 0
    last_scale: int = 0
    level: str = "mean"
    centre_reach: int | None = None
    alignment: int = 32


class Tile(NamedTuple):
    """A piece of a scene. Its places are in the pixels of the scene itself, whatever its scale.

    Attributes:
        pixels: Amplitude ``[H, W]`` on the detector's device, NaN where it is masked or has no data.
        scale: How often the scene has been halved.
        level: One number of the whole scene, as ``Tiling.level`` asks.
        pixel_area: Of the scene's pixels in square metres, or 0 if that is not known.
        left: Where its top left corner lies, with ``top``.
        core: The part of the scene that it answers for: xmin, ymin, xmax, ymax.
        scene_pixels: How many the whole scene has.
        spacing: The shorter side of the scene's pixels in metres, or 0 if that is not known.
    """

    pixels: Tensor
    scale: int
    level: Tensor
    pixel_area: float
    left: int
    top: int
    core: list[int]
    scene_pixels: int = 0
    spacing: float = 0.0

    def to_scene(self, found: Instances) -> Instances:
        """Instances in this tile's pixels, in the scene's."""
        found = found.scaled(2.0**self.scale)
        return found.replace(boxes=found.boxes + found.boxes.new_tensor([self.left, self.top] * 2))

    def from_scene(self, found: Instances) -> Instances:
        """The inverse of ``to_scene``."""
        return found.replace(boxes=found.boxes - found.boxes.new_tensor([self.left, self.top] * 2)).scaled(
            0.5**self.scale
        )

    def owns(self, found: Instances) -> Tensor:
        """Which of these, in the scene's pixels, are centred in the core."""
        centre = centres(found.boxes)
        core = centre.new_tensor(self.core)
        return ((centre >= core[:2]) & (centre < core[2:])).all(1)

    def own_share(self, found: Instances) -> Instances:
        """Of instances in this tile's pixels, those that it ``owns``, in the scene's."""
        found = self.to_scene(found)
        return found[self.owns(found)]
