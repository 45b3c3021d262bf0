"""Detections as users get them: rows of a table, with places on the earth and names."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sartorch.core import Pipeline
from sartorch.detect import Detections, clusters
from sartorch.experiment.trial import names_of
from sartorch.io.geojson import format_geojson
from sartorch.io.tables import format_table, rounded
from sartorch.preprocess.crop import windows

COLUMNS = ["image", "x", "y", "xmin", "ymin", "xmax", "ymax", "score", "label"]
Finding = dict[str, Any]


def findings(name: str, image: Any, found: Detections, labels: Sequence[str]) -> list[Finding]:
    """A row for each detection, with ``lon``, ``lat`` and ``outline`` where the image is georeferenced."""
    boxes = found.boxes.cpu().double()
    places = torch.cat([clusters.centres(boxes), boxes], 1)
    rows = [
        dict(zip(COLUMNS, [name, *place, rounded(score), label], strict=True))
        for place, score, label in zip(places.tolist(), found.scores.tolist(), labels, strict=True)
    ]
    if locate := locator(image):
        lon, lat = locate(places[:, [0, 2, 4, 4, 2]].flatten().numpy(), places[:, [1, 3, 3, 5, 5]].flatten().numpy())
        for row, points in zip(rows, np.stack([lon, lat], 1).round(7).reshape(-1, 5, 2).tolist(), strict=True):
            row |= {"lon": points[0][0], "lat": points[0][1], "outline": points[1:]}
    return rows


def locator(image: Any) -> Any:
    """The image's map from pixels to longitude and latitude, or None."""
    return image.source.locate if hasattr(image, "source") else None


def as_csv(rows: Sequence[Finding], located: bool) -> bytes:
    """``detections.csv``."""
    columns = COLUMNS + ["lon", "lat"] * located
    return format_table(columns, ([row.get(name, "") for name in columns] for row in rows))


def as_geojson(rows: Sequence[Finding]) -> bytes:
    """Each box as a polygon, with the table's columns as its properties."""
    return format_geojson((row["outline"], {k: v for k, v in row.items() if k != "outline"}) for row in rows)


def name_each(model: Pipeline, image: Any, boxes: Tensor) -> list[str]:
    """What a chip model calls the chip around each detection, cut at the size of its training chips."""
    height, width = (max(side, 16) for side in model.fitted_input.shape[1:])
    names = []
    for centres in clusters.centres(boxes).long().cpu().split(256) if len(boxes) else []:
        chips = []
        for x, y in centres.tolist():
            top, left = y - height // 2, x - width // 2
            part = image[max(0, top) : top + height, max(0, left) : left + width]
            part = part.nan_to_num(float(part.nanmedian().nan_to_num(0)))
            chips.append(
                windows(part[None], torch.tensor([min(0, top)]), torch.tensor([min(0, left)]), height, width)[0]
            )
        names += names_of(model, model.scores(chips))
    return names
