"""Notes on test data that is also training data."""

import hashlib

from sartorch.data import ChipSet, SceneSet
from sartorch.data.chips.chipset import Chip
from sartorch.experiment.augmented import augmented_copies


def duplicate_chips(train: ChipSet, test: ChipSet, augmented_too: bool = True) -> list[str]:
    """Notes on test chips whose pixels are also a training chip's, and on like chips with unlike labels."""
    trained = list(zip(_pixel_digests(train), train, strict=True))
    tested = list(zip(_pixel_digests(test), test, strict=True))
    originals = dict(trained)
    duplicates = [(chip, originals[digest]) for digest, chip in tested if digest in originals]
    notes = []
    if duplicates:
        copy, original = duplicates[0]
        notes.append(
            f"{len(duplicates)} test chips are identical to training chips, such as {copy.name} to {original.name}. "
            "The figures are too good until those duplicates are removed."
        )
    others = test.of(chip for digest, chip in tested if augmented_too and digest not in originals)
    return notes + _augmented(train, others) + _contradictions(trained + tested)


def _augmented(train: ChipSet, test: ChipSet) -> list[str]:
    if train.simulated or not test:
        return []
    copies, tried = augmented_copies(train.images, test.images)
    if not copies:
        return []
    copy, original = min(copies.items())
    return [
        f"At least {len(copies)} of {tried} test chips are augmented copies of training chips, such as "
        f"{test.chips[copy].name} of {train.chips[original].name}. This leak makes the figures too good. Remove the "
        "copies, or give those of each chip one group in a chips.csv."
    ]


def _contradictions(chips: list[tuple[bytes, Chip]]) -> list[str]:
    firsts: dict[bytes, Chip] = {}
    pairs = [(first, chip) for digest, chip in chips if (first := firsts.setdefault(digest, chip)).label != chip.label]
    if not pairs:
        return []
    first, second = pairs[0]
    return [
        f"{len(pairs)} chips are identical to others with different labels, such as {second.name} ({second.label}) to "
        f"{first.name} ({first.label}). Correct or remove them."
    ]


def duplicate_scenes(train: SceneSet, test: SceneSet) -> list[str]:
    """A note on test files that are copies of training files, if there are any."""
    sizes = _file_sizes(train) & _file_sizes(test)  # no other file need be read
    trained = _names_by_digest(train, sizes)
    duplicates = [name for digest, name in _names_by_digest(test, sizes).items() if digest in trained]
    if not duplicates:
        return []
    return [f"{len(duplicates)} test scenes are identical to training scenes, such as {duplicates[0]}."]


def _pixel_digests(chips: ChipSet) -> list[bytes]:
    return [hashlib.sha1(image.contiguous().numpy().data, usedforsecurity=False).digest() for image in chips.images]


def _file_sizes(scenes: SceneSet) -> set[int]:
    return {scene.file.stat().st_size for scene in scenes if scene.file}


def _names_by_digest(scenes: SceneSet, sizes: set[int]) -> dict[bytes, str]:
    names = {}
    for scene in scenes:
        if scene.file and scene.file.stat().st_size in sizes:
            with scene.file.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").digest()
            names[digest] = scene.name
    return names
