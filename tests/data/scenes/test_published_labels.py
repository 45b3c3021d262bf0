"""Box labels in the forms that data sets and labelling tools have."""

import json
import math

import numpy as np
import pytest
from PIL import Image

from sartorch import InputError
from sartorch.data import read_scenes
from sartorch.detect import Prescreener
from sartorch.detect.boxes.geometry import min_area_rectangle
from sartorch.experiment.scenes import fit_detector, try_detector
from tests.helpers import write_png, write_tiff
from tests.scenes import SHIPS, UTM, counts, sea, tags

# A ship of 40 × 10 pixels at (50, 25), turned 30° clockwise.
TURN = math.radians(30)
ALONG, ACROSS = np.array([math.cos(TURN), math.sin(TURN)]), np.array([-math.sin(TURN), math.cos(TURN)])
CORNERS = [(50, 25) + 20 * a * ALONG + 5 * b * ACROSS for a, b in ((-1, -1), (1, -1), (1, 1), (-1, 1))]
NUMBERS = [f"{value:.4f}" for corner in CORNERS for value in corner]


def coco(*annotations, **image):
    listed = [{"image_id": 1, "category_id": 1, **each} for each in annotations]
    return json.dumps(
        {
            "images": [{"id": 1, "file_name": "a.png", **image}],
            "annotations": listed,
            "categories": [{"id": 1, "name": "ship"}],
        }
    )


def voc(*shapes, more=""):
    return tags(annotation=more + "".join(tags(object=tags(name="ship") + shape) for shape in shapes))


def bndbox(xmin, ymin, xmax, ymax):
    return tags(bndbox=tags(xmin=xmin, ymin=ymin, xmax=xmax, ymax=ymax))


TURNED = {
    "dota": {"labelTxt/a.txt": "imagesource:GF\ngsd:1\n" + " ".join(NUMBERS) + " ship 0\n"},
    "dota with commas": {"a.txt": ", ".join([*NUMBERS, "ship"])},
    "labelme": {
        "b.json": json.dumps(
            {"imagePath": "..\\a.png", "shapes": [{"label": "ship", "points": np.array(CORNERS).tolist()}]}
        )
    },
    "coco in radians": {"c.json": coco({"bbox": [50, 25, 40, 10, TURN]})},
    "coco in degrees": {"c.json": coco({"bbox": [50, 25, 40, 10, -30]})},
    "cvat coco": {"c.json": coco({"bbox": [30, 20, 40, 10], "attributes": {"rotation": 30}})},
    "cvat voc": {
        "a.xml": voc(bndbox(30, 20, 70, 30) + tags(attributes=tags(attribute=tags(name="rotation", value=30))))
    },
    "cvat": {
        "x.xml": '<annotations><image name="a.png"><box label="ship" xtl="30" ytl="20" xbr="70" ybr="30" '
        'rotation="30"/></image></annotations>'
    },
    "rolabelimg": {"a.xml": voc(tags(robndbox=tags(cx=50, cy=25, w=10, h=40, angle=TURN + math.pi / 2)))},
    "rsdd": {"a.xml": voc(tags(robndbox=tags(cx=50, cy=25, h=40, w=10, angle=TURN)))},
    "yolo in radians": {"A.txt": f"0.0 .5 .5 .4 .2 {TURN + math.pi}", "classes.txt": "ship"},
    "yolo in degrees": {"a.txt": "0 .5 .5 .4 .2 30", "classes.txt": "ship"},
}


def make(root, files, encoding="utf-8"):
    write_png(root / "images/a.png", np.ones((50, 100)))
    for name, text in files.items():
        (root / name).parent.mkdir(exist_ok=True, parents=True)
        (root / name).write_text(text, encoding, newline="\r\n")
    return read_scenes(root)


@pytest.mark.parametrize("form", TURNED)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_every_turned_box_is_the_same_ship(form, encoding, tmp_path, cli):
    [labels] = [scene.targets for scene in make(tmp_path, TURNED[form], encoding)]
    assert labels.boxes.flatten().tolist() == pytest.approx([*np.min(CORNERS, 0), *np.max(CORNERS, 0)], abs=1e-3)
    length, width, angle = min_area_rectangle(labels.polygons[0])
    assert (angle % math.pi, length, width) == pytest.approx((TURN, 40, 10), abs=1e-3)
    assert "1 ship" in cli("info", ".").out


def test_a_sixth_column_that_can_be_a_confidence_is_one(tmp_path, caplog):
    assert make(tmp_path, {"a.txt": "0 .5 .5 .4 .2 0.9"}).scenes[0].boxes.tolist() == [[30, 20, 70, 30]]
    assert "read as a confidence" in caplog.text


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (voc(bndbox(9, 9, 9, 14)), [8, 8, 9, 14]),
        (voc(bndbox(9, 9, 9, 14), more=tags(path="C:\\a.png")), [9, 9, 10, 15]),
        (voc(bndbox(0, 9, 0, 14)), [0, 9, 1, 15]),
        (voc(bndbox(8.5, 9, 12, 14)), [8.5, 9, 12, 14]),
    ],
)
def test_vocs_corners_are_inclusive(text, expected, tmp_path):
    assert make(tmp_path, {"a.xml": text}).scenes[0].boxes.tolist() == [expected]


IGNORED = {
    "voc": {"a.xml": voc(bndbox(129, 36, 132, 45), tags(difficult=1) + bndbox(150, 90, 250, 210))},
    "coco": {"c.json": coco({"bbox": [128, 35, 4, 10]}, {"bbox": [150, 90, 100, 120], "iscrowd": 1})},
    "dota": {"a.txt": "128 35 132 35 132 45 128 45 ship 0\n150 90 250 90 250 210 150 210 ship 1"},
}


@pytest.mark.parametrize("form", IGNORED)
def test_ignored_objects_are_neither_misses_nor_false_alarms_nor_learnt(form, tmp_path, monkeypatch):
    make(tmp_path, IGNORED[form])
    write_png(tmp_path / "images/a.png", counts(sea()) // 3)
    scenes = read_scenes(tmp_path)
    detector = Prescreener()
    metrics = try_detector(detector, scenes).metrics
    assert [metrics[key] for key in ("n_targets", "found", "false_alarms", "ap")] == [1, 1, 0, 1]
    shown = []
    monkeypatch.setattr(detector, "needs_fit", True)
    monkeypatch.setattr(
        detector, "learn", lambda given: shown.extend(next(detector.tiles(each.image)).pixels for each in given)
    )
    fit_detector(detector, scenes)
    assert [bool(shown[0][y, x].isnan()) for x, y in SHIPS] == [False, True, True]


@pytest.mark.parametrize("orientation", [3, 5, 6, 7, 8])
@pytest.mark.parametrize("tool_turns", [True, False])
def test_boxes_follow_a_pictures_exif_orientation(orientation, tool_turns, tmp_path):
    stored = np.zeros((50, 100), np.uint8)
    stored[5:15, 60:90] = 255
    picture = Image.fromarray(stored)
    exif = picture.getexif()
    exif[0x0112] = orientation
    picture.save(tmp_path / "a.png", exif=exif)
    from PIL import ImageOps

    shown = ImageOps.exif_transpose(Image.open(tmp_path / "a.png"))
    labelled = shown if tool_turns or orientation == 3 else picture
    left, top, right, bottom = labelled.getbbox()
    (tmp_path / "c.json").write_text(
        coco({"bbox": [left, top, right - left, bottom - top]}, width=labelled.width, height=labelled.height)
    )
    scenes = read_scenes(tmp_path)
    with scenes.open(scenes.scenes[0]) as image:
        np.testing.assert_array_equal(image[:, :], shown)
    assert scenes.scenes[0].boxes.tolist() == [list(shown.getbbox())]


def test_ls_ssdd_is_read_as_its_tiles(tmp_path):
    for scene, side in (("01", "train"), ("11", "test")):
        tiles = [f"{scene}_1_{column}" for column in (1, 2)]
        for ending, names in (("", [scene]), ("_sub", tiles)):
            for name in names:
                write_png(tmp_path / f"JPEGImages{ending}/{name}.jpg")
                (tmp_path / f"Annotations{ending}").mkdir(exist_ok=True)
                (tmp_path / f"Annotations{ending}/{name}.xml").write_text(voc(bndbox(1, 1, 4, 4)))
        write_png(tmp_path / f"JPEGImages_VH/{scene}.jpg")
        (tmp_path / f"{side}.txt").write_text("\n".join(tiles))
    assert {scene.file.stem: scene.split for scene in read_scenes(tmp_path)} == {
        "01_1_1": "train",
        "01_1_2": "train",
        "11_1_1": "test",
        "11_1_2": "test",
    }


def test_xview3s_points(tmp_path, caplog):
    (tmp_path / "0a1b").mkdir()
    for name in ("VH_dB", "VV_dB", "bathymetry"):
        write_tiff(tmp_path / f"0a1b/{name}.tif", counts(sea()), **UTM)
    rows = [
        "0a1b;40;130;True;120,0;HIGH;;;;",
        "0a1b;110;170;False;;HIGH;105;168;114;171",
        "0a1b;190;230;;;LOW;;;;",
        "far;1;1;True;;HIGH;;;;",
    ]
    header = "scene_id;detect_scene_row;detect_scene_column;is_vessel;vessel_length_m;confidence;top;left;bottom;right"
    (tmp_path / "validation.csv").write_text("\n".join([header, *rows]))
    [scene] = read_scenes(tmp_path)
    assert (scene.name, scene.split, len(scene.ignored)) == ("0a1b/VH_dB.tif", "test", 1)
    assert scene.boxes.tolist() == [[124.5, 34.5, 136.5, 46.5], [168, 105, 172, 115]]
    assert scene.targets.names == ["ship", "structure"]
    assert "1 scenes that are not there" in caplog.text


def test_a_scene_that_cannot_be_opened_is_left_out_unless_that_is_forbidden(tmp_path):
    for index in range(10):
        write_png(tmp_path / f"{index}.png")
        (tmp_path / f"{index}.txt").write_text("0 .5 .5 .5 .5")
    (tmp_path / "3.png").write_bytes(b"\x89PNG")
    scenes = read_scenes(tmp_path)
    assert (len(scenes), list(scenes.unreadable.reasons)) == (9, ["3.png"])
    with pytest.raises(InputError, match=r"3\.png"):
        read_scenes(tmp_path, strict=True)
