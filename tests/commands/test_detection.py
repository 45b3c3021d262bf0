import json

import numpy as np
import pytest
import torch
from PIL import Image

import sartorch
from sartorch.data import simulate_chips, simulate_scenes, simulate_ships
from sartorch.detect import Prescreener
from sartorch.io import read_image
from tests.helpers import hulls, rayleigh, table, write_npy, write_png, write_tiff


def one_ship():
    image = (30 * rayleigh(200, 300) + 1).numpy()
    image[100:110, 140:160] = 900
    image[:, :40] = 0
    return image


THREE_SHIPS = [(72.1944, 19.3041), (72.1968, 19.2842), (72.2228, 19.2790)]
CORNERS = [(r, c, 10 + c / 1000, 50 - r / 1000) for r in (0, 200) for c in (0, 300)]
ACROSS = [(r, c, (lon + 169.9 + 180) % 360 - 180, lat) for r, c, lon, lat in CORNERS]


@pytest.mark.parametrize(
    ("profile", "place"),
    [
        ({"crs": "EPSG:4326", "transform": (0.001, 0, 10, 0, -0.001, 50)}, (10.15, 49.895)),
        ({"crs": "EPSG:32631", "transform": (0, 2, 500_000 - 210, 2, 0, -300)}, (3, 0)),  # UTM's own origin
        ({"crs": "EPSG:4326", "gcps": CORNERS}, (10.15, 49.895)),
        ({"crs": "EPSG:4326", "gcps": ACROSS}, (-179.95, 49.895)),
    ],
)
def test_from_geotiff_to_geojson(profile, place, cli, tmp_path):
    control = pytest.importorskip("rasterio.control")
    if "gcps" in profile:
        profile = profile | {"gcps": [control.GroundControlPoint(*point) for point in profile["gcps"]]}
    write_tiff(tmp_path / "s.tif", one_ship().astype(np.uint16), **profile)
    cli("cfar", "s.tif", "-o", "out.geojson", "--picture", "s.png")
    [feature] = json.loads((tmp_path / "out.geojson").read_text())["features"]
    assert (feature["properties"]["lon"], feature["properties"]["lat"]) == pytest.approx(place, abs=1e-6)
    assert np.mean(feature["geometry"]["coordinates"][0][:4], 0) == pytest.approx(place, abs=1e-6)
    assert Image.open(tmp_path / "s.png").getpixel((150, 97)) == (0, 255, 0)


@pytest.mark.parametrize("method", ["ca", "two-parameter", "os", "fixed"])
def test_every_method_on_decibels(method, cli, tmp_path):
    with np.errstate(divide="ignore"):
        write_npy(tmp_path / "s.npy", 20 * np.log10(one_ship() / 100))
    [row] = table(cli("cfar", "s.npy", "--method", method).out)
    assert [float(row[name]) for name in ("x", "y", "xmin", "ymax")] == [150, 105, 140, 110]


def test_masks_and_files_that_cannot_be_used(cli, tmp_path):
    write_npy(tmp_path / "s.npy", one_ship())
    (tmp_path / "broken.npy").write_bytes(b"\x93NUMPY")
    assert table(cli("cfar", "s.npy", "--mask", write_png(tmp_path / "land.png", one_ship() > 50)).out) == []
    assert "small.png" in cli("cfar", "s.npy", "--mask", write_png(tmp_path / "small.png"), status=2).err
    assert "GeoJSON" in cli("cfar", "s.npy", "-o", "out.geojson", status=2).err
    result = cli("cfar", "broken.npy", "s.npy", status=2)
    assert "broken.npy" in result.err
    assert len(table(result.out)) == 1


@pytest.mark.slow
def test_train_detect_name_and_evaluate(train, cli, chip_folder, tmp_path):
    lines = ["image,xmin,ymin,xmax,ymax,label"]
    for index, scene in enumerate(simulate_scenes(4, size=640)):
        write_png(tmp_path / f"data/{index}.png", (80 * scene.image).clamp(0, 255))
        lines += [
            ",".join(map(str, [f"{index}.png", *box, name]))
            for box, name in zip(scene.targets.boxes.tolist(), scene.targets.names, strict=True)
        ]
    (tmp_path / "data/boxes.csv").write_text("\n".join(lines))
    assert "experiment=detector" in cli("train", "data.root=data", status=2).err
    metrics = train("experiment=two_stage", "data.root=data")
    cli("evaluate", "run/model.safetensors", "data", "-o", "again")
    assert json.loads((tmp_path / "again/metrics.json").read_text())["stages"] == metrics["stages"]
    trained = table((tmp_path / "run/detections.csv").read_text())
    cli("train", f"data.root={chip_folder}", "recognizer.members=[edges]", "stress=0", "hydra.run.dir=chips")
    scene = trained[0]["image"]
    found = table(cli("detect", "run/model.safetensors", f"data/{scene}", "--classify", "chips/model.safetensors").out)
    assert [row["x"] for row in found] == [row["x"] for row in trained if row["image"] == scene]
    assert {row["label"] for row in found} <= {"tank", "truck", "dozer", "unknown"}
    assert list(found[0])[-3:] == ["label_score", "id", "contrast_db"]
    assert "sartorch detect" in cli("predict", "run/model.safetensors", "data", status=2).err


def test_every_detector_gives_oriented_boxes_and_takes_a_threshold(cli, tmp_path):
    [image] = hulls([60], 200, 10, degrees=-30, gain=20)
    write_npy(tmp_path / "s.npy", image.numpy())
    (tmp_path / "ships").mkdir()  # a folder does not hide the built-in model
    for words, unreachable in ((["detect", "ships"], 1.1), (["cfar", "--guard", 121], 99)):
        [row] = table(cli(*words, "s.npy").out)
        assert list(row)[8:12] == ["label", "length", "width", "heading"]
        assert float(row["heading"]) == pytest.approx(60, abs=3)
        glow = 8  # pixels: `ships` outlines the blur around a bright hull too, as labellers do
        assert [float(row["length"]), float(row["width"])] == pytest.approx([60, 10], abs=glow)
        assert table(cli(*words, "s.npy", "--threshold", unreachable).out) == []


def test_a_file_named_ships_comes_before_the_built_in_model(cli, tmp_path):
    write_npy(tmp_path / "s.npy", one_ship())
    assert table(cli("detect", "ships", "s.npy").out)[0]["label"] == "ship"
    assert "simulated" in cli("info", "ships").out
    sartorch.save(Prescreener(), tmp_path / "ships")
    assert table(cli("detect", "ships", "s.npy").out)[0]["label"] == "target"


def with_its_glow(ship):
    """The simulator's polygon is the bare hull. People outline what shows of a ship, which is its box."""
    hull = np.array(ship.polygon)
    start, end = np.reshape(ship.box, (2, 2))
    return start + (hull - hull.min(0)) / np.ptp(hull, axis=0) * (end - start)


@pytest.mark.slow
def test_fine_tuning_from_polygons_is_scored_by_overlap(train, cli, tmp_path):
    for index, scene in enumerate(simulate_ships(4, size=256, seed=1, land=False)):
        write_npy(tmp_path / f"{index}.npy", scene.image.numpy())
        lines = [[0, *(with_its_glow(ship) / 256).ravel()] for ship in scene.targets]
        (tmp_path / f"{index}.txt").write_text("\n".join(" ".join(map(str, line)) for line in lines))
    short = "trainer.max_epochs=1", "trainer.batch_size=8"
    metrics = train("experiment=dense", "data.root=.", "detector.start=ships", *short)
    assert 0.2 < metrics["ap"] < metrics["ap50"] <= 1
    assert not metrics["simulated"]
    assert sartorch.load(tmp_path / "run/model.safetensors").learnt_outlines
    assert "Precision against recall" in (tmp_path / "run/report.html").read_text()
    assert "nothing" in cli("train", "experiment=dense", "detector.start=nothing", status=2).err


@pytest.mark.slow
def test_fine_tuning_that_loses_says_so(cli, tmp_path):
    for index, scene in enumerate(simulate_ships(4, size=256, seed=1, land=False)):
        part = "test" if index % 2 else "train"
        (tmp_path / part).mkdir(exist_ok=True)
        write_npy(tmp_path / f"{part}/{index}.npy", scene.image.numpy())
        boxes = scene.boxes if part == "test" else torch.tensor([[10.0, 10, 200, 30]])  # wrong, and the ships left out
        lines = [[0, *((box[:2] + box[2:]) / 512).tolist(), *((box[2:] - box[:2]) / 256).tolist()] for box in boxes]
        (tmp_path / f"{part}/{index}.txt").write_text("\n".join(" ".join(map(str, line)) for line in lines))
    words = "experiment=dense", "data.root=.", "detector.start=ships", "trainer.max_epochs=2", "hydra.run.dir=run"
    said = cli("train", *words, "trainer.batch_size=8")
    metrics = json.loads((tmp_path / "run/metrics.json").read_text())
    assert metrics["start"]["f1"] > 0.6 > metrics["f1"]
    assert f"F1 from {metrics['start']['f1']:.3f} to {metrics['f1']:.3f}" in said.out
    assert "worse than its start" in said.err


def test_ships_on_real_images(real_data, cli):
    pytest.importorskip("rasterio")
    found = table(cli("detect", "ships", real_data / "formats/ships_float32_wgs84.tif").out)
    np.testing.assert_allclose(sorted((float(row["lon"]), float(row["lat"])) for row in found), THREE_SHIPS, atol=5e-4)


@pytest.mark.slow
def test_ships_on_ssdd(real_data, cli, tmp_path):
    cli("evaluate", "ships", real_data / "ssdd", "-o", "ssdd")
    metrics = json.loads((tmp_path / "ssdd/metrics.json").read_text())
    assert metrics["ap50"] >= 0.83
    assert metrics["subsets"]["offshore"]["f1"] >= 0.92


@pytest.mark.slow
def test_ships_on_a_real_scene(real_data, cli, tmp_path):
    cli("evaluate", "ships", real_data / "ls_ssdd", "-o", "scene")
    metrics = json.loads((tmp_path / "scene/metrics.json").read_text())
    assert metrics["f1"] >= 0.8
    assert metrics["recall"] >= 0.75


@pytest.mark.slow
def test_training_from_folders_of_chips(train, tmp_path):
    for index, chip in enumerate(simulate_chips(4, size=96)):
        write_png(tmp_path / f"data/target/{index}.png", (80 * chip.image).clamp(0, 255))
        clutter = 10 * rayleigh(96, 96, seed=index)
        clutter[40:50, 40 : 45 + index % 9] *= 3
        write_png(tmp_path / f"data/clutter/{index}.png", clutter)
    metrics = train("experiment=two_stage", "data.root=data")
    assert metrics["pd"] > 0.9
    assert metrics["pf"] < 0.1


def test_cfar_on_the_format_samples(real_data, cli):
    pytest.importorskip("rasterio")
    ships = table(cli("cfar", real_data / "formats/ships_float32_wgs84.tif").out)
    places = sorted((float(row["lon"]), float(row["lat"])) for row in ships)
    np.testing.assert_allclose(places, THREE_SHIPS, atol=5e-4)
    assert all(float(row["ymin"]) >= 75 for row in table(cli("cfar", real_data / "formats/decibel_4band_nan.tif").out))
    assert all(
        float(row["xmax"]) < 1250
        for row in table(cli("cfar", real_data / "formats/sentinel1_gcps_zero_border.tif").out)
    )


def test_every_format_sample_opens(real_data, cli):
    rasterio = pytest.importorskip("rasterio")
    files = [path for path in (real_data / "formats").rglob("*") if path.is_file()]
    scales = {path.name: cli("info", path).out.split("stored as:")[1].split()[0] for path in files}
    assert len(scales) == 18
    assert {name for name, scale in scales.items() if scale != "amplitude"} == {"decibel_4band_nan.tif"}
    parts = np.load(real_data / "formats/slc_real_imag_last.npy")
    np.testing.assert_allclose(
        read_image(real_data / "formats/slc_real_imag_last.npy"), np.hypot(*parts.T).T, rtol=1e-5
    )
    with rasterio.open(real_data / "formats/sicd_float32.nitf") as file:
        np.testing.assert_allclose(read_image(file.name), np.hypot(*file.read()), rtol=1e-5)
