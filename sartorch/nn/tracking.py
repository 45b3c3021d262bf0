"""Handing the curves of every training in a run to one of Lightning's loggers."""

import itertools
import multiprocessing
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities import rank_zero_only

Row = tuple[dict[str, float], int | None]  #: some figures, and their step

_current: ContextVar[tuple[Callable[[Row], None], Iterator[int]] | None] = ContextVar("logger", default=None)


@contextmanager
def tracking(logger: Logger, log_failure: Callable[[Exception], None]) -> Iterator[None]:
    """Each network that is trained in this block logs its curves there. A logger that fails stops no training."""

    def write(row: Row) -> None:
        try:
            logger.log_metrics(*row)
            logger.save()
        except Exception as error:  # each service's client has errors of its own
            log_failure(error)

    token = _current.set((write, itertools.count(1)))
    try:
        yield
    finally:
        _current.reset(token)


class _Relay(Logger):
    """What one training is given. Lightning would close the run's own logger, and copy it into each worker."""

    def __init__(self, send: Callable[[Row], None] | None = None) -> None:
        super().__init__()
        self.send = send

    @property
    def name(self) -> str:
        return "sartorch"

    @property
    def version(self) -> int:
        return 0

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """The run has logged its whole configuration."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        if self.send is not None:
            self.send(({name: float(value) for name, value in metrics.items()}, step))


@contextmanager
def training_logger(in_workers: bool) -> Iterator[Logger]:
    """The logger for one training. From a run's second on, the curves' names start with ``training_2/`` and so on."""
    current = _current.get()
    if current is None:
        yield _Relay()  # some callbacks insist on one
        return
    write, numbers = current
    number = next(numbers)
    prefix = "" if number == 1 else f"training_{number}/"

    def log(row: Row) -> None:
        figures, step = row
        write(({prefix + name: value for name, value in figures.items()}, step))

    if not in_workers:
        yield _Relay(log)
        return
    queue: Any = multiprocessing.get_context("spawn").SimpleQueue()

    def listen() -> None:
        for row in iter(queue.get, None):
            log(row)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    try:
        yield _Relay(queue.put)
    finally:
        queue.put(None)
        listener.join()
