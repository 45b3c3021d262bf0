"""The multilayer perceptron."""

from collections.abc import Sequence

from torch import Tensor

from sartorch.core.checks import check_choice, check_int
from sartorch.core.step import Classifier, check_component
from sartorch.errors import InputError
from sartorch.features import Standardize
from sartorch.nn.chip_networks import ACTIVATIONS, initialize, perceptron
from sartorch.nn.layers import HE_GAIN, LECUN_GAIN
from sartorch.nn.trainer import Trainer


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
        x = self.standardize.fit_transform(x.flatten(1))
        sizes = [(units,) for units in [*self.hidden_layer_sizes, int(y.max()) + 1]]
        initialize(self.network, x[:1], sizes, HE_GAIN if self.activation == "relu" else LECUN_GAIN, self.seed)
        self.history = self.trainer.fit(self.network, x, y, self.seed, groups=self._groups())

    def _forward(self, x: Tensor) -> Tensor:
        return self.network(self.standardize(x.flatten(1)))
