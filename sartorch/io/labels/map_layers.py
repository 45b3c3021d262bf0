"""Labels on the map: points or polygons in GeoJSON, a GeoPackage or a shapefile, beside each scene or for many."""

import logging
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sartorch.errors import InputError
from sartorch.io.bands import without_polarisation, words_in
from sartorch.io.files import scenes_among
from sartorch.io.geo.earth import in_space, metres_between, same_pass
from sartorch.io.geo.frames import DataFrame, centres_of, shapes_of, with_shapes, without_shapes
from sartorch.io.geo.georeference import to_pixels
from sartorch.io.geo.layers import is_unedited_result
from sartorch.io.labels.names import ImageIndex
from sartorch.io.labels.records import by_keys, flags, read_frame, targets_in
from sartorch.io.labels.reviewed import as_reviewed, as_searched, is_of_date, unsearched_in
from sartorch.io.labels.shapes import DEFAULT_LABEL, POINT_SIDE, Labelled, Shape, around, square
from sartorch.io.labels.verdicts import COLUMN, as_labelled, filled_labels
from sartorch.io.scene import Scene
from sartorch.io.source import Locator
from sartorch.io.tables import numbers, texts
from sartorch.io.text import peek
from sartorch.io.times import has_clock, parse_time

log = logging.getLogger(__name__)

SUFFIXES = (".geojson", ".json", ".gpkg", ".shp")
#: The last word in the names of layers that lie among scenes and hold something else.
_OTHER_LAYERS = {"aoi", "roi", "area", "mask", "land", "water", "coast", "coastline", "footprint", "unseen", "errors"}
_LARGEST_TARGET = 2000  # metres; a layer of larger shapes is one of areas
_COMPARED = 5  # shapes, around which two scenes without a time are compared
_OWN_ID = re.compile(r"d[0-9a-f]{11}")  # of a detection
_OWN_STAMP = re.compile(r"s[0-9a-f]{11}")  # of a search

_Shapes = dict[Path, dict[int, Shape]]  # those that lie in each scene, by their rows in the layer


class _Footprint(NamedTuple):
    """Where and when a scene was taken."""

    shape: tuple[int, int]
    locators: list[Locator]  #: on the terrain and, for a product, at sea level
    time: str | None
    metres: float  #: a pixel's shorter side
    stack_band: str  #: of a stack, the first band of the date that is read; empty for any other file


def holds_labels(file: Path) -> bool:
    """Return whether a file is a vector layer whose name does not say that it holds something else."""
    is_layer = "json" not in file.suffix.lower() or re.search(r'"type"\s*:\s*"(?i:Feature(Collection)?)"', peek(file))
    return bool(is_layer) and _OTHER_LAYERS.isdisjoint(words_in(file.stem)[-1:])


def from_layers(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield each scene that a layer is for, with the layer's shapes in its pixels."""
    layers = {file: targets for file in files if (targets := _read_layer(file, encoding)) is not None}
    footprint_of = cache(_footprint)
    labelling: dict[Path, list[Path]] = {}  # the layers that are known to be of each scene
    for file, targets in _without_superseded(layers).items():
        own = images.find(file.name, file)
        under = [] if own else [image for image in images.files if image.is_relative_to(file.parent)]
        candidates = images.with_siblings(own) if own else scenes_among(under or images.files, file.parent)
        scenes = {image: footprint for image in candidates if (footprint := footprint_of(image))}
        if not scenes:
            remedy = "Give the labels in pixels, as boxes.csv."
            raise InputError(f"{file} lies on the map, and {candidates[0]} has no georeference. {remedy}")
        unsearched = unsearched_in(file, images, set(filter(_OWN_STAMP.fullmatch, targets["searched"])))
        by_image = _labels_by_scene(targets, scenes, images, file, are_searched=unsearched is not None)
        for entry in (as_reviewed if any(targets[COLUMN]) else as_searched)(by_image, file, unsearched):
            if entry.image in scenes:
                labelling.setdefault(entry.image, []).extend([file] if entry.labels or own or unsearched else [])
                yield entry
    if empty := [image for image, own in labelling.items() if not own]:
        message = "%d scenes have no shape, such as %s, and count as empty. Move any unlabelled ones away."
        log.warning(message, len(empty), empty[0])
    if shared := [(image, *own[:2]) for image, own in labelling.items() if len(own) > 1]:
        log.warning("%s has labels in both %s and %s. If one was corrected from the other, keep only that.", *shared[0])


def _without_superseded(layers: dict[Path, DataFrame]) -> dict[Path, DataFrame]:
    """Drop the result of a search where a corrected copy lies beside it. It would bring the false alarms back."""
    ids = {file: set(filter(_OWN_ID.fullmatch, targets["id"])) for file, targets in layers.items()}
    superseded = set()
    for pair in combinations([file for file in layers if ids[file]], 2):
        first, second = (ids[file] for file in pair)
        if first.isdisjoint(second):
            continue
        unedited = list(filter(is_unedited_result, pair))
        if len(unedited) == 1:
            superseded.update(unedited)
        elif not unedited and first != second:
            raise InputError(f"{pair[0]} and {pair[1]} are versions of one search. Keep only the corrected one here.")
    return {file: targets for file, targets in layers.items() if file not in superseded}


def _read_layer(file: Path, encoding: str | None) -> DataFrame | None:
    """Read a layer's points and polygons, a row for each and all with a label. Return None if it is of other things."""
    import shapely

    frame = read_frame(file, encoding)
    keyed = by_keys(frame)
    of_search = {f"stated_{key}": numbers(keyed, key).to_numpy() for key in ("x", "y", "lon", "lat")}
    of_search |= {"stack_band": texts(keyed, "stackband").to_numpy(), "searched": texts(keyed, "searched").to_numpy()}
    layer = as_labelled(targets_in(frame)).assign(**of_search, fixed=flags(keyed, "fixed"))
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
    labels = targets["label"]
    if len(set(labels) - {""}) > 1 and (unnamed := (labels == "").sum()):  # a shape drawn in a GIS starts with none
        log.warning("%s: %d shapes have no label, and are called %s. Fill it in.", file, unnamed, DEFAULT_LABEL)
    lon, lat = centres_of(shapes).T
    return with_shapes(targets.assign(label=filled_labels(targets), lon=lon, lat=lat), shapes)


def _parts(shape: Any) -> list[Any]:
    """Split a shape into its targets. The two halves of one that the antimeridian cuts stay together."""
    import shapely

    return [shape] if shape.bounds[0::2] == (-180, 180) else list(shapely.get_parts(shapely.get_parts(shape)))


def _footprint(image: Path) -> _Footprint | None:
    with suppress(InputError), Scene([image], scale=None) as scene:  # an error is reported when its pixels are read
        if scene.locate and scene.resolution:
            locators = [scene.locate, *filter(None, [scene.polarisations[0].source.locate_at_sea])]
            return _Footprint(scene.shape, locators, scene.time, min(scene.resolution), scene.stack_band)
    return None


def _labels_by_scene(
    targets: DataFrame, scenes: dict[Path, _Footprint], images: ImageIndex, file: Path, are_searched: bool
) -> dict[Path, list[Shape]]:
    """Give each shape to the scenes that it lies in, and that its ``image`` and its ``time`` allow.

    A layer that is wholly of other dates or places labels no scene, unless it is that scene's own or its search's.
    """
    found = {name: images.find(name, file) for name in set(targets["image"]) - {""}}
    if not are_searched and not any(image in scenes for image in found.values()):  # the scenes have been renamed
        targets = targets.assign(image="")
    named = {name: images.with_siblings(image) if image else [] for name, image in found.items()}
    is_own = images.find(file.name, file) is not None
    shapes = {}
    for image, scene in scenes.items():
        is_meant = np.array([image in named.get(name, [image]) for name in targets["image"]], bool)
        is_then = is_of_date(targets, scene)
        # The times in a scene's own layer may be of something else, such as the labelling.
        if not scene.stack_band and (scene.time is None or (is_own and not is_then.any())):
            is_then = np.ones(len(targets), bool)
        shapes[image] = _in_pixels(targets[is_meant & is_then & _is_near(targets, scene)], scene)
    if skipped := len(targets) - len({row for rows in shapes.values() for row in rows}):
        log.warning("%s: %d shapes are of other places or dates than the scenes, and are skipped.", file, skipped)
    if skipped and skipped == len(targets) and not (is_own or are_searched):
        return {}
    ignored = _undecided(targets, shapes, scenes, file).union(targets.index[targets["ignored"]])
    return {image: [own[row]._replace(is_ignored=row in ignored) for row in own] for image, own in shapes.items()}


def _is_near(targets: DataFrame, scene: _Footprint) -> np.ndarray:
    """Return which targets lie in the circle around a scene, within which its georeference can be inverted."""
    height, width = scene.shape
    x, y = width * np.array([0.5, 0, 1, 0, 1]), height * np.array([0.5, 0, 0, 1, 1])
    centre, *corners = in_space(*scene.locators[0](x, y))
    radius = np.linalg.norm(np.array(corners) - centre, axis=1).max() + _LARGEST_TARGET
    return np.linalg.norm(in_space(targets["lon"].to_numpy(), targets["lat"].to_numpy()) - centre, axis=1) <= radius


def _undecided(targets: DataFrame, shapes: _Shapes, scenes: dict[Path, _Footprint], file: Path) -> set[int]:
    """Return the rows that lie in scenes of several dates and do not say which is theirs. Refuse a layer of such."""
    says_when = targets["seconds"].notna() | (targets["stack_band"] != "") | (targets["image"] != "")
    unsaid = set(targets.index[~(says_when | targets["fixed"] | targets["ignored"])])
    showing = {image: rows for image, own in shapes.items() if (rows := unsaid.intersection(own))}
    undecided = {row for image, rows in showing.items() if scenes[image].stack_band for row in rows}
    for pair in combinations(showing, 2):
        if shared := showing[pair[0]] & showing[pair[1]]:
            places = {image: [shapes[image][row] for row in sorted(shared)[:_COMPARED]] for image in pair}
            undecided |= set() if _are_one_pass(places, scenes) else shared
    if undecided and not says_when.any():
        raise InputError(
            f"{file}: {len(undecided)} shapes lie in scenes of several dates, and none says which date it is of. Give "
            "them a column `image` or `time`, or `fixed` if they are there on every date."
        )
    if undecided:
        message = "%s: %d shapes lie in scenes of several dates, and are ignored. Fill in their `image` or `time`."
        log.warning(message, file, len(undecided))
    return undecided


def _are_one_pass(places: dict[Path, list[Shape]], scenes: dict[Path, _Footprint]) -> bool:
    """Tell whether two scenes that show the same shapes were taken together, as overlapping tiles were.

    Where one has no time, the pixels around the shapes decide.
    """
    first, second = (scenes[image].time for image in places)
    if first and second:
        return bool(same_pass(parse_time(first), parse_time(second), has_clock(first) and has_clock(second)))
    if len({(image.parent, without_polarisation(image.name)) for image in places}) == 1:
        return True
    for one, other in zip(*(_patches(image, own) for image, own in places.items()), strict=True):
        shared = np.isfinite(one + other)
        if np.std(one[shared]) * np.std(other[shared]) > 0 and np.corrcoef(one[shared], other[shared])[0, 1] < 0.5:
            return False
    return True


def _patches(image: Path, shapes: list[Shape], reach: int = 8) -> list[np.ndarray]:
    """Read the square of pixels around the centre of each shape, with NaN beyond the image."""
    patches = []
    with Scene([image], scale="amplitude") as scene:
        for xmin, ymin, xmax, ymax in (shape.box for shape in shapes):
            left, top = (math.floor((low + high) / 2 + 0.1) - reach for low, high in ((xmin, xmax), (ymin, ymax)))
            rows, columns = (slice(max(0, start), max(0, start + 2 * reach)) for start in (top, left))
            pixels = scene.polarisations[0][rows, columns].numpy()
            patches.append(np.full((2 * reach, 2 * reach), np.nan))
            patches[-1][rows.start - top :, columns.start - left :][: len(pixels), : pixels.shape[1]] = pixels
    return patches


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
    x, y, lon, lat = targets[["stated_x", "stated_y", "stated_lon", "stated_lat"]].dropna().to_numpy().T
    return float(np.median(np.hypot(*metres_between(locate(x, y), (lon, lat))))) if len(x) else 0.0


def _box(shape: Any, label: str, length: float) -> Shape:
    """Return the box of a geometry in pixels. That of a point is a square of its ``length``, if that is known."""
    import shapely

    if shape.geom_type == "Point":
        return square(shape.x, shape.y, float(np.fmax(POINT_SIDE, length)), label)
    is_upright = shape.convex_hull.area >= 0.98 * shape.envelope.area  # such a box does not show how its target lies
    points = np.array(shape.bounds) if is_upright else shapely.get_coordinates(shape.convex_hull)[:-1].ravel()
    return around(points.round(2).tolist(), label)
