"""What a search leaves out: a raster, polygons or the world's land, laid over each scene."""

import logging
from contextlib import ExitStack
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.geo.coastline import world_coastline
from sartorch.io.geo.polygons import holds_polygons, read_polygons
from sartorch.io.scene import Scene
from sartorch.survey.masks.bits import BitMask, rasterise
from sartorch.survey.masks.polygons import PolygonMask
from sartorch.survey.masks.rasters import RasterMask

log = logging.getLogger(__name__)

LAND = "land"


def names_land(mask: Path | None) -> bool:
    """Whether it asks for the world's coastline. A file of that name comes first."""
    return mask is not None and str(mask) == LAND and not mask.is_file()


class Mask:
    """The user's mask, widened by ``buffer`` metres. What must be closed goes into ``opened``."""

    def __init__(self, path: Path, buffer: float, opened: ExitStack) -> None:
        self.path = path
        self.buffer = buffer
        self.content: PolygonMask | RasterMask
        if names_land(path):
            self.content = PolygonMask(world_coastline(), path)
        elif holds_polygons(path):
            self.content = PolygonMask(read_polygons(path), path)
        else:
            self.content = RasterMask(path, opened)

    def over(self, scene: Scene) -> BitMask:
        """In the scene's pixels."""
        if self.buffer > 0 and scene.resolution is None:
            raise InputError(
                f"--buffer is in metres, and {scene.name} does not give its pixels' size. Give --resolution."
            )
        row_metres, column_metres = scene.resolution or (1, 1)
        bits = rasterise(
            self.content.painter(scene), scene.shape, (self.buffer / row_metres, self.buffer / column_metres)
        )
        if bits.share == 1:
            log.warning("The mask %s leaves out all of %s. It should mark what is not searched.", self.path, scene.name)
        elif bits.share == 0 and not names_land(self.path):
            log.warning("The mask %s leaves out nothing of %s. Check that it covers the scene.", self.path, scene.name)
        elif not names_land(self.path):  # one of water, or of an area of interest, would hide just what is sought
            level = logging.WARNING if bits.share > 0.5 else logging.INFO
            message = "The mask %s leaves out %.3g%% of %s: what it marks is not searched."
            log.log(level, message, self.path, 100 * bits.share, scene.name)
        return bits
