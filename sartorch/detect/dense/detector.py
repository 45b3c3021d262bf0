"""The detector around the network: its scales, its training and its threshold."""

import copy
import logging
import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from sartorch.core.checks import check_float, check_int
from sartorch.core.component import pack, unpack
from sartorch.core.runtime.devices import generator
from sartorch.core.step import check_component
from sartorch.detect import clusters
from sartorch.detect.boxes import instances as candidates
from sartorch.detect.boxes.instances import Candidates
from sartorch.detect.boxes.iou import areas
from sartorch.detect.boxes.oriented import Outlines
from sartorch.detect.dense.cells import find_peaks, outlines_of
from sartorch.detect.dense.contrast import CONTRAST_REACH, network_input, planes
from sartorch.detect.dense.crops import LONGEST
from sartorch.detect.dense.loss import SURELY_SEEN
from sartorch.detect.dense.measure import measure_outlines
from sartorch.detect.dense.merge import merge
from sartorch.detect.dense.mining import proposals, review
from sartorch.detect.dense.objective import CropObjective
from sartorch.detect.dense.pictures import scene_white, white_of
from sartorch.detect.dense.scenes import Targets, TrainingScene, prepare
from sartorch.detect.dense.store import Store
from sartorch.detect.detector import Detector
from sartorch.detect.metrics.matching import best_threshold, hits, hold_out
from sartorch.detect.tiling import MaskedScene
from sartorch.detect.truth import Truth, labelled_outlines
from sartorch.errors import InputError
from sartorch.nn import Trainer
from sartorch.nn.dense_network import NETWORK_REACH, DenseNetwork

log = logging.getLogger(__name__)

_USUAL_THRESHOLD = 0.4  # where too few targets can be held out to set one
_FIRST_SHARE = 0.12  # of the steps, before the hard examples are sought
_FINE_TUNING_RATE = 0.3  # of the learning rate
_SMALL_QUANTILE = 0.05  # of the training boxes' longer sides
_ROOM_TO_HALVE = 64  # pixels; scenes are halved until those small boxes are shorter than this
_VOTING_REACH = 32  # pixels from a box's centre to the farthest cell that had a say in it


class DenseDetector(Detector):
    """A small fully convolutional network, which gives each target a box, an outline, a class and a score from 0 to 1.

    It sees each pixel's contrast to its surroundings, so the image's gain does not matter. Targets over about 130
    pixels long are found in a reduced copy of the scene. Outlines are learnt where the labels have them, and otherwise
    measured from the pixels. While it is trained, the scenes lie in a temporary file, at about 5 bytes a pixel.

    Args:
        trainer: An epoch has a crop of 128 × 128 pixels for each target. Its ``validation_fraction`` is not used.
        widths: The network's channels at strides 4, 8 and 16, and in its head.
        start: A fitted ``DenseDetector`` to fine-tune, whose ``widths`` then count. It is not changed, nor saved.
        validation_fraction: The share of the scenes that is held out, to set the threshold with the best F1.
        min_threshold: The least that it is set to. The best F1 among many targets allows more false alarms than a
            user wants in scenes that are mostly empty.
        seed: For the first weights, the crops and the held-out scenes.

    Attributes:
        classes: The names of the labels' classes, sorted; none if ``fit`` was given no labels.
    """

    if TYPE_CHECKING:  # TorchScript would try to compile it
        start: "DenseDetector | None"
    widths: list[int]
    classes: list[str]
    class_names: Tensor
    scales: Tensor  # how often the scene is halved, each time that it is examined
    learnt_outlines: Tensor  # whether the network gives them
    label_shift: Tensor  # [4]: added to each box, as the training labels' way of counting pixels has it
    threshold: Tensor  # the lowest score of a detection
    history: Tensor  # a row for each epoch, as the trainer returns it

    __jit_ignored_attributes__ = ["start"]

    def __init__(
        self,
        trainer: Trainer | None = None,
        widths: Sequence[int] = (24, 48, 64, 24),
        start: "DenseDetector | None" = None,
        validation_fraction: float = 0.06,
        min_threshold: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        usual = Trainer(110, 16, 0.01, 0.03, validation_fraction=0, optimizer="muon", precision="auto")
        self.trainer = check_component("trainer", trainer or usual, Trainer)
        if start is not None:
            if not (isinstance(start, DenseDetector) and start.is_fitted()):
                raise InputError("start must be a fitted DenseDetector. Give `ships`, or a model of experiment=dense.")
            widths = start.widths
        if len(widths) != 4:
            raise InputError(f"widths must be four numbers of channels, got {list(widths)}.")
        self.widths = [check_int("widths", width) for width in widths]
        self.__dict__["start"] = start  # past torch, which would make it a part of this model and of its file
        self.validation_fraction = check_float("validation_fraction", validation_fraction, 0, 1, "[)")
        self.min_threshold = check_float("min_threshold", min_threshold, 0, 1, "[)")
        self.seed = check_int("seed", seed, 0)
        self.classes = []
        self.network = DenseNetwork()
        self._declare("class_names", "scales", "learnt_outlines", "label_shift", "threshold", "history")

    def settings(self) -> dict[str, Any]:
        """The constructor arguments, by name. ``start`` is None, as it is no part of a fitted model."""
        return super().settings() | {"start": None}

    def clone(self) -> Self:
        """An unfitted copy with the same settings, and the same start."""
        return self.from_settings(super().clone().settings() | {"start": self.start})

    def _restore(self) -> None:
        self.classes = unpack(self.class_names, [])

    def _scales(self) -> int:
        return int(self.scales[-1]) + 1

    def _examines(self, scale: int) -> bool:
        return scale >= int(self.scales[0])

    def _halo(self) -> int:
        return CONTRAST_REACH + NETWORK_REACH + _VOTING_REACH

    def _centre_reach(self) -> int:
        return 1

    def _examine(self, image: Tensor, scale: int, level: Tensor, pixel_area: float) -> Candidates:
        found = self._propose(planes(image, level), scale)
        on_data = _lie_on_data(found.boxes / 2**scale, image)
        return Candidates(found.boxes, found.scores, on_data, on_data, found.outlines, found.classes)

    def _propose(self, values: Tensor, scale: int) -> Candidates:
        """The network's peaks in one image's ``planes``, with their boxes cut to the image."""
        least_score = 0.03  # lower candidates add nothing to the average precision
        coarsest_stride = 16
        _, height, width = values.shape
        seen = network_input(values.to(self.threshold.device))
        padded = pad(seen, [0, -width % coarsest_stride, 0, -height % coarsest_stride])
        peaks = find_peaks(self.network(padded[None].to(self.threshold))[0].float(), least_score)
        boxes = torch.minimum(peaks.boxes.clamp_min(0), _corner(seen[0]))
        learnt = bool(self.learnt_outlines)
        outlines = outlines_of(peaks.shapes, peaks.boxes) if learnt else measure_outlines(seen[0], boxes)
        scores = peaks.scores * self._suitability(clusters.sides(peaks.boxes).amax(1), scale)
        passed = (scores >= least_score) & (areas(boxes) > 0)
        pixel = 2.0**scale
        outlines = Outlines(outlines.headings, pixel * outlines.half_lengths, pixel * outlines.half_widths)
        return candidates.select(Candidates(pixel * boxes, scores, passed, passed, outlines, peaks.classes), passed)

    def _suitability(self, longest_sides: Tensor, scale: int) -> Tensor:
        """From 0 to 1: how far boxes of these sizes, in its own pixels, are for this scale and not for the next."""
        shortest, short_enough, long_enough, longest = 8.0, 28.0, 120.0, 170.0  # empirical
        suitability = torch.ones_like(longest_sides)
        if scale > int(self.scales[0]):
            suitability *= ((longest_sides - shortest) / (short_enough - shortest)).clamp(0, 1)
        if scale < int(self.scales[-1]):
            suitability *= ((longest - longest_sides) / (longest - long_enough)).clamp(0, 1)
        return suitability

    def _kept(self, found: Candidates, threshold: float | None) -> Candidates:
        """The threshold comes last, because a candidate under it still has a say in its neighbour's box and score."""
        merged = merge(candidates.select(found, found.passed_coarse))
        boxes = (merged.boxes + self.label_shift).clamp_min(0)
        passed = merged.scores >= (float(self.threshold) if threshold is None else threshold)
        return candidates.select(
            Candidates(boxes, merged.scores, passed, passed, merged.outlines, merged.classes), passed
        )

    def _level(self, scene: MaskedScene) -> Tensor:
        return scene_white(scene)

    def _level_of(self, image: Tensor) -> Tensor:
        return white_of(image)

    def _warn_of_strange_level(self, scene: MaskedScene) -> None:
        """No gain is strange to it."""

    def _learn(self, scenes: Iterator[tuple[MaskedScene, Tensor]], truth: list[Truth]) -> None:
        device = self.max_extent.device
        self.classes = sorted({str(label) for each in truth for label in each.labels or []})
        self.class_names = pack(self.classes, device)
        targets = self._targets(truth)
        if not all(bool((clusters.sides(each.boxes) > 0).all() & each.boxes.isfinite().all()) for each in targets):
            raise InputError("A training box has no area. Give xmin, ymin, xmax, ymax, or leave it out.")
        scales = self._choose_scales(torch.cat([each.boxes for each in targets]))
        held = set(hold_out([len(each.boxes) for each in truth], self.validation_fraction, self.seed))
        with tempfile.TemporaryDirectory(prefix="sartorch-") as folder:
            store = Store(Path(folder))
            stored = [prepare(scene, targets[index], scales, store) for index, (scene, _) in enumerate(scenes)]
            self._train([scene for index, scene in enumerate(stored) if index not in held])
            self._set_threshold([stored[index] for index in held])
        self.threshold = self.threshold.clamp_min(self.min_threshold)

    def _train(self, scenes: list[TrainingScene]) -> None:
        """A short training, or the start model, shows which examples are hard. The main training dwells on those."""
        device = self.max_extent.device
        self.threshold = self.max_extent.new_tensor(_USUAL_THRESHOLD)
        classes = max(1, len(self.classes))
        if self.start is None:
            self.network.start(self.widths, classes, generator(self.seed), self.threshold)
            objective = CropObjective(scenes, self.trainer.batch_size, device)
            _scaled(self.trainer, steps=_FIRST_SHARE).minimise(self.network, objective, self.seed)
            trainer = _scaled(self.trainer, steps=1 - _FIRST_SHARE)
        else:
            self.network = copy.deepcopy(self.start.network).to(self.threshold)
            if self.classes != self.start.classes:
                self.network.start_classes(classes)
            trainer = _scaled(self.trainer, rate=_FINE_TUNING_RATE)
        reviewed, label_shift = review(scenes, self._propose)
        self.label_shift = label_shift.to(device)
        objective = CropObjective(scenes, self.trainer.batch_size, device, reviewed)
        self.history = trainer.minimise(self.network, objective, self.seed + 1)

    def _targets(self, truth: list[Truth]) -> list[Targets]:
        """Each scene's targets on the CPU. It is also settled whether there are outlines to learn from."""
        targets = []
        for each in truth:
            boxes = each.boxes.cpu()
            numbers = [self.classes.index(str(label)) for label in each.labels] if each.labels else [0] * len(boxes)
            targets.append(
                Targets(boxes, torch.tensor(numbers, dtype=torch.long, device="cpu"), labelled_outlines(each))
            )
        self.learnt_outlines = self.max_extent.new_tensor(_teach_outlines(targets), dtype=torch.bool)
        return targets

    def _choose_scales(self, boxes: Tensor) -> range:
        """Settle which scales are examined. Return those to train at, which are two at least."""
        longer_sides = clusters.sides(boxes).amax(1)
        first = _halvings(float(longer_sides.quantile(_SMALL_QUANTILE)), _ROOM_TO_HALVE)
        last = max(first, _halvings(float(longer_sides.max()), LONGEST))
        if self.start is not None:  # a few scenes may lack the longest targets that it knows
            last = max(last, int(self.start.scales[-1]))
        self.scales = torch.arange(first, last + 1, device=self.max_extent.device)
        self.max_extent = self.max_extent.new_tensor(SURELY_SEEN * 2**last)
        return range(first, max(last, first + 1) + 1)

    def _set_threshold(self, held_out: list[TrainingScene]) -> None:
        scores = [self.threshold.new_zeros(0, device="cpu")]
        correct = [scores[0].bool()]
        for scene in held_out:
            parts = [part for scale in self.scales.tolist() for part in proposals(scene, scale, self._propose)]
            found = self._kept(candidates.ranked(candidates.join(parts)), 0.0)
            scores.append(found.scores.cpu())
            correct.append(hits(found.boxes, scene.targets.boxes))
        if not bool(torch.cat(correct).any()):
            log.info(
                "No held-out scene could set the threshold, which is %g. --threshold changes it.",
                max(_USUAL_THRESHOLD, self.min_threshold),
            )
            return
        targets = sum(len(scene.targets.boxes) for scene in held_out)
        _, threshold = best_threshold(torch.cat(scores), torch.cat(correct), targets)
        self.threshold = threshold.to(self.threshold)


def _lie_on_data(boxes: Tensor, image: Tensor, samples: int = 7) -> Tensor:
    """Whether each box has data at its centre, and in a third of it. A lagoon in a land mask can look like a hull."""
    height, width = image.shape
    shares = (torch.arange(samples, device=boxes.device) + 0.5) / samples
    places = (boxes[:, :2, None] + clusters.sides(boxes)[:, :, None] * shares).long()
    rows = places[:, 1, :, None].clamp(0, height - 1)
    columns = places[:, 0, None, :].clamp(0, width - 1)
    has_data = ~image[rows, columns].isnan()
    return has_data[:, samples // 2, samples // 2] & (3 * has_data.sum([1, 2]) >= samples * samples)


def _halvings(length: float, limit: float) -> int:
    """How often ``length`` must be halved not to pass ``limit``."""
    return math.ceil(math.log2(max(1, length / limit)))


def _scaled(trainer: Trainer, steps: float = 1.0, rate: float = 1.0) -> Trainer:
    """The trainer with these shares of its steps and of its learning rate."""
    changes = {
        "max_epochs": max(1, round(steps * trainer.max_epochs)),
        "min_steps": round(steps * trainer.min_steps),
        "learning_rate": rate * trainer.learning_rate,
    }
    return trainer.from_settings(trainer.settings() | changes)


def _corner(image: Tensor) -> Tensor:
    """The image's far corner, once for each corner of a box."""
    height, width = image.shape
    return torch.tensor([width, height, width, height], device=image.device)


def _teach_outlines(targets: list[Targets]) -> bool:
    """Whether most targets have outlines, and not all upright: some tools export each box as a polygon too."""
    headings = torch.cat([each.outlines.headings for each in targets])
    given = headings[headings.isfinite()]
    upright = 1e-3  # radians
    return 2 * len(given) >= len(headings) and bool(((2 * given).sin().abs() > upright).any())
