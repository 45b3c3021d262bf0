"""``sartorch train``: train and test an experiment, or a sweep of them."""

import logging
from pathlib import Path
from typing import Any

from sartorch.commands import USER_FAULT
from sartorch.commands.console import print_headline, print_report_path, print_table, showing_messages
from sartorch.core.runtime.distributed import is_first
from sartorch.errors import InputError
from sartorch.experiment.application import Watcher, launch, run_task, summarise
from sartorch.experiment.outcome import PICTURE, REPORT, Outcome

log = logging.getLogger(__name__)


def run(words: list[str]) -> bool:
    """Run the command line with Hydra and, after a sweep, print its table, even if it was cut short."""
    succeeded = True
    try:
        launch(job, words)
    except SystemExit as stop:
        if stop.code != USER_FAULT:
            raise
        succeeded = False
    finally:
        if Watcher.folder is not None and is_first():
            succeeded &= _sum_up(Watcher.folder)
    return succeeded


def job(config: Any) -> float | None:
    """Run one configuration. Hydra's launcher may call this in a new process, which ``main`` has not set up."""
    with showing_messages():
        try:
            return run_task(config, announce=_announce)
        except InputError as error:
            log.error("%s", error)  # raised through Hydra, it would gain a second message
            raise SystemExit(USER_FAULT) from error


def _announce(outcome: Outcome, folder: Path) -> None:
    print_headline(outcome.headline, outcome.metrics["simulated"])
    print_report_path(folder / REPORT)
    if PICTURE in outcome.files:
        print(f"picture: {folder / PICTURE}")


def _sum_up(folder: Path) -> bool:
    """Print the sweep's table, and return whether every job succeeded."""
    table = summarise(folder)
    if table is None:
        return False
    print_table(table.header(), table.rows())
    if seeds := table.over_seeds():
        print()
        print_table(*seeds)
    print_report_path(folder / REPORT)
    if table.failures:
        log.error("%d of %d jobs failed. The table gives the reasons.", table.failures, len(table.jobs))
    return not table.failures
