"""The split that a folder of scenes states: in its folders' names, in its label files' names, or in lists."""

import logging
import re
from collections import Counter
from pathlib import Path

from sartorch.data.scenes.sceneset import LabelledScene
from sartorch.io.labels.format import Labelled
from sartorch.io.labels.image_index import ImageIndex
from sartorch.io.labels.split_names import split_in_words, split_name
from sartorch.io.text.decoding import read_text, tidy

log = logging.getLogger(__name__)

_TILE_NAME = re.compile(r"(?P<scene>.+?)(_+\d+){2,4}")  # with its row and column, or its edges
_FEWEST_TILES = 2
_TRAIN_AND_VAL = "trainval"  # VOC's list of both sets together


def split_from_names(image: Path, label_file: Path | None) -> str:
    """The split that an image's folders within the data set name, or else a table, as ``instances_train2017.json``."""
    split = split_in_words(image.parent.parts)
    if (
        not split
        and label_file is not None
        and label_file.suffix.lower() in (".json", ".csv")
        and label_file.stem != image.stem
    ):
        return split_in_words([label_file.stem])
    return split


def without_whole_scenes(labelled: list[Labelled]) -> list[Labelled]:
    """Where a set has scenes and also their tiles, as ``01`` and ``01_2_3``, the tiles alone."""
    tiles = [tile for each in labelled if (tile := _TILE_NAME.fullmatch(each.image.stem))]
    counts = Counter(tile["scene"] for tile in tiles)
    whole = [each for each in labelled if counts[each.image.stem] >= _FEWEST_TILES]
    if whole:
        log.warning("Skipped %d whole scenes whose tiles are there too, such as %s.", len(whole), whole[0].image)
    return [each for each in labelled if counts[each.image.stem] < _FEWEST_TILES]


def apply_lists(files: list[Path], images: ImageIndex, scenes: dict[Path, LabelledScene]) -> None:
    """Give scenes the split of the list that names them: ``train.txt``, ``test.txt``, or ``test_inshore.txt``.

    The last of these also makes them members of the subset ``inshore``.
    """
    texts = [file for file in files if file.suffix.lower() == ".txt"]
    lists = [file for file in texts if not images.find(file.name, file)]  # the others are an image's own labels
    # trainval goes first, so that the lists of its parts overrule it.
    lists.sort(key=lambda file: file.stem.lower() != _TRAIN_AND_VAL)
    for file in lists:
        side, _, subset = file.stem.lower().partition("_")
        split = "train" if side == _TRAIN_AND_VAL else split_name(side)
        if not split:
            continue
        for scene in _listed(file, images, scenes):
            scene.split = split
            if subset and split == "test":
                scene.subsets.add(subset)


def _listed(file: Path, images: ImageIndex, scenes: dict[Path, LabelledScene]) -> list[LabelledScene]:
    """The scenes that a file names, one a line. Other names are passed over."""
    lines = [line for line in read_text(file).split("\n") if tidy(line)]
    found = [images.find(line, file) for line in lines]
    return [scenes[image] for image in found if image is not None and image in scenes]
