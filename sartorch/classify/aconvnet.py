"""The usual CNN for MSTAR, as a baseline."""

import torch
from torch import Tensor

from sartorch.core import numerics
from sartorch.core.channels import chip_mean, with_channel_axis
from sartorch.core.checks import check_int
from sartorch.core.datasets import LazySamples
from sartorch.core.step import Classifier, check_component
from sartorch.nn.chip_networks import a_convnet, initialize
from sartorch.nn.layers import LECUN_GAIN
from sartorch.nn.trainer import Trainer
from sartorch.preprocess.crop import centre_crop

_SIDE = 88  # of the input, which the layers bring down to one pixel


class AConvNet(Classifier):
    """A-ConvNet: Chen, Wang, Xu and Jin's all-convolutional network (2016). Scores are logits.

    Convolutions 16@5, 32@5 and 64@6, each with a ReLU and 2 × 2 pooling, then 128@5, dropout, and classes@3. It trains
    on random 88 × 88 crops of its input and is tested on the middle one, so a larger input teaches it larger shifts.

    Args:
        trainer: How to train it. By default 60 epochs, and at least 600 steps, with nothing held out.
        seed: For the first weights, the batches, the crops and the dropout.

    Attributes:
        history: Each epoch's training loss, validation loss and validation accuracy.
    """

    takes_images = True
    takes_channels = True
    fixed_shape = False
    fits_lazily = True
    chunk_values = 1 << 18
    history: Tensor

    def __init__(self, trainer: Trainer | None = None, seed: int = 0) -> None:
        super().__init__()
        default = Trainer(
            max_epochs=60, batch_size=32, learning_rate=0.001, weight_decay=0.05, validation_fraction=0, min_steps=600
        )
        self.trainer = check_component("trainer", trainer or default, Trainer)
        self.seed = check_int("seed", seed, 0)
        self.network = a_convnet()
        self._declare("history")

    def _fit(self, x: Tensor | LazySamples, y: Tensor, azimuth: Tensor | None) -> None:
        sizes = [(16, 5, 5), (32, 5, 5), (64, 6, 6), (128, 5, 5), (int(y.max()) + 1, 3, 3)]
        initialize(self.network, _middle(x[:1]), sizes, LECUN_GAIN, self.seed)
        if isinstance(x, Tensor):  # once, and not in each step
            x = _large_enough(x)
        self.history = self.trainer.fit(self.network, x, y, self.seed, _crops, groups=self._groups())

    def _forward(self, x: Tensor) -> Tensor:
        return self.network(_middle(x))


def _large_enough(x: Tensor) -> Tensor:
    """Padded, if the chips are smaller than the network's input."""
    return centre_crop(x, max(_SIDE, x.shape[-2]), max(_SIDE, x.shape[-1]))


def _standardised(x: Tensor) -> Tensor:
    """``[N, C, H, W]``: each chip with mean 0 and variance 1."""
    x = x - chip_mean(x)
    variance = chip_mean(x.square())
    return with_channel_axis(x * (variance + numerics.TINY).rsqrt())


def _middle(x: Tensor, side: int = _SIDE) -> Tensor:
    """The network's input when it is tested."""
    return _standardised(centre_crop(x, side, side))


def _crops(x: Tensor, rng: torch.Generator | None) -> Tensor:
    """The network's input when it is trained: a random crop of each chip, or without ``rng`` the middle one."""
    from torchvision.transforms.v2.functional import center_crop, crop

    x = _large_enough(x)
    if rng is None:
        return _standardised(center_crop(x, [_SIDE]))
    count, *_, height, width = x.shape
    tops = torch.randint(height - _SIDE + 1, (count,), generator=rng).tolist()
    lefts = torch.randint(width - _SIDE + 1, (count,), generator=rng).tolist()
    crops = [crop(chip, top, left, _SIDE, _SIDE) for chip, top, left in zip(x, tops, lefts, strict=True)]
    return _standardised(torch.stack(crops))
