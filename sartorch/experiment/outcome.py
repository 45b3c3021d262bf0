"""What a run or an evaluation produces, and writing it."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sartorch.io.atomic import write_files
from sartorch.report.page import Page


@dataclass
class Outcome:
    """Everything that goes into a run folder, held until all of it is ready."""

    headline: str
    metrics: dict[str, Any]
    page: Page
    files: dict[str, bytes]

    def publish(self, folder: Path | None) -> None:
        """Print the headline and, given a folder, write all the files or none."""
        if folder is not None:
            metrics = json.dumps(self.metrics, indent=2, allow_nan=False) + "\n"
            files = self.files | {"metrics.json": metrics.encode(), "report.html": self.page.html()}
            write_files({folder / name: data for name, data in files.items()})
        print(
            self.headline + (" (simulated data; give data.root=DIR for your own)" if self.metrics["simulated"] else "")
        )
        if folder is not None:
            print(f"report: {folder / 'report.html'}")
