"""Training the network on crops that are read as they are wanted."""

import math
import random
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from sartorch.core.origin import bytes_of
from sartorch.detect.dense.crops import CropSampler, read_crop
from sartorch.detect.dense.loss import dense_loss
from sartorch.detect.dense.scenes import StoredScene
from sartorch.nn.objective import Objective, Share


def epoch_steps(scenes: list[StoredScene], batch_size: int) -> int:
    """Enough for a crop for each target, and so many that a small set does not spend its time between epochs."""
    return max(20, math.ceil(sum(len(scene.targets) for scene in scenes) / batch_size))


class CropObjective(Objective):
    """An epoch has a crop for each target. The crops are made on the CPU, and the network runs on ``device``.

    ``mined`` are the same scenes with their hard examples, if those are known.
    """

    def __init__(
        self,
        scenes: list[StoredScene],
        batch_size: int,
        device: torch.device,
        mined: list[StoredScene] | None = None,
    ) -> None:
        super().__init__(epoch_steps(scenes, batch_size), 0, device, torch.float32)
        self.sampler = CropSampler(mined or scenes)
        self.scenes = scenes
        self.batch_size = batch_size

    def training_loss(self, network: nn.Module, epoch: int, step: int, rng: torch.Generator, share: Share) -> Tensor:
        """Every process draws the whole batch, and reads only its share."""
        draws = random.Random(int(torch.randint(2**62, (), generator=rng, device="cpu")))
        plans = [self.sampler.draw(draws) for _ in range(max(self.batch_size, share.processes))]
        crops = [read_crop(plan) for plan in plans[share.rank :: share.processes]]
        images = torch.stack([crop.image for crop in crops]).to(self.device, memory_format=torch.channels_last)
        loss = dense_loss(network(images), [crop.targets for crop in crops])
        return loss * share.processes / len(plans)

    def fingerprint(self) -> Iterator[bytes | memoryview]:
        """The pixels' checksums and the labels. The hard examples follow from those and the first weights."""
        for scene in self.scenes:
            yield repr([image.checksum for image in scene.images.values()]).encode()
            for values in (scene.targets.boxes, scene.targets.classes, scene.targets.oriented):
                yield bytes_of(values)
