"""Bringing a label file's boxes onto the image as it is read."""

from sartorch.io.image import Image
from sartorch.io.labels.box import Box, Size, like, polygon_of

# By EXIF's orientation, for those that swap the sides: whether x and y are then mirrored.
_MIRRORED = {5: (False, False), 6: (True, False), 7: (True, True), 8: (False, True)}


def placed(boxes: list[Box], stated: Size | None, image: Image, notes: list[str]) -> list[Box]:
    """The part of each box that is inside the image, where that has an area. ``stated`` is the labels' image size."""
    orientation = image.metadata.get("orientation")
    if stated not in (None, image.shape) and boxes:
        if stated == image.shape[::-1] and orientation in _MIRRORED:  # the tool did not turn the picture
            boxes = [_turned(box, image.shape, *_MIRRORED[orientation]) for box in boxes]
        else:
            notes.append("its labels give it another size. Check them with `sartorch info DIR -o sheet.png`.")
    height, width = image.shape
    inside = [
        like(box, max(0, box.xmin), max(0, box.ymin), min(width, box.xmax), min(height, box.ymax)) for box in boxes
    ]
    kept: list[Box] = [box for box in inside if box.xmax > box.xmin and box.ymax > box.ymin]
    if len(kept) < len(boxes):
        notes.append("boxes with no area in the image are left out.")
    return kept


def _turned(box: Box, shape: Size, mirror_x: bool, mirror_y: bool) -> Box:
    height, width = shape

    def moved(x: float, y: float) -> tuple[float, float]:
        return width - y if mirror_x else y, height - x if mirror_y else x

    xs, ys = zip(moved(box.xmin, box.ymin), moved(box.xmax, box.ymax), strict=True)
    result = like(box, min(xs), min(ys), max(xs), max(ys))
    if polygon := polygon_of(box):
        result.outline = tuple(moved(*point) for point in polygon)
    return result
