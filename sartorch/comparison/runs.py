"""Reading finished runs, evaluations and sweeps from their folders."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from sartorch.errors import InputError, first_line
from sartorch.io.geo.frames import DataFrame
from sartorch.io.tables import read_table
from sartorch.report.sweep import JobRecord, read_jobs

TESTED = "tested.json"  #: ``sartorch.experiment.outcome`` writes it
EVALUATE_AGAIN = "Test its model again with `sartorch evaluate RUN DIR -o NEW`, and compare that folder."
_INPUTS = (TESTED, "metrics.json", "config.yaml", "predictions.csv", "files.csv", "../sweep.csv", "../seeds.csv")

#: A figure's hits and trials, each ``[repeats, samples]``. The figure of a repeat is the ratio of their sums.
Counts = tuple[np.ndarray, np.ndarray]


@dataclass(eq=False)
class Run:
    """A training or an evaluation, with the outcome of each test sample in each repeat."""

    folder: Path
    metrics: dict[str, Any]
    settings: dict[str, Any]  #: the configuration by dotted keys; empty for an evaluation
    record: dict[str, Any] = field(repr=False)  #: the content of ``tested.json``
    samples: DataFrame = field(repr=False)  #: ``path``, ``truth``, ``group`` and the hashes ``pixels`` and ``file``
    job: JobRecord | None = None  #: in a sweep

    @property
    def unit(self) -> str:
        """The test set consists of these: ``scenes`` or ``chips``."""
        return "scenes" if "f1" in self.metrics else "chips"

    @property
    def is_old(self) -> bool:
        """Whether it has no hashes of its test chips, as when an earlier release wrote it."""
        return "pixels" not in self.samples

    def files(self) -> list[Path]:
        """Return the files that no output may replace."""
        return [self.folder / name for name in _INPUTS if (self.folder / name).is_file()]

    def tested(self) -> np.ndarray:
        """Return whether each repeat tested each sample."""
        return self._column("answers" if "labels" in self.record else "targets") >= 0

    def counts(self) -> dict[str, Counts]:
        """Return the counts behind each figure, under its name in ``metrics.json``."""
        counts = self._of_chip_model() if "labels" in self.record else self._of_detector()
        return {name: each for name, each in counts.items() if self.metrics.get(name) is not None}

    def _of_chip_model(self) -> dict[str, Counts]:
        tested, truth = self.tested(), self.samples["truth"].to_numpy(object)
        answers = np.array([*self.record["labels"], None], object)[self._column("answers")]
        targets, clutter = tested & (truth == "target"), tested & (truth == "clutter")
        alarms = answers == "target"
        return {
            "accuracy": (answers == truth, tested),
            "pd": (alarms & targets, targets),
            "pf": (alarms & clutter, clutter),
        }

    def _of_detector(self) -> dict[str, Counts]:
        targets, detections, found, named = map(self._column, ("targets", "detections", "found", "named"))
        if self.unit == "chips":
            return {"pd": (found, targets), "pf": ((detections > 0) & (targets == 0), targets == 0)}
        return {
            "f1": (2 * found, detections + targets),
            "named_f1": (2 * named, detections + targets),
            "precision": (found, detections),
            "recall": (found, targets),
        }

    def _column(self, name: str) -> np.ndarray:
        return np.array([repeat[name] for repeat in self.record["repeats"]], int).reshape(-1, len(self.samples))


def read_runs(folders: Iterable[Path]) -> tuple[list[Run], list[str]]:
    """Read each run once, and the finished jobs of each sweep. Return them, and a note on each job that failed."""
    runs: dict[Path, Run] = {}
    notes = []
    for given in folders:
        try:
            for folder, job in _run_folders(given).items():
                if job and job.error:
                    notes.append(f"The job in {folder} failed, and is left out.")
                elif folder.resolve() not in runs:
                    runs[folder.resolve()] = _read_run(folder, job)
        except InputError:
            raise
        except (OSError, ValueError, LookupError, TypeError, AttributeError, yaml.YAMLError) as error:
            raise InputError(
                f"Cannot read the results in {given}: a file is missing or damaged ({first_line(error)}). Run it again."
            ) from error
    if not runs:
        raise InputError(" ".join([*notes, "There is no finished run. Name the folders of some."]))
    return list(runs.values()), notes


def _run_folders(given: Path) -> dict[Path, JobRecord | None]:
    if (given / "metrics.json").is_file():
        return {given: None}
    if given.is_dir() and (jobs := read_jobs(given)):
        return dict(jobs)
    problem = "holds no metrics.json and no jobs" if given.is_dir() else "is not a folder"
    raise InputError(f"{given} {problem}. Name the folder of a run, of a sweep, or of `sartorch evaluate -o`.")


def _read_run(folder: Path, job: JobRecord | None) -> Run:
    import pandas as pd

    metrics = json.loads((folder / "metrics.json").read_bytes())
    if not metrics.get("n_test"):
        raise InputError(f"{folder} has no test set. Test its model with `sartorch evaluate`, and compare that folder.")
    was_trained = metrics["fit_seconds"] is not None
    settings = dict(_flattened(yaml.safe_load((folder / "config.yaml").read_bytes()))) if was_trained else {}
    if (folder / TESTED).is_file():
        record = json.loads((folder / TESTED).read_bytes())
    else:
        record = _old_record(folder, metrics, settings)
    run = Run(folder, metrics, settings, record, pd.DataFrame(record["samples"], dtype=object), job)
    if run.tested()[0].sum() != metrics["n_test"] or not run.counts():
        raise ValueError(f"the files in {folder} are not of one run")
    return run


def _flattened(node: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in node.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _old_record(folder: Path, metrics: dict[str, Any], settings: dict[str, Any]) -> dict[str, Any]:
    """Make the record of a run that has no ``tested.json`` from its tables and its configuration."""
    old = f"{folder} was written by an earlier sartorch, which"
    if "repeats" in metrics:
        raise InputError(f"{old} kept the answers of the first repeat alone. Train it again.")
    if "accuracy" not in metrics:
        raise InputError(f"{old} kept no counts for each scene. {EVALUATE_AGAIN}")
    if not settings:
        raise InputError(f"{old} kept neither the folder nor the content of an evaluation's chips. {EVALUATE_AGAIN}")
    table = read_table(folder / "predictions.csv", ["path", "label", "truth"])
    listed = read_table(folder / "files.csv", ["path", "group"])
    groups = table["path"].map(dict(zip(listed["path"], listed["group"], strict=True))).fillna("")
    sources = table["path"].str.rpartition("@")[0].where(table["truth"] == "clutter", "")
    answers, labels = table["label"].factorize()
    targets = (table["truth"] != "clutter").sum()
    all_estimated = any(note.startswith(f"The azimuth of {targets} test chips") for note in metrics["notes"])
    given = {
        "azimuth": "sartorch.preprocess.Upright" in settings.values() and not all_estimated,
        "pretrained": any(str(value).endswith((".FineTune", ".Pretrained")) for value in settings.values()),
        "unlabelled": metrics.get("n_propagated", 0),
    }
    return {
        "given": given,
        "samples": table[["path", "truth"]].assign(group=groups.where(groups != "", sources)).to_dict("records"),
        "labels": list(labels),
        "repeats": [{"training": str(folder), "answers": answers}],
    }
