"""COCO's JSON."""

import json
from pathlib import Path

from sartorch.errors import InputError
from sartorch.io.labels.box import Box, around, coordinate
from sartorch.io.text import read_text, tidy


def read_coco(path: Path) -> dict[str, list[Box]] | None:
    """Each listed image's boxes. None if it is some other JSON."""
    text = read_text(path)
    if '"images"' not in text and '"annotations"' not in text:
        return None
    try:
        content = json.loads(text)
        files = {str(image["id"]): tidy(image["file_name"]) for image in content["images"]}
        classes = {str(kind["id"]): tidy(kind["name"]) for kind in content.get("categories") or []}
        boxes: dict[str, list[Box]] = {name: [] for name in files.values()}
        for item in content["annotations"]:
            label = classes.get(str(item.get("category_id")), "target")
            if item.get("bbox"):
                x, y, width, height = (coordinate(str(value)) for value in item["bbox"])
                box = around([x, x + width], [y, y + height], label)
            else:
                outline = [float(value) for part in item["segmentation"] for value in part]
                box = around(outline[::2], outline[1::2], label)
            boxes[files[str(item["image_id"])]].append(box)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is not a valid COCO label file ({cause}). Correct it.") from error
    return boxes
