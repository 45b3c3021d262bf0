"""The pictures of a search, which are made while each scene is open: those of the report, and a PNG file."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sartorch.core.runtime.progress import track
from sartorch.errors import InputError
from sartorch.io.geo.frames import DataFrame, rows_of
from sartorch.io.geo.georeference import ground_steps
from sartorch.io.labels.shapes import CORNERS
from sartorch.io.scene import Scene
from sartorch.report.page import data_uri, encoded
from sartorch.report.pictures import caption_font, overview, surroundings
from sartorch.survey.part import ScenePart

MOST_PICTURES = 5000  #: of a scene's detections; each adds about 2 kB to the report
# Speckle does not compress, so only a small scene is shown whole. A larger one is halved, or more.
_WHOLE_OVERVIEW, _LARGEST_OVERVIEW = 1400, 3000  # pixels a side
_NODES = 9  # along each side of the grid by which places are found in a closed scene


def illustrate(part: ScenePart, targets: DataFrame) -> dict[str, Any]:
    """Return the pictures and facts of an open scene that the report needs, as JSON values."""
    shown = rows_of(targets.head(MOST_PICTURES))
    from_the_top = sorted(range(len(shown)), key=lambda index: (shown[index].get("bands", ""), shown[index]["y"]))
    pictures = {index: _close_up(part.scene, shown[index]) for index in track(from_the_top, "Thumbnails")}
    side = max(part.images[0].shape)
    longest = min(max(_WHOLE_OVERVIEW, math.ceil(side / 2)), _LARGEST_OVERVIEW)
    return {
        "overview": data_uri(overview(part.images[0], [], longest, part.left_out), "jpeg"),
        "shrunk_by": math.ceil(side / longest),
        "window": [*part.corner, len(part.columns), len(part.rows)],
        "ground": _ground(part),
        "nodes": _nodes(part),
        "pictures": [pictures[index] for index in range(len(shown))],
        "left_out": 0.0 if part.left_out is None else part.left_out.share,
        "facts": _facts(part),
    }


def _close_up(scene: Scene, target: dict[str, Any]) -> dict[str, Any]:
    """Cut a target's picture from the first polarisation in which it was found."""
    seen_in = target.get("bands", "").split("+")
    image = next((each for each in scene.polarisations if each.name in seen_in), scene.polarisations[0])
    picture, square = surroundings(image, [target[edge] for edge in CORNERS], longest=128, least_view=48)
    return {"picture": data_uri(picture, "jpeg"), "square": square}


def _ground(part: ScenePart) -> list[float] | None:
    """Return the metres right and down of a step along x, and then along y. North is up, where it is known."""
    scene = part.scene
    if scene.locate is None:
        return None if scene.resolution is None else [scene.resolution[1], 0, 0, scene.resolution[0]]
    middle = np.array([[(side.start + side.stop) / 2] for side in (part.columns, part.rows)])
    return (np.hstack(ground_steps(scene.locate, *middle)).T * [1, -1]).ravel().tolist()


def _nodes(part: ScenePart) -> list[list[float]] | None:
    """Return the x, y, longitude and latitude of a coarse grid over the window, if the scene is on the map."""
    if part.scene.locate is None:
        return None
    sides = (np.linspace(side.start, side.stop, _NODES) for side in (part.columns, part.rows))
    x, y = map(np.ravel, np.meshgrid(*sides))
    return np.stack([x, y, *part.scene.locate(x, y)]).tolist()


def _facts(part: ScenePart) -> str:
    scene = part.scene
    height, width = scene.shape
    names = [image.name for image in scene.polarisations if image.name]
    text = f"{height:,} × {width:,} pixels"
    if scene.resolution is not None:
        text += " of {:.3g} × {:.3g} m".format(*scene.resolution)
    text += f", {' and '.join(names)}." if names else "."
    if scene.locate is None:
        text += " It has no georeference, so north need not be up."
    if part.images[0].shape != scene.shape:
        text += " Only the area of interest is shown."
    if part.left_out is not None and part.left_out.share:
        text += f" What is tinted was not searched: {part.left_out.share:.0%} of the picture."
    return text


def picture_paths(files: Sequence[Path], target: Path) -> list[Path]:
    """Name each scene's picture after its file. ``target`` is a ``.png`` for one scene, or else a folder."""
    if target.suffix.lower() == ".png":
        if len(files) > 1:
            raise InputError(f"There are {len(files)} images and one picture, {target}. Give --picture a folder.")
        return [target]
    namesakes = Counter(file.name for file in files)
    names = (file.name if namesakes[file.name] == 1 else f"{file.name}.{index}" for index, file in enumerate(files))
    return [target / f"{name}.boxes.png" for name in names]


def named_picture(image: Any, targets: DataFrame, corner: tuple[int, int] = (0, 0)) -> bytes:
    """Draw the boxes on an overview as a PNG, with their labels if a classifier gave them.

    ``corner`` is the x and y in the scene at which the image starts.
    """
    from PIL import ImageDraw

    boxes = torch.tensor(targets[list(CORNERS)].to_numpy(), dtype=torch.float32)
    boxes -= boxes.new_tensor(corner * 2)
    picture = overview(image, [(boxes, "lime")])
    zoom = picture.width / image.shape[1]
    font = caption_font(max(14, picture.width // 80))
    pen = ImageDraw.Draw(picture)
    if "label_score" in targets:
        for label, (left, _, right, bottom) in zip(targets["label"], boxes.tolist(), strict=True):
            half = pen.textlength(label, font) / 2
            x = min(max(zoom * (left + right) / 2, half), picture.width - half)
            y = min(zoom * bottom + 5, picture.height - font.size - 2)
            pen.text((x, y), label, "yellow", font, anchor="mt", stroke_width=2, stroke_fill="black")
    return encoded(picture)
