"""A reviewed table of detections as labels. Clutter is background, and what has no verdict is ignored."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.earth import same_pass
from sartorch.io.geo.frames import DataFrame
from sartorch.io.labels.names import ImageIndex
from sartorch.io.labels.records import NAMES, by_keys, read_frame, read_targets
from sartorch.io.labels.searched import Unsearched, as_searched, unsearched_in
from sartorch.io.labels.shapes import POINT_SIDE, Labelled, Labels, Shape
from sartorch.io.labels.verdicts import CLUTTER, COLUMN, as_labelled, pixel_boxes, with_usual_size
from sartorch.io.scene import Scene
from sartorch.io.tables import TABLE_SUFFIXES, find_columns, has_clock, parse_time, texts


def has_verdicts(file: Path) -> bool:
    """Return whether a file is a table with the columns ``image`` and ``verdict``."""
    wanted = {"image": NAMES["image"], COLUMN: (COLUMN,)}
    return file.suffix.lower() in TABLE_SUFFIXES and find_columns(file, wanted) is not None


def from_reviewed_tables(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the scenes of each table in which a row has a verdict. A row counts for all of a scene's polarisations."""
    for file in filter(has_verdicts, files):
        rows = as_labelled(read_targets(file, encoding))
        if not any(rows[COLUMN]):
            continue
        boxes = with_usual_size(pixel_boxes(by_keys(read_frame(file, encoding))), POINT_SIDE)
        has_place = ~np.isnan(boxes[:, 0]) & (rows["image"] != "")
        if (~has_place & (rows[COLUMN] != "")).any():
            raise InputError(f"{file} has a verdict with no image, or no place in pixels. Fill in its image, x and y.")
        shapes: dict[Path, list[Shape]] = defaultdict(list)
        for name, own in rows[has_place].groupby("image"):
            image = images.require(str(name), file)
            with Scene([image], scale=None) as scene:  # of a stack, training reads the first date
                is_read = is_of_date(own, scene) | (not scene.stack_band)
            for row in own[is_read].itertuples():
                for each in images.with_siblings(image):
                    shapes[each].append(Shape(row.label, tuple(boxes[row.Index].tolist()), is_ignored=row.ignored))
        by_image = {image: Labels(own) for image, own in shapes.items()}
        yield from as_reviewed(by_image, file, unsearched_in(file, images))


def as_reviewed(by_image: Mapping[Path, Labels], file: Path, unsearched: Unsearched | None) -> Iterator[Labelled]:
    """Yield a reviewed file's images without their clutter. What is ignored counts as not searched."""
    unknown = {image: list(boxes) for image, boxes in (unsearched or {}).items()}
    targets = {}
    for image, labels in by_image.items():
        if labels:
            unknown.setdefault(image, []).extend(_whole_pixels(shape) for shape in labels if shape.is_ignored)
            targets[image] = Labels(shape for shape in labels if not shape.is_ignored and shape.label != CLUTTER)
    return as_searched(targets, file, unknown)


def _whole_pixels(shape: Shape) -> list[int]:
    return [*map(math.floor, shape.box[:2]), *map(math.ceil, shape.box[2:])]


def is_of_date(rows: DataFrame, scene: Scene) -> np.ndarray:
    """Return which rows may be of a scene's date, by their ``time`` or else their ``stack_band``."""
    if scene.time is None:
        return rows["stack_band"].isin(["", scene.stack_band]).to_numpy()
    seconds = rows["seconds"].to_numpy()
    have_clocks = rows["has_clock"].to_numpy() & has_clock(scene.time)
    return same_pass(seconds, parse_time(scene.time), have_clocks) | np.isnan(seconds)


def scenes_named_in(file: Path) -> list[Path]:
    """Return the files of the scenes that a table or a layer of detections names."""
    return sorted(set(scene_paths(set(texts(by_keys(read_frame(file)), "image")) - {""}, file, str(file)).values()))


def scene_paths(names: set[str], table: Path | None, source: str) -> dict[str, Path]:
    """Find the file of each name in the column ``image``, also if the table and its scenes were moved together.

    A relative path starts at the table's folder, at one above it, or at the working directory. If it is not there, or
    an absolute one is not, its longest ending that lies in the table's folder or in the next above counts.
    """
    if not names:
        raise InputError(f"{source} names no scene. Give the result of `sartorch detect`, with its column `image`.")
    near = [] if table is None else list(table.absolute().parents)
    files: dict[str, Path] = {}
    moved: dict[Path, str] = {}
    for name in sorted(names):
        parts = Path(name.replace("\\", "/")).parts
        whole = [folder.joinpath(*parts) for folder in (*near[:2], Path.cwd(), *near[2:])]
        endings = [folder.joinpath(*parts[start:]) for start in range(1, len(parts)) for folder in near[:2]]
        file = next(filter(Path.exists, [Path(name)] * Path(name).is_absolute() + whole + endings), None)
        if file is None or (file not in whole and moved.setdefault(file, name) != name):
            raise InputError(
                f"{source} lists the scene {name}, which is not there. Put it beside the table, in its own folder if "
                "it has namesakes, or correct the column `image`."
            )
        files[name] = file
    return files
