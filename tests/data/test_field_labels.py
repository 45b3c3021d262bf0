"""Splits in lists, tables under other names, other shapes, and copies of chips."""

import json
from collections import Counter

import numpy as np
import pytest

from sartorch import InputError
from sartorch.data import read_chips, read_scenes, split
from tests.helpers import rayleigh, write_png

SIDES = ["train"] * 3 + ["test"] * 2


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def boxes_and_names(root):
    return [(scene.targets.boxes.tolist(), scene.targets.names) for scene in read_scenes(root)]


def images(root, names):
    for seed, name in enumerate(names):
        write_png(root / name, 30 * rayleigh(40, 40, seed=seed))


def lines(pattern, indices):
    return "\n".join(pattern.format(index) for index in indices)


@pytest.mark.parametrize(
    "lists",
    [
        {"autosplit_train.txt": lines("./images/{}.png", range(3)), "autosplit_val.txt": "images/3.png\nimages/4.png"},
        {"Main/ship_trainval.txt": "0 1\n1 -1\n2  1", "Main/ship_test.txt": "3 1\n4 -1"},
        {"a.txt": lines("/home/me/{}.png", range(3)), "b.txt": "3\n4", "d.yaml": "train: a.txt\nval: [D:\\set\\b.txt]"},
        {"splits.csv": "file;split\n" + lines("{}.png;Train", range(3)) + "\n3.png;test\n4.png;test"},
        {"splits.json": json.dumps({"train": ["0.png", "1.png", "2.png"], "test": [3, 4]})},
    ],
)
def test_scenes_get_the_split_of_their_lists(lists, tmp_path, caplog):
    images(tmp_path, [f"images/{index}.png" for index in range(5)])
    write(tmp_path, {f"labels/{index}.txt": "0 .5 .5 .2 .2" for index in range(5)} | lists)
    assert [scene.split for scene in read_scenes(tmp_path)] == SIDES
    assert not caplog.text


def test_a_yaml_stands_for_its_data_set_and_names_its_folders(tmp_path, cli):
    names = [f"set/{'AAABB'[index]}/{index}" for index in range(5)]
    images(tmp_path, [f"{name}.png" for name in names])
    write(tmp_path, {f"{name}.txt": "0 .5 .5 .2 .2" for name in names})
    write(tmp_path, {"conf/data.yaml": "path: ../set\ntrain: A\nval: ../B\nnames: {0: ship}"})
    scenes = read_scenes(tmp_path / "conf/data.yaml")
    assert [(scene.split, scene.targets.names[0]) for scene in scenes] == [(side, "ship") for side in SIDES]
    assert "5 ship" in cli("info", "conf/data.yaml").out


@pytest.mark.parametrize(
    ("folders", "files", "labels"),
    [
        ("ababa", {"train.txt": "a/0.png 0\nb/1.png 1\na/2.png 0", "test.txt": "b/3.png 1\na/4.png 0"}, "ababa"),
        (
            "xxxxx",
            {"train.txt": "0.png 0\n1.png 1\n2.png 0", "val.txt": "3.png 1\n4.png 0", "classes.txt": "a\nb"},
            "ababa",
        ),
        ("xxxxx", {"train.csv": "id,Category\n0,a\n1,b\n2,b", "test_labels.tsv": "id\tCategory\n3\ta\n4\ta"}, "abbaa"),
        ("ababa", {"meta.csv": "file,class,split\n0,7,train\n1,8,train\n2,7,train\n3,8,test\n4,7,test"}, "ababa"),
        (
            ["train"] * 3 + ["test"] * 2,
            {"train/_classes.csv": "filename, A, B\n0.png, 1, 0\n1.png, 0, 1\n2.png, 1, 0"}
            | {"test/_classes.csv": "filename, A, B\n3.png, 0, 1\n4.png, 0, 1"},
            "ABABB",
        ),
        (
            "xxxxx",
            {"chips.csv": "path,label\n" + lines("x/{}.png,a", range(5)), "train.txt": "0\n1\n2", "test.txt": "3\n4"},
            "aaaaa",
        ),
    ],
)
def test_chips_get_the_labels_and_the_split_of_lists_and_tables(folders, files, labels, tmp_path, caplog):
    images(tmp_path, [f"{folder}/{index}.png" for index, folder in enumerate(folders)])
    write(tmp_path, files)
    chips = sorted(read_chips(tmp_path), key=lambda chip: chip.file.name)
    assert [(chip.label, chip.split) for chip in chips] == list(zip(labels, SIDES, strict=True))
    assert not caplog.text


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("_annotations.csv", "filename,width,height,class,xmin,ymin,xmax,ymax\n0.png,40,40,ship,1,2,5,12"),
        ("labels/gt.tsv", "image_id\tx1\ty1\tx2\ty2\tcategory\n0\t1\t2\t5\t12\tship"),
    ],
)
def test_boxes_in_a_table_of_any_name_but_not_a_detectors_own(name, text, tmp_path):
    images(tmp_path, ["0.png"])
    write(tmp_path, {name: text, "found.csv": "image,xmin,ymin,xmax,ymax,score\n0.png,9,9,19,19,0.9"})
    assert boxes_and_names(tmp_path) == [([[1, 2, 5, 12]], ["ship"])]


def test_corners_as_shares_are_refused(tmp_path):
    images(tmp_path, ["0.png"])
    write(tmp_path, {"boxes.csv": "image,xmin,ymin,xmax,ymax\n0.png,0.1,0.1,0.5,0.5"})
    with pytest.raises(InputError, match="in pixels"):
        read_scenes(tmp_path)


@pytest.mark.parametrize("read", [read_chips, read_scenes])
@pytest.mark.parametrize("name", ["samples.json", "0.geojson", "centres.csv", "gt.txt", "tracks.xml", "labels.xlsx"])
def test_a_label_file_that_is_not_read_is_named(read, name, tmp_path, caplog):
    if read is read_scenes:
        pytest.importorskip("rasterio")  # to open a picture that has an .aux.xml
    images(tmp_path, ["a/0.png", "b/1.png"])
    write(tmp_path, {name: "[1, 2]", "README.txt": "Ships", "a/0.png.aux.xml": "<PAMDataset/>"})
    read(tmp_path)
    assert f"Not read as labels: {tmp_path / name}. " in caplog.text
    assert "convert them" in caplog.text


def test_cvats_other_shapes_are_read_or_named(tmp_path, caplog):
    images(tmp_path, ["0.png"])
    shapes = (
        '<ellipse label="a" cx="10" cy="10" rx="5" ry="2" rotation="90"/><tag label="sea"/><cuboid label="a"/>'
        '<mask label="a" rle="0, 40" left="8" top="5" width="4" height="10"/><points label="a" points="10,10;20,20"/>'
        '<polyline label="a" points="8,5;12,15"/>'
    )
    write(tmp_path, {"a.xml": f'<annotations><image name="0.png">{shapes}</image></annotations>'})
    [scene] = read_scenes(tmp_path)
    np.testing.assert_allclose(scene.boxes, [[8, 5, 12, 15]] * 2 + [[6, 6, 14, 14], [16, 16, 24, 24], [8, 5, 12, 15]])
    assert "1 shapes of the kind cuboid are not read" in caplog.text


@pytest.mark.parametrize(
    ("keypoints", "declared"), [(".5 .1 .5 .9", "[2, 2]"), (".5 .1 1 .5 .9 1", "[2, 3]"), (".5 .1 2 0 0 0", "null")]
)
def test_yolos_keypoints_are_no_polygon(keypoints, declared, tmp_path):
    images(tmp_path, ["0.png"])
    write(tmp_path, {"0.txt": f"0 .5 .5 .1 .25 {keypoints}", "data.yaml": f"names: [ship]\nkpt_shape: {declared}"})
    assert boxes_and_names(tmp_path) == [([[18, 15, 22, 25]], ["ship"])]


def test_an_image_is_found_among_many_of_its_name(tmp_path):
    folders = [f"{site}/{day}" for site in "abcd" for day in range(10)]
    images(tmp_path, [f"{folder}/images/scene.png" for folder in folders])
    write(tmp_path, {f"{each}/labels/scene.txt": f"{i + 1} .5 .5 .2 .2" for i, each in enumerate(folders)})
    assert [int(scene.targets.names[0]) for scene in read_scenes(tmp_path)] == list(range(1, 41))


@pytest.mark.parametrize("name", ["{}_png.rf.{:032x}.png", "{}_aug{}.png"])
def test_copies_that_are_named_so_stay_on_one_side(name, tmp_path):
    images(tmp_path, [f"{'ab'[chip % 2]}/{name.format(chip, copy)}" for chip in range(12) for copy in range(3)])
    [sides] = split(read_chips(tmp_path), "random")
    assert set(Counter(chip.file.name.split("_")[0] for chip in sides.test).values()) == {3}
