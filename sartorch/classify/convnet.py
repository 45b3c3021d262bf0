"""Small convolutional networks."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sartorch.classify.layers import Convolution, Dense
from sartorch.classify.training import Trainer
from sartorch.core.checks import whole
from sartorch.core.devices import generator
from sartorch.core.step import Classifier, check_step


class ConvNet(Classifier):
    """A small, quick network for chips of about 32 pixels a side. Scores are logits.

    Each stage is a 3 × 3 convolution with a ReLU; every other one, from the first, halves the size. Two dense layers
    follow.

    Args:
        channels: Of each stage.
        flips: Train on chips that are mirrored at random along either axis.
        trainer: How to train it.
        seed: For the first weights, the batches and the flips.
    """

    takes_images = True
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
        self.channels, self.flips = [whole("channels", count) for count in channels], bool(flips)
        self.trainer = check_step(
            "trainer", trainer or Trainer(24, 128, 0.004, 0.1, validation_fraction=0, min_steps=1200), Trainer
        )
        self.seed = whole("seed", seed, 0)
        stages = [m for index in range(len(channels)) for m in (Convolution(2 - index % 2, 1), nn.ReLU(inplace=True))]
        self.network = nn.Sequential(*stages, nn.Flatten(), Dense(), nn.ReLU(), Dense())
        self._declare("history", "levels")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        rng, self.levels = generator(self.seed), torch.stack([x.mean(), x.std().clamp_min(1e-20)])
        x = self._scaled(x)
        widths, probe = iter([*self.channels, 64, int(y.max()) + 1]), x[:1]
        for layer in self.network:
            if isinstance(layer, Convolution | Dense):
                layer.start((next(widths), probe.shape[1], *[3] * (probe.dim() - 2)), 2, rng, x)
            probe = layer(probe)
        self.history = self.trainer.fit(self.network, x, y, self.seed, _mirror if self.flips else None)

    def _scaled(self, x: Tensor) -> Tensor:
        return ((x - self.levels[0]) / self.levels[1])[:, None]

    def _forward(self, x: Tensor) -> Tensor:
        return self.network(self._scaled(x))


def _mirror(x: Tensor, rng: torch.Generator | None) -> Tensor:
    if rng is not None:
        for dim in (2, 3):
            x = torch.where(
                torch.rand(len(x), 1, 1, 1, generator=rng, dtype=torch.float32).to(x.device) < 0.5, x.flip(dim), x
            )
    return x
