"""Backbones: networks from images ``[N, 2, H, W]`` to features ``[N, out_channels, H / 4, W / 4]``."""

from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn.functional import interpolate

from sartorch.nn.layers import SeededConv2d


class ResidualBlock(nn.Module):
    """Two convolutions, added to their input. Without normalisation, a branch that is added has to start small."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first = SeededConv2d(channels, channels, 3)
        self.second = SeededConv2d(channels, channels, 3, gain=0.1)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x).relu_()


class TopDown(nn.Module):
    """A step of the feature pyramid: a coarse stage, enlarged and added to the finer one."""

    def __init__(self, coarse: int, fine: int, merged: int) -> None:
        super().__init__()
        self.lateral = SeededConv2d(coarse, fine, 1, gain=0.5)
        self.blend = SeededConv2d(fine, merged, 3)

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        enlarged = interpolate(self.lateral(coarse), scale_factor=2.0)
        return self.blend(enlarged.add_(fine)).relu_()


class ResidualFPN(nn.Module):
    """A small residual network down to a stride of 16, under a feature pyramid network (FPN) back to a stride of 4.

    It has no normalisation, so a cell depends on the pixels around it alone, in training as in use.

    Args:
        widths: The channels at strides 4, 8 and 16, and of the output.
    """

    def __init__(self, widths: Sequence[int]) -> None:
        super().__init__()
        fine, middle, deep, self.out_channels = widths
        self.reach = 128  # pixels from a cell, beyond which nothing affects it
        self.coarsest_stride = 16
        self.stem = SeededConv2d(2, 8, 4, stride=2)  # few channels, as at this stride each costs the most
        self.to_fine = SeededConv2d(8, fine, 3, stride=2)
        self.fine = SeededConv2d(fine, fine, 3, gain=0.1)
        self.to_middle = SeededConv2d(fine, middle, 3, stride=2)
        self.middle = ResidualBlock(middle)
        self.to_deep = SeededConv2d(middle, deep, 3, stride=2)
        self.deep = nn.Sequential(ResidualBlock(deep), ResidualBlock(deep))
        self.merge_middle = TopDown(deep, middle, middle)
        self.merge_fine = TopDown(middle, fine, self.out_channels)

    def forward(self, images: Tensor) -> Tensor:
        fine = self.to_fine(self.stem(images).relu_()).relu_()
        fine = self.fine(fine).add_(fine).relu_()
        middle = self.middle(self.to_middle(fine).relu_())
        deep = self.deep(self.to_deep(middle).relu_())
        return self.merge_fine(self.merge_middle(deep, middle), fine)
