"""Recording a run with the Lightning logger that its configuration names."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig
from torch import nn

from sartorch.core.component import Component
from sartorch.core.runtime.distributed import is_first
from sartorch.errors import InputError, first_line
from sartorch.experiment.build import instantiated
from sartorch.experiment.config import leaves, plain
from sartorch.nn import Trainer


@dataclass
class Tracker:
    """A run's logger, or None, and its folder."""

    logger: Any = None
    folder: Path = Path()

    def watch(self, part: Any) -> None:
        """Give each trainer within a model the run's logger, and its callbacks the run's folder."""
        if isinstance(part, Trainer):
            part.logger = part.logger or self.logger
            for callback in part.callbacks:
                from sartorch.nn.callbacks import place_checkpoints

                place_checkpoints(callback, self.folder)
        elif isinstance(part, list | tuple):
            for item in part:
                self.watch(item)
        elif isinstance(part, nn.Module):  # a clone is made of the settings, which need not be its children
            self.watch(list(part.settings().values() if isinstance(part, Component) else part.children()))

    def log_figures(self, metrics: dict[str, Any]) -> None:
        """Log each number under ``final/``, and each repeat of a protocol as a step of a curve under ``repeats/``."""
        if self.logger is None:
            return
        from sartorch.nn.lightning_setup import tolerating_logger

        with tolerating_logger():
            for step, repeat in enumerate(metrics.get("repeats", [])):
                self._log(repeat, "repeats/", step)
            self._log(metrics, "final/", 0)

    def _log(self, metrics: dict[str, Any], prefix: str, step: int) -> None:
        numbers = {
            prefix + name: float(value) for name, value in _flat(metrics).items() if isinstance(value, int | float)
        }
        numbers = {name: value for name, value in numbers.items() if math.isfinite(value)}
        if type(self.logger).__name__ == "MLFlowLogger":  # it would cut from a name all but ASCII, which MLflow takes
            for name in [name for name in numbers if not name.isascii()]:
                self.logger.experiment.log_metric(self.logger.run_id, name, numbers.pop(name), step=step)
        self.logger.log_metrics(numbers, step)


@contextmanager
def tracked(config: DictConfig, folder: Path) -> Iterator[Tracker]:
    """Start the run's ``logger``, if it has one, with the configuration, and close it with the run's status."""
    if not config.get("logger") or not is_first():
        yield Tracker(None, folder)
        return
    from sartorch.nn.lightning_setup import tolerating_logger

    logger = _started(config, folder)
    status = "failed"
    try:
        yield Tracker(logger, folder)
        status = "success"
    finally:
        with tolerating_logger():
            logger.finalize(status)
            if type(logger).__name__ == "WandbLogger":  # or a sweep's next job would go on in the same run
                logger.experiment.finish(exit_code=int(status != "success"))


def _started(config: DictConfig, folder: Path) -> Any:
    """Build the logger and log the configuration. One that is given no folder writes into the run's."""
    from filelock import FileLock

    settings = plain(config)
    node = settings.pop("logger")
    if node.get("save_dir", "") is None:
        node["save_dir"] = str(folder)
    is_mlflow = str(node.get("_target_")).endswith("MLFlowLogger")
    if is_mlflow:  # it takes a tracking_uri of files only if it is told to
        os.environ.setdefault("MLFLOW_ALLOW_FILE_STORE", "true")
    with ExitStack() as locks:
        if is_mlflow and not node.get("tracking_uri"):
            database = Path(node.get("save_dir", ".")).absolute() / "mlflow.db"  # where MLflow's own tools look
            node["tracking_uri"] = f"sqlite:///{database}"
            locks.enter_context(FileLock(f"{database}.lock"))  # of jobs that start together, one makes the tables
        try:
            logger = instantiated(node, "logger")
        except InputError as error:
            if error.__cause__ is None or not isinstance(error.__cause__.__cause__, ImportError):
                raise
            raise InputError(f"{error} Install sartorch with its extra `tensorboard`, `mlflow` or `wandb`.") from error
        try:
            logger.log_hyperparams(_flat(settings))
            logger.save()
        except Exception as error:  # each service's client has errors of its own
            raise InputError(f"The logger cannot start ({first_line(error)}). Check its keys under logger.") from error
    return logger


def _flat(tree: dict[str, Any]) -> dict[str, Any]:
    """Flatten a tree to dotted keys. A sign that MLflow forbids becomes its code, so that names stay distinct."""
    return {re.sub(r"[^\w\-. ]", lambda sign: f"_{ord(sign[0]):X}_", key): value for key, value in leaves(tree)}
