"""A table or a layer of detections under review: each row's verdict, and its way back to the pixels."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sartorch.core.runtime.progress import track
from sartorch.detect import Instances
from sartorch.detect.boxes.geometry import or_upright
from sartorch.detect.tiling import MaskedImage
from sartorch.detect.training_set import IgnoreMask
from sartorch.io.bands import without_polarisation
from sartorch.io.geo.earth import metres_between
from sartorch.io.geo.frames import shapes_of
from sartorch.io.geo.georeference import to_pixels
from sartorch.io.geo.vectors import holds_vectors
from sartorch.io.labels.records import by_keys, targets_in
from sartorch.io.labels.reviewed import is_of_date, scene_paths
from sartorch.io.labels.shapes import POINT_SIDE
from sartorch.io.labels.verdicts import COLUMN, pixel_boxes, with_usual_size
from sartorch.io.receipts import read_receipt, receipt_path
from sartorch.io.scene import Polarisation, Scene
from sartorch.io.source import BandChoice, Locator
from sartorch.io.tables import TABLE_SUFFIXES, numbers, texts
from sartorch.survey.given import as_table, is_table, paths_among
from sartorch.survey.scene_files import SceneFiles, scene_files

log = logging.getLogger(__name__)

_DATE = re.compile(r" \([^()]*\)$")  # after the name of a stack
_MOVED = 50.0  # metres between a shape and its columns, from which it has been moved or copied in a GIS


def holds_detections(given: Any) -> bool:
    """Tell a table or a layer, as a file or a frame, from a folder or a set of chips."""
    files = [path for path in paths_among([given]) if not path.is_dir()]
    return is_table(given) or any(path.suffix.lower() in TABLE_SUFFIXES or holds_vectors(path) for path in files)


class Detections:
    """The rows of a search's result, with the scenes that they lie in. A row is known by its position.

    A missed target that a person has marked is a row with a verdict and no score. It has a box or a point in pixels,
    or else a place on the map.

    Args:
        given: A table or a layer, as a file or a frame.
        band: The only band of the scenes to read, as for ``find_targets``.
        scale: What their stored values are.
        encoding: That of the table, if it is not Unicode.

    Attributes:
        table: The rows as ``read_frame`` gives them.
        verdicts: Each row's: ``target``, ``clutter``, a class's name, or empty.
        found: Each row's box, score and size in its scene's pixels. A score or a box that it lacks is NaN.
        scenes: The files and the date of each scene.
        scene_of: Each row's position among those, or -1.
        bands: The polarisations in which each row was seen; none if the table does not say.

    Raises:
        InputError: The table cannot be read, or a scene that it names is not found.
    """

    def __init__(self, given: Any, band: BandChoice = None, scale: str = "auto", encoding: str | None = None) -> None:
        self.path = next(iter(paths_among([given])), None)
        self.band, self.scale = band, scale
        self.table = as_table(given, encoding)
        keyed = by_keys(self.table)
        self._rows = targets_in(self.table).assign(stack_band=texts(keyed, "stackband").to_numpy())
        self.verdicts: list[str] = self._rows[COLUMN].tolist()
        self.bands: list[list[str]] = [cell.split("+") if cell else [] for cell in texts(keyed, "bands")]
        self._files = scene_paths(set(self._rows["image"]) - {""}, self.path, self.table.attrs["source"])
        self.scenes = self._listed_scenes()

        boxes, scores = pixel_boxes(keyed), numbers(keyed, "score").to_numpy(copy=True)
        stated = numbers(keyed, "lon", 360.001).to_numpy(), numbers(keyed, "lat", 90.001).to_numpy()
        is_moved = np.hypot(*metres_between(stated, self._rows[["lon", "lat"]].to_numpy().T)) > _MOVED
        boxes[is_moved], scores[is_moved] = np.nan, np.nan
        self._stated = np.vstack([((boxes[:, :2] + boxes[:, 2:]) / 2).T, stated])  # each row's x, y, lon and lat
        keys = {name: _scene_key(file) for name, file in self._files.items()}
        self._scene_keys = np.array([keys.get(name, "") for name in self._rows["image"]], object)
        self.scene_of: list[int] = self._placed(boxes).tolist()
        box_tensor = torch.from_numpy(with_usual_size(boxes, POINT_SIDE)).float()
        sizes = np.column_stack([numbers(keyed, "length"), numbers(keyed, "width"), np.zeros(len(keyed))])
        sizes[np.isnan(sizes).any(1) | np.isnan(scores)] = np.nan
        oriented = or_upright(torch.from_numpy(sizes).float(), box_tensor)
        self.found = Instances(box_tensor, torch.from_numpy(scores).float(), oriented=oriented)

    def __len__(self) -> int:
        return len(self.table)

    def rows_in(self, scene: int) -> list[int]:
        """Return the rows that lie in the scene at this position."""
        return [row for row, own in enumerate(self.scene_of) if own == scene]

    @contextmanager
    def open(self, scene: int) -> Iterator[Scene]:
        """Open the scene at this position, as a search does."""
        where = self.scenes[scene]
        with Scene(where.files, self.band, self.scale, date=where.date) as opened:
            opened.require_scale()
            yield opened

    def by_scene(self, rows: Iterable[int], title: str) -> Iterator[tuple[int, Scene, list[int]]]:
        """Yield the position of each scene that has some of these rows, the open scene, and those rows."""
        grouped = defaultdict(list)
        for row in rows:
            grouped[self.scene_of[row]].append(row)
        for position in track(sorted(grouped), title):
            with self.open(position) as scene:
                yield position, scene, grouped[position]

    def images(self, scene: Scene, row: int) -> list[Polarisation]:
        """Return the polarisations of its open scene in which a row was seen, or all if the table does not say."""
        return [image for image in scene.polarisations if image.name in self.bands[row]] or scene.polarisations

    def locator(self, position: int, scene: Scene) -> Locator | None:
        """Return how the search put this open scene on the map: on the terrain, or at sea level."""
        stated = self._stated[:, self._scene_keys == _scene_key(self.scenes[position].files[0])]
        x, y, lon, lat = stated[:, np.isfinite(stated).all(0)]

        def misfit(locate: Locator) -> float:
            return float(np.hypot(*metres_between(locate(x, y), (lon, lat))).sum()) if len(x) else 0.0

        return min(filter(None, [scene.locate, scene.polarisations[0].source.locate_at_sea]), key=misfit, default=None)

    def as_searched(self, scene: int, image: Polarisation, device: torch.device) -> MaskedImage:
        """Return a polarisation of the open scene, without what its search left out according to the receipt."""
        mask = None
        if left_out := self._left_out.get(_scene_key(self.scenes[scene].files[0])):
            own = self.found.boxes[self.rows_in(scene)]
            mask = IgnoreMask(image.shape, own.new_tensor(left_out), own)
        masked = MaskedImage(image, mask)
        masked.device = device
        return masked

    @cached_property
    def _left_out(self) -> dict[str, list[list[int]]]:
        """The boxes that the search left out of each scene, by its ``_scene_key``."""
        searched = (read_receipt(receipt_path(self.path)).searched if self.path else None) or {}
        undated = {without_polarisation(_DATE.sub("", name)): boxes for name, boxes in searched.items()}
        return {_scene_key(file): undated.get(without_polarisation(name), []) for name, file in self._files.items()}

    def _listed_scenes(self) -> list[SceneFiles]:
        """List each date of each file that is named, together with the files of its other polarisations."""
        files = set(self._files.values())
        for file in list(files) if any(self.bands) or self.band is not None else []:
            name = without_polarisation(file.name)
            if name != file.name:
                files.update(each for each in file.parent.iterdir() if without_polarisation(each.name) == name)
        return scene_files(sorted(files), band=self.band) if files else []

    def _placed(self, boxes: np.ndarray) -> np.ndarray:
        """Return each row's scene, and fill in the ``boxes`` of the rows that have only a place on the map."""
        rows, keys = self._rows, self._scene_keys
        has_box = ~np.isnan(boxes[:, 0])
        scene_of, counts = np.full(len(rows), -1), np.zeros(len(rows), int)
        for position, where in enumerate(self.scenes):
            is_named = keys == _scene_key(where.files[0])
            with Scene(where.files, self.band, None, date=where.date) as scene:
                is_then = is_of_date(rows, scene)  # which need not be asked of a row that names a file with one date
                fits = is_named & (is_then | (not scene.stack_band)) | (keys == "") & is_then
                on_map = np.flatnonzero(fits & ~has_box & rows["lon"].notna().to_numpy())
                fits &= has_box
                if len(on_map) and (locate := self.locator(position, scene)):
                    drawn = self._in_pixels(on_map, locate, scene.shape)
                    is_within = ((drawn[:, 2:] > 0) & (drawn[:, :2] < scene.shape[::-1])).all(1)
                    boxes[on_map[is_within]], fits[on_map[is_within]] = drawn[is_within], True
                fits &= ((boxes[:, 2:] >= 0) & (boxes[:, :2] < scene.shape[::-1])).all(1)
            scene_of[fits] = position
            counts += fits
        scene_of[counts != 1] = -1
        if lost := int(((scene_of < 0) & (has_box | rows["lon"].notna().to_numpy())).sum()):
            message = "%s: %d rows lie in no scene or in several, and are left out. Fill in their `image` and `time`."
            log.warning(message, self.table.attrs["source"], lost)
        return scene_of

    def _in_pixels(self, rows: np.ndarray, locate: Locator, shape: tuple[int, int]) -> np.ndarray:
        """Return the boxes in a scene's pixels of the shapes or the places of these rows."""
        import shapely

        shapes = shapes_of(self._rows)[rows]
        points = shapely.points(self._rows[["lon", "lat"]].to_numpy()[rows])
        shapes = np.where(shapely.is_missing(shapes), points, shapes)
        return shapely.bounds(shapely.transform(shapes, lambda xy: np.stack(to_pixels(locate, shape, *xy.T), 1)))


def _scene_key(file: Path) -> str:
    """Return what the files of one scene's polarisations have in common."""
    return str(file.with_name(without_polarisation(file.name)))
