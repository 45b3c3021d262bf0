"""The Hydra application: running one job or a sweep from a command line, and explaining Hydra's errors."""

import difflib
import json
import logging
import os
import shutil
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from sartorch.core.runtime.distributed import is_first
from sartorch.core.runtime.threads import thread_share, threads_at_most
from sartorch.errors import InputError, naming_missing_libraries
from sartorch.experiment import CONF
from sartorch.experiment.config import STAGES, choices, for_hydra, require_known, unread
from sartorch.experiment.job import run_job
from sartorch.experiment.outcome import REPORT, Outcome
from sartorch.io.atomic import write_file, write_files
from sartorch.io.models.own_code import search_in
from sartorch.io.tables import format_table, rounded
from sartorch.report.sweep import FIGURES, JOB_RECORD, JobRecord, SweepTable, read_jobs, sweep_page

log = logging.getLogger(__name__)

CACHE = ".cache"  #: the folder of decoded chips that a sweep's jobs share

Announce = Callable[[Outcome, Path], None]

import_module(CONF)  # for its resolver, which a job needs in whatever process a launcher sends it to


def launch(job: Callable[[DictConfig], float | None], words: list[str]) -> None:
    """Call ``job`` with each configuration that ``words`` compose. After a sweep, ``Watcher.folder`` is its folder.

    A launcher may send ``job`` to another process, so it must be a module-level function.
    """
    Watcher.folder = None
    application = hydra.main(f"pkg://{CONF}", "train", version_base="1.3")(job)
    old_argv, old_environment = sys.argv, dict(os.environ)
    try:
        sys.argv = ["sartorch train", *for_hydra(words)]  # where Hydra reads them
        os.environ["HYDRA_FULL_ERROR"] = "1"  # which has it raise its errors
        application()
    except MissingConfigException as error:
        raise InputError(_unknown_choice(error)) from error
    except (HydraException, OmegaConfBaseException) as error:
        lines = [line for line in str(error).splitlines() if not line.startswith(("See http", "    "))]
        raise InputError(f"{' '.join(lines).rstrip('.')}. See sartorch train --help.") from error
    except OSError as error:
        if error.filename is None:
            raise
        raise InputError(f"Cannot use {error.filename}: {error.strerror}. Choose another place.") from error
    finally:
        sys.argv = old_argv
        os.environ.clear()
        os.environ.update(old_environment)


def _unknown_choice(error: MissingConfigException) -> str:
    group, _, name = (error.missing_cfg_file or "").rpartition("/")
    if group in ("hydra/launcher", "hydra/sweeper"):
        return f"There is no {group} {name!r}. Install the extra that brings it: joblib, submitit or optuna."
    if not group or not (files(CONF) / group).is_dir():
        return str(error).partition("\n\n")[0]
    close = difflib.get_close_matches(name, choices(group), n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return f"There is no {group} {name!r}.{hint} Choose from {', '.join(choices(group))}."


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
        _run(config, settings, folder, announce)
        return None
    finally:
        with suppress(OSError):
            folder.rmdir()  # Hydra made it in advance; a run that failed leaves nothing


def _run(config: DictConfig, settings: Any, folder: Path, announce: Announce, number: int = 0) -> dict[str, Any]:
    """Run a job and return its metrics, unless it has a key that nothing reads.

    In a sweep over models such a key may be meant for another job, and is only named.
    """
    overrides = list(settings.overrides.task)
    require_known(config, overrides)
    if sentences := " ".join(unread(config, overrides)):
        if settings.mode != RunMode.MULTIRUN or not _sweeps_models(Path(settings.sweep.dir)):
            raise InputError(f"{sentences} Leave it out, or choose another experiment.")
        log.warning("%s", sentences)
    outcome = run_job(config, folder, number)
    if is_first():
        announce(outcome, folder)
    return outcome.metrics


def _sweeps_models(folder: Path) -> bool:
    """Return whether a sweep's jobs differ in their experiment or a stage. Only Hydra's file of the sweep tells."""
    whole = OmegaConf.load(folder / "multirun.yaml").hydra
    words = [*(word.partition("=")[::2] for word in whole.overrides.task), *(whole.sweeper.get("params") or {}).items()]
    return any(key in ("experiment", "preset", *STAGES) and not str(value).isidentifier() for key, value in words)


def _sweep_job(config: DictConfig, settings: Any, folder: Path, announce: Announce) -> float:
    """Run one job of a sweep, write its row of the sweep's table into its folder, and return its score."""
    number = int(settings.job.num)
    overrides = list(settings.overrides.task)
    optimising = "direction" in settings.sweeper
    config.validate = config.validate or optimising
    if not config.data.cache:
        config.data.cache = str(Path(settings.sweep.dir).absolute() / CACHE)

    log.info("Job %d: %s", number, " ".join(overrides))
    metrics = {}
    problem = ""
    try:
        with threads_at_most(thread_share(settings.launcher)), naming_missing_libraries():
            metrics = _run(config, settings, folder, announce, number)
    except InputError as error:
        problem = str(error)
        log.error("Job %d: %s", number, problem)
    except Exception as error:  # whatever it is, the other jobs keep their results
        problem = traceback.format_exception_only(error)[-1].strip()
        log.error("Job %d: %s", number, traceback.format_exc())
    if is_first():
        varied = dict(word.lstrip("+").partition("=")[::2] for word in overrides)
        figures = {name: rounded(metrics[name]) for name in FIGURES if metrics.get(name) is not None}
        row = JobRecord(number, varied, figures, metrics.get("simulated"), problem, _task(config, metrics))
        write_file(folder / JOB_RECORD, json.dumps(asdict(row)).encode())

    score = float(metrics.get("validation", 0.0))  # never the test figure
    maximising = optimising and "maximize" in str(settings.sweeper.direction)
    return score if maximising else 1 - score


def _task(config: DictConfig, metrics: dict[str, Any]) -> dict[str, str]:
    """Return what two jobs must share for their figures to be compared: the protocol, the data and the classes."""
    if not metrics:
        return {}
    task = {"protocol": metrics["protocol"], "data": str(config.data.root or "simulated")}
    if "accuracy" not in metrics:
        return task | {"classes": "scenes"}
    return task | {"classes": " ".join(sorted(set(metrics.get("classes", [])) - {"unknown"}))}


class Watcher(Callback):
    """A Hydra callback that tells the command where a sweep's folder is, and tidies up around the sweep."""

    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        Watcher.folder = Path(config.hydra.sweep.dir).absolute()
        for stale in Watcher.folder.rglob(JOB_RECORD):  # of an earlier sweep into the same folder
            stale.unlink(missing_ok=True)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        if "n_jobs" in config.hydra.launcher:
            from joblib.externals.loky import get_reusable_executor

            # joblib would keep its workers for the next sweep, with this one's working folder and environment.
            get_reusable_executor(reuse=True).shutdown()


def summarise(folder: Path) -> SweepTable | None:
    """Delete a sweep's cache, write its tables and its report, and return the table; None if no job has a row."""
    shutil.rmtree(folder / CACHE, ignore_errors=True)
    jobs = list(read_jobs(folder).values())
    if not jobs:
        return None
    table = SweepTable(jobs)
    files = {"sweep.csv": format_table(table.header(), table.rows()), REPORT: sweep_page(table).html()}
    if seeds := table.over_seeds():
        files["seeds.csv"] = format_table(*seeds)
    write_files({folder / name: content for name, content in files.items()})
    return table
