"""A PNG file for each scene of a search, with its detections drawn in."""

import io
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from sartorch.errors import InputError
from sartorch.report.pictures import caption_font, overview
from sartorch.survey.findings import Finding


def picture_paths(files: Sequence[Path], target: Path) -> list[Path]:
    """Where the picture of each scene goes, by its file. ``target`` is a ``.png`` for one scene, or else a folder."""
    if target.suffix.lower() == ".png":
        if len(files) > 1:
            raise InputError(f"There are {len(files)} images and one picture, {target}. Give --picture a folder.")
        return [target]
    namesakes = Counter(file.name for file in files)
    paths = []
    for index, file in enumerate(files):
        name = file.name if namesakes[file.name] == 1 else f"{file.name}.{index}"
        paths.append(target / f"{name}.boxes.png")
    return paths


def named_picture(image: Any, findings: Sequence[Finding], corner: tuple[int, int] = (0, 0)) -> bytes:
    """The overview as a PNG, with the boxes on it, and the name of each that a classifier has named.

    ``corner`` is the x and y in the scene at which the image starts.
    """
    from PIL import ImageDraw

    boxes = torch.tensor([[each.xmin, each.ymin, each.xmax, each.ymax] for each in findings]).view(-1, 4)
    boxes -= boxes.new_tensor(corner * 2)
    picture = overview(image, [(boxes, "lime")])
    zoom = picture.width / image.shape[1]
    font = caption_font(max(14, picture.width // 80))
    pen = ImageDraw.Draw(picture)
    for each, (left, _, right, bottom) in zip(findings, boxes.tolist(), strict=True):
        if each.label_score is not None:
            half = pen.textlength(each.label, font) / 2
            x = min(max(zoom * (left + right) / 2, half), picture.width - half)
            y = min(zoom * bottom + 5, picture.height - font.size - 2)
            pen.text((x, y), each.label, "yellow", font, anchor="mt", stroke_width=2, stroke_fill="black")
    buffer = io.BytesIO()
    picture.save(buffer, "png")
    return buffer.getvalue()
