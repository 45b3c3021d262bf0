import json

import numpy as np
import pytest

from sartorch import InputError
from sartorch.data import read_scenes
from tests.helpers import write_png

SIZE = {"original_width": 200, "original_height": 100}
BOX = {"x": 10, "y": 20, "width": 20, "height": 10}
REGIONS = [
    (BOX | {"rectanglelabels": ["ship"]}, (20, 20, 60, 30)),
    (BOX | {"rotation": 90, "rectanglelabels": ["ship"]}, (10, 20, 20, 60)),  # about its top left corner
    ({"points": [[50, 50], [60, 50], [55, 80]], "polygonlabels": ["ship"]}, (100, 50, 120, 80)),
    ({"x": 80, "y": 50, "radiusX": 5, "radiusY": 5, "ellipselabels": ["ship"]}, (150, 45, 170, 55)),
    ({"x": 50, "y": 10, "width": 0.3, "keypointlabels": ["ship"]}, (96, 6, 104, 14)),
]
FULL = [
    {
        "data": {"image": "/data/upload/1/8f3a1b2c-a%201.png"},
        "annotations": [{"result": [SIZE | {"id": id, "value": value} for id, (value, _) in enumerate(REGIONS)]}],
    },
    {"data": {"image": "/data/local-files/?d=set/b.png"}, "annotations": [{"result": []}]},
    {"data": {"image": "c.png"}, "annotations": [], "predictions": [{"result": [SIZE | {"value": BOX}]}]},
]
SHORT = [
    {"image": "/data/upload/1/8f3a1b2c-a%201.png", "annotation_id": 1, "label": [SIZE | each for each, _ in REGIONS]},
    {"image": "https://example.org/b.png?signature=1", "annotation_id": 2},
]


def folder_with(root, content):
    for name in ("a 1", "b", "c"):
        write_png(root / f"{name}.png", np.random.default_rng(0).integers(1, 255, (100, 200)))
    (root / "export.json").write_text(json.dumps(content))
    return root


@pytest.mark.parametrize("tasks", [FULL, SHORT])
def test_label_studios_own_exports(tasks, tmp_path):
    labelled, empty = read_scenes(folder_with(tmp_path, tasks))
    np.testing.assert_allclose(labelled.boxes, [box for _, box in REGIONS], atol=1e-4)
    assert set(labelled.targets.names) == {"ship"}
    assert (empty.name, len(empty.targets)) == ("b.png", 0)


@pytest.mark.parametrize(
    ("tool", "content"),
    [
        ("VGG", {"b.png1": {"filename": "b.png", "regions": [{"shape_attributes": {"name": "rect"} | BOX}]}}),
        ("Create ML", [{"image": "b.png", "annotations": [{"label": "ship", "coordinates": BOX}]}]),
        ("Supervisely", {"objects": [{"classTitle": "ship", "points": {"exterior": [[1, 1], [5, 5]]}}]}),
        ("Datumaro", {"items": [{"id": "b", "annotations": [{"label_id": 0, "bbox": [1, 1, 4, 4]}]}]}),
    ],
)
def test_another_tools_own_export_is_named_unless_a_known_one_lies_beside_it(tool, content, tmp_path):
    with pytest.raises(InputError, match=f"{tool}.*COCO or VOC"):
        read_scenes(folder_with(tmp_path, content))
    (tmp_path / "b.txt").write_text("0 0.5 0.5 0.1 0.1")
    assert sum(len(scene.targets) for scene in read_scenes(tmp_path)) == 1


def test_a_class_that_was_typed_in_several_ways_is_one(tmp_path):
    write_png(tmp_path / "a.png")
    rows = [f"a.png,1,1,{side},{side},{name}" for side, name in enumerate(["Oil rig", "oil_rig", "oil_rig", "ship"], 3)]
    (tmp_path / "boxes.csv").write_text("\n".join(["image,xmin,ymin,xmax,ymax,label", *rows]))
    assert read_scenes(tmp_path).classes == ["oil_rig", "ship"]
