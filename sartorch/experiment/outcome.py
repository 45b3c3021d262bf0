"""What a run or an evaluation produces, and writing it."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sartorch.core import Pipeline
from sartorch.detect import Detector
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
