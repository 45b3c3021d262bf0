"""``sartorch train``: the Hydra application."""

import contextlib
import difflib
import logging
import os
import re
import sys
import traceback
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from sartorch.commands.console import talking
from sartorch.errors import InputError
from sartorch.experiment import sweep
from sartorch.experiment.job import run_job
from sartorch.survey.processes import is_first, threads_at_most

log = logging.getLogger(__name__)

_PATH_KEYS = ("data.root", "data.clutter", "data.cache", "trainer.checkpoints", "hydra.run.dir", "hydra.sweep.dir")


def job(config: DictConfig) -> float | None:
    """What Hydra runs for each configuration, perhaps in another process. It returns what a sweeper optimises."""
    settings = HydraConfig.get()
    folder = Path(settings.runtime.output_dir)
    with talking():
        try:
            if settings.mode == RunMode.MULTIRUN:
                return _sweep_job(config, settings, folder)
            run_job(config, folder)
            return None
        except InputError as error:
            log.error("%s", error)  # raised through Hydra, it would gain a second message
            raise SystemExit(2) from error
        finally:
            with contextlib.suppress(OSError):
                folder.rmdir()  # Hydra made it in advance; a run that failed leaves nothing


def _sweep_job(config: DictConfig, settings: Any, folder: Path) -> float:
    optimising, number = "direction" in settings.sweeper, int(settings.job.num)
    config.validate = config.validate or optimising
    config.data.cache = config.data.cache or str(Path(settings.sweep.dir).absolute() / sweep.CACHE)
    metrics, problem = {}, ""
    log.info("Job %d: %s", number, " ".join(settings.overrides.task))
    try:
        with threads_at_most(sweep.thread_share(settings.launcher)):
            metrics = run_job(config, folder, number)
    except Exception as error:  # whatever it is, the other jobs keep their results
        problem = str(error) if isinstance(error, InputError) else traceback.format_exception_only(error)[-1].strip()
        log.error("Job %d: %s", number, problem if isinstance(error, InputError) else traceback.format_exc())
    if is_first():
        sweep.record(folder, number, list(settings.overrides.task), metrics, problem)
    score = float(metrics.get("validation", 0.0))  # never the test figure
    return score if optimising and "maximize" in str(settings.sweeper.direction) else 1 - score


def run(words: list[str]) -> bool:
    """Hand the command line to Hydra and, after a sweep, sum it up."""
    sweep.Watcher.folder, succeeded = None, True
    try:
        _hydra(words)
    finally:
        if sweep.Watcher.folder is not None and is_first():
            succeeded = sweep.summarise(sweep.Watcher.folder)
    return succeeded


def _hydra(words: list[str]) -> None:
    several = bool({"-m", "--multirun"} & set(words))
    words = sorted(words, key=lambda word: word not in ("-m", "--multirun"))  # Hydra takes no flag among the overrides
    application = hydra.main("pkg://sartorch.conf", "train", version_base="1.3")(job)
    try:
        with _command_line([_quote_path(word, several) for word in words]):
            application()
    except MissingConfigException as error:
        raise InputError(_unknown_choice(error)) from error
    except (HydraException, OmegaConfBaseException) as error:
        reason = " ".join(line for line in str(error).splitlines() if not line.startswith(("See http", "    ")))
        raise InputError(f"{reason.rstrip('.')}. See sartorch train --help.") from error
    except OSError as error:
        if error.filename is None:
            raise
        raise InputError(f"Cannot use {error.filename}: {error.strerror}. Choose another place.") from error


@contextlib.contextmanager
def _command_line(words: list[str]) -> Iterator[None]:
    """Hydra reads ``sys.argv``, and raises its errors only if told to."""
    argv, environment = sys.argv, dict(os.environ)
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = ["sartorch train", *words], "1"
    try:
        yield
    finally:
        sys.argv = argv
        os.environ.clear()
        os.environ.update(environment)


def _quote_path(word: str, multirun: bool) -> str:
    """Quote a path for Hydra's grammar, which takes spaces, commas, brackets and accents only in quotes."""
    key, _, value = word.partition("=")
    if key.lstrip("+") not in _PATH_KEYS or value in ("", "null") or value[0] in "'\"":
        return word
    several = multirun and key.startswith("data.") and not Path(value).exists()
    paths = [os.path.expanduser(path) for path in (value.split(",") if several else [value])]  # noqa: PTH111
    return f"{key}=" + ",".join("'" + re.sub(r"(\\*)('|$)", _escape, path) + "'" for path in paths)


def _escape(match: re.Match[str]) -> str:
    return match[1] * 2 + ("\\'" if match[2] else "")


def _unknown_choice(error: MissingConfigException) -> str:
    group, _, name = (error.missing_cfg_file or "").rpartition("/")
    folder = files("sartorch.conf") / group
    if group in ("hydra/launcher", "hydra/sweeper"):
        return f"There is no {group} {name!r}. Install the extra that brings it: joblib, submitit or optuna."
    if not group or not folder.is_dir():
        return str(error).split("\n\n")[0]
    choices = sorted(entry.name.removesuffix(".yaml") for entry in folder.iterdir() if entry.name.endswith(".yaml"))
    hint = "".join(f" Did you mean {close}?" for close in difflib.get_close_matches(name, choices, 1))
    return f"There is no {group} {name!r}.{hint} Choose from {', '.join(choices)}."
