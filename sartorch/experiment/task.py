"""One job as Hydra starts it: alone, or as part of a sweep."""

import contextlib
import logging
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from sartorch.core.runtime.distributed import is_first
from sartorch.core.runtime.threads import thread_share, threads_at_most
from sartorch.errors import InputError, naming_missing_libraries
from sartorch.experiment import sweep
from sartorch.experiment.job import run_job
from sartorch.experiment.outcome import Outcome
from sartorch.io.models.own_code import search_in

log = logging.getLogger(__name__)

Announce = Callable[[Outcome, Path], None]


def run_task(config: DictConfig, announce: Announce) -> float | None:
    """Run a job into the folder that Hydra has chosen and, in a sweep, return the score that a sweeper optimises.

    ``announce`` is called with the outcome and its folder, in the process that wrote it.
    """
    settings = HydraConfig.get()
    folder = Path(settings.runtime.output_dir)
    own_folders = [Path(each.path) for each in settings.runtime.config_sources if each.schema == "file"]
    for place in (Path(settings.runtime.cwd), *own_folders):  # where a user's `_target_` may be
        search_in(place)
    try:
        if settings.mode == RunMode.MULTIRUN:
            return _sweep_job(config, settings, folder, announce)
        _run(config, folder, announce)
        return None
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()  # Hydra made it in advance; a run that failed leaves nothing


def _run(config: DictConfig, folder: Path, announce: Announce, number: int = 0) -> dict[str, Any]:
    outcome = run_job(config, folder, number)
    if is_first():
        announce(outcome, folder)
    return outcome.metrics


def _sweep_job(config: DictConfig, settings: Any, folder: Path, announce: Announce) -> float:
    number = int(settings.job.num)
    overrides = list(settings.overrides.task)
    optimising = "direction" in settings.sweeper
    config.validate = config.validate or optimising
    if not config.data.cache:
        config.data.cache = str(Path(settings.sweep.dir).absolute() / sweep.CACHE)

    log.info("Job %d: %s", number, " ".join(overrides))
    metrics = {}
    problem = ""
    try:
        with threads_at_most(thread_share(settings.launcher)), naming_missing_libraries():
            metrics = _run(config, folder, announce, number)
    except InputError as error:
        problem = str(error)
        log.error("Job %d: %s", number, problem)
    except Exception as error:  # whatever it is, the other jobs keep their results
        problem = traceback.format_exception_only(error)[-1].strip()
        log.error("Job %d: %s", number, traceback.format_exc())
    if is_first():
        sweep.record(folder, number, overrides, metrics, problem)

    score = float(metrics.get("validation", 0.0))  # never the test figure
    maximising = optimising and "maximize" in str(settings.sweeper.direction)
    return score if maximising else 1 - score
