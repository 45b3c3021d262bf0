"""Training the network on crops that are read as they are wanted."""

import math
import random
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from sartorch.core.origin import bytes_of
from sartorch.detect.dense.crops import Crop, CropPlan, CropSampler, read_crop
from sartorch.detect.dense.crowds import CrowdPlan, CrowdSampler, with_crowd
from sartorch.detect.dense.loss import Assignment, assign, dense_loss
from sartorch.detect.dense.scenes import StoredScene
from sartorch.nn.loading import CropsAhead
from sartorch.nn.objective import Share


def epoch_steps(scenes: list[StoredScene], batch_size: int) -> int:
    """Enough for a crop for each target, and so many that a small set does not spend its time between epochs."""
    return max(20, math.ceil(sum(len(scene.targets) for scene in scenes) / batch_size))


class CropObjective(CropsAhead[tuple[Tensor, Assignment]]):
    """An epoch has a crop for each target. The network runs on ``device``, and for a GPU, workers cut the crops.

    ``mined`` are the same scenes with their hard examples, if those are known. ``small_targets`` is the share of the
    crops that get coarser pixels, and the share that get a crowd.
    """

    def __init__(
        self,
        scenes: list[StoredScene],
        batch_size: int,
        device: torch.device,
        mined: list[StoredScene] | None = None,
        small_targets: float = 0.0,
    ) -> None:
        super().__init__(epoch_steps(scenes, batch_size), 0, device, torch.float32)
        self.sampler = CropSampler(mined or scenes, coarser=small_targets)
        self.crowds = CrowdSampler(mined or scenes) if small_targets > 0 else None
        self.small_targets = small_targets
        self.scenes = scenes
        self.batch_size = batch_size

    def loss(self, network: nn.Module, batch: tuple[Tensor, Assignment], share: Share) -> Tensor:
        images, assignment = batch
        images = images.to(self.device, non_blocking=True, memory_format=torch.channels_last)
        loss = dense_loss(network(images), assignment.to(self.device))
        return loss * share.processes / max(self.batch_size, share.processes)

    def cut(self, draws: random.Random, share: Share) -> tuple[Tensor, Assignment]:
        plans = [self._draw(draws) for _ in range(max(self.batch_size, share.processes))]
        crops = [_read(*plan) for plan in plans[share.rank :: share.processes]]
        return torch.stack([crop.image for crop in crops]), assign([crop.targets for crop in crops])

    def _draw(self, rng: random.Random) -> tuple[CropPlan, CrowdPlan | None]:
        plan = self.sampler.draw(rng)
        if self.crowds is not None and rng.random() < self.small_targets:
            return plan, self.crowds.draw(plan, rng)
        return plan, None

    def fingerprint(self) -> Iterator[bytes | memoryview]:
        """The pixels' checksums and the labels. The hard examples follow from those and the first weights."""
        for scene in self.scenes:
            yield repr([image.checksum for image in scene.images.values()]).encode()
            for values in (scene.targets.boxes, scene.targets.classes, scene.targets.oriented):
                yield bytes_of(values)


def _read(plan: CropPlan, crowd: CrowdPlan | None) -> Crop:
    crop = read_crop(plan)
    return crop if crowd is None else with_crowd(crop, crowd)
