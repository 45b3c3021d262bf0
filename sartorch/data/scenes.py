"""Recognising a folder of scenes with VOC, COCO, YOLO or CSV boxes."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from sartorch.core.devices import permutation
from sartorch.core.progress import track
from sartorch.data import names
from sartorch.data.chipset import ChipSet
from sartorch.data.decode import log_notes
from sartorch.data.discover import TABLE, read_chips
from sartorch.data.sceneset import Scene, SceneSet
from sartorch.errors import InputError, NoLabelsError
from sartorch.io.atomic import PathLike
from sartorch.io.files import images_among, require_folder, walk
from sartorch.io.image import Image
from sartorch.io.labels.box import Box
from sartorch.io.labels.boxes_csv import read_boxes_csv
from sartorch.io.labels.coco import read_coco
from sartorch.io.labels.voc import read_voc
from sartorch.io.labels.yolo import read_class_names, read_yolo
from sartorch.io.text import read_text, tidy

log = logging.getLogger(__name__)

Labels = Iterator[tuple[Path, list[Box], Path]]  # an image, its boxes, and the file that they came from


class _Images:
    """Finds the image that a label names: by its name without the ending, and of several, the nearest."""

    def __init__(self, files: list[Path]) -> None:
        self.files, self._by_stem = files, defaultdict(list)
        for file in files:
            self._by_stem[tidy(file.stem).casefold()].append(file)

    def find(self, name: str, label_file: Path) -> Path | None:
        given = Path(tidy(name).replace("\\", "/").casefold())
        matches = self._by_stem.get(given.stem) or self._by_stem.get(given.name, [])
        if len(matches) < 2:
            return matches[0] if matches else None
        context = {*given.parts[:-1], *label_file.as_posix().casefold().split("/")[:-1]}
        context |= {_split_in([label_file.stem])}

        def nearness(file: Path) -> tuple[int, bool]:
            parts = file.as_posix().casefold().split("/")[:-1]
            return sum(
                1 if part in context or names.split_name(part) in context - {""} else -1 for part in parts
            ), file.name.casefold() == given.name

        first, second = sorted(matches, key=nearness, reverse=True)[:2]
        if nearness(first) == nearness(second):
            raise InputError(f"{label_file} could mean {first} or {second}. Rename one of them.")
        return first

    def require(self, name: str, label_file: Path) -> Path:
        if (file := self.find(name, label_file)) is None:
            raise InputError(f"{label_file} lists the image {name}, which is not there. Add it, or delete its rows.")
        return file


def read_scenes(root: PathLike, *, band: int | None = None, scale: str = "auto") -> SceneSet:
    """The scenes under ``root`` with their boxes, clipped to the image. Without label files, none has any."""
    root = require_folder(root)
    files = list(walk(root))
    images = _Images(images_among(files, root))
    files = [file for file in files if not file.name.startswith(".")]
    if not images.files:
        raise InputError(f"The folder {root} holds no images. Check the path.")
    labelled: dict[Path, tuple[list[Box], Path | None]] = {}
    for reader in (_from_tables, _from_voc, _from_coco, _from_yolo):  # a set often has the same labels in several
        for file, boxes, source in reader(files, images):
            known = labelled.setdefault(file, ([], source))[0]
            known += [box for box in boxes if box not in known]
        if labelled:
            break
    if labelled and reader in (_from_voc, _from_coco) and (left := [f for f in images.files if f not in labelled]):
        log.warning("Skipped %d images that no label file covers, such as %s.", len(left), left[0])
    else:  # tables and YOLO leave out the images that have no objects
        labelled = {file: labelled.get(file, ([], None)) for file in images.files}
    scenes, notes = {}, []
    for file, (boxes, origin) in track(sorted(labelled.items()), "Reading labels"):
        with Image(file, band, scale) as image:
            kept = _clipped(boxes, image.shape)
        notes.append(
            (file, image.source.notes + ["boxes with no area in the image are left out."] * (len(kept) < len(boxes)))
        )
        name = file.relative_to(root)
        split = _split_in(name.parts[:-1]) or (_split_in([origin.stem]) if origin and origin.suffix == ".json" else "")
        scenes[file] = Scene(name.as_posix(), kept, file, split)
    log_notes(notes)
    _apply_lists(files, images, scenes)
    names.settle_validation(scenes.values())
    return SceneSet(list(scenes.values()), band=band, scale=scale)


def read_for_detection(root: PathLike, *, band: int | None = None, scale: str = "auto") -> SceneSet:
    """Labelled scenes, or folders of ``target`` and ``clutter`` chips, each target boxed by its chip's middle half."""
    if holds_scenes(require_folder(root)):
        return read_scenes(root, band=band, scale=scale)
    try:
        chips = read_chips(root, band=band, scale=scale)
    except NoLabelsError:
        chips = ChipSet([])
    if "clutter" not in chips.labels:
        raise InputError(
            f"The folder {root} has no box labels (VOC XML, COCO JSON, YOLO text or boxes.csv), and no target/ and "
            "clutter/ folders of chips. Add labels, or use `sartorch cfar`, which needs none."
        )
    scenes = []
    for chip, image in zip(chips, chips.images, strict=True):
        height, width = image.shape
        middle = [Box(width / 4, height / 4, 3 * width / 4, 3 * height / 4, chip.label)]
        scenes.append(Scene(chip.name, middle * (chip.label != "clutter"), split=chip.split, image=image))
    return SceneSet(scenes)


def holds_scenes(root: Path) -> bool:
    """Whether a folder has box labels. It reads no more than it must to tell."""
    if (root / TABLE).is_file():
        return False
    files = [file for file in walk(root) if not file.name.startswith(".")]
    stems = {file.stem for file in files if file.suffix.lower() != ".txt"}
    tests = {
        ".csv": lambda file: file.name.lower() == "boxes.csv",
        ".xml": lambda file: read_voc(file) is not None,
        ".json": lambda file: read_coco(file) is not None,
        ".txt": lambda file: file.stem in stems and re.match(r"\s*\d+(\s+[\d.,e-]+){4}", read_text(file)),
    }
    if any(file.name.lower() == TABLE for file in files):
        return False
    return any(tests[file.suffix.lower()](file) for file in files if file.suffix.lower() in tests)


def carries_split(scenes: SceneSet) -> bool:
    """Whether the scenes come divided into training and test."""
    return {scene.split for scene in scenes} >= {"train", "test"}


def split_scenes(
    scenes: SceneSet, seed: int, test_fraction: float = 0.3, anew: bool = False
) -> tuple[SceneSet, SceneSet]:
    """The split that the scenes carry or, without one or ``anew``, a seeded one. No scene is on both sides."""
    if carries_split(scenes) and not anew:
        return scenes.where(lambda s: s.split == "train"), scenes.where(lambda s: s.split == "test")
    if len(scenes) < 2:
        raise InputError("Training and testing need different scenes, and there is only one. Add a scene.")
    count = max(1, min(len(scenes) - 1, round(test_fraction * len(scenes))))
    test = {scenes.scenes[index] for index in permutation(len(scenes), seed)[:count].tolist()}
    return scenes.where(lambda s: s not in test), scenes.where(lambda s: s in test)


def _from_tables(files: list[Path], images: _Images) -> Labels:
    for file in files:
        if file.name.lower() == "boxes.csv":
            yield from ((images.require(name, file), boxes, file) for name, boxes in read_boxes_csv(file).items())


def _from_voc(files: list[Path], images: _Images) -> Labels:
    orphans = []
    for file in files:
        if file.suffix.lower() == ".xml" and (content := read_voc(file)):
            # The label file's own name comes first: <filename> is often left over from before a renaming.
            if image := images.find(file.name, file) or images.find(content[0], file):
                yield image, content[1], file
            else:
                orphans.append(file)
    if orphans:
        log.warning("Skipped %d label files whose image is not there, such as %s.", len(orphans), orphans[0])


def _from_coco(files: list[Path], images: _Images) -> Labels:
    for file in files:
        if file.suffix.lower() == ".json":
            yield from ((images.require(name, file), boxes, file) for name, boxes in (read_coco(file) or {}).items())


def _from_yolo(files: list[Path], images: _Images) -> Labels:
    classes = None
    for file in files:
        if file.suffix.lower() == ".txt" and (image := images.find(file.name, file)):
            classes = read_class_names(files) if classes is None else classes
            with Image(image, scale="amplitude") as opened:
                yield image, read_yolo(file, opened.shape, classes), file


def _clipped(boxes: list[Box], shape: tuple[int, int]) -> list[Box]:
    inside = (Box(max(0, b.xmin), max(0, b.ymin), min(shape[1], b.xmax), min(shape[0], b.ymax), b.label) for b in boxes)
    return [box for box in inside if box.xmax > box.xmin and box.ymax > box.ymin]


def _split_in(parts: list[str] | tuple[str, ...]) -> str:
    words = (word for part in parts for word in (part, *re.split(r"[\W_]", part)))
    return next(filter(None, map(names.split_name, words)), "")


def _apply_lists(files: list[Path], images: _Images, scenes: dict[Path, Scene]) -> None:
    """Lists of image names: ``train.txt``, ``test.txt``, and parts of the test set such as ``test_inshore.txt``."""
    lists = [f for f in files if f.suffix.lower() == ".txt" and not images.find(f.name, f)]
    for file in sorted(lists, key=lambda f: f.stem.lower() != "trainval"):
        side, _, subset = file.stem.lower().partition("_")
        split = "train" if side == "trainval" else names.split_name(side)
        for line in filter(tidy, read_text(file).split("\n")) if split else []:
            image = images.find(line, file)
            if image in scenes and image:
                scenes[image].split = split
                scenes[image].subsets |= {subset} if subset and split == "test" else set()
