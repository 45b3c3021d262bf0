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
from sartorch.detect import candidates
from sartorch.detect.candidates import Candidates
from sartorch.detect.cfar import level_sums, mean_level
from sartorch.detect.tiling import MaskedScene, Tile, halve, infinite_as_nan
from sartorch.errors import InputError, NotFittedError

log = logging.getLogger(__name__)

_TILE = 2048
_LEVEL_TOLERANCE = 10  # a scene that is so many times darker or brighter than any in training draws a warning


class Detections(NamedTuple):
    """Targets in order of falling score.

    Attributes:
        boxes: ``[K, 4]``: xmin, ymin, xmax, ymax in pixels from the top left corner.
        scores: ``[K]``: higher is likelier.
    """

    boxes: Tensor
    scores: Tensor


class Detector(Component):
    """Base of the detectors. ``forward`` takes one image whole; ``detect`` takes one of any size, in tiles.

    A subclass writes ``_fit``, ``_halo`` and ``_examine``, which returns the ``Candidates`` of one tile. It may also
    look at several ``_scales``, and ``_settle`` which of the whole scene's detections to keep.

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
        """Whether the detector is ready to detect."""
        return self.max_extent.numel() > 0

    def fit(self, images: Iterable[Any], boxes: Iterable[Any]) -> Self:
        """Learn from labelled scenes.

        Args:
            images: The scenes, each amplitude ``[H, W]`` as a tensor or an array, or an open image.
            boxes: For each scene, its targets ``[K, 4]``: xmin, ymin, xmax, ymax in pixels.
        """
        device = self.max_extent.device
        truth = [as_tensor(each).float().reshape(-1, 4).to(device) for each in boxes]
        if not any(len(each) for each in truth):
            raise InputError("The training scenes have no boxes. Label some targets, or use `sartorch cfar`.")
        levels: list[Tensor] = []
        try:
            with torch.no_grad():
                self._fit(_paired(images, truth, levels), truth)
        except BaseException:
            self.max_extent = self.max_extent.new_empty(0)  # a fit that fails leaves it unfitted, not half fitted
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
        image = infinite_as_nan(as_real(image).float())
        height, width = image.shape
        level = mean_level(level_sums(image[None]))
        parts: list[Candidates] = []
        for scale in range(self._scales()):
            if scale > 0:
                image = halve(image)
            parts.append(self._examine(image, scale, level, 0.0))
        found = candidates.join(parts)
        found = candidates.select(found, found.passed_fine)
        found = self._settle(candidates.ranked(found))
        return _within(found.boxes, height, width), found.scores

    def detect(self, image: Any, mask: Any = None, *, tile: int = _TILE) -> Detections:
        """Find the targets in a scene of any size. The result does not depend on ``tile``.

        Args:
            image: Amplitude ``[H, W]``, or what ``sartorch.io.open_image`` returns.
            mask: Likewise, of the same shape; its non-zero pixels (land, say) are left out.
            tile: The side of the pieces that are worked on.
        """
        self._require_fitted()
        scene = _scene(image, mask)
        with torch.no_grad():
            found = self._settle(self._search(scene, tile, keep_rejected=False))
        return _detections(found, scene)

    def stages(self, image: Any, mask: Any = None, *, tile: int = _TILE) -> dict[str, Detections]:
        """As ``detect``, with what was left after each stage: ``prescreening``, ``coarse`` and ``fine``.

        Where the fine step gives the scores, a candidate that never reached it has one of about -1e6, and comes last.

        Args:
            image: Amplitude ``[H, W]``, or what ``sartorch.io.open_image`` returns.
            mask: Likewise, of the same shape; its non-zero pixels are left out.
            tile: The side of the pieces that are worked on.
        """
        self._require_fitted()
        scene = _scene(image, mask)
        with torch.no_grad():
            found = self._search(scene, tile, keep_rejected=True)
            left_after = {
                "prescreening": found,
                "coarse": candidates.select(found, found.passed_coarse),
                "fine": self._settle(candidates.select(found, found.passed_fine)),
            }
        return {stage: _detections(left, scene) for stage, left in left_after.items()}

    def _fit(self, scenes: Iterator[tuple[MaskedScene, Tensor]], truth: list[Tensor]) -> None:
        raise NotImplementedError

    def _examine(self, image: Tensor, scale: int, level: Tensor, pixel_area: float) -> Candidates:
        """The candidates in one tile, rejected ones too, with boxes in the scene's pixels from the tile's corner.

        Args:
            image: The tile's amplitude ``[H, W]``, NaN where it has no data.
            scale: It has been halved this often.
            level: The whole scene's mean amplitude.
            pixel_area: Of the scene's pixels in square metres, or 0 if that is not known.
        """
        raise NotImplementedError

    def _scales(self) -> int:
        """At how many scales the scene is examined, each half of the one before."""
        return 1

    def _settle(self, found: Candidates) -> Candidates:
        """Choose among the whole scene's candidates that passed the fine step, given by falling score."""
        return found

    def _halo(self) -> int:
        """How far beyond its core a tile must reach for its answers to be the whole scene's."""
        raise NotImplementedError

    def _require_fitted(self) -> None:
        if not self.is_fitted():
            raise NotFittedError(f"{self.title} is not fitted. Call fit first, or load a fitted model.")

    def _walk(self, scene: MaskedScene, size: int = _TILE) -> Iterator[tuple[Tile, Tensor, float]]:
        """Each tile on this detector's device, with the other arguments of ``_examine``."""
        device = self.max_extent.device
        level = scene.level.to(device)
        metadata = getattr(scene.image, "metadata", {})
        pixel_area = math.prod(metadata.get("resolution", [0.0]))
        for scale in range(self._scales()):
            if scale > 0:
                scene = scene.halved()
            for tile in scene.tiles(whole("tile", size), self._halo()):
                [pixels] = feed([tile.pixels.float()], device)
                yield tile._replace(pixels=pixels), level, pixel_area

    def _search(self, scene: MaskedScene, size: int, keep_rejected: bool) -> Candidates:
        """The whole scene's candidates, ranked. Each comes from the one tile that owns it."""
        self._warn_of_strange_level(scene)
        parts = []
        for tile, level, pixel_area in self._walk(scene, size):
            found = self._examine(tile.pixels, tile.scale, level, pixel_area)
            found = found._replace(boxes=tile.to_scene(found.boxes))
            wanted = tile.owns(found.boxes)
            if not keep_rejected:
                wanted &= found.passed_fine
            parts.append(candidates.select(found, wanted))
        return candidates.ranked(candidates.join(parts))

    def _warn_of_strange_level(self, scene: MaskedScene) -> None:
        if self.training_levels.numel() == 0:
            return
        low, high = self.training_levels.tolist()
        level = float(scene.level)
        if level > 0 and not low / _LEVEL_TOLERANCE < level < high * _LEVEL_TOLERANCE:
            log.warning(
                "The scene is on a very different scale from the training scenes: mean level %.3g against %.3g to "
                "%.3g. If it is power or dB and not amplitude, say so with --scale.",
                level,
                low,
                high,
            )


def _detections(found: Candidates, scene: MaskedScene) -> Detections:
    return Detections(_within(found.boxes, *scene.shape), found.scores)


def _within(boxes: Tensor, height: int, width: int) -> Tensor:
    """Boxes cut to the image, which one from a coarse scale may pass by a few pixels."""
    left, top, right, bottom = boxes.unbind(1)
    return torch.stack([left, top, right.clamp_max(width), bottom.clamp_max(height)], 1)


def _scene(image: Any, mask: Any = None) -> MaskedScene:
    return MaskedScene(_indexable(image), None if mask is None else _indexable(mask))


def _indexable(image: Any) -> Any:
    """An open image as it is, so that it is read piece by piece, and anything else as a tensor."""
    return image if hasattr(image, "source") else as_tensor(image)


def _paired(images: Iterable[Any], truth: list[Tensor], levels: list[Tensor]) -> Iterator[tuple[MaskedScene, Tensor]]:
    """Each scene with its boxes. The images can be gone through only once, so their ``levels`` are noted meanwhile."""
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
