"""The results of a run or an evaluation, and the folder that they are written into."""

import json
import logging
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from sartorch.core import Pipeline
from sartorch.data.chipset import Chip
from sartorch.data.provenance import Unreadable
from sartorch.data.sceneset import LabelledScene
from sartorch.detect import Detector
from sartorch.errors import InputError
from sartorch.io.atomic import write_files
from sartorch.io.data_files import RUN_FILES
from sartorch.io.models.model_file import RUN_MODEL
from sartorch.io.tables import format_table
from sartorch.report.page import Page

log = logging.getLogger(__name__)

METRICS = "metrics.json"
FILE_LIST = "files.csv"
REPORT = "report.html"
PICTURE = "targets.png"  #: a cascade's first test scene, with its predicted classes
CONFIG = "config.yaml"
EARLIER = "earlier"  #: the folder, within a run's, that keeps the runs which were there before

_Samples = Iterable[Chip | LabelledScene]


@dataclass
class Outcome:
    """A tested model and the files of its folder, which are held in memory until all are ready."""

    model: Pipeline | Detector
    headline: str
    metrics: dict[str, Any]
    page: Page
    files: dict[str, bytes]  #: by name, besides the metrics and the report

    def write(self, folder: Path) -> None:
        """Write all the files, or none. A training that is there already moves to a numbered folder in ``earlier``."""
        metrics = json.dumps(self.metrics, indent=2, allow_nan=False) + "\n"
        files = self.files | {METRICS: metrics.encode(), REPORT: self.page.html()}
        contents: dict[Path, bytes | Path] = {folder / name: data for name, data in files.items()}
        displaced = self._displaced(folder)
        kept = next(place for number in count(1) if not (place := folder / EARLIER / str(number)).exists())
        write_files({kept / path.name: path for path in displaced} | contents)
        for path in set(displaced) - set(contents):
            path.unlink()
        if displaced:
            log.info("The run that was in %s is now in %s.", folder, kept)

    def _displaced(self, folder: Path) -> list[Path]:
        """Return the files of an earlier training in the folder, unless this one has the same model and tables."""
        if RUN_MODEL not in self.files or not (folder / RUN_MODEL).is_file():
            return []
        present = [folder / name for name in RUN_FILES if (folder / name).is_file()]
        lasting = (path for path in present if path.name not in (METRICS, REPORT))  # those two hold times
        return [] if all(path.read_bytes() == self.files.get(path.name) for path in lasting) else present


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


def file_list(train: _Samples, test: _Samples, copies: _Samples, unreadable: Unreadable) -> bytes:
    """Return the CSV of what a run trained and tested on. What it left out has the split ``copy`` or ``unreadable``."""
    rows = [
        [item.name, side, *((item.label, item.group) if isinstance(item, Chip) else ("", ""))]
        for side, items in (("train", train), ("test", test), ("copy", copies))
        for item in items
    ]
    rows += [[name, "unreadable", "", ""] for name in unreadable.reasons]
    return format_table(["path", "split", "label", "group"], rows)
