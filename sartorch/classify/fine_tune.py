"""Transfer learning: a pretrained network, fine-tuned on the chips."""

import os
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sartorch.classify.network import last_hidden_layer
from sartorch.core.batches import LazySamples
from sartorch.core.channels import channel_count, with_channel_axis
from sartorch.core.checks import check_int
from sartorch.core.runtime.devices import seeded_globally
from sartorch.core.step import Classifier, check_component
from sartorch.features.pretrained import as_network_input, relative_amplitude
from sartorch.nn.augmentation import flipped, random_crops, random_flips, random_tones, symmetries
from sartorch.nn.frozen import FrozenModule
from sartorch.nn.pretrained import TimmWeights, recordable
from sartorch.nn.trainer import Trainer
from sartorch.preprocess.extent import find_extent, is_distinct, span_of
from sartorch.preprocess.geometry import centre_crop, resize

_LABEL_SMOOTHING = 0.1


class FineTune(Classifier):
    """Fine-tuning of any timm network, with augmentation that suits SAR. Scores are logits.

    The network sees the root of amplitude over its mean, so the gain changes nothing. Where the targets are small in
    their chips, it sees the middle alone. Half of each batch is augmented, and the labels are smoothed. Once fitted,
    the step holds the network's operations and weights as data: a saved or exported model needs neither timm nor a
    connection.

    Args:
        network: Its name in timm, with or without the hub's ``timm/``.
        file: Its weights as a local ``.safetensors`` or ``.pth``. Without it they come from the Hugging Face hub.
        size: The side of the network's input.
        flips: Train on mirrored and transposed chips too, in the ways that leave the training set looking the same.
            With shadows, that is the mirror across the range alone.
        trainer: How to train it. By default 10 epochs of AdamW, and at least 1500 steps, with nothing held out.
        seed: For the new last layer, the batches and the augmentation.
        views: Test-time augmentation: a chip's scores are the mean over so many of those flips, four at most.

    Attributes:
        history: Each epoch's training loss, validation loss and validation accuracy.
    """

    takes_images = True
    takes_channels = True
    fits_lazily = True
    chunk_values = 1 << 18
    history: Tensor
    seen_side: Tensor  # of the square in a chip's middle that the network sees
    used_flips: Tensor  # at test time, as ``nn.augmentation`` numbers them
    _flips: list[int]

    def __init__(
        self,
        network: str = "resnet18.a1_in1k",
        file: str | os.PathLike[str] | None = None,
        size: int = 96,
        flips: bool = True,
        trainer: Trainer | None = None,
        seed: int = 0,
        views: int = 1,
    ) -> None:
        super().__init__()
        self.network = str(network)
        self.file = None if file is None else str(file)
        self.size = check_int("size", size, 16, most=1024)
        self.flips = bool(flips)
        usual = Trainer(10, 32, learning_rate=0.002, weight_decay=0.05, validation_fraction=0, min_steps=1500)
        self.trainer = check_component("trainer", trainer or usual, Trainer)
        self.seed = check_int("seed", seed, 0)
        self.views = check_int("views", views, most=4)
        self.tuned = FrozenModule()
        self._declare("history", "seen_side", "used_flips")
        self._restore()

    def _timm_weights(self) -> TimmWeights:
        return TimmWeights(self.network, self.file, "network.file")

    def _fit(self, x: Tensor | LazySamples, y: Tensor, azimuth: Tensor | None) -> None:
        channels = channel_count(x[:1])
        weights = self._timm_weights()
        with seeded_globally(self.seed):
            pretrained = weights.create(self.size, in_chans=channels, num_classes=int(y.max()) + 1)
        network = nn.Sequential(weights.normalisation(), pretrained)
        self._recorded(network, channels)  # a network that cannot be saved is refused before it is trained
        sample = x[:: 1 + len(x) // 256]
        side = _side_to_see(sample)
        self.seen_side = y.new_tensor(side)
        flips = symmetries(_middle(sample, side, self.size)) if self.flips else [0]
        self.used_flips = y.new_tensor(flips[: self.views])
        self._restore()
        augment = _Augmenter(side, self.size, flips)
        trained = _ChannelsLast(network.to(sample))
        self.history = self.trainer.fit(
            trained, x, y, self.seed, augment, groups=self._groups(), label_smoothing=_LABEL_SMOOTHING
        )
        self.tuned = self._recorded(network.cpu().float(), channels).to(sample.device, sample.dtype)

    def _recorded(self, network: nn.Module, channels: int) -> FrozenModule:
        with torch.device("cpu"), recordable(self.network, self.size):
            return FrozenModule.of(network, (channels, self.size, self.size))

    def _restore(self) -> None:
        self._side = int(self.seen_side) if self.seen_side.numel() else 0
        self._flips = self.used_flips.tolist()

    def _forward(self, x: Tensor) -> Tensor:
        images = _middle(x, self._side, self.size)
        scores = [self.tuned(flipped(images, flip)) for flip in self._flips[:4]]
        return torch.stack(scores).mean(0)

    def _embedded(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return last_hidden_layer(self, x)


@dataclass
class _Augmenter:
    """The augmentation of a batch for training or, without a generator, its preparation for validation."""

    side: int
    size: int
    flips: list[int]

    def __call__(self, x: Tensor, rng: torch.Generator | None) -> Tensor:
        if rng is None:
            return _middle(x, self.side, self.size)
        # With every chip augmented, a short training ends before it has learnt the chips themselves.
        augmented, plain = x.tensor_split(2)
        crops = self._augmented(augmented, rng)
        return torch.cat([crops, _middle(plain, self.side, self.size)]) if len(plain) else crops

    def _augmented(self, x: Tensor, rng: torch.Generator) -> Tensor:
        whole = max(x.shape[-2:])
        x = random_tones(relative_amplitude(with_channel_axis(centre_crop(x, whole, whole))), rng)
        # Resized as a test chip is, and so with the same grain. A network takes any other grain for another class.
        scaled = self.size + 2 * round((whole / self.side - 1) * self.size / 2)
        x = resize(x, scaled, scaled)
        with torch.autocast(x.device.type, enabled=False):  # bfloat16 cannot hold a pixel's position
            crops = random_flips(random_crops(x, self.size, rng), self.flips, rng)
        return as_network_input(relative_amplitude(crops))


class _ChannelsLast(nn.Module):
    """A network that gets channels-last input, which is faster on the CPU and on a GPU's tensor cores."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, images: Tensor) -> Tensor:
        return self.network(torch.empty_like(images, memory_format=torch.channels_last).copy_(images))


def _middle(x: Tensor, side: int, size: int) -> Tensor:
    """Return the network's input at test time, ``[N, C, size, size]``."""
    middle = with_channel_axis(centre_crop(x, side, side))
    return as_network_input(relative_amplitude(resize(middle, size, size)))


def _side_to_see(x: Tensor) -> int:
    """Return the side of the square that the network sees.

    It is that of the chips or, if their targets are small, enough for nine in ten of those and their shadows.
    """
    whole = max(x.shape[-2:])
    if whole < 32:
        return whole
    measured_side = min(whole, 128)  # what find_extent is made for
    extent = find_extent(resize(centre_crop(x, whole, whole), measured_side, measured_side))
    if not is_distinct(extent):
        return whole
    return min(whole, max(16, round(1.5 * span_of(extent) * whole / measured_side)))
