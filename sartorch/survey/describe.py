"""Describe a model, an image or a data folder, for ``sartorch info``."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sartorch.core import Step
from sartorch.data import ChipSet, SceneSet, read_chips
from sartorch.data.protocols.table import training_protocol
from sartorch.data.scene_reader import holds_scenes, read_scenes
from sartorch.data.sceneset import LabelledScene
from sartorch.io import load
from sartorch.io.data_files import is_data_yaml
from sartorch.io.files import is_image
from sartorch.io.formats.table import format_of, product_of, unsupported
from sartorch.io.learnt import as_learnt
from sartorch.io.models.model_file import model_path
from sartorch.io.models.own_code import OwnClasses
from sartorch.io.scene import Scene
from sartorch.io.source import log_notes, reading
from sartorch.survey.models import notes_of, wants_azimuth

_SAMPLED_SIDE = 2048  # of the square in the middle of a large image whose pixels stand for it, so that few are read


@dataclass
class Description:
    """Named facts, None where they do not apply, and a table or a model's structure if there is one."""

    facts: dict[str, Any]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[Any]] = ()
    structure: str = ""
    data: ChipSet | SceneSet | None = None  #: what a sheet would show


def describe(
    path: Path, band: int | str | None = None, scale: str = "auto", steps: OwnClasses = (), encoding: str | None = None
) -> Description:
    """Describe ``path`` as sartorch reads it. A file of no known kind is taken for a model."""
    if model_path(path) != path and (not path.exists() or (path / "metrics.json").is_file()):
        return _model(path, steps)
    if is_data_yaml(path) or (path.is_dir() and not product_of(path)):
        return _folder(path, band, scale, encoding)
    with reading(path):
        pictorial = path.is_dir() or format_of(path) or is_image(path) or unsupported(path)  # opening it names the last
    if not pictorial:
        return _model(path, steps)
    with Scene([path], band, scale) as scene:
        log_notes([(path, scene.notes)])
        return replace(_scene(scene), data=SceneSet([LabelledScene(path.name, file=path)], band=band, scale=scale))


def _folder(folder: Path, band: int | str | None, scale: str, encoding: str | None) -> Description:
    if holds_scenes(folder):
        return _scenes(read_scenes(folder, band=band, scale=scale, encoding=encoding))
    chips = read_chips(folder, band=band, scale=scale, encoding=encoding)
    if chips.classes or not all(chip.file for chip in chips):
        return _chips(chips.readable())
    images = SceneSet([LabelledScene(chip.name, file=chip.file) for chip in chips], band=band, scale=scale)
    facts = {"images": len(images), "labels": "none; fit for suggest, label, predict, detect and cfar"}
    return Description(facts, data=images)


def _model(path: Path, steps: OwnClasses) -> Description:
    model = load(path, steps=steps)
    notes = notes_of(model)
    band, scale = as_learnt(notes, None, "auto")
    facts = {
        "experiment": notes.get("experiment"),
        "protocol": notes.get("protocol"),
        "trained on": "simulated data" if notes.get("simulated") else None,
        "classes": ", ".join(getattr(model, "classes", [])) or None,
        "bands": ", ".join(getattr(model, "bands", [])) or band,
        "scale": None if scale == "auto" else scale,
        "phase": "needed" if getattr(model, "needs_phase", False) else None,
    }
    if isinstance(model, Step):
        otherwise = "used where given, else estimated" if wants_azimuth(model) else "not needed"
        facts["azimuth"] = "needed" if model.uses_azimuth else otherwise
    return Description(facts, structure=str(model))


def _scene(scene: Scene) -> Description:
    image, *others = scene.polarisations
    source, (height, width) = image.source, scene.shape
    names = ", ".join(name or "unnamed" for name in source.band_names)
    shown = f"; {source.band_name} is shown" if source.band_name and source.bands > 1 else ""
    top, left = (side // 2 - _SAMPLED_SIDE // 2 for side in scene.shape)
    pixels = image[max(0, top) : top + _SAMPLED_SIDE, max(0, left) : left + _SAMPLED_SIDE]
    valid = pixels[pixels.isfinite()]
    where = "" if pixels.shape == image.shape else f" in the middle {_SAMPLED_SIDE} × {_SAMPLED_SIDE}"
    facts = {
        "format": source.format,
        "size": f"{height} × {width} (rows × columns)",
        "bands": f"{source.bands} ({names}){shown}" if names else str(source.bands),
        "searched": " and ".join(each.name for each in scene.polarisations) if others else None,
        "stored as": "amplitude or power; a search needs --scale" if scene.is_in_doubt else image.scale,
        "no data": f"{1 - len(valid) / pixels.numel():.1%}{where}",
    }
    if len(valid):
        facts["amplitude"] = f"{valid.min():.4g} to {valid.max():.4g}, median {valid.median():.4g}{where}"
    if scene.locate:
        [lon], [lat] = scene.locate(np.array([width / 2]), np.array([height / 2]))
        facts["centre"] = f"longitude {lon:.6f}, latitude {lat:.6f}"
    if scene.resolution:
        per_row, per_column = scene.resolution
        facts["resolution"] = f"{per_row:.3g} m a row, {per_column:.3g} m a column"
    return Description(image.metadata | facts)


def _chips(chips: ChipSet) -> Description:
    sides = [side for image in chips.images for side in image.shape]
    angles = [chip.azimuth for chip in chips if chip.azimuth is not None]
    facts: dict[str, Any] = {
        "chips": f"{len(chips.labelled)} in {len(chips.counts())} classes",
        "unlabelled": len(chips.unlabelled) or None,
        "sides": f"{min(sides)} to {max(sides)} pixels",
        "azimuth": f"known for {len(angles)}",
        "protocol": training_protocol(chips),
        "groups": len({chip.group for chip in chips} - {""}) or None,
        "unreadable": " ".join(chips.unreadable.notes()) or None,
    }
    if angles:
        facts["azimuth"] += f", {min(angles):g}° to {max(angles):g}°"
    groups: Counter[tuple[str, ...]] = Counter()
    for chip in chips:
        depression = "" if chip.depression is None else f"{chip.depression:.0f}°"
        groups[chip.label or "(unlabelled)", chip.serial, depression, chip.split] += 1
    rows = [(*group, count) for group, count in sorted(groups.items())]
    return Description(facts, ["class", "serial", "depression", "split", "chips"], rows, data=chips)


def _scenes(scenes: SceneSet) -> Description:
    empty = sum(not scene.targets for scene in scenes)
    ignored = sum(len(scene.ignored) for scene in scenes)
    labels = Counter(name for scene in scenes for name in scene.targets.names)
    facts = {
        "scenes": f"{len(scenes)}, {empty} of them with no boxes",
        "boxes": ", ".join(f"{count} {label}" for label, count in sorted(labels.items())),
        "polygons": sum(polygon is not None for scene in scenes for polygon in scene.targets.polygons) or None,
        "ignored": f"{ignored} crowds, difficult objects and areas that were not searched" if ignored else None,
        "unreadable": " ".join(scenes.unreadable.notes()) or None,
    }
    if boxes := [box for scene in scenes for box in scene.targets.boxes.tolist()]:
        sides = sorted(max(xmax - xmin, ymax - ymin) for xmin, ymin, xmax, ymax in boxes)
        median = sides[len(sides) // 2]
        facts["longer side"] = f"{min(sides):g} to {max(sides):g} pixels, median {median:g}"
    box_counts = defaultdict(list)
    for scene in scenes:
        part = " ".join([scene.split or "none", *sorted(scene.subsets)])
        box_counts[part].append(len(scene.targets))
    rows = [(part, len(counts), sum(counts)) for part, counts in sorted(box_counts.items())]
    return Description(facts, ["split", "scenes", "boxes"], rows, data=scenes)
