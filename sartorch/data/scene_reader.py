"""Reading a folder as a data set of scenes with boxes."""

import logging
import re
from collections import Counter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sartorch.core.runtime.progress import track
from sartorch.data import names
from sartorch.data.chip_reader import read_chips
from sartorch.data.chip_tables import TABLE
from sartorch.data.chipset import Chip
from sartorch.data.provenance import Unreadable
from sartorch.data.sceneset import LabelledScene, SceneSet
from sartorch.errors import InputError
from sartorch.io.atomic import PathLike
from sartorch.io.data_files import data_files, warn_of_unread
from sartorch.io.files import images_among
from sartorch.io.formats.table import suffixes
from sartorch.io.image import Image
from sartorch.io.labels.names import ImageIndex, split_in_words
from sartorch.io.labels.shapes import DEFAULT_LABEL, Labelled, Labels, Shape, Size
from sartorch.io.labels.splits import read_split_lists
from sartorch.io.labels.table import has_labels, read_labels
from sartorch.io.labels.xml_labels import describes_chip
from sartorch.io.scene import Scene
from sartorch.io.source import log_notes
from sartorch.io.text import name_key

log = logging.getLogger(__name__)

_FEW_BOXES = 10  # so few may all be difficult
_ADVICE = (
    "One kind of label file counts for a folder. If these hold other boxes, convert them to that kind, or all to a "
    "boxes.csv with the columns image, xmin, ymin, xmax and ymax, in pixels."
)


def read_scenes(
    root: PathLike,
    *,
    band: int | str | None = None,
    scale: str = "auto",
    encoding: str | None = None,
    strict: bool = False,
) -> SceneSet:
    """Read the scenes under a folder, with their boxes cut to the image and the split that the folder states.

    Args:
        root: A folder of images with, in any subfolders, ``boxes.csv``, VOC or CVAT XML, COCO or LabelMe JSON, DOTA or
            YOLO text, a table of points, one of boxes under another name, or vector layers. The first kind found, in
            this order, is used. Without label files, no scene has a box. A YOLO data set's YAML stands for its folder.
        band: The only band of each image to read, as for ``sartorch.io.open_scene``.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to tell from each scene.
        encoding: The encoding of all its label files, such as ``gbk``. Without it they must be Unicode.
        strict: Refuse an image that cannot be opened. Otherwise up to one in ten is left out, and named in
            ``unreadable``.

    Returns:
        The scenes in the order of their paths. Their pixels stay on the disk until ``SceneSet.open``.

    Raises:
        InputError: The folder is missing or has no images, or a label file or too many images cannot be read.
    """
    root, files = data_files(root)
    images = ImageIndex(images_among(files, root))
    if not images.files:
        raise InputError(f"The folder {root} holds no images. Check the path.")
    visible = [file for file in files if not file.name.startswith(".")]
    labelled, label_files = read_labels(visible, images, root, encoding)
    labelled = _without_whole_scenes(labelled)
    scenes, faults = _opened(labelled, root, band, scale)
    listed = read_split_lists(visible, images, encoding)
    for each in listed:
        if scene := scenes.get(each.image):
            scene.split = each.split
            scene.subsets.update(filter(None, [each.subset]))
    warn_of_unread(visible, label_files | {each.list_file for each in listed}, _ADVICE)
    unreadable = Unreadable.among(len(labelled), strict)
    unreadable.add(faults)
    names.merge_validation(scenes.values())
    _spell_classes_alike(list(scenes.values()))
    _set_ignored_aside(list(scenes.values()))
    return SceneSet(list(scenes.values()), band=band, scale=scale, unreadable=unreadable)


def _opened(
    labelled: list[Labelled], root: Path, band: int | str | None, scale: str
) -> tuple[dict[Path, LabelledScene], dict[str, str]]:
    """Return a scene for each image that opens, and the error of each that does not."""
    scenes = {}
    faults = {}
    notes = {}
    by_speckle = set()
    in_doubt = []
    for file, labels, label_file, size, unsearched in track(labelled, "Reading labels"):
        name = file.relative_to(root)
        try:
            with Scene([file], band, scale) as scene:
                notes[file] = scene.notes
                kept = _placed(labels, size, scene.polarisations[0], notes[file])
            scenes[file] = LabelledScene(name.as_posix(), kept, file, _split_from_names(name, label_file))
            scenes[file].ignored = Labels(Shape(DEFAULT_LABEL, tuple(box), is_ignored=True) for box in unsearched or [])
            by_speckle |= {scene.scale_by_speckle()} - {None}
            in_doubt += [scenes[file]] if scene.is_in_doubt else []
        except InputError as error:
            faults[name.as_posix()] = str(error)
    if len(by_speckle) == 1:  # tiles of land show little, and are like the data set's others
        for each in in_doubt:
            [each.scale] = by_speckle
    log_notes(notes.items())
    return scenes, faults


def _spell_classes_alike(scenes: list[LabelledScene]) -> None:
    """Give one name to a class that was typed in several ways, such as ``ship`` and ``Ship``: the most frequent."""
    counts = Counter(name for scene in scenes for name in scene.targets.names)
    usual: dict[str, str] = {}
    spelling = {name: usual.setdefault(name_key(name) or name, name) for name, _ in counts.most_common()}
    for scene in scenes if len(usual) < len(counts) else []:
        scene.targets = scene.targets.renamed(spelling)


def _set_ignored_aside(scenes: list[LabelledScene]) -> None:
    """Move flagged boxes to ``ignored``, unless all are flagged: some converters do that, and mean nothing by it."""
    flags = [flag for scene in scenes for flag in scene.targets.is_ignored]
    if len(flags) > _FEW_BOXES and all(flags):
        log.warning("All %d boxes are marked as crowds or as difficult. They are read as plain targets.", len(flags))
        return
    for scene in scenes:
        if any(scene.targets.is_ignored):
            is_ignored = torch.tensor(scene.targets.is_ignored, device="cpu")
            scene.ignored = Labels([*scene.targets[is_ignored], *scene.ignored])
            scene.targets = scene.targets[~is_ignored]


def read_for_detection(root: PathLike, cache: Path | None = None, needs_boxes: bool = True, **options: Any) -> SceneSet:
    """Read labelled scenes or, as scenes, folders of ``target`` and ``clutter`` chips.

    A target's box is the middle half of its chip. ``cache`` is for chips, and ``options`` are those of ``read_scenes``.
    Unless it ``needs_boxes``, a folder with neither labels nor such chips is read as scenes too.
    """
    folder = Path(root).expanduser()
    files = _files_without_table(folder)
    under = {each for file in files for each in file.parents} - {folder, *folder.parents, *folder.absolute().parents}
    may_be_chips = not files or any(each.name.lower() == "clutter" for each in under)
    if has_labels(files) or not (needs_boxes or may_be_chips):
        return read_scenes(root, **options)
    chips = read_chips(root, cache=cache, **options).labelled
    if "clutter" not in chips.labels:
        raise InputError(
            f"The folder {root} has no box labels (such as VOC, COCO, YOLO, DOTA, GeoJSON or boxes.csv), and no "
            "target/ and clutter/ folders of chips. Add labels, give chips of the targets with experiment=atr "
            "data.chips=DIR, or use `sartorch cfar`, which needs neither."
        )
    chips = chips.readable()
    scenes = [_as_scene(chip, image) for chip, image in zip(chips, chips.images, strict=True)]
    return SceneSet(scenes, band=chips.band, scale=chips.scale, unreadable=chips.unreadable, are_chips=True)


def holds_scenes(root: Path, other_tables: bool = True) -> bool:
    """Return whether a folder has box labels and nothing that describes chips. It reads no more than it must.

    Chips too may have a table or a layer, so any but ``boxes.csv`` counts only with ``other_tables``.
    """
    files = _files_without_table(root)
    endings = suffixes()
    images = {file.with_suffix("") for file in files if file.suffix.lower() in endings}
    beside_images = [file for file in files if file.suffix.lower() == ".xml" and file.with_suffix("") in images]
    return not any(map(describes_chip, beside_images[:1])) and has_labels(files, other_tables)


def _files_without_table(root: Path) -> list[Path]:
    """Return a folder's visible files, or none if a table of chips is among them."""
    if (root / TABLE).is_file():  # spares the walk
        return []
    files = [file for file in data_files(root)[1] if not file.name.startswith(".")]
    return [] if any(file.name.lower() == TABLE for file in files) else files


def _as_scene(chip: Chip, image: Tensor) -> LabelledScene:
    height, width = image.shape
    middle_half = Shape(chip.label, (width / 4, height / 4, 3 * width / 4, 3 * height / 4))
    targets = Labels([] if chip.label == "clutter" else [middle_half])
    return LabelledScene(chip.name, targets, split=chip.split, image=image)


# By EXIF's orientation, for those that swap the sides: whether x and y are then mirrored.
_MIRRORED = {5: (False, False), 6: (True, False), 7: (True, True), 8: (False, True)}


def _placed(labels: Labels, stated: Size | None, image: Image, notes: list[str]) -> Labels:
    """Clip labels to the image as it is read, and drop those with no area. ``stated`` is the size that they give it."""
    if not labels:
        return labels
    orientation = image.metadata.get("orientation")
    if stated not in (None, image.shape):
        if stated == image.shape[::-1] and orientation in _MIRRORED:  # the tool did not turn the picture
            labels = Labels(_transposed(shape, image.shape, *_MIRRORED[orientation]) for shape in labels)
        else:
            notes.append("its labels give it another size. Check them with `sartorch info DIR -o sheet.png`.")
    height, width = image.shape
    labels.boxes = labels.boxes.clamp_min(0).minimum(labels.boxes.new_tensor([width, height] * 2))
    has_area = (labels.boxes[:, 2:] > labels.boxes[:, :2]).all(1)
    if has_area.all():
        return labels
    notes.append("boxes with no area in the image are left out.")
    return labels[has_area]


def _transposed(shape: Shape, size: Size, mirror_x: bool, mirror_y: bool) -> Shape:
    """Swap a shape's axes and mirror it, as EXIF's orientation does to a picture that then has this ``size``."""
    height, width = size

    def moved(x: float, y: float) -> tuple[float, float]:
        return width - y if mirror_x else y, height - x if mirror_y else x

    xs, ys = zip(moved(*shape.box[:2]), moved(*shape.box[2:]), strict=True)
    polygon = shape.polygon and tuple(moved(*point) for point in shape.polygon)
    return shape._replace(box=(min(xs), min(ys), max(xs), max(ys)), polygon=polygon)


_TILE_NAME = re.compile(r"(?P<scene>.+?)(_+\d+){2,4}")  # with its row and column, or its edges
_FEWEST_TILES = 2


def _split_from_names(image: Path, label_file: Path | None) -> str:
    """Return the split that an image's folders name, or else its label file, as ``instances_train2017.json`` does."""
    is_of_many = label_file and label_file.suffix.lower() in (".json", ".csv", ".tsv") and label_file.stem != image.stem
    return split_in_words([*image.parent.parts, label_file.stem if label_file and is_of_many else ""])


def _without_whole_scenes(labelled: list[Labelled]) -> list[Labelled]:
    """Drop each scene whose tiles are in the data set too, as LS-SSDD has ``01`` and ``01_2_3``."""
    tiles = [tile for each in labelled if (tile := _TILE_NAME.fullmatch(each.image.stem))]
    counts = Counter(tile["scene"] for tile in tiles)
    whole = [each for each in labelled if counts[each.image.stem] >= _FEWEST_TILES]
    if whole:
        log.warning("Skipped %d whole scenes whose tiles are there too, such as %s.", len(whole), whole[0].image)
    return [each for each in labelled if counts[each.image.stem] < _FEWEST_TILES]
