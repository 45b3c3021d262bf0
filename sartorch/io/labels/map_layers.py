"""Labels on the map: points or polygons in GeoJSON, a GeoPackage or a shapefile, beside each scene or for many."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sartorch.errors import InputError
from sartorch.io.band_names import without_polarisation, words_in
from sartorch.io.companions import scenes_among
from sartorch.io.geo.earth import in_space, metres_between
from sartorch.io.geo.georeference import to_pixels
from sartorch.io.geo.passes import PASS_SECONDS, same_pass
from sartorch.io.labels.names import ImageIndex
from sartorch.io.labels.records import Record, have_clocks, read_records
from sartorch.io.labels.shapes import (
    DEFAULT_LABEL,
    POINT_SIDE,
    Labelled,
    Labels,
    Shape,
    around,
    around_polygon,
    square,
)
from sartorch.io.scene import Scene
from sartorch.io.source import Locator
from sartorch.io.tables import has_clock, parse_time
from sartorch.io.text import peek

log = logging.getLogger(__name__)

SUFFIXES = (".geojson", ".json", ".gpkg", ".shp")
#: In the names of layers that lie among scenes and hold something else.
_OTHER_LAYERS = {"aoi", "roi", "area", "mask", "land", "water", "coast", "coastline", "footprint", "unseen", "errors"}
_LARGEST_TARGET = 2000  # metres; a layer of larger shapes is one of areas


class _Placed(NamedTuple):
    """What a scene says of where and when it is."""

    shape: tuple[int, int]
    locators: list[Locator]  #: on the terrain and, for a product, at sea level
    time: float  #: or NaN
    has_clock: bool  #: whether that is more than a date
    metres: float  #: a pixel's shorter side


def holds_labels(file: Path) -> bool:
    """Whether it is a layer, and is not named as one of something else."""
    if not _OTHER_LAYERS.isdisjoint(words_in(file.stem)[-1:]):
        return False
    return "json" not in file.suffix.lower() or bool(re.search(r'"type"\s*:\s*"Feature(Collection)?"', peek(file)))


def from_layers(files: list[Path], images: ImageIndex) -> Iterator[Labelled]:
    layers = [file for file in files if file.suffix.lower() in SUFFIXES and holds_labels(file)]
    placed: dict[Path, _Placed | None] = {}
    labelling: dict[Path, list[Path]] = {}  # the layers that have shapes in each scene
    for file in layers:
        records = _targets_in(file)
        if records is None:
            continue
        own = images.find(file.name, file)
        scenes = _with_siblings(own, images) if own else _scenes_near(file, images)
        placed |= {image: _placed(image) for image in scenes if image not in placed}
        located = {image: scene for image in scenes if (scene := placed[image])}
        if not located:
            raise InputError(
                f"{file} lies on the map, and {scenes[0]} has no georeference. Give the labels in pixels, as boxes.csv."
            )
        for image, boxes in _boxes_by_scene(records, located, images, file).items():
            labelling.setdefault(image, []).extend([file] if boxes or own else [])
            yield Labelled(image, Labels(boxes), file)
    _warn_of_doubts(labelling)


def _scenes_near(file: Path, images: ImageIndex) -> list[Path]:
    """Those under its folder or, if it lies apart from them, all."""
    under = [image for image in images.files if image.is_relative_to(file.parent)]
    return scenes_among(under or images.files, file.parent)


def _warn_of_doubts(labelling: dict[Path, list[Path]]) -> None:
    if empty := [image for image, files in labelling.items() if not files]:
        log.warning(
            "%d scenes have no shape, such as %s, and count as empty. Move any unlabelled ones away.",
            len(empty),
            empty[0],
        )
    if shared := [(image, *files[:2]) for image, files in labelling.items() if len(files) > 1]:
        log.warning("%s has labels in both %s and %s. If one was corrected from the other, keep only that.", *shared[0])


def _targets_in(file: Path) -> list[Record] | None:
    """Its points and polygons, each with a label. None if it is a layer of something else."""
    import shapely

    every = [record for record in read_records(file).items if record.shape is not None]
    records = [record._replace(shape=part) for record in every for part in _parts(record.shape)]
    kept = [record for record in records if shapely.get_dimensions(record.shape) != 1]
    corners = shapely.bounds([record.shape for record in kept if not record.is_ignored()]).reshape(-1, 4).T
    sizes = np.hypot(*metres_between(corners[:2], corners[2:]))
    if (records and not kept) or 2 * (sizes > _LARGEST_TARGET).sum() > len(sizes):
        return None
    if len(kept) < len(records):
        log.warning("%s: skipped %d lines. Draw targets as points or polygons.", file, len(records) - len(kept))
    labels = {record.row.text("label") for record in kept} - {""}
    if len(labels) > 1 and (unnamed := sum(not record.row.text("label") for record in kept)):
        log.warning("%s: %d shapes have no label, and are called %s. Fill it in.", file, unnamed, DEFAULT_LABEL)
    usual = labels.pop() if len(labels) == 1 else DEFAULT_LABEL  # a shape that is drawn in a GIS starts with none
    for record in kept:
        record.row.cells["label"] = record.row.text("label") or usual
    return kept


def _parts(shape: Any) -> list[Any]:
    """Each is a target, but for the two halves of one that the antimeridian cuts."""
    import shapely

    west, _, east, _ = shape.bounds
    return [shape] if (west, east) == (-180, 180) else list(shapely.get_parts(shapely.get_parts(shape)))


def _with_siblings(image: Path, images: ImageIndex) -> list[Path]:
    """And the files of its other polarisations."""
    name = without_polarisation(image.name)
    if name == image.name:
        return [image]
    return [file for file in images.files if file.parent == image.parent and without_polarisation(file.name) == name]


def _placed(image: Path) -> _Placed | None:
    with suppress(InputError), Scene([image], scale=None) as scene:  # a fault is reported when its pixels are read
        if scene.locate and scene.resolution:
            locators = [scene.locate, *filter(None, [scene.polarisations[0].source.locate_at_sea])]
            time = parse_time(scene.time) if scene.time else math.nan
            return _Placed(scene.shape, locators, time, has_clock(scene.time or ""), min(scene.resolution))
    return None


def _boxes_by_scene(
    records: list[Record], scenes: dict[Path, _Placed], images: ImageIndex, file: Path
) -> dict[Path, list[Shape]]:
    """A shape belongs to the scene that its ``image`` names, else to those of its ``time``, else to any there."""
    named = {name: images.find(name, file) for name in {record.row.text("image") for record in records} - {""}}
    by_name = len(scenes) > 1 and any(image in scenes for image in named.values())
    meant = {name: _with_siblings(image, images) if image else [] for name, image in named.items() if by_name}
    times = np.array([_time_of(record) for record in records])
    are_timed = have_clocks(records)
    places = np.array([record.place() for record in records], float).reshape(-1, 2)
    holders: dict[int, dict[Path, Shape]] = defaultdict(dict)
    for image, scene in scenes.items():
        is_of_scene = [image in meant.get(record.row.text("image"), [image]) for record in records]
        is_undated = np.isnan(times - scene.time)
        is_then = same_pass(times, scene.time, are_timed & scene.has_clock) | is_undated | (len(scenes) == 1)
        candidates = np.flatnonzero(np.array(is_of_scene, bool) & is_then & _is_near(places, scene)).tolist()
        for position, box in zip(candidates, _boxes([records[each] for each in candidates], scene), strict=True):
            if box is not None:
                holders[position][image] = box
    if len(holders) < len(records):
        log.warning("%s: %d shapes lie in none of the scenes, and are skipped.", file, len(records) - len(holders))
    boxes: dict[Path, list[Shape]] = {image: [] for image in scenes}
    doubtful = 0
    for position in sorted(holders):
        own = holders[position]
        says_when = records[position].row.text("image") in meant or not math.isnan(times[position])
        others_do = by_name or not np.isnan(times).all()
        is_doubtful = others_do and not says_when and np.ptp([scenes[image].time for image in own]) > PASS_SECONDS
        doubtful += is_doubtful
        for image, box in own.items():
            boxes[image].append(box._replace(is_ignored=bool(is_doubtful or records[position].is_ignored())))
    if doubtful:
        message = "%s: %d shapes lie in scenes of several dates, and are ignored. Fill in their `image` or `time`."
        log.warning(message, file, doubtful)
    return boxes


def _time_of(record: Record) -> float:
    try:
        return parse_time(text) if (text := record.row.text("time")) else math.nan
    except InputError as error:
        raise record.row.error(str(error)) from error


def _is_near(places: np.ndarray, scene: _Placed) -> np.ndarray:
    """Within the circle around the scene, where its georeference can be inverted."""
    height, width = scene.shape
    centre, *corners = in_space(
        *scene.locators[0](width * np.array([0.5, 0, 1, 0, 1]), height * np.array([0.5, 0, 0, 1, 1]))
    )
    radius = np.linalg.norm(np.array(corners) - centre, axis=1).max() + _LARGEST_TARGET
    return np.linalg.norm(in_space(*places.T) - centre, axis=1) <= radius


def _boxes(records: list[Record], scene: _Placed) -> list[Shape | None]:
    """In the scene's pixels; None for what lies beyond them."""
    import shapely

    if not records:
        return []
    locate = min(scene.locators, key=lambda locator: _misfit(locator, records))
    shapes = shapely.transform(
        [each.shape for each in records], lambda xy: np.stack(to_pixels(locate, scene.shape, *xy.T), 1)
    )
    frame = shapely.box(0, 0, *scene.shape[::-1])
    return [
        _box(record, shape, scene) if shape.envelope.intersects(frame) else None
        for record, shape in zip(records, shapes, strict=True)
    ]


def _misfit(locate: Locator, records: list[Record]) -> float:
    """Against a search's own columns, which tell whether it located a product at sea level."""
    table = np.array([[each.row.number(name) for name in ("x", "y", "lon", "lat")] for each in records], float)
    x, y, lon, lat = table[np.isfinite(table).all(1)].T
    return float(np.median(np.hypot(*metres_between(locate(x, y), (lon, lat))))) if len(x) else 0.0


def _box(record: Record, shape: Any, scene: _Placed) -> Shape:
    """An upright box is not kept as a polygon, since it does not show how its target lies."""
    import shapely

    label = record.row.text("label")
    if shape.geom_type == "Point":
        return square(shape.x, shape.y, float(np.fmax(POINT_SIDE, record.length_m() / scene.metres)), label)
    corners = shapely.get_coordinates(shape.convex_hull).round(2)
    if shape.convex_hull.area >= 0.98 * shape.envelope.area:
        return around(corners[:, 0].tolist(), corners[:, 1].tolist(), label)
    return around_polygon(corners[:-1].ravel().tolist(), label)
