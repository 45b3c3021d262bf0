"""A user's own network as a classifier."""

import copy

from torch import Tensor, nn

from sartorch.core.channels import with_channel_axis
from sartorch.core.checks import check_int
from sartorch.core.datasets import LazySamples
from sartorch.core.runtime.devices import seeded_globally
from sartorch.core.step import Classifier, check_component
from sartorch.errors import InputError
from sartorch.nn.trainer import Trainer


class Network(Classifier):
    """Any torch module that gives logits, trained with cross-entropy. Scores are those logits.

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
        """An unfitted copy, whose module has the weights that this one's was given with."""
        return type(self)(copy.deepcopy(self._untrained), self.trainer.clone(), self.seed)

    def train(self, mode: bool = True) -> "Network":
        """As torch's, but batch norm and dropout in the module stay as they are in evaluation."""
        super().train(mode)
        self.module.eval()
        return self

    def input_shape(self) -> tuple[int, ...]:
        """Of one sample as the fitted module takes it."""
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
        """This also gives lazy layers their sizes and their first weights."""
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


class _FirstLogits(nn.Module):
    def __init__(self, module: nn.Module, classes: int) -> None:
        super().__init__()
        self.module = module
        self.classes = classes

    def forward(self, x: Tensor) -> Tensor:
        return self.module(with_channel_axis(x))[:, : self.classes]
