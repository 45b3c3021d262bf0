"""The split that a folder of scenes states: in its folders' names, or in its label files' names."""

import logging
import re
from collections import Counter
from pathlib import Path

from sartorch.io.labels.format import Labelled
from sartorch.io.labels.split_names import split_in_words

log = logging.getLogger(__name__)

_TILE_NAME = re.compile(r"(?P<scene>.+?)(_+\d+){2,4}")  # with its row and column, or its edges
_FEWEST_TILES = 2


def split_from_names(image: Path, label_file: Path | None) -> str:
    """The split that an image's folders within the data set name, or else a table, as ``instances_train2017.json``."""
    split = split_in_words(image.parent.parts)
    if (
        not split
        and label_file is not None
        and label_file.suffix.lower() in (".json", ".csv", ".tsv")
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
