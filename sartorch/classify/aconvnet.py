"""The usual CNN for MSTAR, as a baseline."""

import torch
from torch import Tensor, nn

from sartorch.classify.layers import Convolution, Dropout
from sartorch.classify.training import Trainer
from sartorch.core.checks import whole
from sartorch.core.devices import generator
from sartorch.core.step import Classifier, check_step
from sartorch.preprocess.crop import centre_crop

_SIDE = 88


class AConvNet(Classifier):
    """Chen, Wang, Xu and Jin's all-convolutional network (2016). Scores are logits.

    Convolutions 16@5, 32@5 and 64@6, each with a ReLU and 2 × 2 pooling, then 128@5, dropout, and classes@3. It trains
    on random 88 × 88 crops of its input and is tested on the middle one, so a larger input teaches it larger shifts.

    Args:
        trainer: How to train it.
        seed: For the first weights, the batches, the crops and the dropout.
    """

    takes_images = True
    fixed_shape = False
    chunk_values = 1 << 18
    history: Tensor

    def __init__(self, trainer: Trainer | None = None, seed: int = 0) -> None:
        super().__init__()
        default = Trainer(60, 32, 0.001, 0.05, validation_fraction=0, min_steps=600)
        self.trainer, self.seed = check_step("trainer", trainer or default, Trainer), whole("seed", seed, 0)
        pooled = [m for _ in range(3) for m in (Convolution(), nn.MaxPool2d(2), nn.ReLU())]  # the two commute
        self.network = nn.Sequential(*pooled, Convolution(), nn.ReLU(), Dropout(0.5), Convolution(), nn.Flatten())
        self._declare("history")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        shapes = [(16, 1, 5, 5), (32, 16, 5, 5), (64, 32, 6, 6), (128, 64, 5, 5), (int(y.max()) + 1, 128, 3, 3)]
        rng = generator(self.seed)
        for layer, shape in zip((m for m in self.network if isinstance(m, Convolution)), shapes, strict=True):
            layer.start(shape, 1, rng, x)
        x = centre_crop(x, max(_SIDE, x.shape[1]), max(_SIDE, x.shape[2]))
        self.history = self.trainer.fit(self.network, x, y, self.seed, _crops)

    def _forward(self, x: Tensor) -> Tensor:
        return self.network(_standardised(centre_crop(x, 88, 88)))


def _standardised(x: Tensor) -> Tensor:
    x = x - x.mean((1, 2), keepdim=True)
    return (x * (x.square().mean((1, 2), keepdim=True) + 1e-30).rsqrt())[:, None]


def _crops(x: Tensor, rng: torch.Generator | None) -> Tensor:
    from torchvision.transforms.v2.functional import center_crop, crop

    if rng is None:
        return _standardised(center_crop(x, [_SIDE]))
    tops, lefts = (torch.randint(side - _SIDE + 1, (len(x),), generator=rng).tolist() for side in x.shape[1:])
    return _standardised(torch.stack([crop(*where, _SIDE, _SIDE) for where in zip(x, tops, lefts, strict=True)]))
