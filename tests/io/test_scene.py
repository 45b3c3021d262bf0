"""A file means the same to training, ``evaluate``, ``detect``, ``cfar`` and ``info``."""

import numpy as np
import pytest
import torch

import sartorch
from sartorch.data import read_scenes
from sartorch.detect import Detector, Instances, SceneCFAR, Tiling
from sartorch.io import open_scene, read_image
from tests.helpers import rayleigh, table, write_npy
from tests.scenes import UTM, write_bands

SHIPS = {"VV": [40, 50, 52, 56], "VH": [150, 120, 162, 126]}


@pytest.fixture
def folder(tmp_path):
    """A located scene whose two ships each show in one polarisation alone."""
    bands = {name: (30 * rayleigh(200, 240, seed=seed)).numpy() for seed, name in enumerate(SHIPS)}
    for name, (left, top, right, bottom) in SHIPS.items():
        bands[name][top:bottom, left:right] = 900
    (tmp_path / "data").mkdir()
    write_bands(tmp_path / "data/scene.tif", bands, **UTM)
    rows = [f"scene.tif,{','.join(map(str, box))}" for box in SHIPS.values()]
    (tmp_path / "data/boxes.csv").write_text("\n".join(["image,xmin,ymin,xmax,ymax", *rows]))
    return tmp_path / "data"


def test_every_command_searches_the_same_polarisations(folder, cli, tmp_path):
    sartorch.save(SceneCFAR(), tmp_path / "model")
    assert "F1 1.000" in cli("evaluate", "model", folder, "-o", "run").out
    evaluated = table((tmp_path / "run/detections.csv").read_text())
    for words in (["detect", "model"], ["cfar"]):
        found = table(cli(*words, folder / "scene.tif").out)
        assert {row["bands"] for row in found} == {"VV", "VH"}
        assert [{key: row[key] for key in list(evaluated[0])[1:]} for row in found] == [
            {key: row[key] for key in list(row)[1:]} for row in evaluated
        ]
    assert "VV and VH" in cli("info", folder / "scene.tif").out
    assert "recall 0.500" in cli("evaluate", "model", folder, "--band", "VH").out


def test_a_detector_learns_from_each_polarisation_and_searches_them_all(folder):
    class Listening(Detector):
        def tiling(self):
            return Tiling(0)

        def learn(self, scenes):
            self.seen = [(each.scene, int(next(self.tiles(each.image)).pixels.argmax()) // 240) for each in scenes]

    with open_scene(folder / "scene.tif") as scene:
        assert [image.name for image in scene.polarisations] == ["VV", "VH"]
        assert Listening().fit([scene], [Instances(torch.tensor([SHIPS["VV"]]).float())]).seen == [(0, 50), (0, 120)]
        assert sorted(SceneCFAR().search(scene).boxes.tolist()) == list(SHIPS.values())


def test_training_reads_a_noise_floor_as_a_search_does(tmp_path):
    amplitude = np.maximum(rayleigh(200, 200).numpy() ** 2 - 1, 1e-10) ** 0.5
    path = write_npy(tmp_path / "floor.npy", amplitude.astype(np.float32))
    scenes = read_scenes(tmp_path)
    with scenes.open(scenes.scenes[0]) as trained_on, open_scene(path) as searched:
        assert torch.equal(trained_on[:, :], searched.polarisations[0][:, :])
        assert trained_on[:, :].min() > 100 * read_image(path).min()
