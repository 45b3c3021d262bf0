"""A sweep's folder: each job leaves a record in it, and the records become one table at the end."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from sartorch.experiment.outcome import REPORT
from sartorch.io.atomic import write_file, write_files
from sartorch.io.text.tables import format_table, rounded
from sartorch.report.sweep import FIGURES, JobRecord, SweepTable, sweep_page

CACHE = ".cache"  #: the folder of decoded chips that the jobs share
RECORD = "job.json"


class Watcher(Callback):
    """A Hydra callback that tells the command where a sweep's folder is, and tidies up around the sweep."""

    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        Watcher.folder = Path(config.hydra.sweep.dir).absolute()
        for stale in Watcher.folder.rglob(RECORD):  # of an earlier sweep into the same folder
            stale.unlink(missing_ok=True)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        if "n_jobs" in config.hydra.launcher:
            from joblib.externals.loky import get_reusable_executor

            # joblib would keep its workers for the next sweep, with this one's working folder and environment.
            get_reusable_executor(reuse=True).shutdown()


def record(folder: Path, number: int, overrides: list[str], metrics: dict[str, Any], error: str = "") -> None:
    """Write a job's row of the sweep's table into the job's folder."""
    settings = {}
    for override in overrides:
        key, _, value = override.lstrip("+").partition("=")
        settings[key] = value
    figures = {name: rounded(metrics[name]) for name in FIGURES if metrics.get(name) is not None}
    line = JobRecord(number, settings, figures, metrics.get("simulated"), error)
    write_file(folder / RECORD, json.dumps(asdict(line)).encode())


def summarise(folder: Path) -> SweepTable | None:
    """Delete a sweep's cache, write its tables and its report, and return the table; None if no job has a row."""
    shutil.rmtree(folder / CACHE, ignore_errors=True)
    jobs = [JobRecord(**json.loads(path.read_text())) for path in folder.rglob(RECORD)]
    if not jobs:
        return None
    table = SweepTable(sorted(jobs, key=lambda line: line.job))
    files = {"sweep.csv": format_table(table.header(), table.rows()), REPORT: sweep_page(table).html()}
    if seeds := table.over_seeds():
        files["seeds.csv"] = format_table(*seeds)
    write_files({folder / name: content for name, content in files.items()})
    return table
