"""``sartorch train``: the Hydra application."""

import contextlib
import difflib
import logging
import os
import re
import sys
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from sartorch.errors import InputError
from sartorch.experiment.job import run_job

log = logging.getLogger(__name__)

_PATH_KEYS = ("data.root", "data.clutter", "hydra.run.dir", "hydra.sweep.dir")


def job(config: DictConfig) -> Any:
    """What Hydra runs for each configuration."""
    folder = Path(HydraConfig.get().runtime.output_dir)
    try:
        return run_job(config, folder)
    except InputError as error:
        log.error("%s", error)  # raised through Hydra, it would gain a second message
        raise SystemExit(2) from error
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()  # Hydra made it in advance; a run that failed leaves nothing


def run(words: list[str]) -> bool:
    """Hand the command line to Hydra."""
    sweep = bool({"-m", "--multirun"} & set(words))
    application = hydra.main("pkg://sartorch.conf", "train", version_base="1.3")(job)
    try:
        with _command_line([_quote_path(word, sweep) for word in words]):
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
    return True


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


def _quote_path(word: str, sweep: bool) -> str:
    """Quote a path for Hydra's grammar, which takes spaces, commas, brackets and accents only in quotes."""
    key, _, value = word.partition("=")
    if key.lstrip("+") not in _PATH_KEYS or value in ("", "null") or value[0] in "'\"":
        return word
    several = sweep and key.startswith("data.") and not Path(value).exists()
    paths = [os.path.expanduser(path) for path in (value.split(",") if several else [value])]  # noqa: PTH111
    return f"{key}=" + ",".join("'" + re.sub(r"(\\*)('|$)", _escape, path) + "'" for path in paths)


def _escape(match: re.Match[str]) -> str:
    return match[1] * 2 + ("\\'" if match[2] else "")


def _unknown_choice(error: MissingConfigException) -> str:
    group, _, name = (error.missing_cfg_file or "").rpartition("/")
    folder = files("sartorch.conf") / group
    if not group or not folder.is_dir():
        return str(error).split("\n\n")[0]
    choices = sorted(entry.name.removesuffix(".yaml") for entry in folder.iterdir() if entry.name.endswith(".yaml"))
    hint = "".join(f" Did you mean {close}?" for close in difflib.get_close_matches(name, choices, 1))
    return f"There is no {group} {name!r}.{hint} Choose from {', '.join(choices)}."
