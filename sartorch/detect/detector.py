"""What every detector shares: one image in and boxes out, whole or in tiles."""

import logging
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from sartorch.core.checks import as_real, as_tensor, whole
from sartorch.core.component import Component
from sartorch.core.devices import feed
from sartorch.detect.cfar import level_sums, mean_level
from sartorch.detect.tiling import MaskedScene, Tile, halve
from sartorch.errors import InputError, NotFittedError

log = logging.getLogger(__name__)

STAGES = ("prescreening", "coarse", "fine")


class Detections(NamedTuple):
    """Targets in order of falling score."""

    boxes: Tensor  #: ``[K, 4]``: xmin, ymin, xmax, ymax in pixels from the top left corner
    scores: Tensor  #: ``[K]``


class Detector(Component):
    """Base of the detectors. ``forward`` takes one image whole; ``detect`` takes one of any size, in tiles.

    A subclass writes ``_examine``, which returns a row for each candidate: its box, its score, the number of ``STAGES``
    after the first that it passed, and any further columns that ``_settle`` needs.

    Attributes:
        notes: Free JSON values that a model file keeps.
    """

    training_levels: Tensor  # the lowest and the highest mean amplitude of a training scene
    max_extent: Tensor  # the longest side that a detection may have; empty until it is known

    def __init__(self) -> None:
        super().__init__()
        self.title = type(self).__name__
        self.notes: dict[str, Any] = {}
        self._declare("max_extent", "training_levels")

    def is_fitted(self) -> bool:
        return self.max_extent.numel() > 0

    def fit(self, images: Iterable[Any], boxes: Iterable[Any]) -> Self:
        """Learn from scenes and their ``[K, 4]`` boxes. A scene is a tensor ``[H, W]``, an array or an open image."""
        device = self.max_extent.device
        truth = [as_tensor(each).float().reshape(-1, 4).to(device) for each in boxes]
        if not any(len(each) for each in truth):
            raise InputError("The training scenes have no boxes. Label some targets, or use `sartorch cfar`.")
        levels: list[Tensor] = []
        try:
            with torch.no_grad():
                self._fit(_paired(images, truth, levels), truth)
        except BaseException:
            self.max_extent = self.max_extent.new_empty(0)
            raise
        if lit := [level for level in levels if level > 0]:
            self.training_levels = torch.stack([min(lit), max(lit)]).to(device)
        return self

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Boxes ``[K, 4]`` and scores ``[K]`` for amplitude ``[H, W]``, which is NaN where it has no data."""
        self._require_fitted()
        if image.dim() == 3 and image.shape[0] == 1:
            image = image[0]
        if image.dim() != 2 or image.numel() == 0:
            raise InputError(f"{self.title} expects one image [H, W], got shape {list(image.shape)}.")
        image = as_real(image).float().nan_to_num(math.nan, math.nan, math.nan)
        level, found, layer = mean_level(level_sums(image[None])), [], image
        for scale in range(self._scales()):
            layer = halve(layer) if scale > 0 else layer
            found.append(self._examine(layer, scale, level, 0.0))
        rows = torch.cat(found)
        rows = _within(self._settle(_ranked(rows[rows[:, 5] == 2])), image.shape[0], image.shape[1])
        return rows[:, :4], rows[:, 4]

    def detect(self, image: Any, mask: Any = None, *, tile: int = 2048) -> Detections:
        """Find the targets in a scene of any size. The result does not depend on ``tile``.

        Args:
            image: Amplitude ``[H, W]``, or what ``sartorch.io.open_image`` returns.
            mask: Likewise, of the same shape; its non-zero pixels (land, say) are left out.
            tile: The side of the pieces that are worked on.
        """
        return self._stages(image, mask, tile, 2)[STAGES[2]]

    def stages(self, image: Any, mask: Any = None, *, tile: int = 2048) -> dict[str, Detections]:
        """As ``detect``, with what was left after each stage: ``prescreening``, ``coarse`` and ``fine``."""
        return self._stages(image, mask, tile, 0)

    def _fit(self, scenes: Iterator[tuple[MaskedScene, Tensor]], truth: list[Tensor]) -> None:
        raise NotImplementedError

    def _examine(self, image: Tensor, scale: int, level: Tensor, pixel_area: float) -> Tensor:
        """Candidates in one tile, given the scene's mean amplitude, and a pixel's square metres or else 0."""
        raise NotImplementedError

    def _scales(self) -> int:
        """At how many scales the scene is examined, each half of the one before."""
        return 1

    def _settle(self, rows: Tensor) -> Tensor:
        """Choose among the whole scene's ranked detections."""
        return rows

    def _halo(self) -> int:
        """How far beyond its core a tile must reach for its answers to be the whole scene's."""
        raise NotImplementedError

    def _require_fitted(self) -> None:
        if not self.is_fitted():
            raise NotFittedError(f"{self.title} is not fitted. Call fit first, or load a fitted model.")

    def _walk(self, scene: MaskedScene, size: int = 2048) -> Iterator[tuple[Tile, Tensor, float]]:
        """Each tile on this detector's device, with the other arguments of ``_examine``."""
        device = self.max_extent.device
        level = scene.level.to(device)
        area = math.prod(getattr(scene.image, "metadata", {}).get("resolution", [0.0]))
        for scale in range(self._scales()):
            scene = scene.halved() if scale else scene
            for tile in scene.tiles(whole("tile", size), self._halo()):
                [pixels] = feed([tile.pixels.float()], device)
                yield tile._replace(pixels=pixels), level, area

    def _stages(self, image: Any, mask: Any, size: int, first: int) -> dict[str, Detections]:
        self._require_fitted()
        found, scene = [], _scene(image, mask)
        if self.training_levels.numel():
            (low, high), level = self.training_levels.tolist(), float(scene.level)
            if level > 0 and not low / 10 < level < high * 10:
                log.warning(
                    "The scene is on a very different scale from the training scenes: mean level %.3g against %.3g to "
                    "%.3g. If it is power or dB and not amplitude, say so with --scale.",
                    level,
                    low,
                    high,
                )
        with torch.no_grad():
            for tile, mean, area in self._walk(scene, size):
                rows = self._examine(tile.pixels, tile.scale, mean, area)
                found.append(rows[place_in_scene(rows, tile) & (rows[:, 5] >= first)])
            rows = _ranked(torch.cat(found))
            left = [rows, rows[rows[:, 5] >= 1], self._settle(rows[rows[:, 5] == 2])]
        return {
            name: Detections(_within(rows, *scene.shape)[:, :4], rows[:, 4])
            for name, rows in zip(STAGES, left, strict=True)
        }


def place_in_scene(rows: Tensor, tile: Tile) -> Tensor:
    """Move the rows' boxes from the tile's coordinates to the scene's, and tell which are centred in its core."""
    rows[:, :4] += rows.new_tensor([tile.left, tile.top] * 2)
    return tile.owns(rows)


def _within(rows: Tensor, height: int, width: int) -> Tensor:
    """Boxes cut to the image, which one from a coarse scale may pass by a few pixels."""
    return torch.cat([rows[:, :2], rows[:, 2:3].clamp_max(width), rows[:, 3:4].clamp_max(height), rows[:, 4:]], 1)


def _ranked(rows: Tensor) -> Tensor:
    """By falling score, and by place where scores tie, so that the order does not depend on the tiles."""
    for column in [0, 1]:
        rows = rows[rows[:, column].sort(stable=True).indices]
    return rows[rows[:, 4].sort(descending=True, stable=True).indices]


def _scene(image: Any, mask: Any = None) -> MaskedScene:
    image, mask = (each if each is None or hasattr(each, "source") else as_tensor(each) for each in (image, mask))
    return MaskedScene(image, mask)


def _paired(images: Iterable[Any], truth: list[Tensor], levels: list[Tensor]) -> Iterator[tuple[MaskedScene, Tensor]]:
    count = 0
    for count, image in enumerate(images, 1):
        if count > len(truth):
            break
        scene = _scene(image)
        levels.append(scene.level)
        yield scene, truth[count - 1]
    if count != len(truth):
        raise InputError(
            f"The scenes and the {len(truth)} sets of boxes differ in number. Give one set for each scene."
        )
