"""``sartorch info``: what a model, an image or a data folder holds."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.commands.console import print_table
from sartorch.core import Step
from sartorch.data import ChipSet, SceneSet, read_chips
from sartorch.data.protocols import usual_protocol
from sartorch.data.scenes import holds_scenes, read_scenes
from sartorch.errors import NoLabelsError
from sartorch.experiment.trial import wants_azimuth
from sartorch.io import load, open_image
from sartorch.io.files import find_images, is_image
from sartorch.io.image import format_of, reading


def run(path: str, band: int | None, scale: str) -> bool:
    """Describe ``path``."""
    target = Path(path)
    if target.is_dir():
        if holds_scenes(target):
            _scenes(read_scenes(target, band=band, scale=scale))
        else:
            try:
                _chips(read_chips(target, band=band, scale=scale))
            except NoLabelsError:
                _facts({"images": len(find_images([target])), "labels": "none; fit for predict, detect and cfar"})
        return True
    with reading(target):
        pictorial = format_of(target) or is_image(target)
    if pictorial:
        _image(target, band, scale)
    else:
        _model(target)
    return True


def _facts(facts: dict[str, Any]) -> None:
    for name, value in facts.items():
        if value is not None:
            print(f"{name + ':':<14}{value}")


def _model(path: Path) -> None:
    model = load(path)
    notes = getattr(model, "notes", {})
    _facts(
        {
            "experiment": notes.get("experiment"),
            "protocol": notes.get("protocol"),
            "trained on": "simulated data" if notes.get("simulated") else None,
            "classes": ", ".join(getattr(model, "classes", [])) or None,
            "azimuth": _azimuth(model) if isinstance(model, Step) else None,
        }
    )
    print(model)


def _azimuth(model: Step) -> str:
    return (
        "needed" if model.uses_azimuth else "used where given, else estimated" if wants_azimuth(model) else "not needed"
    )


def _image(path: Path, band: int | None, scale: str) -> None:
    with open_image(path, band=band, scale=scale) as image:
        (height, width), source = image.shape, image.source
        window = tuple(slice(max(0, side // 2 - 1024), side // 2 + 1024) for side in image.shape)
        pixels = image[window[0], window[1]]
        valid = pixels[pixels.isfinite()]
        where = "" if pixels.shape == image.shape else " in the middle 2048 × 2048"
        facts = {"format": source.format, "size": f"{height} × {width} (rows × columns)", "bands": source.bands}
        facts |= {"stored as": image.scale, "no data": f"{1 - len(valid) / pixels.numel():.1%}{where}"}
        if len(valid):
            facts["amplitude"] = f"{valid.min():.4g} to {valid.max():.4g}, median {valid.median():.4g}{where}"
        if source.locate:
            lon, lat = source.locate(np.array([width / 2]), np.array([height / 2]))
            facts["centre"] = f"longitude {lon[0]:.6f}, latitude {lat[0]:.6f}"
        if "resolution" in image.metadata:
            facts["resolution"] = "{:.3g} m a row, {:.3g} m a column".format(*image.metadata["resolution"])
        _facts(image.metadata | facts)


def _chips(chips: ChipSet) -> None:
    sides = [side for image in chips.images for side in image.shape]
    angles = [chip.azimuth for chip in chips if chip.azimuth is not None]
    _facts(
        {
            "chips": f"{len(chips)} in {len(chips.counts())} classes",
            "sides": f"{min(sides)} to {max(sides)} pixels",
            "azimuth": f"known for {len(angles)}" + (f", {min(angles):g}° to {max(angles):g}°" if angles else ""),
            "protocol": usual_protocol(chips),
        }
    )
    groups = Counter(
        (chip.label, chip.serial, "" if chip.depression is None else f"{chip.depression:.0f}°", chip.split)
        for chip in chips
    )
    print_table(["class", "serial", "depression", "split", "chips"], [(*k, n) for k, n in sorted(groups.items())])


def _scenes(scenes: SceneSet) -> None:
    boxes = [box for scene in scenes for box in scene.targets]
    longest = sorted(max(box.xmax - box.xmin, box.ymax - box.ymin) for box in boxes)
    _facts(
        {
            "scenes": f"{len(scenes)}, {sum(not scene.targets for scene in scenes)} of them with no boxes",
            "boxes": ", ".join(f"{count} {label}" for label, count in sorted(Counter(b.label for b in boxes).items())),
            "longer side": f"{longest[0]:g} to {longest[-1]:g} pixels, median {longest[len(boxes) // 2]:g}"
            if boxes
            else None,
        }
    )
    groups = defaultdict(list)
    for scene in scenes:
        groups[" ".join([scene.split or "none", *sorted(scene.subsets)])].append(len(scene.targets))
    print_table(["split", "scenes", "boxes"], [(name, len(each), sum(each)) for name, each in sorted(groups.items())])
