"""Small convolutional networks."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sartorch.core.channels import with_channel_axis
from sartorch.core.checks import MAX_CHANNELS, check_int
from sartorch.core.step import Classifier, check_component
from sartorch.core.transfer import send
from sartorch.nn.chip_networks import initialize, small_cnn
from sartorch.nn.layers import HE_GAIN
from sartorch.nn.trainer import Trainer


class ConvNet(Classifier):
    """Convolutional neural network (CNN), small and quick, for chips of about 32 pixels a side. Scores are logits.

    Each stage is a 3 × 3 convolution with a ReLU; every other one, from the first, halves the size. Two dense layers
    follow, with 64 units between them.

    Args:
        channels: Of each stage.
        flips: Train on chips that are mirrored at random along either axis.
        trainer: How to train it. By default 24 epochs, and at least 1200 steps, with nothing held out.
        seed: For the first weights, the batches and the flips.

    Attributes:
        history: Each epoch's training loss, validation loss and validation accuracy.
    """

    takes_images = True
    takes_channels = True
    chunk_values = 1 << 18
    history: Tensor
    levels: Tensor  # the training pixels' mean and deviation

    def __init__(
        self,
        channels: Sequence[int] = (16, 24, 32, 48, 64),
        flips: bool = True,
        trainer: Trainer | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.channels = [check_int("channels", count, most=MAX_CHANNELS) for count in channels]
        self.flips = bool(flips)
        default = Trainer(
            max_epochs=24, batch_size=128, learning_rate=0.004, weight_decay=0.1, validation_fraction=0, min_steps=1200
        )
        self.trainer = check_component("trainer", trainer or default, Trainer)
        self.seed = check_int("seed", seed, 0)
        self.network = small_cnn(len(channels))
        self._declare("history", "levels")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.levels = torch.stack([x.mean(), x.std().clamp_min(1e-20)])  # the chips may be blank
        x = self._scaled(x)
        sizes = [*((count, 3, 3) for count in self.channels), (64,), (int(y.max()) + 1,)]
        initialize(self.network, x[:1], sizes, HE_GAIN, self.seed)
        self.history = self.trainer.fit(
            self.network, x, y, self.seed, _mirror if self.flips else None, groups=self._groups()
        )

    def _scaled(self, x: Tensor) -> Tensor:
        mean = self.levels[0]
        deviation = self.levels[1]
        return with_channel_axis((x - mean) / deviation)

    def _forward(self, x: Tensor) -> Tensor:
        return self.network(self._scaled(x))


def _mirror(x: Tensor, rng: torch.Generator | None) -> Tensor:
    """Flip half of ``[N, C, H, W]`` upside down and, drawn anew, half of it left to right."""
    if rng is None:
        return x
    for dim in (2, 3):
        draws = send(torch.rand(len(x), 1, 1, 1, generator=rng, dtype=torch.float32), x.device)
        x = torch.where(draws < 0.5, x.flip(dim), x)
    return x
