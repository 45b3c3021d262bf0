"""Ending a training on SIGTERM or Ctrl-C: between two steps, with a checkpoint, and never as if it had succeeded.

Left to itself, Lightning exits with 0 on the first and with 1 on the second.
"""

import logging
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback
from torch.multiprocessing import ProcessExitedException

from sartorch.core.runtime.signals import STOPS, exit_status, handling

log = logging.getLogger(__name__)

_SIGNAL_OF_STATUS = {exit_status(number): number for number in STOPS}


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
    """Around ``trainer.fit``. Ctrl-C comes out as ``KeyboardInterrupt``, and SIGTERM as ``SystemExit(143)``."""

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
