"""Reading a folder as scenes with boxes."""

import logging
from pathlib import Path
from typing import Any

from torch import Tensor

from sartorch.core.runtime.progress import track
from sartorch.data import names
from sartorch.data.chips.chipset import Chip, ChipSet
from sartorch.data.chips.discover import read_chips
from sartorch.data.chips.tables import TABLE
from sartorch.data.scenes.placing import placed
from sartorch.data.scenes.sceneset import LabelledScene, SceneSet
from sartorch.data.scenes.splits import split_from_names, without_whole_scenes
from sartorch.data.unreadable import Unreadable
from sartorch.errors import InputError, NoLabelsError
from sartorch.io.atomic import PathLike
from sartorch.io.data_files import data_files, warn_of_unread
from sartorch.io.faults import log_notes
from sartorch.io.files import images_among
from sartorch.io.formats.table import suffixes
from sartorch.io.labels.box import Box, is_ignored
from sartorch.io.labels.chip_xml import describes_chip
from sartorch.io.labels.format import Labelled
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.labels.split_lists import read_split_lists
from sartorch.io.labels.table import has_labels, read_labels
from sartorch.io.scene import Scene
from sartorch.io.text.decoding import code_page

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
    """The scenes under a folder, with their boxes cut to the image and the split that the folder states.

    Args:
        root: A folder of images with, in any subfolders, ``boxes.csv``, VOC or CVAT XML, COCO or LabelMe JSON, DOTA or
            YOLO text, a table of points, one of boxes under another name, or vector layers. The first kind found, in
            this order, is used. Without label files, no scene has a box. A YOLO data set's YAML stands for its folder.
        band: The only band of each image to read, as for ``sartorch.io.open_scene``.
        scale: What the stored values are: ``amplitude``, ``power``, ``db``, or ``auto`` to guess.
        encoding: Of label files that are not Unicode, such as ``gbk``. Without it, the likeliest is taken.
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
    with code_page(encoding):
        labelled, label_files = read_labels(visible, images, root)
        labelled = without_whole_scenes(labelled)
        scenes, faults = _opened(labelled, root, band, scale)
        listed = read_split_lists(visible, images)
    for each in listed:
        if scene := scenes.get(each.image):
            scene.split = each.split
            scene.subsets.update(filter(None, [each.subset]))
    warn_of_unread(visible, label_files | {each.list_file for each in listed}, _ADVICE)
    unreadable = Unreadable.among(len(labelled), strict)
    unreadable.add(faults)
    names.merge_validation(scenes.values())
    _set_ignored_aside(list(scenes.values()))
    return SceneSet(list(scenes.values()), band=band, scale=scale, unreadable=unreadable)


def _opened(
    labelled: list[Labelled], root: Path, band: int | str | None, scale: str
) -> tuple[dict[Path, LabelledScene], dict[str, str]]:
    """A scene for each image that opens, and the fault of each that does not."""
    scenes = {}
    faults = {}
    notes = {}
    for file, boxes, label_file, size in track(labelled, "Reading labels"):
        name = file.relative_to(root)
        try:
            with Scene([file], band, scale) as scene:
                notes[file] = scene.notes
                kept = placed(boxes, size, scene.polarisations[0], notes[file])
            scenes[file] = LabelledScene(name.as_posix(), kept, file, split_from_names(name, label_file))
        except InputError as error:
            faults[name.as_posix()] = str(error)
    log_notes(notes.items())
    return scenes, faults


def _set_ignored_aside(scenes: list[LabelledScene]) -> None:
    """Some converters flag every box, and then mean nothing by it."""
    boxes = [box for scene in scenes for box in scene.targets]
    if len(boxes) > _FEW_BOXES and all(map(is_ignored, boxes)):
        log.warning("All %d boxes are marked as crowds or as difficult. They are read as plain targets.", len(boxes))
        return
    for scene in scenes:
        scene.ignored = [box for box in scene.targets if is_ignored(box)]
        scene.targets = [box for box in scene.targets if not is_ignored(box)]


def read_for_detection(root: PathLike, **options: Any) -> SceneSet:
    """Labelled scenes, or folders of ``target`` and ``clutter`` chips, each target boxed by its chip's middle half.

    The ``options`` are those of ``read_scenes``.
    """
    if has_labels(_files_without_table(Path(root).expanduser())):
        return read_scenes(root, **options)
    try:
        chips = read_chips(root, **options)
    except NoLabelsError:
        chips = ChipSet([])
    if "clutter" not in chips.labels:
        raise InputError(
            f"The folder {root} has no box labels (such as VOC, COCO, YOLO, DOTA, GeoJSON or boxes.csv), and no "
            "target/ and clutter/ folders of chips. Add labels, or use `sartorch cfar`, which needs none."
        )
    chips = chips.readable()
    scenes = [_as_scene(chip, image) for chip, image in zip(chips, chips.images, strict=True)]
    return SceneSet(scenes, unreadable=chips.unreadable)


def holds_scenes(root: Path, other_tables: bool = True) -> bool:
    """Whether a folder has box labels, and nothing that describes chips. It reads no more than it must to tell.

    Chips too may have a table or a layer, so any but ``boxes.csv`` counts only with ``other_tables``.
    """
    files = _files_without_table(root)
    endings = suffixes()
    images = {file.with_suffix("") for file in files if file.suffix.lower() in endings}
    beside_images = [file for file in files if file.suffix.lower() == ".xml" and file.with_suffix("") in images]
    return not any(map(describes_chip, beside_images[:1])) and has_labels(files, other_tables)


def _files_without_table(root: Path) -> list[Path]:
    """The folder's visible files, or none if a table of chips is among them."""
    if (root / TABLE).is_file():  # spares the walk
        return []
    files = [file for file in data_files(root)[1] if not file.name.startswith(".")]
    return [] if any(file.name.lower() == TABLE for file in files) else files


def _as_scene(chip: Chip, image: Tensor) -> LabelledScene:
    height, width = image.shape
    middle_half = Box(width / 4, height / 4, 3 * width / 4, 3 * height / 4, chip.label)
    targets = [] if chip.label == "clutter" else [middle_half]
    return LabelledScene(chip.name, targets, split=chip.split, image=image)
