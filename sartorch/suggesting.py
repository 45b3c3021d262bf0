"""``suggest``: list what to label next, as the command ``suggest`` does."""

import logging
from pathlib import Path
from typing import Any

from sartorch.active import Pool
from sartorch.active.candidates import Candidates
from sartorch.core import Pipeline
from sartorch.core.checks import check_int
from sartorch.core.runtime.devices import resolve_device
from sartorch.core.runtime.precision import without_autocast
from sartorch.data import ChipSet
from sartorch.data.chip_tables import TABLE
from sartorch.data.names import canonical_labels
from sartorch.detect import Detector
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.geo.frames import DataFrame
from sartorch.io.geo.layers import write_frame
from sartorch.io.labels.records import by_keys, typed
from sartorch.io.labels.verdicts import COLUMN
from sartorch.io.learnt import as_learnt
from sartorch.io.models.own_code import OwnClasses
from sartorch.io.tables import rounded
from sartorch.survey.detections import Detections, holds_detections
from sartorch.survey.given import check_outputs, files_among
from sartorch.survey.models import (
    chips_for,
    file_of,
    notes_of,
    open_detector,
    open_model,
    require_chip_classifier,
)

log = logging.getLogger(__name__)


@without_autocast()
def suggest(
    data: Any,
    model: PathLike | Pipeline | Detector | None = None,
    n: int = 20,
    output: PathLike | None = None,
    *,
    band: int | str | None = None,
    scale: str = "auto",
    encoding: str | None = None,
    device: str = "auto",
    steps: OwnClasses = (),
) -> DataFrame:
    """List the chips or the detections whose labels would help most. It needs no label and no classes to start.

    Args:
        data: A folder of chips, as for ``read_chips``, or a ``ChipSet``. Those marked for testing are left out. Or a
            table or a layer of detections, as a file or a frame, with any verdicts in its column ``verdict``.
        model: A fitted chip classifier or the detections' detector, its file or its run's folder. The list is then of
            what this model needs.
        n: How many to list, at most.
        output: Write the list to this CSV file too.
        band: Which band of each image to read, if not the model's own.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        encoding: That of the folder's tables, such as ``gbk``. Without it they must be Unicode.
        device: Where to compute: ``auto``, ``cpu``, ``cuda`` or ``cuda:N``.
        steps: The classes of your own that the model's file names.

    Returns:
        A row for each chip, best first: its ``path`` as ``chips.csv`` lists it, the ``suggested`` class, and that
        class's probability as the ``score``. The last two are empty while there is no class. For detections
        it has their own rows, with ``id``, the ``suggested`` verdict, its ``suggested_score`` and an empty ``verdict``.

    Raises:
        InputError: The data or the model cannot be read, or the output cannot be written.
    """
    check_int("n", n)
    path = None if output is None else Path(output)
    if path is not None and path.name.lower() == TABLE:
        raise InputError(f"Cannot write {output}: a file of that name holds labels. Choose another name.")
    check_outputs(files_among(file_of(model), data), path)
    if holds_detections(data):
        detector = None if model is None else open_detector(model, steps)
        detections = Detections(data, *as_learnt(notes_of(detector), band, scale), encoding)
        rows = _next_detections(detections, detector, n, device)
    else:
        classifier = None if model is None else require_chip_classifier(open_model(model, device, steps), model)
        rows = _next_chips(chips_for(classifier, data, band, scale, encoding), classifier, n, device)
    if path is not None:
        write_frame(rows, path)
    return rows


def _next_detections(detections: Detections, detector: Detector | None, n: int, device: str) -> DataFrame:
    ranking = Candidates(detections, detector, resolve_device(device)).guess(detections.verdicts)
    chosen = ranking.next(n)
    if not chosen:
        log.warning("No detection is left to ask: each has a verdict, or no score.")
    table = detections.table
    rows = (typed(table) if "header" in table.attrs else table).iloc[chosen].reset_index(drop=True)
    rows.attrs = {}
    lacking = {"id": [row + 1 for row in chosen], COLUMN: None}
    return rows.assign(
        suggested=[ranking.suggested[row] for row in chosen],
        suggested_score=[rounded(ranking.scores[row]) for row in chosen],
        **{name: cells for name, cells in lacking.items() if name not in by_keys(table)},
    )


def _next_chips(chips: ChipSet, model: Pipeline | None, n: int, device: str) -> DataFrame:
    import pandas as pd

    chips = chips.where(lambda chip: chip.split != "test")
    rows = []
    if all(chips.labels):
        log.warning("No chip is left to ask: each has a label, or is marked for testing.")
    else:
        pool = Pool(chips, model, resolve_device(device))
        for note in chips.unreadable.notes():
            log.warning("%s", note)
        spelling = canonical_labels(pool.chips.labels, model.classes if model else [])
        guess = pool.guess([spelling[label] for label in pool.chips.labels])
        for index in guess.next(n):
            score = rounded(guess.scores[index]) if guess.classes else None
            rows.append((pool.chips.chips[index].name, guess.suggested[index], score))
    return pd.DataFrame(rows, columns=["path", "suggested", "score"]).astype({"score": float})
