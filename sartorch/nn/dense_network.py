"""The dense detector's networks: its built-in backbone, the head that describes each cell, and the gate's."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sartorch.core.checks import check_int, exporting
from sartorch.core.component import Component
from sartorch.nn.layers import ResidualBlock, SeededConv2d, TopDown, initialize_layers
from sartorch.nn.pretrained import TimmBackbone

FIXED_CHANNELS = 9  #: of the output, before those of the classes; the detector's ``Cells`` names them
_FIRST_SCORE = 0.01  # of every cell, so that the sea's many cells do not swamp the first steps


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
        self.drops_rim = True
        self.stem = SeededConv2d(2, 8, 4, stride=2)  # few channels, as at this stride each costs the most
        self.to_fine = SeededConv2d(8, fine, 3, stride=2)
        self.fine = SeededConv2d(fine, fine, 3, gain=0.1)
        self.to_middle = SeededConv2d(fine, middle, 3, stride=2)
        self.middle = ResidualBlock(middle)
        self.to_deep = SeededConv2d(middle, deep, 3, stride=2)
        self.deep = nn.Sequential(ResidualBlock(deep), ResidualBlock(deep))
        self.merge_middle = TopDown(deep, middle, middle)
        self.merge_fine = TopDown(middle, fine, self.out_channels)

    def forward(self, images: Tensor, rim: int = 0) -> Tensor:
        """Return the features without an even ``rim`` of cells at each side. The outermost others are then inexact."""
        fine = self.to_fine(self.stem(images).relu_()).relu_()
        fine = self.fine(fine).add_(fine).relu_()
        middle = self.middle(self.to_middle(fine).relu_())
        deep = self.deep(self.to_deep(middle).relu_())
        middle = self.merge_middle(deep, middle)
        if rim > 0:
            middle, fine = middle[:, :, rim // 2 : -rim // 2, rim // 2 : -rim // 2], fine[:, :, rim:-rim, rim:-rim]
        return self.merge_fine(middle, fine)


class DenseNetwork(Component):
    """Maps images ``[N, 2, H, W]`` to maps ``[N, channels, H / 4, W / 4]``. ``DenseDetector`` describes a backbone."""

    def __init__(self, backbone: nn.Module) -> None:
        super().__init__()
        width = check_int("The backbone's out_channels", getattr(backbone, "out_channels", None))
        self.reach = check_int("The backbone's reach", getattr(backbone, "reach", 128))
        self.coarsest_stride = check_int("The backbone's coarsest_stride", getattr(backbone, "coarsest_stride", 32))
        self.backbone = backbone
        self.head = SeededConv2d(width, width, 1)
        self.output = SeededConv2d(width, FIXED_CHANNELS + 1, 1, gain=0.003)

    def initialize(self, classes: int, rng: torch.Generator) -> None:
        """Draw the first weights. A backbone of timm's is fetched, and one of the user's keeps its own."""
        self.reset_classes(classes)
        if isinstance(self.backbone, TimmBackbone):
            self.backbone._fetch(rng)
            self.reach = self.backbone.reach
            self.to(self.head.weight.device)
        initialize_layers(self, rng)
        self.output.get_parameter("bias").data[0] = math.log(_FIRST_SCORE / (1 - _FIRST_SCORE))

    def trainable_copy(self) -> "DenseNetwork":
        """Return a copy in which a frozen backbone is a trainable module again."""
        network = copy.deepcopy(self)
        if isinstance(network.backbone, TimmBackbone):
            network.backbone._thaw()
        return network

    def finish_training(self) -> None:
        """Freeze a timm backbone, so that it is held as data from now on."""
        if isinstance(self.backbone, TimmBackbone):
            self.backbone._freeze()

    def reset_classes(self, classes: int) -> None:
        """Replace the class outputs by so many new ones, and keep all else that has been learnt."""
        self.output.out_channels = FIXED_CHANNELS + classes
        for name, values in list(self.output.named_parameters()):
            kept = values.detach()[:FIXED_CHANNELS]
            setattr(self.output, name, nn.Parameter(torch.cat([kept, kept.new_zeros(classes, *kept.shape[1:])])))

    def forward(self, images: Tensor, rim: int = 0) -> Tensor:
        """Return the maps. The built-in backbone saves time by leaving out a ``rim`` of cells that is not wanted."""
        features = self.backbone(images, rim) if hasattr(self.backbone, "drops_rim") else self.backbone(images)
        features = self.head(features).relu_()
        if not torch.jit.is_scripting():  # noqa: SIM102 - TorchScript skips only a test that stands alone
            if not exporting():
                return self._outputs_in_full_precision(features)
        return self.output(features)

    @torch.jit.unused
    def _outputs_in_full_precision(self, features: Tensor) -> Tensor:
        """Run the last layer outside mixed precision: bfloat16 would round a box's side to the nearest percent."""
        with torch.autocast(features.device.type, enabled=False):
            return self.output(features.to(self.output.weight.dtype))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        stored = state_dict.get(f"{prefix}output.bias")
        if stored is not None and len(stored) != self.output.out_channels:
            self.reset_classes(len(stored) - FIXED_CHANNELS)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


class GateNetwork(nn.Module):
    """Maps statistics of 8 × 8 pixels ``[N, 6, H / 8, W / 8]`` to two logits a block, ``[N, 2, H / 32, W / 32]``.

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
