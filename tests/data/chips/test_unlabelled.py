"""Chips that have no label: how they are read, and on which side of a split they fall."""

import numpy as np
import pytest
from PIL import Image

from sartorch.data import ChipSet, read_chips, split
from sartorch.data.chipset import Chip
from sartorch.errors import InputError
from sartorch.survey.describe import describe


def folder_of(root, names, table=None):
    for seed, name in enumerate(names.split()):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.random.default_rng(seed).integers(0, 255, (16, 16), np.uint8)).save(root / name)
    if table is not None:
        (root / "chips.csv").write_text("\n".join(["path,label", *table.split()]))
    return root


def labels_in(root):
    return {chip.name: chip.label for chip in read_chips(root)}


@pytest.mark.parametrize(
    ("files", "table", "expected"),
    [
        ("1.png 2.png", None, ["", ""]),
        ("images/1.png images/2.png", None, ["", ""]),
        ("1.png 2.png", "", ["", ""]),
        ("1.png 2.png", "1.png,a 2.png,", ["a", ""]),
        ("1.png 2.png", "1.png, 2.png, 1.png,a", ["a", ""]),
        ("1.png 2.png", "1.png,a 2.png,Unlabeled", ["a", ""]),
        ("1.png 2.png 3.bmp 1_preview.png", "1.png,a", ["a", "", None, None]),
        ("1_VV.png 1_VH.png 2_VV.png", "1_VV.png,a", ["a", None, ""]),
        ("day/1.png day/2.png day/3.png", "day/1.png,a day/2.png,b", ["a", "b", ""]),
        ("a/1.png Unlabeled/2.png UNLABELLED/x/3.png sheet.png", None, ["a", "", "", None]),
        ("a/1.png unlabelled/2.png unlabelled/3.png", "unlabelled/2.png,b", ["a", "b", ""]),
        ("a/1.png a/2.png b/3.png unlabelled/4.png", "a/1.png,a", ["a", None, None, ""]),
    ],
)
def test_which_images_are_unlabelled_and_which_are_left_out(tmp_path, files, table, expected):
    wanted = {name: label for name, label in zip(files.split(), expected, strict=True) if label is not None}
    assert labels_in(folder_of(tmp_path, files, table)) == wanted


def test_a_table_of_another_name_labels_the_pool_and_leaves_the_class_folders(tmp_path):
    folder_of(tmp_path, "a/1.png b/2.png unlabelled/3.png unlabelled/4.png")
    (tmp_path / "answers.csv").write_text("file,class\n3.png,b\n")
    assert list(labels_in(tmp_path).values()) == ["a", "b", "b", ""]


def test_a_table_labels_single_chips_of_a_stack(tmp_path):
    np.save(tmp_path / "unlabelled.npy", np.random.default_rng(0).integers(0, 255, (12, 20, 20), np.uint8))
    assert set(labels_in(tmp_path).values()) == {""}
    (tmp_path / "chips.csv").write_text("path,label\nunlabelled.npy#3,a\n")
    chips = read_chips(tmp_path)
    assert (len(chips.images), [chip.name for chip in chips.labelled]) == (12, ["unlabelled.npy#3"])


def test_unlabelled_chips_are_no_class_and_info_counts_them(tmp_path):
    chips = read_chips(folder_of(tmp_path, "a/1.png b/2.png unlabelled/3.png"))
    assert (chips.classes, chips.counts()) == (["a", "b"], {"a": 1, "b": 1})
    assert [chips[index][1] for index in range(3)] == [0, 1, -1]
    facts = describe(tmp_path).facts
    assert (facts["chips"], facts["unlabelled"]) == ("2 in 2 classes", 1)


def test_unlabelled_chips_join_the_training_side_unless_they_belong_with_the_test_set():
    chips = ChipSet(
        [
            Chip("fit", "a", split="train"),
            Chip("held", "a", split="test", group="pass"),
            Chip("free", ""),
            Chip("marked", "", split="test"),
            Chip("akin", "", group="pass"),
        ]
    )
    [drawn] = split(chips)
    assert ([chip.name for chip in drawn.train], [chip.name for chip in drawn.test]) == (["fit", "free"], ["held"])


def test_soc_does_not_learn_from_unlabelled_chips_of_its_test_angle():
    chips = [Chip(f"{label}{angle}", label, depression=angle) for label in ("T62", "D7", "") for angle in (15, 17)]
    [drawn] = split(ChipSet(chips), "soc")
    assert [chip.name for chip in drawn.train.unlabelled] == ["17"]


def test_a_split_needs_some_label():
    with pytest.raises(InputError, match="have no class"):
        split(ChipSet([Chip("1.png", "")]))
