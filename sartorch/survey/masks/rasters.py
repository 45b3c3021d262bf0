"""An image as a mask: its pixels whose stored values are above zero."""

from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.earth import metres_between
from sartorch.io.geo.georeference import apply_affine, ground_steps, to_pixels
from sartorch.io.mask_image import MaskImage
from sartorch.io.scene import Scene
from sartorch.io.source import Locator
from sartorch.survey.masks.bits import Painter
from sartorch.survey.masks.footprint import Footprint, into_crs, turns_of, union

_SAME_PLACE = 0.1  # pixels


class RasterMask:
    """It is placed by its georeference if both it and the scene have one, and otherwise pixel for pixel."""

    def __init__(self, path: Path, opened: ExitStack) -> None:
        self.path = path
        self.image = MaskImage(path, opened)

    def painter(self, scene: Scene) -> Painter:
        """For this scene's pixels."""
        image = self.image
        if image.locate is None or scene.locate is None:
            if image.shape != scene.shape:
                lacking = "that file" if image.locate is None else "the scene"
                raise InputError(
                    f"{self.path} has {_size(image.shape)} pixels and {scene.name} {_size(scene.shape)}, "
                    f"and {lacking} has no georeference. Resample it to the image's grid."
                )
            return self._paint_as_it_is
        if self._shares_grid(scene):
            return self._paint_as_it_is
        if image.crs is None:  # control points or RPCs locate it
            locate, locate_mask = scene.locate, image.locate
            return partial(self._paint, [lambda x, y: to_pixels(locate_mask, image.shape, *locate(x, y))])
        to_map = into_crs(scene, image.crs, self.path)
        return partial(self._paint, [partial(self._from_map, to_map, turn) for turn in turns_of(image.crs)])

    def _shares_grid(self, scene: Scene) -> bool:
        """Whether the mask was made from the scene's own pixels, as its corners and its centre show."""
        own = scene.polarisations[0].source.locate
        if own is None or self.image.locate is None or self.image.shape != scene.shape:
            return False
        height, width = scene.shape
        x = width * np.array([0, 1, 0, 1, 0.5])
        y = height * np.array([0, 0, 1, 1, 0.5])
        gaps = np.hypot(*metres_between(own(x, y), self.image.locate(x, y)))
        return bool((gaps < _SAME_PLACE * np.hypot(*ground_steps(own, x, y)[0])).all())

    def _paint_as_it_is(self, rows: range, columns: range) -> np.ndarray:
        painted = np.zeros((len(rows), len(columns)), bool)
        height, width = self.image.shape
        top, bottom = np.clip([rows.start, rows.stop], 0, height).tolist()
        left, right = np.clip([columns.start, columns.stop], 0, width).tolist()
        if top < bottom and left < right:
            within = slice(top - rows.start, bottom - rows.start), slice(left - columns.start, right - columns.start)
            painted[within] = self.image.marks(slice(top, bottom), slice(left, right))
        return painted

    def _from_map(self, to_map: Locator, turn: float, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        east, north = to_map(x, y)
        return apply_affine(~self.image.transform, east + turn, north)

    def _paint(self, ways: list[Locator], rows: range, columns: range) -> np.ndarray | bool:
        """``ways`` lead from the scene's pixels to the mask's."""
        return union([self._resample(Footprint(way, rows, columns)) for way in ways])

    def _resample(self, footprint: Footprint) -> np.ndarray | bool:
        if not footprint.is_known():
            return False
        least, most = footprint.bounds.reshape(2, 2)
        limits = self.image.shape[::-1]
        corner = np.clip(np.floor(least), 0, limits)
        far_corner = np.clip(np.ceil(most), 0, limits)
        if (corner >= far_corner).any():
            return False
        left, top, right, bottom = map(int, (*corner, *far_corner))
        marks = self.image.marks(slice(top, bottom), slice(left, right))
        if not marks.any():
            return False
        if marks.all() and (corner <= least).all() and (most <= far_corner).all():
            return True
        return footprint.look_up(marks, corner, (far_corner - corner) / marks.shape[::-1])


def _size(shape: tuple[int, int]) -> str:
    height, width = shape
    return f"{height} × {width}"
