"""The network: three stages down to a stride of 16, merged back to a stride of 4."""

import math
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from sartorch.nn.layers import HE_GAIN, Convolution

NETWORK_REACH = 128  #: pixels from a cell, beyond which nothing affects it
FIXED_CHANNELS = 9  #: of the output, before those of the classes; ``cells.Cells`` names them

_STEM = 8  # channels at stride 2, where each one costs the most
_DEEP_BLOCKS = 2
# There is no normalisation, so branches that are added to others start small. The gains are empirical.
_RESIDUAL_GAIN = 0.1
_LATERAL_GAIN = 0.5
_OUTPUT_GAIN = 0.003
_FIRST_SCORE = 0.01  # of every cell, so that the sea's many cells do not swamp the first steps


class _Block(nn.Module):
    """Two convolutions, added to their input."""

    def __init__(self) -> None:
        super().__init__()
        self.first = Convolution(padding=1)
        self.second = Convolution(padding=1)

    def start(self, channels: int, rng: torch.Generator, like: Tensor) -> None:
        self.first.start((channels, channels, 3, 3), HE_GAIN, rng, like)
        self.second.start((channels, channels, 3, 3), _RESIDUAL_GAIN, rng, like)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x).relu_()


class _Merge(nn.Module):
    """A coarse stage, enlarged and added to the finer one."""

    def __init__(self) -> None:
        super().__init__()
        self.lateral = Convolution()
        self.blend = Convolution(padding=1)

    def start(self, coarse: int, fine: int, merged: int, rng: torch.Generator, like: Tensor) -> None:
        self.lateral.start((fine, coarse, 1, 1), _LATERAL_GAIN, rng, like)
        self.blend.start((merged, fine, 3, 3), HE_GAIN, rng, like)

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        enlarged = interpolate(self.lateral(coarse), scale_factor=2.0)
        return self.blend(enlarged.add_(fine)).relu_()


class DenseNetwork(nn.Module):
    """From images ``[N, 2, H, W]``, whose sides are multiples of 16, to maps ``[N, channels, H / 4, W / 4]``.

    It has no normalisation, so a cell depends on the pixels around it alone, in training as in use.
    """

    def __init__(self) -> None:
        super().__init__()
        self.stem = Convolution(stride=2, padding=1)
        self.to_fine = Convolution(stride=2, padding=1)
        self.fine = Convolution(padding=1)
        self.to_middle = Convolution(stride=2, padding=1)
        self.middle = _Block()
        self.to_deep = Convolution(stride=2, padding=1)
        self.deep = nn.Sequential(*(_Block() for _ in range(_DEEP_BLOCKS)))
        self.merge_middle = _Merge()
        self.merge_fine = _Merge()
        self.head = Convolution()
        self.output = Convolution()

    def start(self, widths: list[int], classes: int, rng: torch.Generator, like: Tensor) -> None:
        """Draw the first weights. ``widths`` are the channels at strides 4, 8 and 16, and in the head."""
        fine, middle, deep, head = widths
        self.stem.start((_STEM, 2, 4, 4), HE_GAIN, rng, like)
        self.to_fine.start((fine, _STEM, 3, 3), HE_GAIN, rng, like)
        self.fine.start((fine, fine, 3, 3), _RESIDUAL_GAIN, rng, like)
        self.to_middle.start((middle, fine, 3, 3), HE_GAIN, rng, like)
        self.middle.start(middle, rng, like)
        self.to_deep.start((deep, middle, 3, 3), HE_GAIN, rng, like)
        for block in self.deep:
            cast(_Block, block).start(deep, rng, like)
        self.merge_middle.start(deep, middle, middle, rng, like)
        self.merge_fine.start(middle, fine, head, rng, like)
        self.head.start((head, head, 1, 1), HE_GAIN, rng, like)
        self.output.start((FIXED_CHANNELS + classes, head, 1, 1), _OUTPUT_GAIN, rng, like)
        self.output.bias[0] = math.log(_FIRST_SCORE / (1 - _FIRST_SCORE))

    def start_classes(self, classes: int) -> None:
        """Keep all that has been learnt, but for the classes, of which there are now so many."""
        for name in ("weight", "bias"):
            kept = getattr(self.output, name)[:FIXED_CHANNELS]
            setattr(self.output, name, torch.cat([kept, kept.new_zeros(classes, *kept.shape[1:])]))

    def forward(self, images: Tensor) -> Tensor:
        fine = self.to_fine(self.stem(images).relu_()).relu_()
        fine = self.fine(fine).add_(fine).relu_()
        middle = self.middle(self.to_middle(fine).relu_())
        deep = self.deep(self.to_deep(middle).relu_())
        merged = self.merge_fine(self.merge_middle(deep, middle), fine)
        return self._outputs(self.head(merged).relu_())

    def _outputs(self, features: Tensor) -> Tensor:
        if not torch.jit.is_scripting():
            return self._outputs_in_full_precision(features)
        return self.output(features)

    @torch.jit.unused
    def _outputs_in_full_precision(self, features: Tensor) -> Tensor:
        """Under mixed precision too: bfloat16 would round a box's side to the nearest percent."""
        with torch.autocast(features.device.type, enabled=False):
            return self.output(features.to(self.output.weight.dtype))
