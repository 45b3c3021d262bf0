"""The results of a run or an evaluation, and the folder that they are written into."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sartorch.core import Pipeline
from sartorch.data.chipset import Chip
from sartorch.data.provenance import Unreadable
from sartorch.data.sceneset import LabelledScene
from sartorch.detect import Detector
from sartorch.errors import InputError
from sartorch.io.atomic import write_files
from sartorch.io.tables import format_table
from sartorch.report.page import Page

METRICS = "metrics.json"
FILE_LIST = "files.csv"
REPORT = "report.html"
PICTURE = "targets.png"  #: a cascade's first test scene, with its predicted classes


@dataclass
class Outcome:
    """A tested model and the files of its folder, which are held in memory until all are ready."""

    model: Pipeline | Detector
    headline: str
    metrics: dict[str, Any]
    page: Page
    files: dict[str, bytes]  #: by name, besides the metrics and the report

    def write(self, folder: Path) -> None:
        """Write all the files, or none."""
        metrics = json.dumps(self.metrics, indent=2, allow_nan=False) + "\n"
        files = self.files | {METRICS: metrics.encode(), REPORT: self.page.html()}
        write_files({folder / name: data for name, data in files.items()})


def require_no_training_record(folder: Path) -> None:
    """Refuse to overwrite the results of a training run or a sweep with those of an evaluation."""
    was_trained = (folder / "sweep.csv").is_file()
    with suppress(OSError, ValueError, LookupError, TypeError):
        was_trained |= json.loads((folder / METRICS).read_bytes())["fit_seconds"] is not None
    if was_trained:
        raise InputError(
            f"Cannot write into {folder}: its report and metrics are the record of a training. Give another folder, "
            f"such as {folder / 'evaluation'}."
        )


def file_list(
    train: Iterable[Chip | LabelledScene], test: Iterable[Chip | LabelledScene], unreadable: Unreadable
) -> bytes:
    """Return the CSV of what a run trained and tested on. A file that was left out has the split ``unreadable``."""
    rows = [
        [item.name, side, *((item.label, item.group) if isinstance(item, Chip) else ("", ""))]
        for side, items in (("train", train), ("test", test))
        for item in items
    ]
    rows += [[name, "unreadable", "", ""] for name in unreadable.reasons]
    return format_table(["path", "split", "label", "group"], rows)
