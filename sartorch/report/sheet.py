"""A contact sheet of a data set as it is read: samples of each class, or scenes with their boxes."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

from sartorch.data import ChipSet, SceneSet
from sartorch.data.chipset import Chip
from sartorch.data.sceneset import LabelledScene
from sartorch.errors import InputError
from sartorch.io.atomic import require_writable, write_file
from sartorch.report.page import encoded
from sartorch.report.pictures import caption_font, chip_picture, overview

T = TypeVar("T")

_CHIP_SIDE = 112  # pixels, as all sizes here
_CHIPS_A_CLASS = 10
_SCENE_SIDE = 400
_SCENE_COLUMNS = 3
_LONGEST_SHOWN = 1600  # of a larger scene, only so much around its first box is shown
_CAPTION = 20
_GAP = 4


def require_sheet_name(path: Path) -> None:
    """Refuse a path that cannot be written or is not a PNG, before any work is done."""
    require_writable(path)
    if path.suffix.lower() != ".png":
        raise InputError(f"Cannot write {path}: a sheet is a picture. End its name in .png.")


def write_sheet(path: Path, data: ChipSet | SceneSet) -> None:
    """Write a contact sheet of the chips or scenes as a PNG."""
    write_file(path, encoded(_chip_sheet(data) if isinstance(data, ChipSet) else _scene_sheet(data)))


class _Sheet:
    """A grid of pictures, each under a line of text."""

    def __init__(self, rows: int, columns: int, side: int) -> None:
        from PIL import Image, ImageDraw

        self.step = side + _GAP, side + _GAP + _CAPTION
        self.image = Image.new("RGB", (columns * self.step[0] + _GAP, rows * self.step[1]), "white")
        self.pen = ImageDraw.Draw(self.image)
        self.font = caption_font()

    def put(self, row: int, column: int, picture: Any) -> None:
        self.image.paste(picture, (_GAP + column * self.step[0], row * self.step[1] + _CAPTION))

    def caption(self, row: int, column: int, text: str, columns: int = 1) -> None:
        """Write a caption. Characters that the font lacks become escapes, and too long a text loses its start."""
        lacking = bytes(self.font.getmask("\U0010ffff"))
        text = "".join(
            each if each.isascii() or bytes(self.font.getmask(each)) != lacking else ascii(each)[1:-1] for each in text
        )
        while self.pen.textlength(text, self.font) > columns * self.step[0] - _GAP:
            text = "…" + text[2:]
        self.pen.text((_GAP + column * self.step[0], row * self.step[1] + 2), text, "black", self.font)


def _chip_sheet(chips: ChipSet) -> Any:
    counts = dict(sorted(Counter(chips.labels).items())[:100])
    sheet = _Sheet(len(counts), _CHIPS_A_CLASS, _CHIP_SIDE)
    for row, (label, count) in enumerate(counts.items()):
        shown = chips.of(spread([chip for chip in chips if chip.label == label], _CHIPS_A_CLASS)).readable()
        sheet.caption(row, 0, f"{label or 'unlabelled'}: {count} chips", _CHIPS_A_CLASS)
        for column, (chip, image) in enumerate(zip(shown, shown.images, strict=True)):
            sheet.put(row, column, _with_azimuth(_fitted(chip_picture(image), _CHIP_SIDE), chip))
    return sheet.image


def _with_azimuth(picture: Any, chip: Chip) -> Any:
    """Draw a tick on the rim, in the direction of the chip's azimuth."""
    from PIL import ImageDraw

    if chip.azimuth is not None:
        right, up = math.sin(math.radians(chip.azimuth)), math.cos(math.radians(chip.azimuth))
        ends = [(picture.width * (0.5 + reach * right), picture.height * (0.5 - reach * up)) for reach in (0.36, 0.5)]
        ImageDraw.Draw(picture).line(ends, "yellow", 2)
    return picture


def _scene_sheet(scenes: SceneSet) -> Any:
    shown = spread([scene for scene in scenes if scene.targets or scene.ignored] or scenes.scenes, count=12)
    sheet = _Sheet(math.ceil(len(shown) / _SCENE_COLUMNS), min(len(shown), _SCENE_COLUMNS), _SCENE_SIDE)
    for number, scene in enumerate(shown):
        place = divmod(number, _SCENE_COLUMNS)
        labels = ", ".join(sorted(set(scene.targets.names))) or "boxes"
        sheet.caption(*place, f"{scene.name}: {len(scene.targets)} {labels}")
        sheet.put(*place, _scene_picture(scenes, scene))
    return sheet.image


def _scene_picture(scenes: SceneSet, scene: LabelledScene) -> Any:
    """Draw a scene with its targets in green, their polygons in yellow, and ignored boxes in orange."""
    from PIL import ImageDraw

    with scenes.open(scene) as image:
        height, width = image.shape
        left = top = 0
        if scene.targets and max(height, width) > 2 * _LONGEST_SHOWN:
            left, top = (max(0, int(edge) - _LONGEST_SHOWN // 2) for edge in scene.targets.boxes[0, :2])
            image = image[top : top + _LONGEST_SHOWN, left : left + _LONGEST_SHOWN]
        picture = _fitted(overview(image, []), _SCENE_SIDE)
        zoom = picture.width / image.shape[1]

    def shown(points: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
        return [(zoom * (x - left), zoom * (y - top)) for x, y in points]

    pen = ImageDraw.Draw(picture)
    for labels, colour in ((scene.ignored, "orange"), (scene.targets, "lime")):
        for (xmin, ymin, xmax, ymax), polygon in zip(labels.boxes.tolist(), labels.polygons, strict=True):
            pen.rectangle(shown([(xmin, ymin), (xmax, ymax)]), outline=colour)
            if polygon:
                pen.polygon(shown(polygon), outline="yellow")
    return picture


def _fitted(picture: Any, side: int) -> Any:
    from PIL import ImageOps

    return ImageOps.contain(picture.convert("RGB"), (side, side))


def spread(items: Sequence[T], count: int) -> list[T]:
    """Return at most ``count`` items, evenly spaced."""
    count = min(count, len(items))
    return [items[index * len(items) // count] for index in range(count)]
