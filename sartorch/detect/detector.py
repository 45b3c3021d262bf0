"""The contract that every detector keeps: one scene in and boxes out, whole or in tiles."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from sartorch.core.batches import READING_NOTES
from sartorch.core.checks import as_real, check_choice, check_float, check_int
from sartorch.core.component import Component, pack, unpack
from sartorch.core.copies import joined
from sartorch.core.origin import fitting
from sartorch.core.runtime.memory import batch_factor, halving_until_it_fits
from sartorch.core.runtime.precision import full_precision, without_autocast
from sartorch.core.runtime.threads import is_own, map_on_workers
from sartorch.core.transfer import send
from sartorch.detect.boxes.geometry import clipped, or_upright, sides
from sartorch.detect.boxes.instances import Found, Instances, as_found, concatenate
from sartorch.detect.boxes.nms import polarisation_nms
from sartorch.detect.levels import level_sums, mean_level, white_level_of
from sartorch.detect.pyramid import halve
from sartorch.detect.tiling import MaskedImage, Tile, Tiling, cut_to_data, infinite_as_nan, polarisations
from sartorch.detect.training_set import TrainingSet, training_set
from sartorch.errors import InputError, NotFittedError

log = logging.getLogger(__name__)

TILE = 2048  #: pixels a side, unless the user says
UNTHRESHOLDED = "unthresholded"  #: the name under which ``on_stage`` gets the detections with no threshold
_MOST_TILES_A_BATCH = 16  # side by side on a GPU, which then has fewer and larger operations, and less halo


class Detector(Component):
    """Base of the detectors. ``forward`` takes one image whole; ``search`` takes a scene of any size, in tiles.

    A subclass writes ``tiling`` and ``propose``. One that learns writes ``learn`` too, and one that has a threshold or
    needs NMS writes ``postprocess``. Tiles, masks, polarisations, saving and export follow from those.

    Attributes:
        needs_fit: A subclass with nothing to learn sets this to False.
        tells_classes: A subclass that gives each box a class sets this to True.
        stage_names: One for each list that ``propose_in_stages`` returns, and one for the detections.
        classes: The names of the classes, sorted; none if it tells none apart, or ``fit`` was given no labels.
        fingerprints: A row of bytes for each training scene and target, by which ``evaluate`` leaves it out.
        notes: Free JSON values that a model file keeps.
    """

    __constants__ = ["needs_fit"]
    needs_fit = True
    tells_classes = False
    stage_names = ["candidates", "detections"]
    _learns_from_chips = False  # and then needs no boxes

    classes: list[str]
    class_names: Tensor  # the same, packed
    training_levels: Tensor  # the lowest and the highest mean amplitude of a training scene
    max_extent: Tensor  # the longest side that a detection may have; empty until it is known

    def __init__(self) -> None:
        super().__init__()
        self.title = type(self).__name__
        self.notes: dict[str, Any] = {}
        self.fingerprints = joined()
        self._declare("max_extent", "training_levels", "class_names")
        self.classes = []

    def tiling(self) -> Tiling:
        """Return how a scene is to be cut into tiles."""
        raise NotImplementedError

    def propose(self, tile: Tile) -> Instances:
        """Return the candidates in one tile, in its own pixels. Those centred in its halo are dropped afterwards."""
        raise NotImplementedError

    def propose_in_stages(self, tile: Tile) -> list[Instances]:
        """Return the candidates left after each stage. A detector with stages writes this in place of ``propose``."""
        return [self.propose(tile)]

    def postprocess(self, candidates: Instances, threshold: float | None) -> Instances:
        """Select the detections from a scene's candidates, both by falling score. None means the own threshold."""
        return candidates if threshold is None else candidates.at_least(threshold)

    def learn(self, scenes: TrainingSet) -> None:
        """Set the fitted state: parameters, and buffers that were declared with ``_declare``."""

    def is_fitted(self) -> bool:
        """Return whether the detector is ready to detect."""
        return not self.needs_fit or self.max_extent.numel() > 0

    def fit(
        self,
        images: Iterable[Any],
        boxes: Iterable[Any] | None = None,
        *,
        labels: Iterable[Sequence[str]] | None = None,
        outlines: Iterable[Sequence[Any]] | None = None,
        ignored: Iterable[Any] | None = None,
    ) -> Self:
        """Learn from labelled scenes.

        Args:
            images: The scenes, each of any kind that ``search`` takes. Or, with no other argument, a ``SceneSet`` or
                another ``Dataset`` whose items are like a ``SceneSet``'s.
            boxes: For each scene, its targets ``[K, 4]``: xmin, ymin, xmax, ymax in pixels. Or its ``Instances``.
            labels: For each scene, the name of each target's class.
            outlines: For each scene and target, the x and y ``[P, 2]`` of a polygon around it, or None.
            ignored: For each scene, boxes ``[I, 4]`` whose content is neither a target nor clutter, such as crowds.
        """
        return self._fit_on(training_set(images, boxes, labels, outlines, ignored))

    @without_autocast()
    def search(
        self,
        image: Any,
        mask: Any = None,
        *,
        tile: int = TILE,
        threshold: float | None = None,
        on_stage: Callable[[str, Instances], object] | None = None,
    ) -> Instances:
        """Find the targets in a scene of any size, by falling score. The result does not depend on ``tile``.

        Args:
            image: Amplitude ``[H, W]``, or what ``sartorch.io.open_image`` or ``open_scene`` returns. A scene's
                polarisations are all searched, and give one list; if the detector learnt from one of them, that alone.
            mask: An image of the same shape; its non-zero pixels (land, say) are left out.
            tile: The side of the pieces that are worked on.
            threshold: The lowest score that is kept, in place of the detector's own.
            on_stage: Is called with each of ``stage_names`` and what is left after that stage. Last it gets
                ``unthresholded`` and the detections with no threshold, for a precision-recall curve. A candidate that
                was dropped before the stage that gives the scores has a score of about -1e6.
        """
        self._require_fitted()
        if threshold is not None:
            threshold = check_float("threshold", threshold, -math.inf, math.inf, "[]")
        every_stage = on_stage is not None
        names = [*self.stage_names, UNTHRESHOLDED] if every_stage else self.stage_names[-1:]
        images = polarisations(image)
        learnt = [each for each in images if getattr(each, "name", "") == str(self.notes.get("band")).upper()]
        searches = [self._search(MaskedImage(each, mask), tile, threshold, every_stage) for each in learnt or images]
        stages = {}
        with torch.no_grad(), full_precision(self.max_extent.device):
            for name, *by_polarisation in zip(names, *searches, strict=True):
                stages[name] = polarisation_nms(by_polarisation).found
                if on_stage is not None:
                    on_stage(name, stages[name])
        return stages[self.stage_names[-1]]

    def find(self, image: Any, mask: Any = None, *, tile: int = TILE, threshold: float | None = None) -> Instances:
        """Find the targets in a scene. This is another name for ``search``."""
        return self.search(image, mask, tile=tile, threshold=threshold)

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return the boxes ``[K, 4]`` and scores ``[K]`` of ``measure``."""
        found = self._check_and_search(image, None)
        return found.boxes, found.scores

    @torch.jit.export
    def measure(self, image: Tensor, threshold: float | None = None) -> Found:
        """Search one image without tiles, as an exported model does, and return the targets as a named tuple.

        Args:
            image: Amplitude ``[H, W]``, which is NaN where it has no data.
            threshold: The lowest score that is kept, in place of the detector's own.
        """
        return as_found(self._check_and_search(image, threshold))

    def tiles(self, image: MaskedImage, size: int = TILE, skip_gaps: bool = False) -> Iterator[Tile]:
        """Cut a training image into tiles, as ``tiling`` asks. ``skip_gaps`` leaves out those far from any data."""
        image.device = self.max_extent.device
        tiles = self._tiles(image, size, self._level(image))
        return filter(None, map(self._cut_to_data, tiles)) if skip_gaps else tiles

    def _tiles(
        self, image: MaskedImage, size: int, level: Tensor, at_once: int = 1, as_stored: bool = False
    ) -> Iterator[Tile]:
        """Cut an image into tiles, each as wide as ``at_once`` square ones. See ``MaskedImage.tiles``."""
        tiling = self.tiling()
        scales = range(tiling.first_scale, tiling.last_scale + 1)
        size = math.ceil(check_int("tile", size) / tiling.alignment) * tiling.alignment
        return image.tiles(size, tiling.halo, send(level, self.max_extent.device), scales, at_once, as_stored)

    def _level(self, image: MaskedImage) -> Tensor:
        """Return the level that ``tiling`` asks for. A mean takes a pass over the scene."""
        kind = check_choice("A tiling's level", self.tiling().level, ("mean", "white", "none"))
        if kind == "none":
            return self.max_extent.new_zeros(())
        return image.level if kind == "mean" else image.white_level

    def _defers_level(self, image: MaskedImage) -> bool:
        """Return whether the mean level is needed only after the tiles. They then get NaN, and a pass is saved."""
        return False

    def _is_light(self, image: MaskedImage) -> bool:
        """Return whether a tile of this image takes many small operations and little memory.

        On the CPU each thread then gets tiles of its own, and ``_use_up`` must take them in their stored integers.
        """
        return False

    def _cut_to_data(self, tile: Tile) -> Tile | None:
        tiling = self.tiling()
        reach = tiling.halo if tiling.centre_reach is None else tiling.centre_reach
        return cut_to_data(tile, tiling.halo, reach, tiling.alignment)

    def _restore(self) -> None:
        self.classes = unpack(self.class_names, [])

    def _require_fitted(self) -> None:
        if not self.is_fitted():
            raise NotFittedError(f"{self.title} is not fitted. Call fit first, or load a fitted model.")

    def _checked(self, image: Tensor) -> Tensor:
        """Return the input of ``forward`` as float32 ``[H, W]``."""
        self._require_fitted()
        if image.dim() == 3 and image.shape[0] == 1:
            image = image[0]
        if image.dim() != 2 or image.numel() == 0:
            raise InputError(f"{self.title} expects one image [H, W], got shape {list(image.shape)}. Pass one band.")
        return infinite_as_nan(as_real(image).float())

    @without_autocast()
    def _fit_on(self, scenes: TrainingSet) -> Self:
        device = self.max_extent.device
        if not (scenes.has_boxes() or (self._learns_from_chips and scenes.targets and scenes.library is not None)):
            raise InputError(
                "The training scenes have no boxes. Label some targets, give chips of them with experiment=atr "
                "data.chips=DIR, or use `sartorch cfar`."
            )
        if not self.needs_fit:
            return self
        scenes.targets = [each.to(device) for each in scenes.targets]
        self.notes = {name: note for name, note in self.notes.items() if name not in READING_NOTES} | scenes.notes
        self.class_names = pack(scenes.classes if self.tells_classes else [], device)
        self._restore()
        self.max_extent = pad(sides(scenes.boxes()).flatten(), [1, 0]).max()  # unless it learns better
        self.fingerprints = joined()  # ``learn`` may add those of what else it learns from
        try:
            with torch.no_grad(), full_precision(device), fitting(self, [each.boxes for each in scenes.targets]):
                self.learn(scenes)
        except BaseException:
            self.max_extent = self.max_extent.new_empty(0)  # a fit that fails leaves it unfitted, not half fitted
            raise
        self.fingerprints = joined(self.fingerprints, *(each.fingerprints() for each in scenes.contents()))
        if lit := [level for level in scenes._levels if level > 0]:
            self.training_levels = torch.stack([min(lit), max(lit)]).to(device)
        return self

    def _check_and_search(self, image: Tensor, threshold: float | None) -> Instances:
        if not torch.jit.is_scripting():
            with full_precision(image.device):
                return self._search_whole(self._checked(image), threshold)
        return self._search_whole(self._checked(image), threshold)

    def _search_whole(self, image: Tensor, threshold: float | None) -> Instances:
        """Return what ``_search`` gives, from one tile at each scale. TorchScript compiles this."""
        height, width = image.shape
        tiling = self.tiling()
        level = white_level_of(image) if tiling.level == "white" else mean_level(level_sums(image[None]))[0]
        parts: list[Instances] = []
        for scale in range(tiling.last_scale + 1):
            if scale > 0:
                image = halve(image)
            if scale >= tiling.first_scale:
                tile = Tile(image, scale, level, 0.0, 0, 0, [0, 0, width, height], height * width, 0.0)
                parts.append(self.propose_in_stages(tile)[-1].scaled(float(2**scale)))
        return _completed(self.postprocess(concatenate(parts).ranked(), threshold), height, width)

    def _search(
        self, image: MaskedImage, tile: int, threshold: float | None, every_stage: bool = False
    ) -> Iterator[Instances]:
        """Yield one polarisation's detections or, with ``every_stage``, each list that ``on_stage`` is to get."""
        stages = self._candidates(image, tile, every_stage)
        if every_stage:
            yield from (_completed(each, *image.shape) for each in stages)
        for lowest in [threshold, -math.inf] if every_stage else [threshold]:
            yield _completed(self.postprocess(stages[-1], lowest), *image.shape)

    def _candidates(self, image: MaskedImage, size: int, every_stage: bool) -> list[Instances]:
        """Return the whole image's ranked candidates, after the last stage in a tile or after every stage."""
        image.device = self.max_extent.device
        size = check_int("tile", size)
        self._warn_of_unusual_level(image)
        count = len(self.stage_names) - 1 if every_stage else 1
        nothing = [Instances(self.max_extent.new_zeros(0, 4, dtype=torch.float32))] * count
        on_cpu = self.max_extent.is_cpu

        def search(whole: Tile) -> list[Instances]:
            tile = self._cut_to_data(whole) if on_cpu or image.mask is not None else whole  # a GPU would wait for it
            return nothing if tile is None else [tile.own_share(left) for left in self._use_up(tile)[-count:]]

        level = torch.tensor(math.nan, device="cpu") if self._defers_level(image) else self._level(image)
        is_light = on_cpu and self._is_light(image) and is_own(self)
        side_by_side = is_light and math.prod(image.shape) > 4 * size**2  # or there may be only one wide tile

        def search_in_pieces_of(quarters: int) -> list[list[Instances]]:
            """Search ``quarters / 4`` tiles at once. Below one, the tiles get a half or a quarter of the side."""
            tiles = self._tiles(image, math.ceil(size * min(quarters, 4) / 4), level, max(1, quarters // 4), is_light)
            return list((map_on_workers if side_by_side else map)(search, tiles))

        at_once = min(_MOST_TILES_A_BATCH, max(1, batch_factor(image.device) * TILE**2 // (2 * max(size, TILE) ** 2)))
        by_tile = [nothing, *halving_until_it_fits(search_in_pieces_of, 4 * at_once)]
        return [concatenate(list(parts)).ranked() for parts in zip(*by_tile, strict=True)]

    def _use_up(self, tile: Tile) -> list[Instances]:
        """Run ``propose_in_stages`` on a tile that nothing else holds, so that its pixels may be overwritten."""
        return self.propose_in_stages(tile)

    def _warn_of_unusual_level(self, image: MaskedImage) -> None:
        if self.training_levels.numel() == 0 or self.tiling().level != "mean":
            return
        low, high = self.training_levels.tolist()
        level = float(image.level)
        if level > 0 and not low / 10 < level < high * 10:
            log.warning(
                "The scene is on a very different scale from the training scenes: mean level %.3g against %.3g to "
                "%.3g. If it is power or dB and not amplitude, say so with --scale.",
                level,
                low,
                high,
            )


def _completed(found: Instances, height: int, width: int) -> Instances:
    """Clip the boxes to the image, which one from a coarse scale may pass, and give each an oriented box."""
    boxes = clipped(found.boxes, height, width)
    return found.replace(boxes=boxes, oriented=or_upright(found.oriented, boxes))
