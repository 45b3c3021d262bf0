"""A pretrained backbone of timm's for the dense detector."""

import logging
import math
import os
from typing import Any

import torch
from torch import Tensor, nn

from sartorch.core.checks import MAX_CHANNELS, check_int
from sartorch.core.component import Component
from sartorch.core.runtime.devices import generator
from sartorch.errors import InputError, first_line
from sartorch.nn.backbones import TopDown
from sartorch.nn.frozen import FrozenModule
from sartorch.nn.layers import SeededConv2d, initialize_layers
from sartorch.nn.rescaling import shrink_normalised_weights
from sartorch.nn.timm_network import TimmWeights, has_channels_last

log = logging.getLogger(__name__)

_STRIDES = (4, 8, 16)
_LONGEST_REACH = 256  # pixels; a longer one would make a tile mostly halo


class TimmBackbone(Component):
    """A timm network's stages down to a stride of 16, under a feature pyramid network (FPN) back to a stride of 4.

    ``DenseDetector`` fetches it when it is fitted. From then on it holds its operations and weights as data: a saved or
    exported model needs neither timm nor a connection.

    Args:
        name: In timm, with or without the hub's ``timm/``.
        file: Its weights as a local ``.safetensors`` or ``.pth``. Without it they come from the Hugging Face hub.
        out_channels: Of the pyramid.
        reach: The radius of its receptive field, in pixels. Fetching measures it.
    """

    def __init__(
        self,
        name: str = "resnet18.a1_in1k",
        file: str | os.PathLike[str] | None = None,
        out_channels: int = 48,
        reach: int = 128,
    ) -> None:
        super().__init__()
        self.name = str(name)
        self.file = None if file is None else str(file)
        self.out_channels = check_int("out_channels", out_channels, most=MAX_CHANNELS)
        self.reach = check_int("reach", reach)
        self.pyramid: nn.Module = FrozenModule()

    def forward(self, images: Tensor) -> Tensor:
        """From ``[N, 2, H, W]``, whose sides are multiples of 32, to ``[N, out_channels, H / 4, W / 4]``."""
        return self.pyramid(images)

    def _timm_weights(self) -> TimmWeights:
        return TimmWeights(self.name, self.file, "detector.backbone_file")

    def _fetch(self, rng: torch.Generator) -> None:
        """Take the pretrained weights, and draw the pyramid's. A network that cannot be saved is refused now."""
        pyramid = _Pyramid(self._timm_weights(), self.out_channels, pretrained=True)
        initialize_layers(pyramid, rng)
        shrink_normalised_weights(pyramid, torch.randn(1, 2, 64, 64, generator=generator(0), device="cpu"))
        self._recorded(pyramid)
        reach = _reach_of(pyramid)
        if reach > _LONGEST_REACH:
            log.warning("%s sees over %d pixels: its scores depend a little on the tile.", self.name, _LONGEST_REACH)
        self.reach = min(reach, _LONGEST_REACH)
        self.pyramid = pyramid

    def _thaw(self) -> None:
        """Become a network that can be trained further. This needs timm, and not the hub."""
        if isinstance(self.pyramid, FrozenModule):
            pyramid = _Pyramid(self._timm_weights(), self.out_channels, pretrained=False)
            if pyramid.load_state_dict(self.pyramid.named_weights(), strict=False).unexpected_keys:
                raise InputError(f"This timm builds {self.name} otherwise than the model has it. Use the timm it had.")
            self.pyramid = pyramid.to(self.pyramid.weights.device)

    def _freeze(self) -> None:
        device = next(self.pyramid.parameters()).device
        self.pyramid = self._recorded(self.pyramid.cpu()).to(device)

    def _recorded(self, pyramid: nn.Module) -> FrozenModule:
        with torch.device("cpu"), torch.no_grad():
            other_size = torch.linspace(-1, 1, 2 * 64 * 96).sin().view(1, 2, 64, 96)
            try:
                frozen = FrozenModule.of(pyramid, (2, 160, 224), any_size=True)
                expected = pyramid(other_size)
                tolerance = 1e-3 * float(expected.abs().max())
                torch.testing.assert_close(frozen(other_size), expected, rtol=0, atol=tolerance)
            except Exception as error:  # tracing fails in more ways than torch documents
                raise InputError(
                    f"{self.name} cannot be recorded for images of every size ({first_line(error)}). Choose a "
                    "convolutional network, such as a ResNet or a ConvNeXt."
                ) from error
        return frozen


class _Pyramid(nn.Module):
    def __init__(self, weights: TimmWeights, width: int, pretrained: bool) -> None:
        super().__init__()
        self.stages = _stages(weights, pretrained)
        fine, middle, deep = self.stages.feature_info.channels()
        self.lateral_middle = SeededConv2d(middle, width, 1, gain=0.5)
        self.lateral_fine = SeededConv2d(fine, width, 1, gain=0.5)
        self.merge_middle = TopDown(deep, width, width)
        self.merge_fine = TopDown(width, width, width)
        self.eval()

    def forward(self, images: Tensor) -> Tensor:
        maps = self.stages(images)
        fine, middle, deep = (each.movedim(3, 1) for each in maps) if has_channels_last(self.stages) else maps
        return self.merge_fine(self.merge_middle(deep, self.lateral_middle(middle)), self.lateral_fine(fine))


def _stages(weights: TimmWeights, pretrained: bool) -> Any:
    """From the detector's two planes to the last maps at each of the strides. Deeper layers are left out."""
    strides = weights.create(pretrained=False, features_only=True).feature_info.reduction()
    if not set(_STRIDES) <= set(strides):
        raise InputError(
            f"{weights.name} has maps at the strides {sorted(set(strides))}, and a feature pyramid needs 4, 8 and 16. "
            "Choose another network, such as a ResNet or a ConvNeXt."
        )
    last_at = {stride: position for position, stride in enumerate(strides)}
    indices = [last_at[stride] for stride in _STRIDES]
    stages = weights.create(pretrained=pretrained, features_only=True, in_chans=2, out_indices=indices)
    _fix_unused(stages)
    return stages


def _fix_unused(stages: nn.Module) -> None:
    """Some of timm's networks keep layers beyond the last map that is asked for. DDP would wait for their gradients."""
    with torch.enable_grad():
        maps = stages.eval()(torch.zeros(1, 2, 64, 64, device="cpu"))
        torch.stack([each.sum() for each in maps]).sum().backward()
    for parameter in stages.parameters():
        parameter.requires_grad_(parameter.grad is not None)
        parameter.grad = None


def _reach_of(pyramid: nn.Module) -> int:
    """How far NaN spreads from the middle of a strip, rounded up to a multiple of 32 pixels."""
    side = _LONGEST_REACH + 64
    strip = torch.zeros(1, 2, 32, 2 * side + 32, device="cpu")
    strip[..., side : side + 32] = torch.nan
    with torch.no_grad():
        columns = 4 * pyramid(strip).isnan().flatten(0, 2).any(0).nonzero()
    reach = max(side - int(columns.min()), int(columns.max()) + 4 - side - 32)
    return 32 * math.ceil(reach / 32)
