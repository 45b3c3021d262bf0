"""Chips and plain scenes need no GIS library, and what does need one says so."""

import importlib
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from sartorch import find_targets
from sartorch.data import read_chips
from tests.helpers import hulls, run_python, table, write_npy, write_png, write_tiff
from tests.scenes import LAND_COLUMNS, SHAPE, SHIPS, UTM, centres, coast, counts, sea, tags

GIS = ("rasterio", "affine", "shapely", "pyproj", "pyogrio", "geopandas", "sarkit", "zlib_ng")
LAND = np.indices(SHAPE)[1] < LAND_COLUMNS
BOXES = [(x - 2, y - 5, x + 2, y + 5) for x, y in SHIPS]
TIFF = b"II*\0"

WITHOUT_GIS = f"""
import json, shutil, sys
sys.modules.update(dict.fromkeys({GIS}))
import sartorch
from sartorch.cli import main

for command in json.loads(sys.argv[1]):
    assert main(command.split()) == 0, command
assert type(sartorch.find_targets("coast.npy", mask="land.png", output="python.csv")).__name__ == "DataFrame"

from sartorch.review.detections import DetectionTable

review = DetectionTable(shutil.copy("python.csv", "reviewed.csv"))
review.picture(0, "balanced")
review.answers.edit(lambda cells: review.cells(review.place(0, 9, 9), "target"))
review.close()
"""
WORK = [
    "info chips -o sheet.png",
    *(f"info {labels} -o {labels}.png" for labels in ("table", "voc", "coco", "yolo")),
    "train experiment=kpca_lda data.root=chips protocol=random steps.crop.size=32 stress=0 hydra.run.dir=names",
    "train experiment=dense detector.start=ships trainer.max_epochs=1 data.root=table hydra.run.dir=finds",
    "evaluate names chips",
    "evaluate finds yolo -o evaluation",
    "predict names chips -o labels.csv",
    "export names -o names.pt",
    "score evaluation/detections.csv yolo",
]
SEARCHES = [
    "cfar table",
    "cfar coast.npy --mask land.png --buffer 50 --resolution 10 --report cfar.html -o cfar.csv",
    "detect ships coast.npy --aoi water.npy --classify names --report ships.html --picture ships.png -o ships.csv",
]


def write_image(path, pixels):
    return (write_npy if path.suffix == ".npy" else write_png)(path, np.asarray(pixels).clip(0, 255).astype(np.uint8))


def write_chips(root):
    for label, length in (("short", 10), ("long", 24)):
        for number, chip in enumerate(hulls([length] * 6, 32, seed=length)):
            write_image(root / label / f"{number}{('.png', '.jpg', '.npy')[number % 3]}", 10 * chip)


def write_scenes(root):
    """A folder for each format of labels, with a scene in each format of images."""
    names = ["0.png", "1.jpg", "2.npy"]
    height, width = SHAPE
    corners = ["xmin", "ymin", "xmax", "ymax"]
    for seed, name in enumerate(names):
        for labels in ("table", "voc", "coco", "yolo"):
            write_image(root / labels / name, counts(sea(seed=seed)) / 3)
        objects = [tags(object=tags(name="ship", bndbox=tags(**dict(zip(corners, box, strict=True))))) for box in BOXES]
        (root / f"voc/{seed}.xml").write_text(tags(annotation=tags(filename=name) + "".join(objects)))
        lines = [f"0 {x / width} {y / height} {4 / width} {10 / height}" for x, y in SHIPS]
        (root / f"yolo/{seed}.txt").write_text("\n".join(lines))
    rows = [["image", *corners], *([name, *box] for name in names for box in BOXES)]
    (root / "table/boxes.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    coco = {
        "images": [{"id": number, "file_name": name} for number, name in enumerate(names)],
        "categories": [{"id": 1, "name": "ship"}],
        "annotations": [
            {"image_id": number, "category_id": 1, "bbox": [*box[:2], 4, 10]} for number in range(3) for box in BOXES
        ],
    }
    (root / "coco/labels.json").write_text(json.dumps(coco))


@pytest.mark.slow
def test_the_commands_work_and_find_the_same(cli, tmp_path):
    write_chips(tmp_path / "chips")
    write_scenes(tmp_path)
    write_npy(tmp_path / "coast.npy", coast())
    write_png(tmp_path / "land.png", LAND)
    write_npy(tmp_path / "water.npy", ~LAND)

    def results():
        return {name: (tmp_path / f"{name}.csv").read_text() for name in ("cfar", "ships", "python")}

    printed = run_python("-c", WITHOUT_GIS, json.dumps([*WORK, *SEARCHES]))
    without = results()
    assert [len(table(each)) for each in without.values()] == [3, 3, 3]
    assert centres(table(without["cfar"])) == SHIPS
    assert len(table((tmp_path / "labels.csv").read_text())) == 12
    assert printed.endswith("".join(cli(*command.split()).out for command in SEARCHES))
    find_targets("coast.npy", mask="land.png", output="python.csv")
    assert results() == without


@pytest.fixture
def lacking(monkeypatch):
    def remove(*libraries):
        for name in {*libraries, *(name for name in sys.modules if name.partition(".")[0] in libraries)}:
            monkeypatch.setitem(sys.modules, name, None)

    return remove


@pytest.mark.parametrize(
    ("command", "library"),
    [
        ("info scenes/a.tif", "rasterio"),
        ("cfar scenes", "rasterio"),
        ("cfar scenes/a.npy located.png", "rasterio"),
        ("cfar scenes/a.npy --mask scenes/a.tif", "rasterio"),
        ("cfar scenes/a.npy --mask land", "shapely"),
        ("cfar scenes/a.npy --mask land.geojson", "shapely"),
        ("cfar scenes/a.npy --aoi 3,51,4,52", "shapely"),
        ("evaluate ships scenes", "rasterio"),
        ("train experiment=dense data.root=scenes", "rasterio"),
        ("train data.root=chips", "rasterio"),
    ],
)
def test_a_missing_library_is_named_and_no_file_is_left_out_for_it(command, library, lacking, cli, tmp_path):
    write_chips(tmp_path / "chips")
    (tmp_path / "chips/long/9.tif").write_bytes(TIFF)  # few enough to be left out, were it damaged
    write_npy(tmp_path / "scenes/a.npy", coast())
    write_npy(tmp_path / "scenes/b.npy", coast())
    (tmp_path / "scenes/a.tif").write_bytes(TIFF)
    (tmp_path / "scenes/boxes.csv").write_text("image,xmin,ymin,xmax,ymax\na.tif,1,1,5,5\nb.npy,1,1,5,5")
    write_png(tmp_path / "located.png")
    (tmp_path / "located.pgw").write_text("0.001\n0\n0\n-0.001\n10\n50\n")
    (tmp_path / "land.geojson").write_text("{}")
    lacking(*GIS)
    result = cli(*command.split(), status=2)
    assert result.err.splitlines()[-1].endswith(f"Install it with `pip install {library}`.")
    assert result.err.count("pip install") == 1
    assert "damaged" not in result.err
    assert not result.out


def test_a_map_format_names_its_own_library(lacking, cli, tmp_path):
    pytest.importorskip("shapely")
    write_tiff(tmp_path / "a.tif", coast(), **UTM)
    lacking("pyogrio")
    assert "pip install pyogrio" in cli("cfar", "a.tif", "-o", "a.gpkg", status=2).err
    assert not (tmp_path / "a.gpkg").exists()


def test_python_gets_the_import_error_with_the_files_name(lacking, tmp_path):
    write_chips(tmp_path)
    (tmp_path / "long/9.tif").write_bytes(TIFF)
    lacking(*GIS)
    with pytest.raises(ModuleNotFoundError, match=r"9\.tif"):
        read_chips(tmp_path).readable()


@pytest.mark.skipif(not Path(sys.prefix, ".installed").exists(), reason="only the Makefile installs everything")
def test_no_test_is_skipped_for_a_library_where_all_should_be_installed():
    source = "".join(file.read_text(encoding="utf-8") for file in Path(__file__).parent.rglob("*.py"))
    named = set(re.findall(r'importorskip\("([\w.]+)"', source))
    assert "rasterio" in named
    for name in sorted({*GIS, *named}):
        importlib.import_module(name)
