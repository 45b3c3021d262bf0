"""Transfer learning: features from a pretrained backbone."""

import os

from torch import Tensor

from sartorch.core import numerics
from sartorch.core.channels import channels_as_chips, chip_mean, regrouped
from sartorch.core.checks import check_int
from sartorch.core.component import pack, unpack
from sartorch.core.step import PixelStep
from sartorch.nn.frozen import thaw
from sartorch.nn.pretrained import TimmWeights, frozen_network
from sartorch.preprocess.geometry import resize
from sartorch.preprocess.target import root


class Pretrained(PixelStep):
    """Frozen timm backbone, its last four stages under global average pooling: ``[N, H, W]`` to ``[N, features]``.

    The network sees the root of amplitude over the chip's mean, so the gain changes nothing. ``fit`` fetches it
    and learns nothing. From then on the step holds its operations and weights as data: a saved or exported model
    needs neither timm nor a connection.

    Args:
        network: Its name in timm, with or without the hub's ``timm/``.
        file: Its weights as a local ``.safetensors`` or ``.pth``. Without it they come from the Hugging Face hub.
        size: The side to which each chip is resized.
    """

    takes_channels = True
    needs_fit = True
    fixed_shape = False
    fit_samples = 1
    chunk_values = 1 << 17  # each pixel becomes dozens of channels
    program: Tensor  # packed; see nn/frozen.py
    weights: Tensor

    def __init__(
        self, network: str = "resnet18.a1_in1k", file: str | os.PathLike[str] | None = None, size: int = 128
    ) -> None:
        super().__init__()
        self.network = str(network)
        self.file = None if file is None else str(file)
        self.size = check_int("size", size, 16, most=1024)
        self._declare("program", "weights")
        self._restore()

    def _timm_weights(self) -> TimmWeights:
        return TimmWeights(self.network, self.file, "pretrained.file")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        frozen = frozen_network(self._timm_weights(), self.size)
        self.program = pack(frozen.program, x.device)
        self.weights = frozen.weights.to(x, copy=True)
        self._restore()

    def _restore(self) -> None:
        self.run = thaw(unpack(self.program, []))

    def _forward(self, x: Tensor) -> Tensor:
        image = channels_as_chips(as_network_input(relative_amplitude(x)))
        return regrouped(self.run(resize(image, self.size, self.size)[:, None], self.weights), x).flatten(1)


def relative_amplitude(x: Tensor) -> Tensor:
    """Divide each chip by its mean."""
    return x / chip_mean(x).clamp_min(numerics.TINY)


def as_network_input(relative: Tensor) -> Tensor:
    """Map relative amplitude to about the zero mean and unit variance that pretrained networks were trained on."""
    return 2.5 * (root(relative) - 1)
