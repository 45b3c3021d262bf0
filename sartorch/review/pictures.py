"""The page's pictures: how amplitude becomes grey, and the squares and tiles that are cut from a table's scenes."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import lru_cache
from typing import TypeVar

import numpy as np
from PIL import Image
from torch import Tensor

from sartorch.core.checks import check_choice, check_int
from sartorch.io.scene import Scene
from sartorch.report.pictures import shrunk, square_at
from sartorch.survey.detections import Detections

TILE = 512  #: pixels a side
STRETCHES = ("balanced", "peaks", "shadow")
_CLUTTER_GREY = 0.2  # of white, for the median under the balanced stretch
_SCREEN_GAMMA = 1.8  # without it, decibels glare
_FINEST_KEPT = 3  # the level from which tiles are cut from a shrunk copy, since each would read much of the scene
_SAMPLED_ROWS = 48  # of a scene, for its stretch
_SAMPLED_COLUMNS = 2000
_MOST_OPEN = 32
_MOST_PIXELS = 1 << 31  # in the open scenes, since a JPEG or a PNG is held in memory

Result = TypeVar("Result")


def stretched(amplitude: np.ndarray, stretch: str, sample: np.ndarray | None = None) -> np.ndarray:
    """Return amplitude as 8-bit grey, whatever its gain. Zeros are padding, and count for nothing.

    ``balanced`` bends the scale until the clutter is dark grey, and saturates a thousandth of the pixels. ``peaks`` is
    linear up to the brightest pixel, and ``shadow`` is in decibels over the range of the clutter. The levels are those
    of ``sample`` if that is given, so that the tiles of a scene match.
    """
    check_choice("The stretch", stretch, STRETCHES)
    sample = amplitude if sample is None else sample
    brightness = _brightness(amplitude, stretch, sample[sample > 0].astype(np.float64))
    return (255 * brightness.clip(0, 1)).round().astype(np.uint8)


def _brightness(amplitude: np.ndarray, stretch: str, lit: np.ndarray) -> np.ndarray:
    if not len(lit) or lit.min() == lit.max():
        return (amplitude > 0) / 2
    if stretch == "peaks":
        return amplitude / lit.max()
    dark, median, bright, white = np.percentile(lit, [1, 50, 98, 99.9])
    if stretch == "shadow" and bright > dark:
        return (np.log(amplitude.clip(dark, bright) / dark).clip(0) / math.log(bright / dark)) ** _SCREEN_GAMMA
    exponent = math.log(_CLUTTER_GREY) / math.log(min(median / white, _CLUTTER_GREY))
    return (amplitude / white).clip(0, 1) ** exponent


class _OpenScene:
    """A scene with a thread of its own, since GDAL wants a file closed where it was opened. Closing waits its turn."""

    def __init__(self, detections: Detections, position: int) -> None:
        self.thread = ThreadPoolExecutor(1)
        self._opened = ExitStack()
        self.opening = self.thread.submit(self._opened.enter_context, detections.open(position))

    def pixels(self) -> int:
        """Return its size, or 0 if it is not open."""
        is_open = self.opening.done() and not self.opening.exception()
        return math.prod(self.opening.result().shape) if is_open else 0

    def close(self) -> None:
        self.thread.submit(self._opened.close)
        self.thread.shutdown(wait=False)


class ScenePictures:
    """Reads the scenes of a table on demand, from any thread, and keeps the latest of them open."""

    def __init__(self, detections: Detections) -> None:
        self._detections = detections
        self._open: dict[int, _OpenScene] = {}  # the one that was last used is at the end
        self._lock = threading.Lock()
        self._shrinking = threading.Lock()
        self._sample = lru_cache(4 * _MOST_OPEN)(self._read_sample)
        self._copy = lru_cache(8)(self._read_copy)

    def read(self, position: int, function: Callable[[Scene], Result]) -> Result:
        """Return what a function makes of the open scene at this position."""
        check_int("The scene", position, 0, len(self._detections.scenes) - 1)
        with self._lock:
            scene = self._open.pop(position, None)
            if scene is None or (scene.opening.done() and scene.opening.exception()):
                scene = _OpenScene(self._detections, position)
            while len(self._open) >= _MOST_OPEN or sum(map(_OpenScene.pixels, self._open.values())) > _MOST_PIXELS:
                self._open.pop(next(iter(self._open))).close()
            self._open[position] = scene
            result = scene.thread.submit(lambda: function(scene.opening.result()))
        return result.result()

    def close(self) -> None:
        """Close the scenes that are open."""
        with self._lock:
            while self._open:
                self._open.popitem()[1].close()

    def square(
        self, position: int, row: int | None, square: tuple[int, int, int], stretch: str, by_itself: bool
    ) -> Image.Image:
        """Return the square with this left, top and side.

        It is stretched ``by_itself``, in the first polarisation that showed a row. Otherwise it looks as it does in the
        tiles, where land is brighter than the sea.
        """

        def cut(scene: Scene) -> Tensor:
            images = self._detections.images(scene, row) if by_itself and row is not None else scene.polarisations
            return square_at(images[0], *square)

        pixels = self.read(position, cut).nan_to_num(0).numpy()
        middle = slice(len(pixels) // 4, -(len(pixels) // 4))  # so that a bright neighbour does not dim the target
        sample = pixels[middle, middle] if by_itself else self._sample(position)
        picture = Image.fromarray(stretched(pixels, stretch, sample))
        picture.thumbnail((TILE, TILE), Image.Resampling.BOX)
        return picture

    def tile(self, stretch: str, scene: int, level: int, row: int, column: int) -> Image.Image:
        """Return a tile of a scene's first polarisation, shrunk ``2 ** level`` times. Those at the edge are smaller."""
        height, width = self.read(scene, lambda opened: opened.shape)
        check_int("The level", level, 0, max(height, width).bit_length())
        check_int("The tile's row", row, 0, (height - 1) // (TILE << level))
        check_int("The tile's column", column, 0, (width - 1) // (TILE << level))
        factor = 1 << (level if level < _FINEST_KEPT else level - _FINEST_KEPT)
        side = TILE * factor
        window = slice(row * side, (row + 1) * side), slice(column * side, (column + 1) * side)
        if level < _FINEST_KEPT:
            pixels = self.read(scene, lambda opened: opened.polarisations[0][window])
        else:
            with self._shrinking:
                pixels = self._copy(scene)[window]
        return Image.fromarray(stretched(shrunk(pixels, factor).numpy(), stretch, self._sample(scene)))

    def _read_sample(self, position: int) -> np.ndarray:
        """Return pixels from all over a scene."""

        def sample(scene: Scene) -> np.ndarray:
            height, width = scene.shape
            rows = (scene.polarisations[0][row : row + 1, :] for row in range(0, height, 1 + height // _SAMPLED_ROWS))
            return np.concatenate([row[0, :: 1 + width // _SAMPLED_COLUMNS].numpy() for row in rows])

        return self.read(position, sample)

    def _read_copy(self, position: int) -> Tensor:
        """Shrink a whole scene. It is opened anew for that, so that no other picture waits."""
        with self._detections.open(position) as scene:
            return shrunk(scene.polarisations[0], 1 << _FINEST_KEPT)
