"""What every detector shares: one image in and boxes out, whole or in tiles."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from sartorch.core.checks import as_real, as_tensor, check_float, check_int
from sartorch.core.component import Component
from sartorch.core.origin import fitting
from sartorch.core.runtime.devices import feed
from sartorch.detect.boxes import instances as candidates
from sartorch.detect.boxes.instances import Candidates
from sartorch.detect.ignored import IgnoredAreas
from sartorch.detect.levels import level_sums, mean_level
from sartorch.detect.tiling import MaskedScene, Tile, halve, infinite_as_nan
from sartorch.detect.truth import Truth, gather_truth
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


class Found(NamedTuple):
    """Targets in order of falling score, with all that the detector says of them.

    Attributes:
        boxes: ``[K, 4]``: xmin, ymin, xmax, ymax in pixels from the top left corner.
        scores: ``[K]``: higher is likelier.
        classes: ``[K]``: positions among the detector's ``classes``; zeros if it has none.
        lengths: ``[K]``: in pixels, of the turned rectangle that outlines each.
        widths: ``[K]``: likewise.
        headings: ``[K]``: of that rectangle's long side, in degrees clockwise from up, modulo 180.
    """

    boxes: Tensor
    scores: Tensor
    classes: Tensor
    lengths: Tensor
    widths: Tensor
    headings: Tensor


class Trace(NamedTuple):
    """What one search of a scene tells of a detector."""

    stages: dict[str, Detections]  #: as ``Detector.stages`` gives them
    found: Found  #: at the detector's own threshold
    ranked: Found  #: with no threshold, for a precision-recall curve


class Detector(Component):
    """Base of the detectors. ``forward`` takes one image whole; ``detect`` takes one of any size, in tiles.

    A subclass writes ``_fit``, ``_halo`` and ``_examine``, which returns the ``Candidates`` of one tile. It may also
    look at several ``_scales``, and ``_settle`` which of the whole scene's detections to keep. One that learns more
    than boxes writes ``_learn`` in place of ``_fit``.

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

    def fit(
        self,
        images: Iterable[Any],
        boxes: Iterable[Any],
        *,
        labels: Iterable[Sequence[str]] | None = None,
        outlines: Iterable[Sequence[Any]] | None = None,
        ignored: Iterable[Any] | None = None,
    ) -> Self:
        """Learn from labelled scenes. Only a ``DenseDetector`` makes use of ``labels`` and ``outlines``.

        Args:
            images: The scenes, each amplitude ``[H, W]`` as a tensor or an array, or an open image.
            boxes: For each scene, its targets ``[K, 4]``: xmin, ymin, xmax, ymax in pixels.
            labels: For each scene, the name of each target's class.
            outlines: For each scene and target, the x and y ``[P, 2]`` of a polygon around it, or None.
            ignored: For each scene, boxes ``[I, 4]`` whose content is neither a target nor clutter, such as crowds.
        """
        device = self.max_extent.device
        truth = gather_truth(boxes, labels, outlines, ignored, device)
        levels: list[Tensor] = []
        try:
            with torch.no_grad(), fitting(self, [each.boxes for each in truth]):
                self._learn(_paired(images, truth, levels), truth)
        except BaseException:
            self.max_extent = self.max_extent.new_empty(0)  # a fit that fails leaves it unfitted, not half fitted
            raise
        if lit := [level for level in levels if level > 0]:
            self.training_levels = torch.stack([min(lit), max(lit)]).to(device)
        return self

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Boxes ``[K, 4]`` and scores ``[K]`` for amplitude ``[H, W]``, which is NaN where it has no data."""
        found = self.measure(image, None)
        return found.boxes, found.scores

    @torch.jit.export
    def measure(self, image: Tensor, threshold: float | None = None) -> Found:
        """As ``forward``, with classes and outlines. An exported model has this method too.

        Args:
            image: Amplitude ``[H, W]``, which is NaN where it has no data.
            threshold: The lowest score that is kept, in place of the detector's own.
        """
        self._require_fitted()
        if image.dim() == 3 and image.shape[0] == 1:
            image = image[0]
        if image.dim() != 2 or image.numel() == 0:
            raise InputError(f"{self.title} expects one image [H, W], got shape {list(image.shape)}.")
        image = infinite_as_nan(as_real(image).float())
        height, width = image.shape
        level = self._level_of(image)
        parts: list[Candidates] = []
        for scale in range(self._scales()):
            if scale > 0:
                image = halve(image)
            if self._examines(scale):
                parts.append(self._examine(image, scale, level, 0.0))
        return _found(self._kept(candidates.ranked(candidates.join(parts)), threshold), height, width)

    def detect(self, image: Any, mask: Any = None, *, tile: int = _TILE, threshold: float | None = None) -> Detections:
        """Find the targets in a scene of any size. The result does not depend on ``tile``.

        Args:
            image: Amplitude ``[H, W]``, or what ``sartorch.io.open_image`` returns.
            mask: Likewise, of the same shape; its non-zero pixels (land, say) are left out.
            tile: The side of the pieces that are worked on.
            threshold: The lowest score that is kept, in place of the detector's own.
        """
        found = self.find(image, mask, tile=tile, threshold=threshold)
        return Detections(found.boxes, found.scores)

    def find(self, image: Any, mask: Any = None, *, tile: int = _TILE, threshold: float | None = None) -> Found:
        """As ``detect``, with each target's class, length, width and heading.

        Args:
            image: Amplitude ``[H, W]``, or what ``sartorch.io.open_image`` returns.
            mask: Likewise, of the same shape; its non-zero pixels are left out.
            tile: The side of the pieces that are worked on.
            threshold: The lowest score that is kept, in place of the detector's own.
        """
        self._require_fitted()
        if threshold is not None:
            threshold = check_float("threshold", threshold, -math.inf, math.inf, "[]")
        scene = _scene(image, mask)
        with torch.no_grad():
            return _found(self._kept(self._search(scene, tile), threshold), *scene.shape)

    def stages(self, image: Any, mask: Any = None, *, tile: int = _TILE) -> dict[str, Detections]:
        """As ``detect``, with what was left after each stage: ``prescreening``, ``coarse`` and ``fine``.

        Where the fine step gives the scores, a candidate that never reached it has one of about -1e6, and comes last.

        Args:
            image: Amplitude ``[H, W]``, or what ``sartorch.io.open_image`` returns.
            mask: Likewise, of the same shape; its non-zero pixels are left out.
            tile: The side of the pieces that are worked on.
        """
        return self.trace(image, mask, tile=tile).stages

    def trace(self, image: Any, mask: Any = None, *, tile: int = _TILE) -> Trace:
        """All that testing needs, from one search: the ``stages``, what is ``found``, and it all ``ranked``.

        ``found`` is what ``find`` gives, and ``ranked`` what it gives with no threshold.

        Args:
            image: Amplitude ``[H, W]``, or what ``sartorch.io.open_image`` returns.
            mask: Likewise, of the same shape; its non-zero pixels are left out.
            tile: The side of the pieces that are worked on.
        """
        self._require_fitted()
        scene = _scene(image, mask)
        with torch.no_grad():
            every = self._search(scene, tile, keep_rejected=True)
            kept = self._kept(every, None)
            ranked = self._kept(every, -math.inf)
        left_after = {"prescreening": every, "coarse": candidates.select(every, every.passed_coarse), "fine": kept}
        stages = {
            stage: Detections(_within(left.boxes, *scene.shape), left.scores) for stage, left in left_after.items()
        }
        return Trace(stages, _found(kept, *scene.shape), _found(ranked, *scene.shape))

    def _learn(self, scenes: Iterator[tuple[MaskedScene, Tensor]], truth: list[Truth]) -> None:
        self._fit(scenes, [each.boxes for each in truth])

    def _fit(self, scenes: Iterator[tuple[MaskedScene, Tensor]], truth: list[Tensor]) -> None:
        raise NotImplementedError

    def _examine(self, image: Tensor, scale: int, level: Tensor, pixel_area: float) -> Candidates:
        """The candidates in one tile, rejected ones too, with boxes in the scene's pixels from the tile's corner.

        Args:
            image: The tile's amplitude ``[H, W]``, NaN where it has no data.
            scale: It has been halved this often.
            level: What ``_level`` gave for the whole scene: by default, its mean amplitude.
            pixel_area: Of the scene's pixels in square metres, or 0 if that is not known.
        """
        raise NotImplementedError

    def _scales(self) -> int:
        """At how many scales the scene is examined, each half of the one before."""
        return 1

    def _examines(self, scale: int) -> bool:
        """Whether this one of the ``_scales`` is looked at, or only halved again."""
        return True

    def _kept(self, found: Candidates, threshold: float | None) -> Candidates:
        """The detections among the whole scene's ranked candidates."""
        return self._settle(candidates.select(found, _passed(found, threshold)))

    def _settle(self, found: Candidates) -> Candidates:
        """Choose among the whole scene's candidates that passed the fine step, given by falling score."""
        return found

    def _halo(self) -> int:
        """How far beyond its core a tile must reach for its answers to be the whole scene's."""
        raise NotImplementedError

    def _centre_reach(self) -> int:
        """How far a detection's centre can lie from the nearest pixel that has data, in the pixels of its scale."""
        return self._halo()

    def _require_fitted(self) -> None:
        if not self.is_fitted():
            raise NotFittedError(f"{self.title} is not fitted. Call fit first, or load a fitted model.")

    def _walk(
        self, scene: MaskedScene, size: int = _TILE, skip_gaps: bool = False
    ) -> Iterator[tuple[Tile, Tensor, float]]:
        """Each tile on this detector's device, with the other arguments of ``_examine``."""
        device = self.max_extent.device
        level = self._level(scene).to(device)
        metadata = getattr(scene.image, "metadata", {})
        pixel_area = math.prod(metadata.get("resolution", [0.0]))
        for scale in range(self._scales()):
            if scale > 0:
                scene = scene.halved()
            if not self._examines(scale):
                continue
            tiles = scene.tiles(check_int("tile", size), self._halo())
            if skip_gaps:
                tiles = filter(None, (tile.cut_to_data(self._halo(), self._centre_reach()) for tile in tiles))
            for tile in tiles:
                [pixels] = feed([tile.pixels.float()], device)
                yield tile._replace(pixels=pixels), level, pixel_area

    def _search(self, scene: MaskedScene, size: int = _TILE, keep_rejected: bool = False) -> Candidates:
        """The whole scene's candidates, ranked. Each comes from the one tile that owns it."""
        self._warn_of_strange_level(scene)
        parts = []
        for tile, level, pixel_area in self._walk(scene, size, skip_gaps=True):
            found = self._examine(tile.pixels, tile.scale, level, pixel_area)
            found = found._replace(boxes=tile.to_scene(found.boxes))
            wanted = tile.owns(found.boxes)
            if not keep_rejected:
                wanted &= found.passed_coarse
            parts.append(candidates.select(found, wanted))
        return candidates.ranked(candidates.join(parts or [candidates.none(self.max_extent.device)]))

    def _level(self, scene: MaskedScene) -> Tensor:
        """The ``level`` for ``_examine``. It may take a pass over the whole scene."""
        return scene.level

    def _level_of(self, image: Tensor) -> Tensor:
        """The same of an image that is taken whole."""
        return mean_level(level_sums(image[None]))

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


def _passed(found: Candidates, threshold: float | None) -> Tensor:
    """Which candidates score high enough: by the detector's own rule, or by ``threshold``."""
    if threshold is None:
        return found.passed_fine
    return found.passed_coarse & (found.scores >= threshold)


def _found(kept: Candidates, height: int, width: int) -> Found:
    from_up = torch.rad2deg(kept.outlines.headings) + 90  # the y axis points down, so that angles run clockwise
    return Found(
        boxes=_within(kept.boxes, height, width),
        scores=kept.scores,
        classes=kept.classes,
        lengths=2 * kept.outlines.half_lengths,
        widths=2 * kept.outlines.half_widths,
        headings=from_up % 180 % 180,  # twice, as a hair under 0 rounds to 180
    )


def _within(boxes: Tensor, height: int, width: int) -> Tensor:
    """Boxes cut to the image, which one from a coarse scale may pass by a few pixels."""
    left, top, right, bottom = boxes.unbind(1)
    return torch.stack(
        [left.clamp_max(width), top.clamp_max(height), right.clamp_max(width), bottom.clamp_max(height)], 1
    )


def _scene(image: Any, mask: Any = None) -> MaskedScene:
    return MaskedScene(_indexable(image), None if mask is None else _indexable(mask))


def _indexable(image: Any) -> Any:
    """An open image or mask as it is, so that it is read piece by piece, and anything else as a tensor."""
    return image if getattr(image, "_is_windowed", False) else as_tensor(image)


def _paired(images: Iterable[Any], truth: list[Truth], levels: list[Tensor]) -> Iterator[tuple[MaskedScene, Tensor]]:
    """Each scene with its boxes. The images can be gone through only once, so their ``levels`` are noted meanwhile."""
    count = 0
    for count, image in enumerate(images, 1):
        if count > len(truth):
            break
        scene = _scene(image)
        own = truth[count - 1]
        if len(own.ignored):
            scene = MaskedScene(scene.image, IgnoredAreas(scene.shape, own.ignored, own.boxes))
        levels.append(scene.level)
        yield scene, own.boxes
    if count != len(truth):
        raise InputError(
            f"The scenes and the {len(truth)} sets of boxes differ in number. Give one set for each scene."
        )
