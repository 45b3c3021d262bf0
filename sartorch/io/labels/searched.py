"""Labels that began as the result of a search. They say nothing of what that search did not look at."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

from sartorch.errors import InputError
from sartorch.io.labels.names import ImageIndex
from sartorch.io.labels.shapes import Labelled, Labels
from sartorch.io.receipts import RECEIPT_SUFFIX, read_receipt, receipt_path, stamp_of

Unsearched = dict[Path, list[list[int]]]  #: for each image that was searched, the boxes that were left out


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


def as_searched(by_image: Mapping[Path, Labels], file: Path, unsearched: Unsearched | None) -> Iterator[Labelled]:
    """Yield a label file's images. After a search, one with no label is empty only if it was searched."""
    if unsearched is None:
        yield from (Labelled(image, labels, file) for image, labels in by_image.items())
        return
    for image, labels in ({image: Labels() for image in unsearched} | dict(by_image)).items():
        if labels or image in unsearched:
            yield Labelled(image, labels, file, unsearched=unsearched.get(image, []))


def left_by_all(entries: list[Labelled]) -> list[list[int]] | None:
    """Return the boxes of one image that none of its label files covers."""
    covering = [entry.unsearched or [] for entry in entries if entry.labels or entry.unsearched is not None]
    if not covering or not all(covering):
        return None
    boxes, *others = map(np.array, covering)
    for other in others:
        starts, ends = np.maximum(boxes[:, None, :2], other[:, :2]), np.minimum(boxes[:, None, 2:], other[:, 2:])
        boxes = np.concatenate([starts, ends], 2)[(starts < ends).all(2)]
    return boxes.tolist()
