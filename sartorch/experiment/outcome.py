"""What a run or an evaluation produces, and writing it."""

import json
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sartorch.core import Pipeline
from sartorch.detect import Detector
from sartorch.errors import InputError
from sartorch.io.atomic import write_files
from sartorch.report.page import Page

METRICS = "metrics.json"
REPORT = "report.html"
PICTURE = "targets.png"  #: of a cascade: its first test scene, with the names that it gives


@dataclass
class Outcome:
    """A tested model, and everything that goes into its folder, held until all of it is ready."""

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
    """Refuse to put an evaluation's files in the place of those of a training or a sweep."""
    was_trained = (folder / "sweep.csv").is_file()
    with suppress(OSError, ValueError, LookupError, TypeError):
        was_trained |= json.loads((folder / METRICS).read_bytes())["fit_seconds"] is not None
    if was_trained:
        raise InputError(
            f"Cannot write into {folder}: its report and metrics are the record of a training. Give another folder, "
            f"such as {folder / 'evaluation'}."
        )
