import pytest
import torch

from sartorch import InputError
from sartorch.data import SceneSet, read_clutter, simulate_chips, simulate_scenes, split
from sartorch.data.protocols.clutter import Clutter
from sartorch.data.sceneset import LabelledScene
from sartorch.io.labels.shapes import Labels, Shape
from tests.helpers import rayleigh, write_png


def test_clutter_keeps_clear_of_boxes_and_gaps_and_finds_bright_spots():
    image = rayleigh(300, 300)
    image[100:140, 100:140] = 50  # a labelled target
    image[230:242, 60:72] = 20
    image[:, 280:] = torch.nan
    clutter = Clutter(SceneSet([LabelledScene("s", Labels([Shape("t", (100, 100, 140, 140))]), image=image)]))
    for chip in clutter.cut(32, 0, random=500):
        x, y = map(int, chip.name.split("@")[1].split(","))
        assert not (38 < x < 170 and 38 < y < 170)
        assert chip.image.isfinite().all()
    assert clutter.cut(32, 0, brightest=1)[0].image[12:20, 12:20].min() == 20


def test_no_scene_feeds_both_sides():
    scenes = simulate_scenes(4, size=512)
    for scene in scenes:
        scene.split = ""
    [result] = split(
        simulate_chips(2, size=64), "target_clutter", clutter=Clutter(scenes), size=32, train_random=50, test_random=50
    )

    def sources(chips):
        return {chip.name.split("@")[0] for chip in chips if chip.label == "clutter"}

    assert sources(result.train) and sources(result.test)
    assert not sources(result.train) & (sources(result.test) | sources(result.probes["brightest"]))


def test_hard_clutter_looks_beside_the_vehicle():
    [result] = split(simulate_chips(5), "random_fraction", reject_clutter=True, repeats=1, fraction=0.5)
    assert result.test.counts() == {"clutter": 45, "target": 30}
    middle = {
        name: [c.image[58:74, 56:72].mean() for c in result.test if c.label == name] for name in ("clutter", "target")
    }
    assert sum(middle["clutter"]) / 45 < 0.4 * sum(middle["target"]) / 30


def test_a_folder_of_clutter_chips(tmp_path):
    for index in range(5):
        write_png(tmp_path / f"{index}.png")
    [result] = split(simulate_chips(1, size=32), "target_clutter", clutter=read_clutter(tmp_path))
    assert (result.train.counts()["clutter"], result.test.counts()["clutter"]) == (3, 2)


def test_missing_clutter_names_the_key():
    with pytest.raises(InputError, match=r"data\.clutter"):
        split(simulate_chips(1, size=32), "target_clutter")
