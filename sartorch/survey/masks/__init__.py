"""What a search leaves out: a raster, polygons or the world's land, laid over each scene."""

import logging
from contextlib import ExitStack
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.geo.coastline import world_coastline
from sartorch.io.geo.polygons import read_polygons
from sartorch.io.geo.vectors import holds_vectors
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
        elif holds_vectors(path):
            self.content = PolygonMask(read_polygons(path), path)
        else:
            self.content = RasterMask(path, opened)

    def over(self, scene: Scene, rows: range | None = None, columns: range | None = None) -> BitMask:
        """In the pixels of the scene, or of this window of it."""
        rows, columns = rows or range(scene.shape[0]), columns or range(scene.shape[1])
        if self.buffer > 0 and scene.resolution is None:
            raise InputError(
                f"--buffer is in metres, and {scene.name} does not give its pixels' size. Give --resolution."
            )
        row_metres, column_metres = scene.resolution or (1, 1)
        paint = self.content.painter(scene)
        bits = rasterise(
            lambda down, across: paint(_shifted(down, rows.start), _shifted(across, columns.start)),
            (len(rows), len(columns)),
            (self.buffer / row_metres, self.buffer / column_metres),
        )
        self._tell_share(bits, scene.name if bits.shape == scene.shape else f"the area of interest in {scene.name}")
        return bits

    def _tell_share(self, bits: BitMask, whole: str) -> None:
        if bits.share == 1:
            log.warning("The mask %s leaves out all of %s. It should mark what is not searched.", self.path, whole)
        elif bits.share == 0 and not names_land(self.path):
            log.warning("The mask %s leaves out nothing of %s. Check that it covers the scene.", self.path, whole)
        elif not names_land(self.path):  # one of water, or of an area of interest, would hide just what is sought
            level = logging.WARNING if bits.share > 0.5 else logging.INFO
            advice = " If it marks what to search, give it to --aoi." if bits.share > 0.5 else ""
            message = "The mask %s leaves out %.3g%% of %s: what it marks is not searched.%s"
            log.log(level, message, self.path, 100 * bits.share, whole, advice)


def _shifted(side: range, by: int) -> range:
    return range(side.start + by, side.stop + by)
