"""Recording a run with one of Lightning's loggers: its configuration, its curves and its final figures."""

import logging
import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from sartorch.core.runtime.processes import is_first
from sartorch.errors import InputError, first_line
from sartorch.experiment.build import build_logger, plain

log = logging.getLogger(__name__)


@contextmanager
def tracked(config: DictConfig, folder: Path) -> Iterator[Callable[[dict[str, Any]], None]]:
    """Record the trainings in this block, if the run has a ``logger``. What it yields takes the final metrics."""
    if not config.get("logger") or not is_first():
        yield lambda metrics: None
        return
    from sartorch.nn.tracking import tracking

    logger = build_logger(config, folder)
    try:
        logger.log_hyperparams(dict(_leaves({key: value for key, value in plain(config).items() if key != "logger"})))
        logger.save()
    except Exception as error:  # each service's client has errors of its own
        raise InputError(f"The logger cannot start ({first_line(error)}). Check its keys under logger.") from error
    status = "failed"
    try:
        with tracking(logger, log_failure=_warn):
            yield lambda metrics: _log_figures(logger, metrics)
        status = "success"
    finally:
        _close(logger, status)


def _warn(error: Exception) -> None:
    log.warning("The logger failed, and the run goes on: %s", first_line(error))


def _log_figures(logger: Any, metrics: dict[str, Any]) -> None:
    """Each number under ``final/``, and each repeat of a protocol as a step of a curve under ``repeats/``."""
    try:
        for step, repeat in enumerate(metrics.get("repeats", [])):
            logger.log_metrics(_figures(repeat, "repeats"), step)
        logger.log_metrics(_figures(metrics, "final"), 0)
    except Exception as error:  # as above
        _warn(error)


def _figures(metrics: dict[str, Any], prefix: str) -> dict[str, float]:
    leaves = _leaves(metrics, f"{prefix}/")
    return {name: float(value) for name, value in leaves if isinstance(value, int | float) and math.isfinite(value)}


def _leaves(tree: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Under the keys that a command line would give them, in the characters that MLflow allows."""
    for key, value in tree.items():
        name = prefix + re.sub(r"[^\w\-. ]", "_", str(key))
        yield from _leaves(value, f"{name}.") if isinstance(value, dict) else [(name, value)]


def _close(logger: Any, status: str) -> None:
    try:
        logger.finalize(status)
        if type(logger).__name__ == "WandbLogger":  # or a sweep's next job would go on in the same run
            logger.experiment.finish(exit_code=int(status != "success"))
    except Exception as error:  # as above
        _warn(error)
