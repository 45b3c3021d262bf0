"""The column ``verdict`` of a table of detections, in which a person says what each one is."""

from typing import Any

import numpy as np

from sartorch.io.geo.frames import DataFrame
from sartorch.io.labels.shapes import CORNERS, DEFAULT_LABEL
from sartorch.io.tables import MISSING, number_columns, texts
from sartorch.io.text import name_key

COLUMN = "verdict"
TARGET = DEFAULT_LABEL
CLUTTER = "clutter"

#: What people type in a spreadsheet, as ``name_key`` spells it. Any other word is the name of a class.
_SPELLINGS = {
    **dict.fromkeys([TARGET, "yes", "y", "true", "tp", "truepositive", "miss", "missed"], TARGET),
    **dict.fromkeys([CLUTTER, "no", "n", "false", "fp", "falsepositive", "falsealarm", "background"], CLUTTER),
    **dict.fromkeys(["unsure", "unknown", "maybe", "skip"], ""),
}
_BINARY = {"1": TARGET, "1.0": TARGET, "0": CLUTTER, "0.0": CLUTTER}


def verdicts_in(table: DataFrame) -> list[str]:
    """Return each row's verdict: ``target``, ``clutter``, a class's name, or empty. ``table`` is of ``by_keys``."""
    cells = ["" if cell.lower() in MISSING or not cell.strip("?") else cell for cell in texts(table, COLUMN)]
    are_binary = all(cell in _BINARY for cell in cells if cell.removesuffix(".0").isdigit())  # and not numbered classes
    return [_BINARY[cell] if are_binary and cell in _BINARY else _SPELLINGS.get(name_key(cell), cell) for cell in cells]


def pixel_boxes(table: DataFrame) -> np.ndarray:
    """Return each row's box ``[N, 4]`` in pixels. A point's has no area, and a row with neither gets NaN."""
    corners, point = number_columns(table, CORNERS), number_columns(table, ["x", "y"])
    boxes = np.where(np.isnan(corners).any(1, keepdims=True), np.tile(point, 2), corners)
    boxes[np.isnan(boxes).any(1)] = np.nan
    return boxes


def with_usual_size(boxes: np.ndarray, otherwise: float) -> np.ndarray:
    """Replace each point among the boxes by a square that is as large as their median, or of this side if all are."""
    areas = (boxes[:, 2:] - boxes[:, :2]).prod(1)
    side = np.sqrt(np.median(areas[areas > 0])) if (areas > 0).any() else otherwise
    return boxes + (areas == 0)[:, None] * side * np.array([-0.5, -0.5, 0.5, 0.5])


def as_labelled(targets: DataFrame) -> DataFrame:
    """Apply the column ``verdict`` to ``label`` and ``ignored``, unless no row has one.

    A row with no verdict is ignored, and a plain ``target`` keeps its label. Any other verdict becomes the label.
    """
    verdicts = targets[COLUMN]
    if not any(verdicts):
        return targets
    labels = filled_labels(targets).where(verdicts.isin(["", TARGET]), verdicts)
    return targets.assign(label=labels, ignored=targets["ignored"] | (verdicts == ""))


def filled_labels(targets: DataFrame) -> Any:
    """Return the column ``label``, in which an empty one becomes the only class that the others have, or ``target``."""
    classes = set(targets["label"]) - {""}
    return targets["label"].where(targets["label"] != "", classes.pop() if len(classes) == 1 else TARGET)
