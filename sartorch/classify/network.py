"""Classifiers that train a network from its first weights: a user's own, the MLP, and two CNNs."""

import copy
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from sartorch.core import numerics
from sartorch.core.batches import LazySamples
from sartorch.core.channels import chip_mean, with_channel_axis
from sartorch.core.checks import MAX_CHANNELS, check_choice, check_int
from sartorch.core.groups import encode_groups
from sartorch.core.runtime.devices import seeded_globally
from sartorch.core.step import Classifier, Step, check_component
from sartorch.core.transfer import send
from sartorch.errors import InputError
from sartorch.features.columns import Standardize
from sartorch.nn.layers import ACTIVATIONS, HE_GAIN, LECUN_GAIN, a_convnet, initialize, perceptron, small_cnn
from sartorch.nn.objective import CrossEntropy
from sartorch.nn.trainer import Trainer
from sartorch.preprocess.geometry import centre_crop

_SIDE = 88  # of A-ConvNet's input, which its layers bring down to one pixel


class Network(Classifier):
    """Train any torch module that gives logits, with cross-entropy. Scores are those logits.

    The module is trained in place, and is always in evaluation mode outside ``fit``. Every later ``fit``, and every
    ``clone``, starts again from the weights that it was given with.

    Args:
        module: From chips ``[N, C, H, W]``, or from features ``[N, D]``, to ``[N, outputs]``. Outputs beyond the number
            of classes are not used, so one module serves every protocol.
        trainer: How to train it. By default with AdamW at 0.001, for up to 60 epochs, keeping the best on a tenth.
        seed: For the batches, the validation samples and the module's dropout.

    Attributes:
        history: Each epoch's training loss, validation loss and validation accuracy.
    """

    __jit_ignored_attributes__ = ["_untrained"]
    fits_lazily = True
    chunk_values = 1 << 19

    _untrained: nn.Module
    history: Tensor
    class_count: Tensor

    def __init__(self, module: nn.Module, trainer: Trainer | None = None, seed: int = 0) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise InputError(f"Network takes a torch module, got {module!r}. Pass an instance, as Network(Net()).")
        self.module = module.eval()
        usual = Trainer(max_epochs=60, batch_size=32, learning_rate=0.001, patience=15)
        self.trainer = check_component("trainer", trainer or usual, Trainer)
        self.seed = check_int("seed", seed, 0)
        self.__dict__["_untrained"] = copy.deepcopy(module)  # past torch, which would put it into the model's file
        self._is_used = False
        self._classes = 0
        self._declare("history", "class_count")

    def clone(self) -> "Network":
        """Return an unfitted copy, whose module has the weights that this one's was given with."""
        return type(self)(copy.deepcopy(self._untrained), self.trainer.clone(), self.seed)

    def train(self, mode: bool = True) -> "Network":
        """Set the mode as torch does, but leave the module's batch norm and dropout in evaluation mode."""
        super().train(mode)
        self.module.eval()
        return self

    def input_shape(self) -> tuple[int, ...]:
        """Return the shape of one sample as the fitted module takes it."""
        return tuple(with_channel_axis(self.fitted_input).shape[1:])

    def _fit(self, x: Tensor | LazySamples, y: Tensor, azimuth: Tensor | None) -> None:
        if self._is_used:
            self.module = copy.deepcopy(self._untrained)
        self._is_used = True
        example = with_channel_axis(x[:2])
        classes = int(y.max()) + 1
        self.module.to(example)
        self._check_logits(example, classes)
        self.class_count = y.new_tensor(classes)
        self._restore()
        self.history = self.trainer.fit(_FirstLogits(self.module, classes), x, y, self.seed, groups=self._groups())

    def _check_logits(self, x: Tensor, classes: int) -> None:
        """Refuse a module that gives no logit for each class. This call also initialises its lazy layers."""
        name = type(self.module).__name__
        try:
            with seeded_globally(self.seed, x.device):
                logits = self.module(x)
        except RuntimeError as error:
            raise InputError(f"{name} cannot take samples of shape {list(x.shape[1:])}: {error}") from error
        if not isinstance(logits, Tensor) or logits.dim() != 2 or logits.shape[1] < classes:
            got = list(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
            raise InputError(f"{name} must give logits [N, {classes}] for {classes} classes, or more, and gives {got}.")

    def _restore(self) -> None:
        self._classes = int(self.class_count) if self.class_count.numel() else 0
        self._is_used |= self._classes > 0

    def _forward(self, x: Tensor) -> Tensor:
        return self.module(with_channel_axis(x))[:, : self._classes]

    def _embedded(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return last_hidden_layer(self, x)


def last_hidden_layer(step: Step, x: Tensor) -> Tensor:
    """Return the input of the last linear layer that a network runs, or its logits if it shows no such layer."""
    inputs: list[Tensor] = []

    def keep(_layer: nn.Module, arguments: tuple[Tensor, ...]) -> None:
        inputs[:] = arguments[:1]

    with ExitStack() as hooks:
        for layer in step.modules():
            if isinstance(layer, nn.Linear):
                hooks.enter_context(layer.register_forward_pre_hook(keep))
        logits = step._forward(step._checked(x))
    return inputs[0] if inputs and inputs[0].dim() == 2 else logits


class _FirstLogits(nn.Module):
    def __init__(self, module: nn.Module, classes: int) -> None:
        super().__init__()
        self.module = module
        self.classes = classes

    def forward(self, x: Tensor) -> Tensor:
        return self.module(with_channel_axis(x))[:, : self.classes]


class MLP(Classifier):
    """Multilayer perceptron (MLP) on standardised features. Scores are logits. Only ``fit`` needs Lightning.

    Args:
        hidden_layer_sizes: Units in each hidden layer.
        activation: ``tanh``, ``relu`` or ``sigmoid``. Eight narrow sigmoid layers do not train.
        trainer: How to train it.
        seed: For the first weights, the validation samples and the batches.

    Attributes:
        history: Each epoch's training loss, validation loss and validation accuracy.
    """

    history: Tensor

    def __init__(
        self,
        hidden_layer_sizes: Sequence[int] = (10,) * 8,
        activation: str = "tanh",
        trainer: Trainer | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(hidden_layer_sizes, Sequence):
            raise InputError(f"hidden_layer_sizes must be a list, such as [10, 10]; got {hidden_layer_sizes!r}.")
        self.hidden_layer_sizes = [check_int("hidden_layer_sizes", size, most=16_384) for size in hidden_layer_sizes]
        self.activation = check_choice("activation", activation, ACTIVATIONS)
        self.trainer = check_component("trainer", trainer or Trainer(), Trainer)
        self.seed = check_int("seed", seed, 0)
        self.standardize = Standardize()
        self.network = perceptron(len(hidden_layer_sizes), activation)
        self._declare("history")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.history = self.trainer.fit(self.network, self._start(x, y), y, self.seed, groups=self._groups())

    @staticmethod
    def _fit_together(fits: Sequence[tuple[Any, Tensor, Any, Any]]) -> None:
        """Fit each MLP on its samples, labels and groups. Those that are alike are trained as one stack."""
        from sartorch.nn.stack import train_stacked

        stacks = defaultdict(list)
        for mlp, samples, labels, groups in fits:
            x, y, _ = mlp._training_data(samples, labels, None)
            trainer = mlp.trainer
            groups = encode_groups(groups, y) if trainer.validation_fraction else None
            objective = CrossEntropy(
                mlp._start(x, y), y, trainer.batch_size, trainer.validation_fraction, mlp.seed, None, groups
            )
            layers = mlp.activation, mlp.hidden_layer_sizes, mlp.network[-1].bias.shape, x.dtype, x.device
            schedule = trainer.settings(), objective.training_steps, objective.validation_steps > 0
            stacks[repr((layers, schedule))].append((mlp, x, objective))
        for members in stacks.values():
            mlps, xs, objectives = zip(*members, strict=True)
            histories = train_stacked(mlps[0].trainer, [mlp.network for mlp in mlps], objectives)
            for mlp, x, history in zip(mlps, xs, histories, strict=True):
                mlp.history = history
                mlp._mark_fitted(x)

    def _start(self, x: Tensor, y: Tensor) -> Tensor:
        """Draw the first weights, and return the samples standardised."""
        x = self.standardize.fit_transform(x.flatten(1))
        sizes = [(units,) for units in [*self.hidden_layer_sizes, int(y.max()) + 1]]
        initialize(self.network, x[:1], sizes, HE_GAIN if self.activation == "relu" else LECUN_GAIN, self.seed)
        return x

    def _forward(self, x: Tensor) -> Tensor:
        return self.network(self.standardize(x.flatten(1)))


class ConvNet(Classifier):
    """Convolutional neural network (CNN), small and quick, for chips of about 32 pixels a side. Scores are logits.

    Each stage is a 3 × 3 convolution with a ReLU; every other one, from the first, halves the size. Two dense layers
    follow, with 64 units between them.

    Args:
        channels: The number of channels in each stage.
        flips: Train on chips that are mirrored at random along either axis.
        trainer: How to train it. By default 24 epochs, and at least 1200 steps, with nothing held out.
        seed: For the first weights, the batches and the flips.

    Attributes:
        history: Each epoch's training loss, validation loss and validation accuracy.
    """

    takes_images = True
    takes_channels = True
    chunk_values = 1 << 18
    history: Tensor
    levels: Tensor  # the training pixels' mean and deviation

    def __init__(
        self,
        channels: Sequence[int] = (16, 24, 32, 48, 64),
        flips: bool = True,
        trainer: Trainer | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.channels = [check_int("channels", count, most=MAX_CHANNELS) for count in channels]
        self.flips = bool(flips)
        default = Trainer(
            max_epochs=24, batch_size=128, learning_rate=0.004, weight_decay=0.1, validation_fraction=0, min_steps=1200
        )
        self.trainer = check_component("trainer", trainer or default, Trainer)
        self.seed = check_int("seed", seed, 0)
        self.network = small_cnn(len(channels))
        self._declare("history", "levels")

    def _fit(self, x: Tensor, y: Tensor, azimuth: Tensor | None) -> None:
        self.levels = torch.stack([x.mean(), x.std().clamp_min(1e-20)])  # the chips may be blank
        x = self._scaled(x)
        sizes = [*((count, 3, 3) for count in self.channels), (64,), (int(y.max()) + 1,)]
        initialize(self.network, x[:1], sizes, HE_GAIN, self.seed)
        self.history = self.trainer.fit(
            self.network, x, y, self.seed, _mirror if self.flips else None, groups=self._groups()
        )

    def _scaled(self, x: Tensor) -> Tensor:
        mean, deviation = self.levels.unbind()
        return with_channel_axis((x - mean) / deviation)

    def _forward(self, x: Tensor) -> Tensor:
        return self.network(self._scaled(x))

    def _embedded(self, x: Tensor, azimuth: Tensor | None) -> Tensor:
        return last_hidden_layer(self, x)


def _mirror(x: Tensor, rng: torch.Generator | None) -> Tensor:
    """Flip half of ``[N, C, H, W]`` upside down and, drawn anew, half of it left to right."""
    if rng is None:
        return x
    for dim in (2, 3):
        draws = send(torch.rand(len(x), 1, 1, 1, generator=rng, dtype=torch.float32), x.device)
        x = torch.where(draws < 0.5, x.flip(dim), x)
    return x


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
        initialize(self.network, _test_input(x[:1]), sizes, LECUN_GAIN, self.seed)
        if isinstance(x, Tensor):  # once, and not in each step
            x = _large_enough(x)
        self.history = self.trainer.fit(self.network, x, y, self.seed, _crops, groups=self._groups())

    def _forward(self, x: Tensor) -> Tensor:
        return self.network(_test_input(x))


def _large_enough(x: Tensor) -> Tensor:
    """Extend chips that are smaller than the network's input."""
    return centre_crop(x, max(_SIDE, x.shape[-2]), max(_SIDE, x.shape[-1]))


def _standardised(x: Tensor) -> Tensor:
    """Return each chip with mean 0 and variance 1, as ``[N, C, H, W]``."""
    x = x - chip_mean(x)
    variance = chip_mean(x.square())
    return with_channel_axis(x * (variance + numerics.TINY).rsqrt())


def _test_input(x: Tensor, side: int = _SIDE) -> Tensor:
    """Return A-ConvNet's input at test time: the standardised middle of each chip."""
    return _standardised(centre_crop(x, side, side))


def _crops(x: Tensor, rng: torch.Generator | None) -> Tensor:
    """Return A-ConvNet's input in training: a random crop of each chip, or without ``rng`` the middle one."""
    x = _large_enough(x)
    if rng is None:
        return _test_input(x)
    tops, lefts = (torch.randint(side - _SIDE + 1, (len(x),), generator=rng).tolist() for side in x.shape[-2:])
    crops = [chip[..., top : top + _SIDE, left : left + _SIDE] for chip, top, left in zip(x, tops, lefts, strict=True)]
    return _standardised(torch.stack(crops))
