"""What a user's Lightning callbacks mean for a training: its steps, the weights that it keeps, and its checkpoint."""

import copy
import inspect
import json
import math
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.callbacks import (
    Callback,
    GradientAccumulationScheduler,
    ModelCheckpoint,
    StochasticWeightAveraging,
    WeightAveraging,
)

from sartorch.errors import InputError, first_line

CHECKPOINTS = "checkpoints"  #: the folder of a ``ModelCheckpoint`` that names none
_AVERAGING = (WeightAveraging, StochasticWeightAveraging)


def averages_weights(callbacks: Sequence[Callback]) -> bool:
    """Return whether a callback ends the training by putting averaged weights into the network."""
    return any(isinstance(callback, _AVERAGING) for callback in callbacks)


def optimizer_steps(callbacks: Sequence[Callback], epochs: int, batches: int) -> int:
    """Count the optimiser's steps in so many epochs of so many batches, which gradient accumulation makes fewer."""
    for callback in callbacks:
        if isinstance(callback, GradientAccumulationScheduler):
            return sum(math.ceil(batches / callback.get_accumulate_grad_batches(epoch)) for epoch in range(epochs))
    return epochs * batches


def effects_of(callbacks: Sequence[Callback]) -> list[str]:
    """Describe the callbacks that change the weights, so that no checkpoint of a training without them is resumed."""

    def plain(value: Any) -> Any:
        return inspect.getclosurevars(value).nonlocals if inspect.isfunction(value) else str(value)  # EMA's decay

    changing = [each for each in callbacks if isinstance(each, (*_AVERAGING, GradientAccumulationScheduler))]
    return [type(each).__name__ + json.dumps(vars(each), default=plain) for each in changing]


def require_usable(callbacks: Sequence[Callback], figures: Sequence[str], in_workers: bool) -> None:
    """Refuse a callback that monitors none of the ``figures``, and would do nothing, or that cannot reach a worker."""
    may_log_more = any(not type(callback).__module__.startswith("lightning.") for callback in callbacks)
    for callback in callbacks:
        name = type(callback).__name__
        monitor = getattr(callback, "monitor", None)
        if monitor not in (None, "step", "epoch", *figures) and not may_log_more:
            raise InputError(
                f"{name} monitors {monitor}, and this training has {', '.join(figures)}. Choose one of those; the "
                "validation figures need a validation_fraction above 0."
            )
        try:
            if in_workers:
                pickle.dumps(callback)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise InputError(
                f"{name} cannot be sent to other processes ({first_line(error)}). Start them with torchrun, in place "
                "of trainer.devices."
            ) from error


def own_copy(callback: Callback, folder: Path) -> Callback:
    """Copy a callback for one training. One that monitors a figure checks at an epoch's end, when that is known."""
    callback = copy.deepcopy(callback)
    for choice in ("_check_on_train_epoch_end", "_save_on_train_epoch_end"):
        if getattr(callback, choice, False) is None:
            setattr(callback, choice, True)
    place_checkpoints(callback, folder)
    return callback


def place_checkpoints(callback: Callback, folder: Path) -> None:
    """Have a ``ModelCheckpoint`` that names no folder write under this one."""
    if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
        callback.dirpath = str(folder.absolute() / CHECKPOINTS)
