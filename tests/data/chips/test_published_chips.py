"""Chip sets in the layouts that they are published in."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from PIL import Image

from sartorch import InputError
from sartorch.data import read_chips, split
from sartorch.io import read_image
from tests.helpers import hulls, phoenix_bytes, rayleigh, table, write_png

QUICK = ["experiment=binary_svm", "protocol=random", "steps.crop.size=16"]


def chip(index, side=24):
    """Its class is ``index % 2``."""
    return (20 * hulls([8 + 10 * (index % 2)], side, 4, seed=index)[0]).clamp(1, 255).byte().numpy()


def test_mstars_discs_give_the_published_protocols(tmp_path, caplog):
    folders = [f"{angle}_DEG/COL2/SCENE1/{name}" for angle in (15, 17, 30) for name in ("BRDM_2", "2S1", "SLICY")]
    for index, folder in enumerate([*folders, "30_DEG/COL2/SCENE3/BRDM_2", "HTMPICS"]):
        write_png(tmp_path / f"MIXED/{folder}/HB1{index}.JPG")
    Image.new("RGB", (40, 30), "olive").save(tmp_path / "MIXED/tank.jpg")
    (tmp_path / "CHIPS/VIEWS").mkdir(parents=True)
    Image.new("RGB", (40, 30), "olive").save(tmp_path / "CHIPS/VIEWS/t72.jpg")
    chips = read_chips(tmp_path)
    assert chips.counts() == {"2S1": 3, "BRDM2": 4, "SLICY": 3}
    assert split(chips)[0].test.counts() == {"2S1": 1, "BRDM2": 1}
    assert [len(split(chips, "eoc_depression", articulated=choice)[0].test) for choice in (False, True)] == [2, 3]
    write_png(tmp_path / "my_truck/1.png")
    split(read_chips(tmp_path))
    assert "also has my_truck, so its usual protocol is not soc" in caplog.text


@pytest.mark.parametrize(
    ("best", "copy"),
    [
        ("{}/{}.npy", "{}/{}.png"),
        ("npy/{}/{}.npy", "png/{}/{}.png"),
        ("{}/{}.png", "{}/{}_preview.png"),
        ("{}/{}.png", "{}/{}.jpg"),
    ],
)
def test_a_chip_in_two_forms_is_one_chip(best, copy, tmp_path):
    names = [("ab"[index % 2], index) for index in range(4)]
    for index, name in enumerate(names):
        write_png(tmp_path / copy.format(*name), 16 * np.sqrt(chip(index)) - 1)
        path = tmp_path / best.format(*name)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, chip(index)) if path.suffix == ".npy" else write_png(path, chip(index))
    expected = {best.format(*name): name[0] for name in names}
    assert {each.name: each.label for each in read_chips(tmp_path)} == expected
    rows = [f"{form.format(*name)},{name[0]}" for name in names for form in (best, copy)]
    (tmp_path / "chips.csv").write_text("\n".join(["path,label", *rows]))
    assert {each.name: each.label for each in read_chips(tmp_path)} == expected


def test_unlike_pictures_of_one_name_are_two_chips(tmp_path):
    for name in ("a/1.png", "a/1.jpg", "b/1.png"):
        write_png(tmp_path / name)
    assert len(read_chips(tmp_path)) == 3


def test_opensarship_has_its_classes_in_the_names_and_its_scenes_as_groups(tmp_path):
    for first, scene in ((0, "S1A_IW_GRDH_1SDV_0001"), (4, "S1A_IW_GRDH_1SDV_0002")):
        for index in range(first, first + 4):
            name = f"{['Cargo', 'Other Type'][index % 2]}_x{index}_y7"
            for form in (
                "Patch/{}",
                "Patch_Cal/{}",
                "Patch_RGB/PauliRGB_{}",
                "Patch_Uint8/Visual_{}_vh",
                "Patch_Uint8/Visual_{}_vv",
            ):
                write_png(tmp_path / scene / f"{form.format(name)}.tif", chip(index))
    chips = read_chips(tmp_path)
    assert chips.counts() == {"Cargo": 4, "Other Type": 4}
    assert {each.file.parent.name for each in chips} == {"Patch"}
    [drawn] = split(chips)
    assert len({*drawn.train.groups}) == len({*drawn.test.groups}) == 1


@pytest.mark.parametrize(
    ("pattern", "label", "grouped"),
    [
        ("scene{scene}/{kind}_{index}.png", "tug", True),
        ("pass_{scene}/{kind}/{index}.png", "tug", True),
        ("{kind}/scene{scene}/{band}_{index}.png", "tug", False),
        ("{kind}/{band}_x{index}_y{scene}.png", "tug", False),
    ],
)
def test_folders_are_scenes_only_where_they_are_named_so(pattern, label, grouped, tmp_path):
    for index in range(8):
        write_png(
            tmp_path
            / pattern.format(
                scene=index // 4, kind=["tug", "barge"][index % 2], index=index, band=["Ku", "Ka"][index // 2 % 2]
            )
        )
    chips = read_chips(tmp_path)
    assert chips.counts() == {"barge": 4, label: 4}
    assert (chips.groups is not None) == grouped


def test_a_few_unreadable_files_are_named_and_left_out(tmp_path, train, cli):
    for index in range(30):
        write_png(tmp_path / f"data/{'ab'[index % 2]}/{index}.png", chip(index))
    (tmp_path / "data/a/0.png").write_bytes(b"")
    (tmp_path / "data/b/1.png").write_bytes((tmp_path / "data/b/1.png").read_bytes()[:99])
    metrics = train("data.root=data", "data.cache=cache", *QUICK)
    assert (metrics["n_train"] + metrics["n_test"], metrics["n_unreadable"]) == (28, 2)
    assert "a/0.png, b/1.png" in (tmp_path / "run/report.html").read_text()
    sides = {row["path"]: row["split"] for row in table((tmp_path / "run/files.csv").read_text())}
    assert [list(sides.values()).count(side) for side in ("train", "test", "unreadable")] == [
        metrics["n_train"],
        metrics["n_test"],
        2,
    ]
    cli("evaluate", "run/model.safetensors", "data", "-o", "again")
    assert (tmp_path / "again/predictions.csv").read_text() == (tmp_path / "run/predictions.csv").read_text()
    assert "0.png" in cli("train", "data.root=data", "data.strict=true", *QUICK, status=2).err
    for index in (2, 4):
        (tmp_path / f"data/a/{index}.png").write_bytes(b"")
    assert "more files cannot be read" in cli("info", "data", status=2).err


@pytest.mark.parametrize("box", ["{}", "<bndbox>{}</bndbox>"])
def test_an_xml_beside_each_chip_gives_its_angles(box, tmp_path, cli):
    corners = box.format("<xmin>5</xmin><xmax>9</xmax><ymin>4</ymin><ymax>8</ymax>")
    for index in range(4):
        path = write_png(tmp_path / f"data/train/{'ab'[index % 2]}/KU_HH_{index}.tif", chip(index))
        angles = f"<depression_angle>30°</depression_angle><target_azimuth_angle>{5 * index}°</target_azimuth_angle>"
        path.with_suffix(".xml").write_text(
            f"<annotation><object><type>c</type>{corners}</object><sensor>{angles}</sensor></annotation>", "utf-16"
        )
    assert [(c.label, c.depression, c.azimuth) for c in read_chips(tmp_path / "data")] == [
        ("a", 30, 0),
        ("a", 30, 10),
        ("b", 30, 5),
        ("b", 30, 15),
    ]
    pytest.importorskip("rasterio")  # for the TIFFs' pixels
    assert "4 in 2 classes" in cli("info", "data").out


STACK = np.stack([chip(index, 16) for index in range(10)])
NUMBERS = np.arange(10) % 2
NAMES = np.array(["a", "b"])[NUMBERS]


def save_as_matlab_73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            if values.dtype.kind == "U":
                texts = [
                    file.create_dataset(f"#refs#/{index}", data=[[ord(c)] for c in text], dtype="u2")
                    for index, text in enumerate(values)
                ]
                array = file.create_dataset(name, data=[[text.ref for text in texts]], dtype=h5py.ref_dtype)
            else:
                array = file.create_dataset(name, data=values.T)
            array.attrs["MATLAB_class"] = np.bytes_("cell" if values.dtype.kind == "U" else "uint8")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


STACKS = {
    "npz": lambda at: np.savez_compressed(at / "set.npz", STACK, NAMES),
    "channel and one-hot": lambda at: np.savez(
        at / "set.npz", X=STACK[..., None], Y=np.eye(2)[NUMBERS], class_names=["a", "b"]
    ),
    "npy": lambda at: [np.save(at / name, values) for name, values in (("images", STACK[:, None]), ("labels", NAMES))],
    "mat 5": lambda at: scipy.io.savemat(at / "a.mat", {"imgs": STACK.transpose(1, 2, 0), "gt": NAMES.astype(object)}),
    "mat from 1": lambda at: scipy.io.savemat(
        at / "a.mat", {"data": STACK, "label": NUMBERS + 1.0, "classes": ["a", "b"]}
    ),
    "mat 4": lambda at: scipy.io.savemat(
        at / "a.mat", {"data": STACK.reshape(10, -1, order="F").T, "labels": np.char.add(NAMES, " ")}, format="4"
    ),
    "mat 7.3": lambda at: save_as_matlab_73(at / "a.mat", XData=STACK.transpose(1, 2, 0)[:, :, None], YData=NAMES),
}


@pytest.mark.parametrize("form", STACKS)
def test_every_stack_gives_the_same_chips(form, tmp_path):
    STACKS[form](tmp_path)
    chips = read_chips(tmp_path)
    assert chips.labels == NAMES.tolist()
    np.testing.assert_array_equal(torch.stack(chips.images), STACK)


def test_stacks_carry_their_split_their_angles_or_their_class(tmp_path):
    np.savez(
        tmp_path / "set.npz",
        x_train=STACK[:5],
        y_train=NUMBERS[:5],
        xtest=STACK[5:],
        ytest=NUMBERS[5:],
        az_test=np.arange(5),
    )
    [given] = split(read_chips(tmp_path))
    assert (given.train.labels, given.test.labels, given.test.azimuth.tolist()) == (
        list("01010"),
        list("10101"),
        [0, 1, 2, 3, 4],
    )
    (tmp_path / "each").mkdir()
    for name in ("tank", "truck"):
        np.save(tmp_path / "each" / name, STACK)
    assert read_chips(tmp_path / "each").counts() == {"tank": 10, "truck": 10}
    np.save(tmp_path / "each/polarimetric", STACK[:6])
    with pytest.raises(InputError, match="one image in each file"):
        read_chips(tmp_path / "each")


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"labels": NUMBERS[:9]}, "no array beside it labels each"),
        ({"first": NUMBERS, "second": NUMBERS}, "could be first or second"),
        ({"labels": NUMBERS / 3}, "not whole numbers"),
        ({"labels": NAMES.astype(object)}, "Python objects"),
    ],
)
def test_a_doubtful_stack_is_refused(arrays, message, tmp_path):
    np.savez(tmp_path / "set.npz", images=STACK, **arrays)
    with pytest.raises(InputError, match=message):
        read_chips(tmp_path)


@pytest.mark.parametrize(
    "save",
    [
        lambda path: save_as_matlab_73(path, image=STACK[0]),
        lambda path: scipy.io.savemat(path, {"image": STACK[0]}, format="4"),
    ],
)
def test_one_image_in_the_oldest_and_the_newest_mat(save, tmp_path):
    save(tmp_path / "a.mat")
    np.testing.assert_array_equal(read_image(tmp_path / "a.mat"), STACK[0])


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("gbk", ["货船", "油轮"]),
        ("gbk", ["坦克", "装甲车"]),
        ("gbk", ["渔船", "其他"]),
        ("gbk", ["飞机", "舰船"]),
        ("shift_jis", ["貨物船", "タンカー"]),
        ("shift_jis", ["漁船", "戦車"]),
        ("cp949", ["화물선", "유조선"]),
        ("cp949", ["어선", "전차"]),
        ("cp1251", ["Танкер", "Буксир"]),
        ("cp1251", ["танк", "БМП"]),
        ("cp1252", ["Kühlschiff", "pétrolier"]),
        ("cp1252", ["Fähre", "Größe"]),
    ],
)
def test_a_table_in_a_legacy_code_page_is_refused_until_that_is_named(encoding, labels, tmp_path):
    rows = [f"{write_png(tmp_path / f'{index}.png').name},{label}" for index, label in enumerate(labels)]
    (tmp_path / "chips.csv").write_bytes("\r\n".join(["path,label", *rows]).encode(encoding))
    with pytest.raises(InputError, match=r"chips\.csv.*--encoding.*data\.encoding"):
        read_chips(tmp_path)
    assert read_chips(tmp_path, encoding=encoding).labels == labels


def test_utf_8_with_a_stray_byte_is_refused_and_not_garbled(tmp_path):
    write_png(tmp_path / "1.png")
    (tmp_path / "chips.csv").write_bytes("path,label,note\n1.png,散装货船,".encode() + b"\x92")
    with pytest.raises(InputError, match="not valid utf-8"):
        read_chips(tmp_path)


def test_the_encoding_can_be_stated(tmp_path, cli):
    write_png(tmp_path / "1.png")
    (tmp_path / "chips.csv").write_bytes("path,label\n1.png,貨輪".encode("big5"))
    assert read_chips(tmp_path, encoding="big5").labels == ["貨輪"]
    assert "貨輪" in cli("info", ".", "--encoding", "big5").out
    assert "unknown" in cli("info", ".", "--encoding", "chinese-ish", status=2).err


def test_samples_targets_lie_along_their_azimuths(real_data):
    chips = read_chips(real_data / "formats/sample")
    errors = []
    for each, image in zip(chips, chips.images, strict=True):
        smooth = torch.nn.functional.avg_pool2d(image[None, 32:96, 32:96].float(), 5, 1)[0]
        down, right = (smooth > smooth.quantile(0.92)).nonzero().float().T
        _, axes = torch.linalg.eigh(torch.stack([right, -down]).cov())
        measured = torch.atan2(*axes[:, 1]).rad2deg()
        named = 90 - each.azimuth
        errors.append([abs((float(measured) - angle + 90) % 180 - 90) for angle in (each.azimuth, named)])
    converted, as_named = np.mean(errors, 0)
    assert converted < as_named / 1.5  # the bright side facing the radar tilts every measure by about 14°


def test_a_raw_scenes_counts_are_on_the_scale_of_real_chips(real_data, tmp_path):
    """A real chip's magnitudes are whole counts of its scene, which gives the factor."""
    real = read_image(real_data / "formats/phoenix/T72_HB03787.015").numpy()
    counts = (real / real[real > 0].min()).round()
    header = {"SensorCalibrationFactor": 42.995998, "AverageImageCalFactor": 0.97084}
    (tmp_path / "scene").write_bytes(phoenix_bytes(counts, native=512, **header))
    np.testing.assert_allclose(read_image(tmp_path / "scene"), real, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("calibrated", [False, True])
def test_noise_against_noise_on_another_scale_is_called_meaningless(calibrated, tmp_path, cli):
    for folder in ("chips", "scenes"):
        (tmp_path / folder).mkdir()
    for index in range(40):
        header = {"TargetType": "t72_tank", "DesiredDepression": 15 + 2 * (index % 2)}
        (tmp_path / f"chips/HB{index}.015").write_bytes(
            phoenix_bytes(0.05 * rayleigh(48, 48, seed=index).numpy(), **header)
        )
    for index in range(2):
        header = {"SensorCalibrationFactor": 32.768} if calibrated else {}
        (tmp_path / f"scenes/HB{index}.001").write_bytes(
            phoenix_bytes(100 * rayleigh(300, 300, seed=99 + index).numpy(), 512, **header)
        )
    counts = [
        f"protocol.{side}_{kind}={count}"
        for side in ("train", "test")
        for kind, count in (("random", 40), ("brightest", 0))
    ]
    words = [
        "experiment=cepstrum_svm",
        "steps.crop.size=32",
        "protocol.size=48",
        "data.root=chips",
        "data.clutter=scenes",
        *counts,
    ]
    headline = cli("train", *words, "hydra.run.dir=run").out
    assert ("means nothing" in headline) != calibrated
    assert (json.loads((tmp_path / "run/metrics.json").read_text())["accuracy"] < 0.8) == calibrated
