import json

import numpy as np
import pytest
import torch

from sartorch import InputError
from sartorch.data import read_scenes
from sartorch.detect import Instances
from tests.data.label_files import COCO, TURNED, UPRIGHT, voc
from tests.helpers import write_png

CORNERS = "".join(
    f"<x{i}>{x}</x{i}><y{i}>{y}</y{i}>" for i, (x, y) in enumerate([(10, 25), (20, 20), (40, 25), (30, 30)], 1)
)


LABELS = {
    "voc": {"Annotations/a.xml": voc(UPRIGHT)},
    "stale filename": {"a.xml": voc(UPRIGHT, filename="old.jpg")},
    "renamed label file": {"other.xml": voc(UPRIGHT)},
    "rotated": {"a.xml": voc(TURNED)},
    "corners": {"a.xml": voc(f"<rotated_bndbox>{CORNERS}</rotated_bndbox>")},
    "coco": {"labels.json": json.dumps(COCO, ensure_ascii=False)},
    "yolo": {"labels/a.txt": "1 0.25 0,5 0.3 0.2\r\n\r\n", "data.yaml": "names: [tug, pétrolier]"},
    "csv": {"boxes.csv": "Ships\nImage;X Min;Y Min;X Max;Y Max;Label\nimages\\a.png;10,0;20;40;30;pétrolier\n"},
}


def make(root, files, encoding="utf-8"):
    write_png(root / "images/a.png", np.ones((50, 100)))
    for name, text in files.items():
        (root / name).parent.mkdir(exist_ok=True, parents=True)
        (root / name).write_bytes(text.encode(encoding))
    return read_scenes(root, encoding=encoding if encoding == "cp1252" else None)


@pytest.mark.parametrize("form", LABELS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_every_format_gives_the_same_box(form, encoding, tmp_path):
    [labels] = [scene.targets for scene in make(tmp_path, LABELS[form], encoding)]
    assert labels.boxes.flatten().tolist() == pytest.approx((10, 20, 40, 30))
    assert labels.names == [box.label for box in labels] == ["pétrolier"]


DIAMOND = [10, 25, 20, 20, 40, 25, 30, 30]


def coco_with(**fields):
    return {"labels.json": json.dumps(COCO | {"annotations": [COCO["annotations"][0] | fields]})}


@pytest.mark.parametrize(
    ("files", "outline"),
    [
        (LABELS["corners"], DIAMOND),
        (LABELS["rotated"], [40, 20, 40, 30, 10, 30, 10, 20]),
        ({"a.xml": voc(f"{UPRIGHT}<rotated_bndbox>{CORNERS}</rotated_bndbox>")}, DIAMOND),
        ({"a.xml": voc(f"{UPRIGHT}<robndbox><cx>1</cx></robndbox>")}, None),
        (coco_with(segmentation=[DIAMOND]), DIAMOND),
        (coco_with(segmentation=[DIAMOND], bbox=[]), DIAMOND),
        (coco_with(segmentation={"counts": [3, 4], "size": [50, 100]}), None),
        ({"a.txt": "0 0.1 0.5 0.2 0.4 0.4 0.5 0.3 0.6"}, DIAMOND),
        (LABELS["yolo"], None),
    ],
)
def test_outlines_are_kept_beside_the_box(files, outline, tmp_path):
    [labels] = [scene.targets for scene in make(tmp_path, files)]
    [polygon] = labels.polygons
    assert labels.boxes.flatten().tolist() == pytest.approx([10, 20, 40, 30])
    if outline is None:
        assert polygon is None
    else:
        np.testing.assert_allclose(np.ravel(polygon), outline)


def test_boxes_are_clipped_and_empty_ones_reported(tmp_path, caplog):
    write_png(tmp_path / "images/b.png")
    files = {
        "a.xml": voc(UPRIGHT.replace("40", "400"), UPRIGHT.replace("40", "400").replace("11", "101")),
        "b.xml": voc(),
    }
    assert [scene.boxes.tolist() for scene in make(tmp_path, files)] == [[[10, 20, 100, 30]], []]
    assert "a.png: boxes with no area" in caplog.text


def test_labels_are_instances_with_their_names_beside_them(tmp_path):
    rows = ["image,xmin,ymin,xmax,ymax,label", "a.png,1.1,2,3,4,tug", "a.png,5,6,7,8,ferry"]
    [labels] = [scene.targets for scene in make(tmp_path, {"boxes.csv": "\n".join(rows)})]
    assert isinstance(labels, Instances)
    assert labels.boxes.tolist() == [[1.1, 2, 3, 4], [5, 6, 7, 8]]
    assert labels[labels.boxes[:, 0] > 2].names == ["ferry"]
    numbered = labels.renamed({"tug": "boat"}).numbered(["ferry", "ship", "boat"])
    assert (numbered.classes.tolist(), numbered.boxes.dtype) == ([2, 0], torch.float32)
    assert labels.numbered().classes.tolist() == [0, 0]


def test_equal_names_on_both_sides_keep_their_own_labels(tmp_path):
    for side in ("train", "val"):
        write_png(tmp_path / f"images/{side}/s.png", np.ones((10, 10)))
    scenes = make(tmp_path, {"labels/train/s.txt": "0 .5 .5 .2 .2", "labels/val/s.txt": "0 .5 .5 .4 .4"})
    assert {scene.split: scene.boxes.tolist() for scene in scenes} == {
        "": [],
        "train": [[4, 4, 6, 6]],
        "test": [[3, 3, 7, 7]],
    }


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.xml", voc(UPRIGHT)[:-5], "not valid XML"),
        ("a.xml", voc(UPRIGHT.replace("40", "nan")), "finite"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY b "c">]>' + voc(), "entities"),
        ("a.txt", "0 25 25 30 10", "line 1.*shares"),
        ("c.json", json.dumps(COCO)[:-1], "not a valid COCO"),
        ("boxes.csv", "image,xmin,ymin,xmax,ymax\nb.png,1,1,2,2", "b.png"),
        ("boxes.csv", "image;xmin;ymin;xmax;ymax\na.png;1;1;1.234;2", "thousands"),
        ("boxes.csv", "image,xmin,ymin,xmax,ymax\na.png,1,1,2,2\na.png,1,1,2,", "line 3: a box needs all"),
        ("points.csv", "image,x,y\na.png,1,1\na.png,,2", "line 3: a point needs"),
        ("boxes.csv", "image,xmin,ymin,xmax,ymax\na.png,30,30,5,5", "width"),
    ],
)
def test_faulty_labels_are_named(name, text, message, tmp_path):
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        make(tmp_path, {name: text})


@pytest.mark.slow
def test_ssdd(real_data):
    scenes = read_scenes(real_data / "ssdd")
    assert sum(len(scene.targets) for scene in scenes) == 2587
    assert [len(scenes.where(lambda s, side=side: s.split == side)) for side in ("train", "test")] == [928, 232]
