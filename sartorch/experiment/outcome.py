"""The results of a run or an evaluation, and the folder that they are written into.

Its ``tested.json`` has the test set by content, the outcome of each sample, and what the model was given.
``sartorch.comparison.runs`` reads that.
"""

import hashlib
import json
import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from torch import Tensor

from sartorch.core import Pipeline
from sartorch.core.checks import as_real
from sartorch.data.chipset import Chip
from sartorch.data.protocols.copies import contents_of
from sartorch.data.provenance import Unreadable, digest
from sartorch.data.sceneset import LabelledScene, SceneSet
from sartorch.detect import Detector
from sartorch.errors import InputError
from sartorch.io.atomic import write_files
from sartorch.io.data_files import RUN_FILES
from sartorch.io.labels.shapes import Labels
from sartorch.io.models.model_file import RUN_MODEL
from sartorch.io.receipts import digest_of
from sartorch.io.tables import format_table
from sartorch.io.text import name_key
from sartorch.report.chips import Answers
from sartorch.report.page import Page
from sartorch.report.scenes import MarkedScene
from sartorch.report.steps import propagated_count
from sartorch.survey.models import wants_azimuth

log = logging.getLogger(__name__)

METRICS = "metrics.json"
FILE_LIST = "files.csv"
REPORT = "report.html"
PICTURE = "targets.png"  #: a cascade's first test scene, with its predicted classes
CONFIG = "config.yaml"
EARLIER = "earlier"  #: the folder, within a run's, that keeps the runs which were there before

_DIGITS = 16  # of a hash in tested.json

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


def closing_metrics(notes: list[str], unreadable: Unreadable, logged: Iterable[str] = ()) -> dict[str, Any]:
    """Log a run's ``notes``, and return the last entries of its metrics. Training has ``logged`` the other notes."""
    for note in notes:
        log.warning("%s", note)
    return {"n_unreadable": len(unreadable.reasons), "notes": [*notes, *logged]}


def file_list(train: _Samples, test: _Samples, copies: _Samples, unreadable: Unreadable) -> bytes:
    """Return the CSV of what a run trained and tested on. What it left out has the split ``copy`` or ``unreadable``."""
    rows = [
        [item.name, side, *((item.label, item.group) if isinstance(item, Chip) else ("", ""))]
        for side, items in (("train", train), ("test", test), ("copy", copies))
        for item in items
    ]
    rows += [[name, "unreadable", "", ""] for name in unreadable.reasons]
    return format_table(["path", "split", "label", "group"], rows)


def tested_chips(model: Pipeline, repeats: Sequence[tuple[Answers, list[Chip]]]) -> bytes:
    """Serialise the ``tested.json`` of a chip model, from each repeat's answers and training chips.

    Each chip is listed once. An answer is a position in ``labels``, or -1 where a repeat did not test the chip.
    """
    chips = repeats[0][0].chips
    targets = chips.where(lambda chip: chip.label != "clutter")  # clutter gets an azimuth at random
    given = {
        "azimuth": wants_azimuth(model) and any(chip.azimuth is not None for chip in targets),
        "unlabelled": propagated_count(model),
        "pretrained": _is_pretrained(model),
        "bands": len(chips.bands or [chips.band]),
        "phase": chips.phase,
    }
    truths = {chip: truth for answers, _ in repeats for chip, truth in zip(answers.chips, answers.truth, strict=True)}
    samples = list(map(_chip_sample, truths, chips.of(truths).images, truths.values()))
    labels = sorted({label for answers, _ in repeats for label in answers.predicted})
    numbers = {label: number for number, label in enumerate(labels)}
    rows = []
    for answers, trained_on in repeats:
        own = {chip: numbers[label] for chip, label in zip(answers.chips, answers.predicted, strict=True)}
        rows.append({"training": _names_digest(trained_on), "answers": [own.get(chip, -1) for chip in truths]})
    return _serialised(reading=list(chips._reading()), given=given, samples=samples, labels=labels, repeats=rows)


def _chip_sample(chip: Chip, image: Tensor, truth: str) -> dict[str, str]:
    pixels = hashlib.sha256(as_real(image).float().cpu().contiguous().numpy().data).hexdigest()
    file = digest_of([chip.file]) if chip.file and chip.file.is_file() else pixels
    # Clutter that was cut as SOURCE@PLACE belongs with its scene, or with its target chip.
    group = chip.group or (chip.name.rpartition("@")[0] if chip.file is None and chip.label == "clutter" else "")
    return {"path": chip.name, "pixels": pixels[:_DIGITS], "file": file[:_DIGITS], "truth": truth, "group": group}


def tested_scenes(detector: Detector, scenes: SceneSet, marked: Sequence[MarkedScene], train: _Samples) -> bytes:
    """Serialise the ``tested.json`` of a detector, with the counts of each scene."""
    samples = [
        {
            "path": scene.name,
            "pixels": content.digest.hex()[:_DIGITS],
            "truth": f"{len(scene.targets)} boxes, {digest([_boxes(scene.targets), _boxes(scene.ignored)], _DIGITS)}",
            "group": "",
        }
        for scene, content in zip(scenes, contents_of(scenes), strict=True)
    ]
    counts = {
        "targets": [len(each.truth) for each in marked],
        "detections": [len(each.found) for each in marked],
        "found": [int(each.correct.sum()) for each in marked],
        "named": [sum(truth == answer for truth, answer in each.outcomes()) for each in marked],
    }
    given = {"library": detector.notes.get("n_chips", 0), "pretrained": _is_pretrained(detector)}
    return _serialised(given=given, samples=samples, repeats=[{"training": _names_digest(train), **counts}])


def _boxes(labels: Labels) -> list[tuple[str, list[int]]]:
    """Return the labels in one order and in half pixels, so that their file's format does not count."""
    return sorted((name_key(shape.label), [round(2 * side) for side in shape.box]) for shape in labels)


def _is_pretrained(model: Pipeline | Detector) -> bool:
    return bool(model.notes.get("fine_tuned")) or any(hasattr(part, "_timm_weights") for part in model.modules())


def _names_digest(samples: _Samples) -> str:
    return digest(sorted(each.name for each in samples), _DIGITS)


def _serialised(**record: Any) -> bytes:
    return json.dumps(record, separators=(",", ":")).encode()
