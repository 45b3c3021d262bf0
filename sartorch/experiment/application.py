"""Starting Hydra on a command line, and putting its complaints in the user's terms."""

import difflib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.resources import files

import hydra
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from sartorch.errors import InputError
from sartorch.experiment import CONF
from sartorch.experiment.overrides import for_hydra
from sartorch.experiment.sweep import Watcher

import_module(CONF)  # for its resolver, which a job needs in whatever process a launcher sends it to


def launch(job: Callable[[DictConfig], float | None], words: list[str]) -> None:
    """Call ``job`` with each configuration that ``words`` compose. After a sweep, ``Watcher.folder`` is its folder.

    A launcher may send ``job`` to another process, so it must be a module-level function.
    """
    Watcher.folder = None
    application = hydra.main(f"pkg://{CONF}", "train", version_base="1.3")(job)
    try:
        with _command_line(for_hydra(words)):
            application()
    except MissingConfigException as error:
        raise InputError(_unknown_choice(error)) from error
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"{_reason(error)}. See sartorch train --help.") from error
    except OSError as error:
        if error.filename is None:
            raise
        raise InputError(f"Cannot use {error.filename}: {error.strerror}. Choose another place.") from error


@contextmanager
def _command_line(words: list[str]) -> Iterator[None]:
    """Put the words in ``sys.argv``, where Hydra reads them, and have it raise its errors."""
    old_argv = sys.argv
    old_environment = dict(os.environ)
    sys.argv = ["sartorch train", *words]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = old_argv
        os.environ.clear()
        os.environ.update(old_environment)


def _reason(error: Exception) -> str:
    """Return Hydra's message on one line, without its link and its indented details."""
    lines = [line for line in str(error).splitlines() if not line.startswith(("See http", "    "))]
    return " ".join(lines).rstrip(".")


def _unknown_choice(error: MissingConfigException) -> str:
    group, _, name = (error.missing_cfg_file or "").rpartition("/")
    if group in ("hydra/launcher", "hydra/sweeper"):
        return f"There is no {group} {name!r}. Install the extra that brings it: joblib, submitit or optuna."
    folder = files(CONF) / group
    if not group or not folder.is_dir():
        first_paragraph, _, _ = str(error).partition("\n\n")
        return first_paragraph
    choices = sorted(entry.name.removesuffix(".yaml") for entry in folder.iterdir() if entry.name.endswith(".yaml"))
    close = difflib.get_close_matches(name, choices, n=1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return f"There is no {group} {name!r}.{hint} Choose from {', '.join(choices)}."
