"""Labels on the map: points or polygons in GeoJSON, a GeoPackage or a shapefile, beside each scene or for many."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sartorch.errors import InputError
from sartorch.io.bands import without_polarisation, words_in
from sartorch.io.files import scenes_among
from sartorch.io.geo.earth import PASS_SECONDS, in_space, metres_between, same_pass
from sartorch.io.geo.frames import DataFrame, centres_of, shapes_of, with_shapes, without_shapes
from sartorch.io.geo.georeference import to_pixels
from sartorch.io.labels.names import ImageIndex
from sartorch.io.labels.records import read_targets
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
#: The last word in the names of layers that lie among scenes and hold something else.
_OTHER_LAYERS = {"aoi", "roi", "area", "mask", "land", "water", "coast", "coastline", "footprint", "unseen", "errors"}
_LARGEST_TARGET = 2000  # metres; a layer of larger shapes is one of areas


class _Footprint(NamedTuple):
    """Where and when a scene was taken."""

    shape: tuple[int, int]
    locators: list[Locator]  #: on the terrain and, for a product, at sea level
    time: float  #: seconds since 1970, or NaN
    has_clock: bool  #: whether that is more than a date
    metres: float  #: a pixel's shorter side


def holds_labels(file: Path) -> bool:
    """Return whether a file is a vector layer whose name does not say that it holds something else."""
    if not _OTHER_LAYERS.isdisjoint(words_in(file.stem)[-1:]):
        return False
    return "json" not in file.suffix.lower() or bool(re.search(r'"type"\s*:\s*"Feature(Collection)?"', peek(file)))


def from_layers(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield each scene that a layer is for, with the layer's shapes in its pixels."""
    layers = [file for file in files if file.suffix.lower() in SUFFIXES and holds_labels(file)]
    footprint_of = cache(_footprint)
    labelling: dict[Path, list[Path]] = {}  # the layers that have shapes in each scene
    for file in layers:
        targets = _targets_in(file, encoding)
        if targets is None:
            continue
        own = images.find(file.name, file)
        candidates = _with_siblings(own, images) if own else _scenes_near(file, images)
        scenes = {image: footprint for image in candidates if (footprint := footprint_of(image))}
        if not scenes:
            raise InputError(
                f"{file} lies on the map, and {candidates[0]} has no georeference. Give the labels in pixels, as "
                "boxes.csv."
            )
        for image, labels in _labels_by_scene(targets, scenes, images, file).items():
            labelling.setdefault(image, []).extend([file] if labels or own else [])
            yield Labelled(image, labels, file)
    _warn_of_coverage(labelling)


def _targets_in(file: Path, encoding: str | None) -> DataFrame | None:
    """Read a layer's points and polygons, a row for each and all with a label. Return None if it is of other things."""
    import shapely

    layer = read_targets(file, encoding)
    parts = [(row, part) for row, shape in enumerate(shapes_of(layer)) if shape is not None for part in _parts(shape)]
    kept = [(row, part) for row, part in parts if shapely.get_dimensions(part) != 1]
    shapes = np.array([part for _, part in kept], object)
    targets = without_shapes(layer).iloc[[row for row, _ in kept]].reset_index(drop=True)
    corners = shapely.bounds(shapes[~targets["ignored"]]).reshape(-1, 4).T
    sizes = np.hypot(*metres_between(corners[:2], corners[2:]))
    if (parts and not kept) or 2 * (sizes > _LARGEST_TARGET).sum() > len(sizes):
        return None
    if len(kept) < len(parts):
        log.warning("%s: skipped %d lines. Draw targets as points or polygons.", file, len(parts) - len(kept))
    lon, lat = centres_of(shapes).T
    return with_shapes(targets.assign(label=_filled(targets["label"].tolist(), file), lon=lon, lat=lat), shapes)


def _parts(shape: Any) -> list[Any]:
    """Split a shape into its targets. The two halves of one that the antimeridian cuts stay together."""
    import shapely

    west, _, east, _ = shape.bounds
    return [shape] if (west, east) == (-180, 180) else list(shapely.get_parts(shapely.get_parts(shape)))


def _filled(labels: list[str], file: Path) -> list[str]:
    """Fill empty labels with the layer's only class, since a shape that is drawn in a GIS starts with none."""
    classes = set(labels) - {""}
    if len(classes) > 1 and (unnamed := labels.count("")):
        log.warning("%s: %d shapes have no label, and are called %s. Fill it in.", file, unnamed, DEFAULT_LABEL)
    usual = classes.pop() if len(classes) == 1 else DEFAULT_LABEL
    return [label or usual for label in labels]


def _scenes_near(file: Path, images: ImageIndex) -> list[Path]:
    """Return the scenes under a layer's folder or, if there are none, all scenes."""
    under = [image for image in images.files if image.is_relative_to(file.parent)]
    return scenes_among(under or images.files, file.parent)


def _with_siblings(image: Path, images: ImageIndex) -> list[Path]:
    """Return an image and the files of its other polarisations."""
    name = without_polarisation(image.name)
    if name == image.name:
        return [image]
    return [file for file in images.files if file.parent == image.parent and without_polarisation(file.name) == name]


def _footprint(image: Path) -> _Footprint | None:
    with suppress(InputError), Scene([image], scale=None) as scene:  # an error is reported when its pixels are read
        if scene.locate and scene.resolution:
            locators = [scene.locate, *filter(None, [scene.polarisations[0].source.locate_at_sea])]
            time = parse_time(scene.time) if scene.time else math.nan
            return _Footprint(scene.shape, locators, time, has_clock(scene.time or ""), min(scene.resolution))
    return None


def _labels_by_scene(
    targets: DataFrame, scenes: dict[Path, _Footprint], images: ImageIndex, file: Path
) -> dict[Path, Labels]:
    """Give each shape to the scene that its ``image`` names, else to those of its ``time``, else to all it lies in."""
    named = _named_scenes(targets, scenes, images, file)
    shapes = {}
    for image, scene in scenes.items():
        is_meant = np.array([image in named.get(name, [image]) for name in targets["image"]], bool)
        is_then = _is_then(targets, scene) | (len(scenes) == 1)
        shapes[image] = _in_pixels(targets[is_meant & is_then & _is_near(targets, scene)], scene)
    dates = defaultdict(list)  # of the scenes that each row lies in
    for image, rows in shapes.items():
        for row in rows:
            dates[row].append(scenes[image].time)
    if len(dates) < len(targets):
        log.warning("%s: %d shapes lie in none of the scenes, and are skipped.", file, len(targets) - len(dates))
    if undecided := _undecided(targets, named, dates):
        message = "%s: %d shapes lie in scenes of several dates, and are ignored. Fill in their `image` or `time`."
        log.warning(message, file, len(undecided))
    ignored = undecided.union(targets.index[targets["ignored"]])
    return {
        image: Labels(shape._replace(is_ignored=row in ignored) for row, shape in rows.items())
        for image, rows in shapes.items()
    }


def _named_scenes(
    targets: DataFrame, scenes: Collection[Path], images: ImageIndex, file: Path
) -> dict[str, list[Path]]:
    """Map each name in the column ``image`` to its files. Return nothing if names do not tell these scenes apart."""
    found = {name: images.find(name, file) for name in set(targets["image"]) - {""}}
    if len(scenes) == 1 or not any(image in scenes for image in found.values()):
        return {}
    return {name: _with_siblings(image, images) if image else [] for name, image in found.items()}


def _is_then(targets: DataFrame, scene: _Footprint) -> np.ndarray:
    """Return which targets are of a scene's satellite pass, or may be because one of the two has no time."""
    seconds = targets["seconds"].to_numpy()
    have_clocks = targets["has_clock"].to_numpy() & scene.has_clock
    return same_pass(seconds, scene.time, have_clocks) | np.isnan(seconds - scene.time)


def _is_near(targets: DataFrame, scene: _Footprint) -> np.ndarray:
    """Return which targets lie in the circle around a scene, within which its georeference can be inverted."""
    height, width = scene.shape
    centre, *corners = in_space(
        *scene.locators[0](width * np.array([0.5, 0, 1, 0, 1]), height * np.array([0.5, 0, 0, 1, 1]))
    )
    radius = np.linalg.norm(np.array(corners) - centre, axis=1).max() + _LARGEST_TARGET
    return np.linalg.norm(in_space(targets["lon"].to_numpy(), targets["lat"].to_numpy()) - centre, axis=1) <= radius


def _undecided(targets: DataFrame, named: Collection[str], dates: dict[int, list[float]]) -> set[int]:
    """Return the rows that lie in scenes of several dates and do not say which is theirs, though other rows do."""
    says_when = targets["image"].isin(list(named)) | targets["seconds"].notna()
    if not says_when.any():
        return set()
    return {row for row in targets.index[~says_when] if row in dates and np.ptp(dates[row]) > PASS_SECONDS}


def _in_pixels(targets: DataFrame, scene: _Footprint) -> dict[int, Shape]:
    """Return the targets that reach into a scene, in its pixels and by their rows."""
    import shapely

    if targets.empty:
        return {}
    locate = min(scene.locators, key=lambda locator: _misfit(locator, targets))
    shapes = shapely.transform(shapes_of(targets), lambda xy: np.stack(to_pixels(locate, scene.shape, *xy.T), 1))
    bounds = shapely.box(0, 0, *scene.shape[::-1])
    rows = zip(targets.index, shapes, targets["label"], targets["length_m"] / scene.metres, strict=True)
    return {row: _box(shape, label, length) for row, shape, label, length in rows if shape.envelope.intersects(bounds)}


def _misfit(locate: Locator, targets: DataFrame) -> float:
    """Return the metres by which a locator misses a search's own columns, which tell if it was run at sea level."""
    x, y, lon, lat = targets[["x", "y", "stated_lon", "stated_lat"]].dropna().to_numpy().T
    return float(np.median(np.hypot(*metres_between(locate(x, y), (lon, lat))))) if len(x) else 0.0


def _box(shape: Any, label: str, length: float) -> Shape:
    """Return the box of a geometry in pixels. That of a point is a square of its ``length``, if that is known."""
    import shapely

    if shape.geom_type == "Point":
        return square(shape.x, shape.y, float(np.fmax(POINT_SIDE, length)), label)
    corners = shapely.get_coordinates(shape.convex_hull).round(2)
    if shape.convex_hull.area >= 0.98 * shape.envelope.area:  # an upright box does not show how its target lies
        return around(corners[:, 0].tolist(), corners[:, 1].tolist(), label)
    return around_polygon(corners[:-1].ravel().tolist(), label)


def _warn_of_coverage(labelling: dict[Path, list[Path]]) -> None:
    """Warn of scenes that no layer has shapes in, and of those that several have."""
    if empty := [image for image, files in labelling.items() if not files]:
        log.warning(
            "%d scenes have no shape, such as %s, and count as empty. Move any unlabelled ones away.",
            len(empty),
            empty[0],
        )
    if shared := [(image, *files[:2]) for image, files in labelling.items() if len(files) > 1]:
        log.warning("%s has labels in both %s and %s. If one was corrected from the other, keep only that.", *shared[0])
