"""The detector around the network: its scales, its training and its threshold."""

import copy
import logging
import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from sartorch.core.checks import MAX_CHANNELS, check_float, check_int
from sartorch.core.runtime.devices import generator
from sartorch.core.step import check_component
from sartorch.detect.boxes.geometry import areas, clipped, sides
from sartorch.detect.boxes.instances import Instances, concatenate
from sartorch.detect.boxes.nms import voting_nms
from sartorch.detect.dense.crops import CROP, LONGEST
from sartorch.detect.dense.encoding import (
    CONTRAST_REACH,
    STRIDE,
    as_cell_maps,
    block_levels,
    decode_cells,
    flipped_back,
    halvings,
    in_whole_blocks,
    input_at,
    network_input,
    planes,
    suitability,
)
from sartorch.detect.dense.gate import (
    GATE_REACH,
    NODE,
    Gate,
    fit_gate,
    gate_examples,
    joined_maps,
    window_input,
    windows_over,
)
from sartorch.detect.dense.measuring import measure_oriented, sample_points, with_hull_lengths
from sartorch.detect.dense.scenes import Store, StoredScene, mine, prepare, stored_tiles
from sartorch.detect.dense.training import SURELY_SEEN, CropObjective, average_weights, epoch_steps, judging_scenes
from sartorch.detect.detector import Detector
from sartorch.detect.evaluation import choose_threshold
from sartorch.detect.tiling import ALIGNMENT, MaskedImage, Tile, Tiling
from sartorch.detect.training_set import TrainingSet
from sartorch.errors import InputError
from sartorch.nn import TimmBackbone, Trainer
from sartorch.nn.augmentation import flipped
from sartorch.nn.dense_network import DenseNetwork, ResidualFPN
from sartorch.nn.layers import initialize_layers

log = logging.getLogger(__name__)

_FIRST_SHARE = 0.12  # of the steps, before the hard examples are mined


class DenseDetector(Detector):
    """One-stage anchor-free detector: each target gets a box, an oriented box, a class and a score from 0 to 1.

    It sees each pixel's contrast to its surroundings, so the image's gain does not matter. Targets over about 130
    pixels long are found in a reduced copy of the scene. Oriented boxes are learnt where the labels have them, and
    otherwise measured from the pixels. While it is trained, the scenes lie in a temporary file, at 5 bytes a pixel.

    Args:
        trainer: An epoch has a crop of 128 × 128 pixels for each target. Its ``validation_fraction`` is not used.
        widths: The built-in backbone's channels at strides 4, 8 and 16, and in the head.
        start: A fitted ``DenseDetector`` to fine-tune, whose network then counts. It is not changed, nor saved.
        validation_fraction: The share of the scenes that is held out, to set the threshold with the best F1.
        min_threshold: The least that it is set to. The best F1 among many targets allows more false alarms than a
            user wants in scenes that are mostly empty.
        seed: For the first weights, the crops and the held-out scenes.
        backbone: The name of a network in timm, for a ``TimmBackbone``. Or a module of your own, from ``[N, 2, H, W]``
            to ``[N, out_channels, H / 4, W / 4]``. It has ``out_channels`` as an attribute, and may have ``reach``: the
            radius of its receptive field, by default 128 pixels. It is trained in place. To be saved, it keeps its
            arguments as a step does.
        score_thresh: The lowest score of a candidate.
        voting_thresh: The IoU from which a cell near a peak votes on its box.
        nms_thresh: The IoU from which NMS takes two boxes for one target.
        containment_thresh: It does so too if this share of one lies within the other.
        exhaustive: Look at every pixel, and not only at the blocks that the gate passes. It may be set at any time.
        max_length: In metres, for scenes that give their resolution: a longer candidate is dropped before NMS.
        backbone_file: The weights of a ``backbone`` that is named. Without it they come from the Hugging Face hub.
        small_targets: Augmentation for imagery whose targets are smaller and closer together than the training set's.
            This share of the crops gets coarser pixels, and this share a pasted crowd of shrunken targets. By default
            it is 0.2 with a ``TimmBackbone``, and otherwise 0.
        views: Test-time augmentation: the network's maps are the mean over the image, its half turn and its two
            mirror images, or over the first so many. The network takes that many times as long.
        measure_hulls: Measure each length from the amplitude along the target's axis, without the glow at its ends.
            This suits ships. Otherwise lengths are as the training labels have them.
    """

    __jit_ignored_attributes__ = ["start"]
    __jit_unused_properties__ = ["backbone"]
    tells_classes = True
    stage_names = ["prescreening", "coarse", "fine"]  # the peaks; those that lie on data; after NMS and the threshold

    if TYPE_CHECKING:  # TorchScript would try to compile it
        start: "DenseDetector | None"
    widths: list[int]
    scales: Tensor  # how often the scene is halved, each time that it is searched
    learnt_outlines: Tensor  # whether the network gives the oriented boxes
    label_shift: Tensor  # [4]: added to each box, as the training labels' way of counting pixels has it
    threshold: Tensor  # the lowest score of a detection
    history: Tensor  # a row for each epoch, as the trainer returns it

    def __init__(
        self,
        trainer: Trainer | None = None,
        widths: Sequence[int] = (24, 48, 64, 24),
        start: "DenseDetector | None" = None,
        validation_fraction: float = 0.06,
        min_threshold: float = 0.0,
        seed: int = 0,
        backbone: nn.Module | str | None = None,
        score_thresh: float = 0.03,
        voting_thresh: float = 0.5,
        nms_thresh: float = 0.45,
        containment_thresh: float = 0.85,
        exhaustive: bool = False,
        max_length: float | None = None,
        backbone_file: str | os.PathLike[str] | None = None,
        small_targets: float | None = None,
        views: int = 1,
        measure_hulls: bool = False,
    ) -> None:
        super().__init__()
        backbone = _checked_backbone(backbone, backbone_file)
        epochs, rate = (50, 0.008) if isinstance(backbone, TimmBackbone) else (110, 0.01)
        default = Trainer(epochs, 16, rate, 0.03, validation_fraction=0, optimizer="muon", precision="auto")
        self.trainer = check_component("trainer", trainer or default, Trainer)
        check_int("A dense detector's batch_size", self.trainer.batch_size, most=8192)
        if start is not None:
            widths, backbone = _architecture_of(start, backbone)
        if small_targets is None:
            small_targets = 0.2 if isinstance(backbone, TimmBackbone) else 0.0

        # Training.
        self.__dict__["start"] = start  # past torch, which would make it a part of this model and of its file
        self.backbone_file = None  # the backbone has it from now on
        self.validation_fraction = check_float("validation_fraction", validation_fraction, 0, 1, "[)")
        self.min_threshold = check_float("min_threshold", min_threshold, 0, 1, "[)")
        self.small_targets = check_float("small_targets", small_targets, 0, 1, "[]")
        self.seed = check_int("seed", seed, 0)

        # Searching.
        self.score_thresh = check_float("score_thresh", score_thresh, 0, 1)
        self.voting_thresh = check_float("voting_thresh", voting_thresh, 0, 1, "[)")
        self.nms_thresh = check_float("nms_thresh", nms_thresh, 0, 1, "[]")
        self.containment_thresh = check_float("containment_thresh", containment_thresh, 0, 1, "[]")
        self.exhaustive = bool(exhaustive)
        self.max_length = None if max_length is None else check_float("max_length", max_length)
        self.views = check_int("views", views, most=4)
        self.measure_hulls = bool(measure_hulls)

        # The networks, and what is learnt beside their weights.
        if len(widths) != 4:
            raise InputError(f"widths must be four numbers of channels, got {list(widths)}.")
        self.widths = [check_int("widths", width, most=MAX_CHANNELS) for width in widths]
        self.network = DenseNetwork(ResidualFPN(self.widths) if backbone is None else backbone)
        self.network.eval().to(memory_format=torch.channels_last)  # the faster memory order
        self.gate = Gate()
        self._declare("scales", "learnt_outlines", "label_shift", "threshold", "history")

    @property
    def backbone(self) -> nn.Module | None:
        """The backbone that was given, or None for the built-in one, which is ``network.backbone``."""
        return None if isinstance(self.network.backbone, ResidualFPN) else self.network.backbone

    def settings(self) -> dict[str, Any]:
        """Return the constructor arguments by name. ``start`` is None, as it is no part of a fitted model."""
        return super().settings() | {"start": None}

    def clone(self) -> Self:
        """Return an unfitted copy with the same settings, and the same start."""
        return self.from_settings(super().clone().settings() | {"start": self.start})

    def tiling(self) -> Tiling:
        halo, alignment = _halo_and_alignment(self.network.reach, self._is_gated())
        return Tiling(halo, int(self.scales[0]), int(self.scales[-1]), "white", centre_reach=1, alignment=alignment)

    def propose_in_stages(self, tile: Tile) -> list[Instances]:
        if self._uses_gate(tile.scene_pixels):
            peaks = self._gated_peaks(tile)
        else:
            peaks = self._peaks(planes(tile.pixels, tile.level), tile.scale, self.views)
        is_possible = lie_on_data(peaks.boxes, tile.pixels)
        max_length = self.max_length
        if max_length is not None:
            is_possible &= peaks.lengths * 2**tile.scale * tile.spacing <= max_length
        possible = peaks[is_possible]
        return [peaks, with_hull_lengths(possible, tile.pixels) if self.measure_hulls else possible]

    def postprocess(self, candidates: Instances, threshold: float | None) -> Instances:
        # The threshold comes last, because a candidate under it still has a say in its neighbour's box and score.
        found = voting_nms(candidates, self.nms_thresh, self.containment_thresh)
        found = found.replace(boxes=(found.boxes + self.label_shift).clamp_min(0))
        return found.at_least(float(self.threshold) if threshold is None else threshold)

    def _is_gated(self) -> bool:
        return self.gate.is_set() and not self.exhaustive

    def _uses_gate(self, scene_pixels: int) -> bool:
        return self._is_gated() and scene_pixels > 1 << 20  # in a smaller scene it would save next to nothing

    def _is_light(self, image: MaskedImage) -> bool:
        return self._uses_gate(image.scene_pixels)

    def _gated_peaks(self, tile: Tile) -> Instances:
        """Return the network's peaks in the blocks that the gate passes."""
        height, width = tile.pixels.shape
        white_level = tile.level.cpu()  # each batch asks whether it is 0
        levels = block_levels(tile.pixels, white_level)
        batches = windows_over(self.gate.margins(tile, levels, white_level), tile)
        if len(batches) == 0:
            return Instances(levels.new_zeros(0, 4))
        pixels = in_whole_blocks(tile.pixels, 0.0)
        outputs: list[Tensor] = []
        for windows in batches:
            rim = 8 * windows.margin - 4 if pixels.is_cpu else 0  # in cells; those next to a square vote on its boxes
            seen = window_input(pixels, [height, width], levels, white_level, windows)
            outputs.append(self._maps(seen, self.views, rim))
        maps = joined_maps(batches, outputs, list(levels.shape))
        peaks = decode_cells(maps, maps.entries >= (maps.scores < self.score_thresh).sum(), self.voting_thresh)
        peaks = self._finished(peaks, [height, width], tile.scale)
        if bool(self.learnt_outlines):
            return peaks
        rows, columns = sample_points(peaks.boxes, height, width)
        seen = input_at(tile.pixels, levels, white_level, rows, columns)
        return peaks.replace(oriented=measure_oriented(seen[:, 0], peaks.boxes))

    def _peaks(self, values: Tensor, scale: int, views: int) -> Instances:
        """Return the network's peaks in one image's ``planes``, with their boxes clipped to the image."""
        _, height, width = values.shape
        seen = network_input(values.to(self.threshold.device))
        maps = as_cell_maps(self._maps(in_whole_blocks(seen, 0.0, self.network.coarsest_stride)[None], views)[0])
        peaks = decode_cells(maps, maps.scores.view_as(maps.entries) >= self.score_thresh, self.voting_thresh)
        peaks = self._finished(peaks, [height, width], scale)
        if bool(self.learnt_outlines):
            return peaks
        rows, columns = sample_points(peaks.boxes, height, width)
        return peaks.replace(oriented=measure_oriented(seen[0][rows, columns], peaks.boxes))

    def _finished(self, peaks: Instances, shape: list[int], scale: int) -> Instances:
        """Clip the peaks to an image of this shape, and weigh their scores by how well they suit its scale."""
        height, width = shape
        boxes = clipped(peaks.boxes, height, width)
        scores = peaks.scores * suitability(peaks.boxes, scale, int(self.scales[0]), int(self.scales[-1]))
        return peaks.replace(boxes, scores)[(scores >= self.score_thresh) & (areas(boxes) > 0)]

    def _maps(self, images: Tensor, views: int, rim: int = 0) -> Tensor:
        """Run the network. Gradients are kept only where the caller wants those of the image."""
        images = images.to(self.threshold)
        if images.requires_grad:
            maps = self._mean_maps(images, views, rim)
        else:
            with torch.no_grad():
                maps = self._mean_maps(images, views, rim)
        return maps

    def _mean_maps(self, images: Tensor, views: int, rim: int = 0) -> Tensor:
        maps: list[Tensor] = []
        for flip in [0, 3, 1, 2][:views]:  # as it is, flipped both ways, left to right, upside down
            own = self.network(flipped(images, flip), rim).float()
            maps.append(flipped_back(own, flip) if flip else own)
        return maps[0] if len(maps) == 1 else torch.stack(maps).mean(0)

    def learn(self, scenes: TrainingSet) -> None:
        cpu = torch.device("cpu")
        targets = concatenate(scenes.targets).to(cpu)
        if not bool((sides(targets.boxes) > 0).all() & targets.boxes.isfinite().all()):
            raise InputError("A training box has no area. Give xmin, ymin, xmax, ymax, or leave it out.")
        start = None if self.start is None else self.start.network.trainable_copy()
        self._initialize(start)
        self.learnt_outlines = self.max_extent.new_tensor(_are_oriented(targets), dtype=torch.bool)
        scales = self._choose_scales(targets.boxes)
        held = set(scenes.validation_scenes(self.validation_fraction, self.seed))
        with tempfile.TemporaryDirectory(prefix="sartorch-") as folder:
            store = Store(Path(folder))
            stored = [(each.scene, prepare(each.image, each.targets.to(cpu), scales, store)) for each in scenes]
            trained = [each for scene, each in stored if scene not in held]
            self._train(trained)
            self._calibrate(trained, [each for scene, each in stored if scene in held], start)
            self._fit_gate([each for _, each in stored])
        self.network.finish_training()

    def _initialize(self, start: DenseNetwork | None) -> None:
        """Give the network its first weights, or those of the start model's network."""
        classes = max(1, len(self.classes))
        if self.start is None or start is None:
            self.network.initialize(classes, generator(self.seed))
        else:
            self.network = copy.deepcopy(start).to(self.max_extent.device)
            self.fingerprints = self.start.fingerprints
            if self.classes != self.start.classes:
                self.network.reset_classes(classes)
        blank = self.network.output.weight.new_zeros(1, 2, CROP, CROP)
        wanted = [1, self.network.head.in_channels, CROP // STRIDE, CROP // STRIDE]
        if (shape := list(self.network.eval().backbone(blank).shape)) != wanted:
            raise InputError(f"The backbone must map {list(blank.shape)} to {wanted}, and gives {shape}.")
        self.network.to(memory_format=torch.channels_last)

    def _train(self, scenes: list[StoredScene]) -> None:
        """Train the network, mostly on the hard examples that a short training, or the start model, reveals."""
        device = self.max_extent.device
        self.threshold = self.max_extent.new_tensor(max(0.4, self.min_threshold))  # unless held-out scenes set it
        if self.start is None:
            objective = CropObjective(scenes, self.trainer.batch_size, device, None, self.small_targets)
            _scaled(self.trainer, steps=_FIRST_SHARE).minimise(self.network, objective, self.seed)
            trainer = _scaled(self.trainer, steps=1 - _FIRST_SHARE)
        else:
            trainer = _scaled(self.trainer, rate=0.3)
        mined, label_shift = mine(scenes, self._proposals)
        self.label_shift = label_shift.to(device)
        objective = CropObjective(scenes, self.trainer.batch_size, device, mined, self.small_targets)
        self.history = trainer.minimise(self.network, objective, self.seed + 1)

    def _proposals(self, scene: StoredScene, scale: int, views: int = 1) -> Iterator[Instances]:
        """Search a training scene. One view is enough where that only chooses examples."""
        halo = math.ceil(self.network.reach / ALIGNMENT) * ALIGNMENT
        for tile in stored_tiles(scene, scale, halo):
            yield tile.own_share(self._peaks(tile.pixels, scale, views)).to(torch.device("cpu"))

    def _choose_scales(self, boxes: Tensor) -> range:
        """Set which scales are searched. Return those to train at, which are two at least."""
        longer_sides = sides(boxes).amax(1)
        first = halvings(float(longer_sides.quantile(0.05)), limit=64)  # where even the small ones have room to spare
        last = max(first, halvings(float(longer_sides.max()), LONGEST))
        if self.start is not None:  # a few scenes may lack the longest targets that it knows
            last = max(last, int(self.start.scales[-1]))
        self.scales = torch.arange(first, last + 1, device=self.max_extent.device)
        self.max_extent = self.max_extent.new_tensor(SURELY_SEEN * 2**last)
        return range(first, max(last, first + 1) + 1)

    def _calibrate(self, trained: list[StoredScene], held_out: list[StoredScene], start: DenseNetwork | None) -> None:
        """Set the threshold and, after fine-tuning, how far the weights stay from the start's."""
        judges = held_out
        if self.start is not None and start is not None:
            judges = held_out or judging_scenes(trained)
            if judges and len(self.classes) <= 1 and len(self.start.classes) <= 1:
                average_weights(self.network, start, lambda: self._best_threshold(judges)[0])
        f1, threshold = self._best_threshold(judges)
        if f1 > 0:
            self.threshold = self.threshold.new_tensor(max(threshold, self.min_threshold))
        else:
            log.info("No held-out scene could set the threshold, which is %g. --threshold changes it.", self.threshold)

    def _best_threshold(self, scenes: list[StoredScene]) -> tuple[float, float]:
        """Return the best F1 on these scenes, and the threshold that gives it."""
        searched = []
        for scene in scenes:
            parts = [part for scale in self.scales.tolist() for part in self._proposals(scene, scale, self.views)]
            found = self.postprocess(concatenate(parts).ranked().to(self.threshold.device), 0.0)
            searched.append((found, scene.targets))
        f1, threshold = choose_threshold(searched)
        return f1, float(threshold)

    def _fit_gate(self, scenes: list[StoredScene]) -> None:
        """Train the gate for four tenths of the detector's steps, which take about a tenth of its time."""
        own_steps = max(self.trainer.min_steps, self.trainer.max_epochs * epoch_steps(scenes, self.trainer.batch_size))
        steps = min(12_000, round(0.4 * own_steps))
        changes = {"max_epochs": 1, "min_steps": steps, "learning_rate": 0.02, "optimizer": "muon", "precision": "full"}
        trainer = self.trainer._replace(scheduler=None, callbacks=(), **changes)
        if self.start is not None and self.start.gate.is_set():
            self.gate.network.load_state_dict(self.start.gate.network.state_dict())
            trainer = _scaled(trainer, rate=0.1)
        else:
            initialize_layers(self.gate.network, generator(self.seed))
        examples = gate_examples(scenes, self.scales.tolist(), self._proposals, float(self.threshold))
        fit_gate(self.gate, examples, trainer, self.seed)


def _checked_backbone(given: Any, file: str | os.PathLike[str] | None) -> nn.Module | None:
    """Return the backbone that the two arguments stand for, or None for the built-in one."""
    if isinstance(given, str):
        return TimmBackbone(given, file)
    if file is not None:
        raise InputError("backbone_file holds the weights of a network in timm. Give its name as the backbone.")
    if not isinstance(given, nn.Module | None):
        raise InputError(f"backbone must be a name in timm, such as resnet18.a1_in1k, or a module; got {given!r}.")
    return given


def _architecture_of(start: Any, backbone: nn.Module | None) -> tuple[list[int], nn.Module | None]:
    """Return the widths and a copy of the backbone of a model to fine-tune. A named ``backbone`` must agree."""
    if not (isinstance(start, DenseDetector) and start.is_fitted()):
        raise InputError("start must be a fitted DenseDetector. Give `ships`, or a model of experiment=dense.")
    if isinstance(backbone, TimmBackbone) and backbone.name != getattr(start.backbone, "name", None):
        raise InputError(f"start has a network of its own, which is not {backbone.name}. Give one of the two.")
    return start.widths, copy.deepcopy(start.backbone)


def _halo_and_alignment(
    reach: int, gated: bool, contrast_reach: int = CONTRAST_REACH, gate_reach: int = GATE_REACH, node: int = NODE
) -> tuple[int, int]:
    """Return what tiles need for a network of this ``reach``. TorchScript reads constants only as defaults."""
    halo = reach + contrast_reach + 32  # a cell votes on boxes up to 32 pixels away
    return (max(halo, gate_reach + node // 2), node) if gated else (halo, 32)


def lie_on_data(boxes: Tensor, image: Tensor, samples: int = 7) -> Tensor:
    """Return whether each box has data at its centre and in a third of it. A lagoon in a mask can look like a hull."""
    height, width = image.shape
    shares = (torch.arange(samples, device=boxes.device) + 0.5) / samples
    places = (boxes[:, :2, None] + sides(boxes)[:, :, None] * shares).long()
    rows = places[:, 1, :, None].clamp(0, height - 1)
    columns = places[:, 0, None, :].clamp(0, width - 1)
    has_data = ~image[rows, columns].isnan()
    return has_data[:, samples // 2, samples // 2] & (3 * has_data.sum([1, 2]) >= samples * samples)


def _scaled(trainer: Trainer, steps: float = 1.0, rate: float = 1.0) -> Trainer:
    """Return a copy of the trainer with these shares of its steps and of its learning rate."""
    epochs, least_steps = max(1, round(steps * trainer.max_epochs)), round(steps * trainer.min_steps)
    return trainer._replace(max_epochs=epochs, min_steps=least_steps, learning_rate=rate * trainer.learning_rate)


def _are_oriented(targets: Instances) -> bool:
    """Return whether most targets have oriented boxes, not all upright: some tools export each box as a polygon."""
    angles = targets.oriented[:, 2]
    given = angles[angles.isfinite()]
    return 2 * len(given) >= len(angles) and bool(((2 * given).sin().abs() > 1e-3).any())
