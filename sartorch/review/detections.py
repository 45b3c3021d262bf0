"""A table or a layer of detections as the subject of the page. A missed target that is marked becomes an item too."""

import math
import os
import threading
from collections import Counter
from collections.abc import Collection
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from sartorch.active.candidates import Candidates, Ranking
from sartorch.core.checks import check_int
from sartorch.core.runtime.devices import resolve_device
from sartorch.io.atomic import PathLike, require_writable
from sartorch.io.geo.frames import DataFrame, convex_polygon, frame_of, has_shapes, rows_of, shapes_of
from sartorch.io.geo.georeference import ground_steps
from sartorch.io.labels.records import by_keys, read_frame, targets_in
from sartorch.io.labels.shapes import CORNERS
from sartorch.io.labels.verdicts import CLUTTER, COLUMN, TARGET, pixel_boxes, verdicts_in
from sartorch.io.learnt import as_learnt
from sartorch.io.scene import Scene
from sartorch.io.tables import Verbatim, texts
from sartorch.io.text import column_name
from sartorch.report.pictures import corner_around
from sartorch.review.answers import Answers, Row, Sheet
from sartorch.review.layers import SHAPE, store_for
from sartorch.review.pictures import TILE, ScenePictures
from sartorch.review.subject import Subject
from sartorch.survey.detections import Detections
from sartorch.survey.models import notes_of, open_detector

#: The side of each of an item's pictures: in sides of its box, and at least in pixels.
_VIEWS = {"picture": (3, 64), "around": (12, 384)}
_OF_THE_SCENE = ("image", "time", "stackband", "searched")  # the columns that a mark takes from a row beside it
_FACTS = {"label": "{}", "score": "score {:.3g}", "lengthm": "{:.0f} m long", "bands": "{}", "aisname": "AIS: {}"}


class _Item(NamedTuple):
    """A detection or a mark: the position of its scene, which is -1 if it has none, and its box in pixels."""

    scene: int
    box: list[float]


class DetectionTable(Subject):
    """The rows of a search's result."""

    fixed = (TARGET, CLUTTER)

    def __init__(self, path: PathLike, model: PathLike | None = None, **options: Any) -> None:
        super().__init__(**options)
        path = Path(path).expanduser().absolute()
        require_writable(path)
        detector = None if model is None else open_detector(model, self.steps)
        band, scale = as_learnt(notes_of(detector), self.band, self.scale)
        self.detections = detections = Detections(path, band, scale, self.encoding)
        table = detections.table
        store = store_for(path) if has_shapes(table) else Sheet
        self._rows = rows_of(table)
        self._keyed = rows_of(by_keys(table))
        self._titles = rows_of(by_keys(frame_of({title: [title] for title in self._rows[0]})))[0]
        self._items = list(map(_Item, detections.scene_of, detections.found.boxes.nan_to_num().tolist()))
        self._usual_side = float(np.median([_side(item.box) for item in self._items if item.scene >= 0] or [1]))
        self._candidates = Candidates(detections, detector, resolve_device(self.device))
        self._scenes = ScenePictures(detections)
        self._placing = threading.Lock()

        self.names = _names(table)
        self.classes = [TARGET, CLUTTER, *(detector.classes if detector and len(detector.classes) > 1 else [])]
        marks = self._earlier_marks()
        self._marks = {self.names[item]: self._row_again(item) for item in marks}
        self.optional = {*marks, *(number for number, item in enumerate(self._items) if item.scene < 0)}
        parse = partial(_parse, self.encoding)
        self.answers = Answers(path, COLUMN, parse, self._marks, self.encoding, store, self._marks)

        self.calls = {"scene": self.describe_scene, "place": self.place}
        self.pictures = {f"/{view}/{{stretch}}/{{item:int}}": partial(self.picture, view=view) for view in _VIEWS}
        self.pictures["/tile/{stretch}/{scene:int}/{level:int}/{row:int}/{column:int}"] = self._scenes.tile
        update = None if model is None or self.steps else self.update_of(os.fspath(model))
        self.training_arguments = update and {"root": str(path), "words": [], "update": update}
        folder = os.path.commonpath([Path(scene.name).absolute().parent for scene in detections.scenes])
        scenes = [os.path.relpath(scene.name, folder) for scene in detections.scenes]
        self.about = {"view": "detections", "title": path.name, "updates": bool(update), "trains": False}
        self.about |= {"scenes": scenes, "tile": TILE, "target": TARGET}

    def _earlier_marks(self) -> list[int]:
        """Return the rows that have a verdict and no score, unless none has a score."""
        has_score = [row.get("score") not in (None, "") for row in self._keyed]
        judged = [item for item, verdict in enumerate(self.detections.verdicts) if verdict]
        return [item for item in judged if not has_score[item]] if any(has_score) else []

    def _row_again(self, item: int) -> Row:
        """Return a mark's row as it is stored, so that it can be put back once it was taken away."""
        cells = {title: value for title, value in self._rows[item].items() if value not in (None, "")}
        del cells[self._titles[COLUMN]]
        return self._storable(cells, shapes_of(self.detections.table)[item])

    def _storable(self, cells: Row, shape: Any) -> Row:
        """Return a new row with no verdict: with its shape for a layer, and else with its text as it was read."""
        if has_shapes(self.detections.table):
            return {**cells, COLUMN: "", SHAPE: shape}
        as_read = {title: Verbatim(cell) if isinstance(cell, str) else cell for title, cell in cells.items()}
        return {**as_read, COLUMN: ""}

    def place(self, scene: int, column: int, row: int) -> int:
        """Return the item of a missed target at a pixel. The table gets its row with its first answer."""
        cells, shape = self._scenes.read(scene, partial(self._mark_cells, scene, column, row))
        [name] = _names(frame_of({key: [value] for key, value in cells.items()}))
        titled = {self._titles.get(key, key): value for key, value in cells.items() if value not in (None, "")}
        if has_shapes(self.detections.table):
            titled = {title: value for title, value in titled.items() if title in self._rows[0]}
        with self._placing:
            if name not in self.names:
                self._marks[name] = self._storable(titled, shape)
                self._items.append(_Item(scene, self._box_at(column, row)))
                self.optional.add(len(self.names))
                self.names.append(name)
            return self.names.index(name)

    def _box_at(self, column: int, row: int) -> list[float]:
        """Return a square around a pixel that is as large as the table's usual detection."""
        return [round(start + 0.5 + side * self._usual_side / 2, 2) for side in (-1, 1) for start in (column, row)]

    def _mark_cells(self, position: int, column: int, row: int, scene: Scene) -> tuple[dict[str, Any], Any]:
        """Return a mark's cells, by the keys of ``by_keys``, and its shape if the table is a layer."""
        x = check_int("The column", column, 0, scene.shape[1] - 1) + 0.5
        y = check_int("The row", row, 0, scene.shape[0] - 1) + 0.5
        file = self.detections.scenes[position].files[0].absolute()
        own = {"image": str(file), "time": scene.time if "time" in self._titles else None}
        own |= {"stackband": scene.stack_band if scene.time is None else None}
        beside = next(
            (self._keyed[item] for item in self.detections.rows_in(position) if self._keyed[item]["image"]), own
        )
        cells: dict[str, Any] = {key: beside.get(key) for key in _OF_THE_SCENE}
        xmin, ymin, xmax, ymax = box = self._box_at(column, row)
        if "x" in self._titles:
            cells |= {"x": x, "y": y}
        elif "xmin" in self._titles:
            cells |= zip(CORNERS, box, strict=True)
        locate = self.detections.locator(position, scene)
        if locate is None:
            return cells, None
        places = locate(np.array([x, xmin, xmax, xmax, xmin]), np.array([y, ymin, ymin, ymax, ymax]))
        (lon, lat), *corners = np.stack(places, 1).round(7).tolist()
        table = self.detections.table
        if "lon" in self._titles or has_shapes(table):
            cells |= {"lon": lon, "lat": lat}
        if not has_shapes(table):
            return cells, None
        import shapely

        are_points = all(shape is None or "Point" in shape.geom_type for shape in shapes_of(table))
        return cells, shapely.Point(lon, lat) if are_points else convex_polygon(corners)

    def spelt(self, name: str) -> str:
        return verdicts_in(frame_of({COLUMN: [name]}))[0]

    def guess(self, labels: list[str]) -> "_Guess":
        return _Guess(self._candidates.guess(labels), labels)

    def describe(self, item: int) -> dict[str, Any]:
        scene, box = self._items[item]
        if self.names[item] in self._marks:
            facts = ["marked as missed"]
        else:
            facts = [_fact(form, self._keyed[item].get(key)) for key, form in _FACTS.items()]
        place = f"x {(box[0] + box[2]) / 2:.0f}, y {(box[1] + box[3]) / 2:.0f}"
        return {
            "name": f"{self.about['scenes'][scene]} at {place}" if scene >= 0 else "In no scene",
            "facts": [fact for fact in facts if fact and fact != TARGET],
            "box": box,
            "squares": {view: _square(box, view) for view in _VIEWS},
        }

    def describe_scene(self, scene: int) -> dict[str, Any]:
        """Return a scene's shape, and the metres of its pixels for the viewer, which shows it as it is stored."""

        def measured(opened: Scene) -> dict[str, Any]:
            height, width = opened.shape
            down, right = opened.resolution or (None, None)
            if opened.locate is not None:
                steps = ground_steps(opened.locate, np.array([width / 2]), np.array([height / 2]))
                right, down = (math.hypot(*step[:, 0]) for step in steps)
            return {"shape": [height, width], "ground": [right, 0, 0, down] if right and down else None}

        return self._scenes.read(scene, measured)

    def picture(self, item: int, stretch: str, view: str = "picture") -> Image.Image:
        """Return one of an item's pictures. That of a row which lies in no scene is black."""
        scene, box = self._items[item]
        if scene < 0:
            return Image.new("L", (1, 1))
        row = item if item < len(self._rows) else None
        return self._scenes.square(scene, row, _square(box, view), stretch, by_itself=view == "picture")

    def places(self) -> Tensor:
        """Return each item's scene, its box, and 1 if it is a mark."""
        pairs = zip(self.names, self._items, strict=False)  # a mark may be half placed
        return torch.tensor([[item.scene, *item.box, name in self._marks] for name, item in pairs])

    def close(self) -> None:
        self._scenes.close()


class _Guess:
    """A ``Ranking`` that also covers the marks which were made since the start, and asks about rows with no score."""

    def __init__(self, ranking: Ranking, labels: list[str]) -> None:
        self._ranking, self._labels = ranking, labels
        self.neighbours, self.doubtful = ranking.neighbours, ranking.doubtful
        marks = len(labels) - len(ranking.suggested)
        self.suggested = ranking.suggested + [TARGET] * marks
        self.scores = ranking.scores + [1.0] * marks

    def next(self, n: int, skipped: Collection[int]) -> list[int]:
        ranked = self._ranking.next(n, skipped)
        rest = (item for item, label in enumerate(self._labels) if not (label or item in skipped or item in ranked))
        return [*ranked, *islice(rest, n - len(ranked))]


def _parse(encoding: str | None, path: Path) -> tuple[DataFrame, list[str]]:
    """Read the table with its verdicts under ``COLUMN``, whatever its title there is, and name each row."""
    table = read_frame(path, encoding)
    parsed = table.assign(**{COLUMN: verdicts_in(by_keys(table))})
    titles = table.attrs.get("titles", {}).items()
    parsed.attrs["titles"] = {COLUMN if column_name(name) == COLUMN else name: title for name, title in titles}
    return parsed, _names(table)


def _names(table: DataFrame) -> list[str]:
    """Name each row by its scene and its place, so that it is found again after the table is sorted or edited."""
    keyed, targets = by_keys(table), targets_in(table)
    boxes = pixel_boxes(keyed)
    places = np.where(np.isnan(boxes[:, :1]), targets[["lon", "lat"]].to_numpy(), (boxes[:, :2] + boxes[:, 2:]) / 2)
    scenes = zip(targets["image"], targets["time"], texts(keyed, "stackband"), strict=True)
    repeats: Counter[str] = Counter()
    names = []
    for scene, (across, down) in zip(scenes, places.tolist(), strict=True):
        name = f"{scene} {across:.6f} {down:.6f}"
        repeats[name] += 1
        names.append(f"{name} {repeats[name]}")
    return names


def _side(box: list[float]) -> float:
    return max(box[2] - box[0], box[3] - box[1])


def _square(box: list[float], view: str) -> tuple[int, int, int]:
    """Return the left, the top and the side of what one of a box's pictures shows."""
    factor, least = _VIEWS[view]
    side = min(max(least, round(factor * _side(box))), 8 * TILE)
    return *corner_around(box, side), side


def _fact(form: str, cell: Any) -> str:
    """Format a cell. One that is empty, or is no number where the form wants one, says nothing."""
    if cell in (None, ""):
        return ""
    try:
        return form.format(float(str(cell).replace(",", ".")) if ":." in form else cell)
    except ValueError:
        return ""
