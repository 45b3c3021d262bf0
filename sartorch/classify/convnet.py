"""Small convolutional networks."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sartorch.core.checks import check_int
from sartorch.core.runtime.devices import generator
from sartorch.core.step import Classifier, check_component
from sartorch.nn.layers import HE_GAIN, Convolution, Dense
from sartorch.nn.trainer import Trainer

_KERNEL = 3
_HIDDEN_UNITS = 64  # between the two dense layers
_LEAST_DEVIATION = 1e-20  # a guard against division by zero, for blank chips


class ConvNet(Classifier):
    """A small, quick network for chips of about 32 pixels a side. Scores are logits.

    Each stage is a 3 × 3 convolution with a ReLU; every other one, from the first, halves the size. Two dense layers
    follow.

    Args:
        channels: Of each stage.
        flips: Train on chips that are mirrored at random along either axis.
        trainer: How to train it. By default 24 epochs, and at least 1200 steps, with nothing held out.
        seed: For the first weights, the batches and the flips.

    Attributes:
        history: Each epoch's training loss, validation loss and validation accuracy.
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
        self.channels = [check_int("channels", count) for count in channels]
        self.flips = bool(flips)
        default = Trainer(
            max_epochs=24, batch_size=128, learning_rate=0.004, weight_decay=0.1, validation_fraction=0, min_steps=1200
        )
        self.trainer = check_component("trainer", trainer or default, Trainer)
        self.seed = check_int("seed", seed, 0)
        stages: list[nn.Module] = []
        for index in range(len(channels)):
            stride = 2 if index % 2 == 0 else 1
            stages += [Convolution(stride, padding=_KERNEL // 2), nn.ReLU(inplace=True)]
        self.network = nn.Sequential(*stages, nn.Flatten(), Dense(), nn.ReLU(), Dense())
        self._declare("history", "levels")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.levels = torch.stack([x.mean(), x.std().clamp_min(_LEAST_DEVIATION)])
        x = self._scaled(x)
        self._start_layers(x[:1], classes=int(y.max()) + 1)
        self.history = self.trainer.fit(
            self.network, x, y, self.seed, _mirror if self.flips else None, groups=self._groups()
        )

    def _start_layers(self, probe: Tensor, classes: int) -> None:
        """Draw the first weights. One sample, ``probe``, is passed along to show each layer the size of its input."""
        rng = generator(self.seed)
        outputs = iter([*self.channels, _HIDDEN_UNITS, classes])
        for layer in self.network:
            if isinstance(layer, Convolution):
                layer.start((next(outputs), probe.shape[1], _KERNEL, _KERNEL), HE_GAIN, rng, probe)
            elif isinstance(layer, Dense):
                layer.start((next(outputs), probe.shape[1]), HE_GAIN, rng, probe)
            probe = layer(probe)

    def _scaled(self, x: Tensor) -> Tensor:
        mean = self.levels[0]
        deviation = self.levels[1]
        return ((x - mean) / deviation)[:, None]

    def _forward(self, x: Tensor) -> Tensor:
        return self.network(self._scaled(x))


def _mirror(x: Tensor, rng: torch.Generator | None) -> Tensor:
    """Flip half of ``[N, 1, H, W]`` upside down and, drawn anew, half of it left to right."""
    if rng is None:
        return x
    for dim in (2, 3):
        draws = torch.rand(len(x), 1, 1, 1, generator=rng, dtype=torch.float32).to(x.device)
        x = torch.where(draws < 0.5, x.flip(dim), x)
    return x
