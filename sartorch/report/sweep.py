"""The report of a sweep: one table and one plot."""

import json
import statistics
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from sartorch.io.geo.frames import frame_of
from sartorch.io.tables import rounded
from sartorch.report.page import Page
from sartorch.report.plots import add_legend, curves, png_of

#: The metrics that a sweep's table may have, in the order of its columns.
FIGURES = (
    "validation",
    "accuracy",
    "accuracy_std",
    "pd",
    "pf",
    "auroc",
    "precision",
    "recall",
    "f1",
    "fit_seconds",
    "balanced_accuracy",
    "ap50",
    "ap",
    "named_f1",
    "pcc",
    "false_alarms_per_mpx",
)
JOB_RECORD = "job.json"  #: each job of a sweep leaves one, and they become a table at the end
_PLOTTED = ("validation", "accuracy", "named_f1", "f1")  # the first that any job has
_KIND_OF_DATA = {True: "simulated", False: "real", None: ""}


@dataclass
class JobRecord:
    """The settings and the results of one job of a sweep."""

    job: int
    settings: dict[str, str]  #: its overrides, as they were typed
    figures: dict[str, float]
    simulated: bool | None  #: None if it failed
    error: str
    task: dict[str, str] = field(default_factory=dict)  #: its protocol, data and classes; empty if it failed


def read_jobs(folder: Path) -> dict[Path, JobRecord]:
    """Return the records of a sweep's jobs by their folders, in the order of their numbers."""
    jobs = {path.parent: JobRecord(**json.loads(path.read_bytes())) for path in sorted(folder.rglob(JOB_RECORD))}
    return dict(sorted(jobs.items(), key=lambda item: item[1].job))


def varied_keys(settings: list[dict[str, str]]) -> list[str]:
    """Return the keys that do not have the same value in all the settings."""
    keys = dict.fromkeys(key for each in settings for key in each)
    return [key for key in keys if _count_distinct(settings, [key]) > 1]


def distinguishing_keys(settings: list[dict[str, str]]) -> list[str]:
    """Return the varied keys, without those that distinguish no more of the settings than the keys before them."""
    needed: list[str] = []
    for key in varied_keys(settings):
        if _count_distinct(settings, [*needed, key]) > _count_distinct(settings, needed):
            needed.append(key)
    return needed


def _count_distinct(settings: list[dict[str, str]], keys: list[str]) -> int:
    return len({tuple(map(each.get, keys)) for each in settings})


class SweepTable:
    """A table with a row for each job: the settings that differ among the jobs, and the figures that any has.

    Where the jobs' tasks differ, each task has columns of its own, such as ``accuracy (soc)``.
    """

    def __init__(self, jobs: list[JobRecord]) -> None:
        self.jobs = jobs = _by_task(jobs)
        self.varied = varied_keys([job.settings for job in jobs])
        names = dict.fromkeys(name for job in jobs for name in job.figures)
        self.figures = sorted(names, key=lambda name: FIGURES.index(_kind(name)))
        self.failures = sum(bool(job.error) for job in jobs)

    def header(self) -> list[str]:
        """Return the column names."""
        return ["job", *self.varied, *self.figures, "data", "error"]

    def rows(self) -> list[list[Any]]:
        """Return the rows. A cell is empty where a job lacks the setting or the figure."""
        return [
            [job.job, *_cells(job.settings, self.varied), *_cells(job.figures, self.figures)]
            + [_KIND_OF_DATA[job.simulated], job.error]
            for job in self.jobs
        ]

    def over_seeds(self) -> tuple[list[str], list[list[Any]]] | None:
        """Return the header and rows of each setting's means and standard deviations; None if no seed was swept.

        The standard deviation is the sample's, and is empty for one seed.
        """
        if "seed" not in self.varied:
            return None
        varied = [key for key in self.varied if key != "seed"]
        figures = [name for name in self.figures if not _kind(name).endswith("_std")]
        groups = defaultdict(list)
        for job in self.jobs:
            if not job.error:
                groups[_cells(job.settings, varied)].append(job)
        rows = []
        for settings, jobs in groups.items():
            row: list[Any] = [*settings, len(jobs)]
            for name in figures:
                values = [job.figures[name] for job in jobs if name in job.figures]
                row.append(rounded(statistics.fmean(values)) if values else "")
                row.append(rounded(statistics.stdev(values)) if len(values) > 1 else "")
            rows.append(row)
        titles = [name.replace(_kind(name), _kind(name) + ending, 1) for name in figures for ending in ("", "_std")]
        return [*varied, "seeds", *titles], rows


def _cells(values: dict[str, Any], keys: list[str]) -> tuple[Any, ...]:
    return tuple(values.get(key, "") for key in keys)


def _by_task(jobs: list[JobRecord]) -> list[JobRecord]:
    """Add to each figure's name the fewest parts of its job's task that distinguish the tasks."""
    keys = distinguishing_keys([job.task for job in jobs if job.task])
    if not keys:
        return jobs
    titles = [", ".join(filter(None, map(job.task.get, keys))) for job in jobs]
    return [
        replace(job, figures={f"{name} ({title})": value for name, value in job.figures.items()})
        for job, title in zip(jobs, titles, strict=True)
    ]


def _kind(column: str) -> str:
    """Return the name of a column's figure, without its task."""
    return column.partition(" ")[0]


def sweep_page(table: SweepTable) -> Page:
    """Return a page with a plot of the main figure for each task, and the tables."""
    main = next((kind for kind in _PLOTTED if kind in map(_kind, table.figures)), None)
    plots = {figure: _plot(table, figure) for figure in table.figures if _kind(figure) == main}
    return Page("sweep.html", sweep=table, plots=plots)


def _plot(table: SweepTable, figure: str) -> bytes:
    """Plot ``figure`` against the setting with the most values, as its mean and standard deviation over the seeds.

    Each combination of the other settings is a line.
    """
    jobs = [job for job in table.jobs if figure in job.figures]
    factors = [key for key in table.varied if key != "seed"] or table.varied
    across = max(factors, key=lambda key: _count_distinct([job.settings for job in jobs], [key]), default="job")
    lines = [", ".join(f"{key}={job.settings.get(key)}" for key in factors if key != across) for job in jobs]
    places = [job.settings.get(across, str(job.job)) for job in jobs]
    points = frame_of({"line": lines, "x": places, "y": [job.figures[figure] for job in jobs]}, {"y": "float"})
    with suppress(ValueError):
        points["x"] = points["x"].astype(float)
    values = points.groupby(["line", "x"])["y"]
    means = values.mean().to_frame().assign(spread=values.std(ddof=0)).reset_index()
    plot = curves(means, "x", "y", "line", spread="spread", size=(8, 4), xlabel=across, ylabel=figure, xmargin=0.1)
    return png_of(add_legend(plot, columns=2))
