"""The network of the dense detector's gate, which takes a small share of the operations of the one behind it."""

from torch import Tensor, nn

from sartorch.nn.backbones import ResidualBlock
from sartorch.nn.layers import SeededConv2d


class GateNetwork(nn.Module):
    """From statistics of 8 × 8 pixels ``[N, 6, H / 8, W / 8]`` to two logits for each block ``[N, 2, H / 32, W / 32]``.

    The first says that a target is centred in the block, and the second that this target is large.
    """

    def __init__(self) -> None:
        super().__init__()
        self.stem = SeededConv2d(6, 32, 4, stride=2)
        self.fine = SeededConv2d(32, 32, 3)
        self.to_blocks = SeededConv2d(32, 48, 4, stride=2)
        self.head = ResidualBlock(48)
        self.output = SeededConv2d(48, 2, 1, gain=0.01)

    def forward(self, statistics: Tensor) -> Tensor:
        fine = self.fine(self.stem(statistics).relu_()).relu_()
        return self.output(self.head(self.to_blocks(fine).relu_()))
