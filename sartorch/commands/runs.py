"""The commands that write a run's folder: ``train``, ``evaluate`` and ``reproduce``."""

import logging
from datetime import datetime
from pathlib import Path
from typing import Any

import sartorch
from sartorch.commands import USER_FAULT
from sartorch.commands.console import print_table, showing_messages
from sartorch.core.runtime.distributed import is_first
from sartorch.errors import InputError
from sartorch.experiment import evaluation
from sartorch.experiment.application import Watcher, launch, run_task, summarise
from sartorch.experiment.outcome import PICTURE, REPORT, Outcome, require_no_training_record
from sartorch.io.data_files import TEST_FILES, inputs_under
from sartorch.io.models.model_file import model_path
from sartorch.io.outputs import require_own_places

log = logging.getLogger(__name__)


def train(words: list[str]) -> bool:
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
            succeeded &= _print_sweep(Watcher.folder)
    return succeeded


def job(config: Any) -> float | None:
    """Run one configuration. Hydra's launcher may call this in a new process, which ``main`` has not set up."""
    with showing_messages():
        try:
            return run_task(config, announce=_announce)
        except InputError as error:
            log.error("%s", error)  # raised through Hydra, it would gain a second message
            raise SystemExit(USER_FAULT) from error


def _announce(outcome: Outcome, folder: Path | None) -> None:
    """Print a run's result, which must not pass for one on real data if it is not, and where to read more."""
    caveat = " (simulated data; give data.root=DIR for your own)" if outcome.metrics["simulated"] else ""
    print(outcome.headline + caveat)
    if folder:
        print(f"report: {folder / REPORT}")
        if PICTURE in outcome.files:
            print(f"picture: {folder / PICTURE}")


def _print_sweep(folder: Path) -> bool:
    """Print the sweep's table, and return whether every job succeeded."""
    table = summarise(folder)
    if table is None:
        return False
    print_table(table.header(), table.rows())
    if seeds := table.over_seeds():
        print()
        print_table(*seeds)
    print(f"report: {folder / REPORT}")
    if table.failures:
        log.error("%d of %d jobs failed. The table gives the reasons.", table.failures, len(table.jobs))
    return not table.failures


def evaluate(model: str, root: str, output: str | None, **options: Any) -> bool:
    """Print a saved model's figures on labelled data and, with ``output``, write a run folder without a model."""
    folder = None if output is None else Path(output)
    if folder:
        require_no_training_record(folder)
        inputs = inputs_under([model_path(Path(model)), root, options["clutter"]])
        require_own_places([folder / name for name in TEST_FILES], inputs)
    outcome = evaluation.evaluate(model, root, **options)
    if folder:
        outcome.write(folder)
    _announce(outcome, folder)
    if stress := outcome.metrics.get("stress"):
        print_table(["stress test", "accuracy"], [(name, f"{accuracy:.2%}") for name, accuracy in stress.items()])
    return True


def reproduce(paper: str, root: str | None, output: str | None, **options: Any) -> bool:
    """Write a paper's tables and figures, and print the verdict on each of its claims."""
    from sartorch.papers.report import VERDICTS

    folder = Path(output or f"outputs/{datetime.now():%Y-%m-%d_%H-%M-%S}_{paper}")
    report = sartorch.reproduce(paper, root, folder, **options)
    print(report.title + ("" if root else " (simulated data)"))
    for claim, holds, evidence in report.claims:
        print(f"{VERDICTS[holds]}: {claim}\n    {evidence}")
    print(f"report: {folder / REPORT}")
    return True
