"""Stopping a training and resuming it: the checkpoint's name, whether it may be resumed, and signals.

SIGTERM or Ctrl-C ends a training between two steps, with a checkpoint, and never as if it had succeeded. Left to
itself, Lightning exits with 0 on the first and with 1 on the second.
"""

import hashlib
import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from torch import nn
from torch.multiprocessing import ProcessExitedException

from sartorch.core.origin import bytes_of, without_addresses
from sartorch.core.runtime.signals import STOPS, exit_status, handling
from sartorch.errors import InputError
from sartorch.nn.callbacks import effects_of
from sartorch.nn.objective import Objective

log = logging.getLogger(__name__)

SUMMARY = "sample_summary"  #: the key under which a checkpoint holds that of its objective

# A run may go on with other hardware, and with other observers.
_NOT_IN_NAME = ("devices", "checkpoints", "precision", "callbacks", "compiler")
_ROUNDING = 0.01  # summaries that differ by less than this share are of the same samples

_SIGNAL_OF_STATUS = {exit_status(number): number for number in STOPS}


def checkpoint_path(settings: dict[str, Any], network: nn.Module, objective: Objective, seed: int) -> Path:
    """Return the path of a training's checkpoint. It is named by a digest, so that trainings can share a folder."""
    named = {name: value for name, value in settings.items() if name not in _NOT_IN_NAME}
    digest = hashlib.sha256(without_addresses(repr((named, effects_of(settings["callbacks"]), seed, network))).encode())
    for part in objective.fingerprint():
        digest.update(part)
    digest.update(bytes_of(nn.utils.parameters_to_vector(network.parameters())))
    return Path(settings["checkpoints"]) / f"{digest.hexdigest()[:16]}.ckpt"


def can_resume(path: Path, objective: Objective) -> bool:
    """Return whether the checkpoint exists, and was trained on the objective's samples."""
    if not path.exists():
        return False
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)[SUMMARY]
    except Exception as error:  # unpickling a damaged file can raise nearly anything
        raise InputError(f"The checkpoint {path} is damaged. Delete it, and the training starts anew.") from error
    summary = objective.sample_summary()
    if stored.shape != summary.shape or not (stored - summary).norm() <= _ROUNDING * summary.norm():
        log.warning("%s is of a training on other samples. Starting anew.", path)
        return False
    log.info("Resuming from %s.", path)
    return True


class Resumable(ModelCheckpoint):
    """Saves the checkpoint after each epoch. Lightning allows it beside a user's because it is of another class."""

    def __init__(self, path: Path) -> None:
        super().__init__(path.parent, path.stem, save_on_train_epoch_end=True, enable_version_counter=False)


class StopBetweenSteps(Callback):
    """Holds a signal back until the step is done, in every process that trains. A second Ctrl-C does not wait."""

    def __init__(self, checkpoint: Path | None) -> None:
        self.checkpoint = checkpoint
        self.received = 0  # the signal's number
        self._handlers = ExitStack()

    def on_train_start(self, trainer: lightning.Trainer, task: lightning.LightningModule) -> None:
        if trainer.received_sigterm:  # while Lightning was setting up
            self.received = signal.SIGTERM
        self._handlers.enter_context(handling(STOPS, self._note))

    def on_train_epoch_start(self, trainer: lightning.Trainer, task: lightning.LightningModule) -> None:
        self._stop_if_asked(trainer, save=False)  # the end of the last epoch has saved

    def on_train_batch_end(self, trainer: lightning.Trainer, *args: Any, **kwargs: Any) -> None:
        if not trainer.is_last_batch:  # or else the epoch is seen to its end
            self._stop_if_asked(trainer, save=True)

    def on_train_end(self, trainer: lightning.Trainer, task: lightning.LightningModule) -> None:
        self._stop_if_asked(trainer, save=False)
        self._handlers.close()

    def on_exception(self, trainer: lightning.Trainer, task: lightning.LightningModule, error: BaseException) -> None:
        self._handlers.close()

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == self.received == signal.SIGINT:
            raise SystemExit(exit_status(number))
        self.received = self.received or number

    def _stop_if_asked(self, trainer: lightning.Trainer, save: bool) -> None:
        number = self.received
        if trainer.world_size > 1:  # all must stop after the same step, whichever of them got the signal
            own = torch.tensor(int(number), device=trainer.strategy.root_device)
            number = int(trainer.strategy.all_gather(own).max())
        if not number:
            return
        if save and self.checkpoint is not None:
            trainer.save_checkpoint(self.checkpoint)
        raise SystemExit(exit_status(number))


@contextmanager
def stopping_cleanly(trainer: lightning.Trainer, checkpoint: Path | None) -> Iterator[None]:
    """Wrap ``trainer.fit``, so that Ctrl-C comes out as ``KeyboardInterrupt``, and SIGTERM as ``SystemExit(143)``."""

    def stop_workers(number: int, frame: FrameType | None) -> None:
        workers = getattr(trainer.strategy.launcher, "procs", [])
        for worker in workers:
            worker.terminate()
        for worker in workers:
            worker.join(timeout=60)  # seconds to finish its step and save
            worker.kill()
        raise SystemExit(exit_status(number))

    try:
        with handling(STOPS, stop_workers):
            yield
    except (SystemExit, ProcessExitedException) as stop:
        status: Any = stop.code if isinstance(stop, SystemExit) else stop.exit_code
        if status not in _SIGNAL_OF_STATUS:
            raise
        _say_what_is_left(checkpoint)
        _pass_on(_SIGNAL_OF_STATUS[status])


def _say_what_is_left(checkpoint: Path | None) -> None:
    if checkpoint is not None and checkpoint.exists():
        log.warning("Training was stopped. Started again, it goes on from %s.", checkpoint)
    else:
        log.warning("Training was stopped, and nothing is kept. With trainer.checkpoints=DIR it could go on later.")


def _pass_on(number: int) -> None:
    """Give the signal to the program's own handler, and end the training even if that lets it pass."""
    own_handler = signal.getsignal(number)
    if callable(own_handler):
        own_handler(number, None)
    raise (KeyboardInterrupt if number == signal.SIGINT else SystemExit(exit_status(number))) from None
