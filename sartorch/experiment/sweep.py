"""Sweeps: each job's share of the machine, and one table and one plot at the end."""

import json
import logging
import shutil
import statistics
from collections import defaultdict
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from sartorch.commands.console import print_table
from sartorch.io.atomic import write_files
from sartorch.io.tables import format_table, rounded
from sartorch.report.page import Page, plain_label
from sartorch.survey.processes import cores

log = logging.getLogger(__name__)

CACHE, RECORD = ".cache", "job.json"
_FIGURES = ("validation", "accuracy", "accuracy_std", "pd", "pf", "auroc", "precision", "recall", "f1", "fit_seconds")


class Watcher(Callback):
    """Tells the command where Hydra has put a sweep."""

    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        Watcher.folder = Path(config.hydra.sweep.dir).absolute()
        for record in Watcher.folder.glob(f"**/{RECORD}"):  # of an earlier sweep into the same folder
            record.unlink(missing_ok=True)


def thread_share(launcher: DictConfig) -> int:
    """How many threads a job may use beside the others that this launcher runs at once."""
    if "n_jobs" in launcher:
        jobs = launcher.n_jobs or 1
        return max(1, cores() // (jobs if jobs > 0 else max(1, cores() + 1 + jobs)))
    if "cpus_per_task" in launcher:  # submitit; its local executor starts every job at once
        return int(launcher.cpus_per_task or 1)
    return cores()


def record(folder: Path, number: int, overrides: list[str], metrics: dict[str, Any], error: str = "") -> None:
    """Leave a job's line of the table in its folder."""
    settings = dict(override.lstrip("+").partition("=")[::2] for override in overrides)
    figures = {name: rounded(metrics[name]) for name in _FIGURES if metrics.get(name) is not None}
    content = {
        "job": number,
        "settings": settings,
        "figures": figures,
        "simulated": metrics.get("simulated"),
        "error": error,
    }
    write_files({folder / RECORD: json.dumps(content).encode()})


def summarise(folder: Path) -> bool:
    """Print the table, write ``sweep.csv`` and ``report.html``, and tell whether every job succeeded."""
    shutil.rmtree(folder / CACHE, ignore_errors=True)
    jobs = sorted((json.loads(path.read_text()) for path in folder.glob(f"**/{RECORD}")), key=lambda job: job["job"])
    if not jobs:
        return False
    keys = list(dict.fromkeys(key for job in jobs for key in job["settings"]))
    varied = [key for key in keys if len({job["settings"].get(key) for job in jobs}) > 1]
    figures = [name for name in _FIGURES if any(name in job["figures"] for job in jobs)]
    header = ["job", *varied, *figures, "data", "error"]
    rows = [
        [
            job["job"],
            *(job["settings"].get(key, "") for key in varied),
            *(job["figures"].get(name, "") for name in figures),
            {True: "simulated", False: "real", None: ""}[job["simulated"]],
            job["error"],
        ]
        for job in jobs
    ]
    failed = sum(bool(job["error"]) for job in jobs)
    page = Page("Sweep", f"{len(jobs) - failed} of {len(jobs)} jobs succeeded")
    _plot(page, jobs, varied)
    page.table(header, rows)
    write_files({folder / "sweep.csv": format_table(header, rows), folder / "report.html": page.html()})
    print_table(header, rows)
    print(f"report: {folder / 'report.html'}")
    if failed:
        log.error("%d of %d jobs failed. The table gives the reasons.", failed, len(jobs))
    return not failed


def _plot(page: Page, jobs: list[dict[str, Any]], varied: list[str]) -> None:
    """The main figure against the setting with the most values; a line for each mix of the others, seeds pooled."""
    figure = next(
        (name for name in ("validation", "accuracy", "f1") if any(name in job["figures"] for job in jobs)), None
    )
    if figure is None:
        return
    done, factors = (
        [job for job in jobs if figure in job["figures"]],
        [key for key in varied if key != "seed"] or varied,
    )
    across = max(factors, key=lambda key: len({job["settings"].get(key) for job in done}), default="job")
    places: list[Any] = [job["settings"].get(across, job["job"]) for job in done]
    try:
        places, style = [float(place) for place in places], "-"
    except ValueError:
        places, style = [plain_label(str(place)) for place in places], "none"
    lines: dict[str, dict[Any, list[float]]] = defaultdict(lambda: defaultdict(list))
    for job, place in zip(done, places, strict=True):
        name = ", ".join(f"{key}={job['settings'].get(key)}" for key in factors if key != across)
        lines[name][place].append(job["figures"][figure])
    with page.plot(f"{figure} across the sweep", (8, 4)) as axes:
        for name, points in lines.items():
            x = sorted(points)
            means, spreads = ([measure(points[p]) for p in x] for measure in (statistics.fmean, statistics.pstdev))
            axes.errorbar(x, means, spreads, marker="o", linestyle=style, capsize=3, label=plain_label(name))
        axes.set(xlabel=plain_label(across), ylabel=figure)
        axes.margins(x=0.1)
        if 1 < len(lines) <= 12:
            axes.legend(frameon=False)
