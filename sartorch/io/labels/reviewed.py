"""Labels that began as the result of a search, and were then corrected or given verdicts.

They say nothing of what that search did not look at. Clutter is background, and what has no verdict is ignored.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.errors import InputError
from sartorch.io.geo.earth import same_pass
from sartorch.io.geo.frames import DataFrame
from sartorch.io.labels.names import ImageIndex
from sartorch.io.labels.records import NAMES, by_keys, read_frame, targets_in
from sartorch.io.labels.shapes import POINT_SIDE, Labelled, Labels, Shape
from sartorch.io.labels.verdicts import CLUTTER, COLUMN, as_labelled, pixel_boxes, with_usual_size
from sartorch.io.receipts import RECEIPT_SUFFIX, read_receipt, receipt_path, stamp_of
from sartorch.io.scene import Scene
from sartorch.io.tables import TABLE_SUFFIXES, find_columns, texts
from sartorch.io.times import has_clock, parse_time

Unsearched = dict[Path, list[list[int]]]  #: for each image that was searched, the boxes that were left out


def has_verdicts(file: Path) -> bool:
    """Return whether a file is a table with the columns ``image`` and ``verdict``."""
    wanted = {"image": NAMES["image"], COLUMN: (COLUMN,)}
    return file.suffix.lower() in TABLE_SUFFIXES and find_columns(file, wanted) is not None


def from_reviewed_tables(files: list[Path], images: ImageIndex, encoding: str | None) -> Iterator[Labelled]:
    """Yield the scenes of each table in which a row has a verdict. A row counts for all of a scene's polarisations."""
    for file in files:
        table = read_frame(file, encoding)
        keyed = by_keys(table)
        rows = as_labelled(targets_in(table)).assign(stack_band=texts(keyed, "stackband").to_numpy())
        if not any(rows[COLUMN]):
            continue
        boxes = with_usual_size(pixel_boxes(keyed), POINT_SIDE)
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
        yield from as_reviewed(shapes, file, unsearched_in(file, images))


def unsearched_in(file: Path, images: ImageIndex, stamps: Collection[str] = ()) -> Unsearched | None:
    """Return what the search behind a label file left out of each image, or None if no search is behind it.

    ``stamps`` are the values of a layer's column ``searched``. They find the receipt of one that was renamed.
    """
    searches = [read_receipt(receipt_path(file)).searched]
    if stamps:
        receipts = map(read_receipt, [receipt_path(file), *file.parent.glob(f".*{RECEIPT_SUFFIX}")])
        by_stamp = {stamp_of(receipt.searched): receipt.searched for receipt in receipts}
        if not by_stamp.keys() >= set(stamps):
            raise InputError(
                f"{file} comes from a search of part of its scenes, and the hidden file .NAME{RECEIPT_SUFFIX} that "
                "says which part is not beside it. Copy that from the search's folder or, if you have labelled the "
                "whole scenes, delete the column `searched`."
            )
        searches = [by_stamp[stamp] for stamp in stamps]
    named = [(images.find(name, file), boxes) for each in searches if each for name, boxes in each.items()]
    return {each: boxes for image, boxes in named if image for each in images.with_siblings(image)} or None


def as_searched(by_image: Mapping[Path, list[Shape]], file: Path, unsearched: Unsearched | None) -> Iterator[Labelled]:
    """Yield a label file's images. After a search, one with no label is empty only if it was searched."""
    for image in {**(unsearched or {}), **by_image}:
        if unsearched is None:
            yield Labelled(image, Labels(by_image[image]), file)
        elif by_image.get(image) or image in unsearched:
            yield Labelled(image, Labels(by_image.get(image, [])), file, unsearched=unsearched.get(image, []))


def as_reviewed(by_image: Mapping[Path, list[Shape]], file: Path, unsearched: Unsearched | None) -> Iterator[Labelled]:
    """Yield a reviewed file's images without their clutter. What is ignored counts as not searched, in whole pixels."""
    unknown = dict(unsearched or {})
    for image in filter(by_image.get, by_image):
        ignored = [shape.box for shape in by_image[image] if shape.is_ignored]
        whole = [[*map(math.floor, box[:2]), *map(math.ceil, box[2:])] for box in ignored]
        unknown[image] = unknown.get(image, []) + whole
    targets = {
        image: [shape for shape in shapes if not shape.is_ignored and shape.label != CLUTTER]
        for image, shapes in by_image.items()
    }
    return as_searched(targets, file, unknown)


def is_of_date(rows: DataFrame, scene: Any) -> np.ndarray:
    """Return which rows may be of a scene's satellite pass, by the ``time`` or else the ``stack_band`` of both."""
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
