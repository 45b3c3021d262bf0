"""The split that a folder of scenes states: in its folders' names, in its label files' names, or in lists."""

from pathlib import Path

from sartorch.data import names
from sartorch.data.image_index import ImageIndex
from sartorch.data.sceneset import Scene
from sartorch.io.text import read_text, tidy

_TRAIN_AND_VAL = "trainval"  # VOC's list of both sets together


def split_from_names(image: Path, label_file: Path | None) -> str:
    """The split that an image's folders within the data set name, or else COCO's ``instances_train2017.json``."""
    split = names.split_in_words(image.parent.parts)
    if not split and label_file is not None and label_file.suffix == ".json":
        return names.split_in_words([label_file.stem])
    return split


def apply_lists(files: list[Path], images: ImageIndex, scenes: dict[Path, Scene]) -> None:
    """Give scenes the split of the list that names them: ``train.txt``, ``test.txt``, or ``test_inshore.txt``.

    The last of these also makes them members of the subset ``inshore``.
    """
    texts = [file for file in files if file.suffix.lower() == ".txt"]
    lists = [file for file in texts if not images.find(file.name, file)]  # the others are an image's own labels
    # trainval goes first, so that the lists of its parts overrule it.
    lists.sort(key=lambda file: file.stem.lower() != _TRAIN_AND_VAL)
    for file in lists:
        side, _, subset = file.stem.lower().partition("_")
        split = "train" if side == _TRAIN_AND_VAL else names.split_name(side)
        if not split:
            continue
        for scene in _listed(file, images, scenes):
            scene.split = split
            if subset and split == "test":
                scene.subsets.add(subset)


def _listed(file: Path, images: ImageIndex, scenes: dict[Path, Scene]) -> list[Scene]:
    """The scenes that a file names, one a line. Other names are passed over."""
    lines = [line for line in read_text(file).split("\n") if tidy(line)]
    found = [images.find(line, file) for line in lines]
    return [scenes[image] for image in found if image is not None and image in scenes]
