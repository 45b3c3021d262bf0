import numpy as np
import pytest
import scipy.io

from sartorch import InputError
from sartorch.data import read_chips
from tests.helpers import phoenix_bytes, write_png


def make(root, *names):
    for name in names:
        write_png(root / name)
    return read_chips(root)


@pytest.mark.parametrize("wrapper", ["", "archive/v2/"])
def test_class_folders_under_train_and_test(tmp_path, wrapper):
    chips = make(tmp_path, *(wrapper + n for n in ("Test/Big Ship/1.png", "train/big_ship/x/2.png", "train/tug/3.png")))
    assert [(c.label, c.split) for c in chips] == [("Big Ship", "test"), ("Big Ship", "train"), ("tug", "train")]


def test_splits_inside_class_folders(tmp_path):
    chips = make(tmp_path, "a/train/1.png", "a/val/2.png", "b/train/3.png")
    assert [(c.label, c.split) for c in chips] == [("a", "train"), ("a", "test"), ("b", "train")]


def test_discs_merged_at_different_depths(tmp_path):
    names = ["cd1/15_DEG/COL1/BTR_60/1.jpg", "x/cd2/17_DEG/btr60_transport/2.jpg", "y/17_DEG/BMP2/SN_C21/3.jpg"]
    chips = make(tmp_path, *names, "z/15_DEG/COL2/A64/4.jpg", "zz/btr60/5.jpg")
    assert [(c.label, c.serial, c.depression) for c in chips] == [
        ("BTR60", "", 15),
        ("BTR60", "", 17),
        ("BMP2", "c21", 17),
        ("T72", "a64", 15),
        ("BTR60", "", None),
    ]


def test_raw_mstar_is_labelled_by_its_header_and_its_preview_is_skipped(tmp_path):
    header = {"TargetType": "zsu23-4_gun", "TargetSerNum": "d08", "TargetAz": 12.5, "DesiredDepression": 15}
    (tmp_path / "HB1.026").write_bytes(phoenix_bytes(np.ones((4, 4)), **header))
    (tmp_path / "nameless").write_bytes(phoenix_bytes(np.ones((4, 4)), TargetType="slicey"))
    chips = make(tmp_path, "HB1.JPG")
    assert [(c.label, c.azimuth) for c in chips] == [("ZSU234", 12.5), ("SLICY", None)]


def test_sample_is_read_once_from_its_best_copy(tmp_path):
    name = "m1_synth_A_elevDeg_016_azCenter_031_49_serial_0ap00n"
    scipy.io.savemat(tmp_path / f"{name}.mat", {"complex_img": np.full((4, 4), 3 + 4j)})
    scipy.io.savemat(
        tmp_path / "z.mat", {"complex_img": np.eye(4), "target_name": "t72_tank", "azimuth": 5.0, "elevation": 17.0}
    )
    chips = make(tmp_path, f"qpm/synth/m1/{name}.png")
    assert [(c.label, c.depression, c.azimuth, c.synthetic) for c in chips] == [
        ("M1", 16, 58.51, True),
        ("T72", 17, 85, False),
    ]
    assert (chips.images[0] == 5).all()


def test_strays_and_empty_classes_are_reported(tmp_path, caplog):
    for folder in ("a", "empty"):
        (tmp_path / folder).mkdir()
    for name in ("Thumbs.db", ".DS_Store", "._1.png", "index.html"):
        (tmp_path / "a" / name).write_text("x")
    assert make(tmp_path, "a/1.png", "b/2.png").counts() == {"a": 1, "b": 1}
    assert "skipped 4 files" in caplog.text
    assert "empty holds no images" in caplog.text


CLEAN = "path,label,azimuth\nd/é.png,Tank é,12.5\n"


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")),
        "My chips;;\r\n\r\n Path ; LABEL ;Azimuth (deg)\r\n;;\r\nD\\É.PNG; Tank é ;12,5\r\n".encode(),
        'sep=,\rlabel,azimuth,path,\r"Tank e\u0301","12,5",./d/e\u0301.png,\r'.encode(),
        CLEAN.replace(",", "\t").encode("utf-16"),
    ],
)
def test_chips_csv_as_spreadsheets_save_it(content, tmp_path):
    file = write_png(tmp_path / "d/é.png")
    (tmp_path / "chips.csv").write_bytes(content)
    assert [(c.file, c.label, c.azimuth) for c in read_chips(tmp_path)] == [(file, "Tank é", 12.5)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,kind\n", "columns path, label"),
        ("path,label\ngone.png,a", "line 2: the file gone.png"),
        ("path,label\n,a", "line 2: path is empty"),
        ("path,label,azimuth\n1.png,a,north", "line 2: azimuth is 'north'"),
        ("path,label,azimuth\n1.png,a,12,5", "line 2: it has more cells"),
        ("path,label\n1.png,a\n1.png,b", "line 3.*listed again"),
    ],
)
def test_a_faulty_table_is_pointed_at(text, message, tmp_path):
    (tmp_path / "chips.csv").write_text(text)
    with pytest.raises(InputError, match=f"chips.csv.*{message}"):
        make(tmp_path, "1.png")
