"""The dense detector's network: a backbone, and a head that describes a target in each cell."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn

from sartorch.core.checks import check_int
from sartorch.core.component import Component
from sartorch.nn.layers import SeededConv2d, initialize_layers
from sartorch.nn.timm_backbone import TimmBackbone

FIXED_CHANNELS = 9  #: of the output, before those of the classes; ``cells.Cells`` names them
_FIRST_SCORE = 0.01  # of every cell, so that the sea's many cells do not swamp the first steps


class DenseNetwork(Component):
    """From images ``[N, 2, H, W]`` to maps ``[N, channels, H / 4, W / 4]``. ``DenseDetector`` describes a backbone."""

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
        """Its backbone, if that is held as data, is a module again."""
        network = copy.deepcopy(self)
        if isinstance(network.backbone, TimmBackbone):
            network.backbone._thaw()
        return network

    def finish_training(self) -> None:
        """A backbone of timm's is held as data from now on."""
        if isinstance(self.backbone, TimmBackbone):
            self.backbone._freeze()

    def reset_classes(self, classes: int) -> None:
        """Keep all that has been learnt, but for the classes, of which there are now so many."""
        self.output.out_channels = FIXED_CHANNELS + classes
        for name, values in list(self.output.named_parameters()):
            kept = values.detach()[:FIXED_CHANNELS]
            setattr(self.output, name, nn.Parameter(torch.cat([kept, kept.new_zeros(classes, *kept.shape[1:])])))

    def forward(self, images: Tensor) -> Tensor:
        features = self.head(self.backbone(images)).relu_()
        if not torch.jit.is_scripting():
            return self._outputs_in_full_precision(features)
        return self.output(features)

    @torch.jit.unused
    def _outputs_in_full_precision(self, features: Tensor) -> Tensor:
        """Under mixed precision too: bfloat16 would round a box's side to the nearest percent."""
        with torch.autocast(features.device.type, enabled=False):
            return self.output(features.to(self.output.weight.dtype))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        stored = state_dict.get(f"{prefix}output.bias")
        if stored is not None and len(stored) != self.output.out_channels:
            self.reset_classes(len(stored) - FIXED_CHANNELS)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
