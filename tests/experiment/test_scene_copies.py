"""A detector is not scored on scenes or targets that it has learnt from."""

import json

import numpy as np
import pytest
import torch

from sartorch import load
from sartorch.data import ChipSet, SceneSet, read_scenes, simulate_scenes
from sartorch.data.chipset import Chip
from sartorch.data.protocols.copies import unseen_library, unseen_scenes
from sartorch.data.protocols.sampling import split_scenes
from sartorch.data.sceneset import LabelledScene
from sartorch.experiment import scenes as scene_tests
from sartorch.io.labels.shapes import Labels, square
from tests.helpers import rayleigh, table, write_npy


def scene(name, image, *places):
    return LabelledScene(name, Labels(square(x, y, 30, "ship") for x, y in places), image=image)


def test_a_drawn_split_keeps_mirrored_and_overlapping_scenes_together():
    scenes = []
    for index in range(5):
        sea = rayleigh(128, 200, seed=index)
        scenes += [scene(f"{index} left", sea[:, :140], (100, 60)), scene(f"{index} right", sea[:, 60:], (40, 60))]
        scenes.append(scene(f"{index} mirrored", sea[:, :140].flip(1), (40, 60)))
    for seed in range(3):
        train, test = split_scenes(SceneSet(scenes), seed)
        assert len(test) in (3, 6)
        assert {each.name[0] for each in train}.isdisjoint(each.name[0] for each in test)


def test_one_target_among_many_does_not_tie_two_scenes_together():
    sea = rayleigh(100, 520)
    places = [(50, 50), (150, 50), (250, 50)]
    tiles = SceneSet([scene("left", sea[:, :300], *places), scene("right", sea[:, 200:], *places)])
    train, test = split_scenes(tiles, 0)
    assert [len(each.targets) for each in unseen_scenes(test, train)] == [2]


def test_a_learnt_scene_is_left_out_and_a_learnt_target_ignored():
    sea = rayleigh(128, 300)
    train = SceneSet([scene("left", sea[:, :180], (140, 60))])
    tile = scene("right", sea[:, 100:], (40, 60), (150, 60))
    new = scene("new", rayleigh(128, 180, seed=1), (140, 60))
    rest, same = unseen_scenes(SceneSet([scene("relabelled", sea[:, :180], (50, 50)), tile, new]), train)
    assert same is new
    assert (rest.boxes.tolist(), rest.ignored.boxes.tolist()) == ([[135, 45, 165, 75]], [[25, 45, 55, 75]])


def test_a_library_loses_the_chips_that_were_cut_from_the_scenes():
    sea = rayleigh(200, 200)
    cuts = {"around": sea[38:166, 33:161], "along": sea[85:115, 85:115], "other": rayleigh(128, 128, seed=1)}
    library = ChipSet([Chip(name, "ship", image=image) for name, image in cuts.items()])
    assert [chip.name for chip in unseen_library(library, SceneSet([scene("sea", sea, (100, 100))]))] == ["other"]


@pytest.mark.slow
def test_a_cascade_learns_nothing_of_random_labels_from_a_library_of_its_test_scenes(train, cli, tmp_path):
    lines = ["image,xmin,ymin,xmax,ymax,label"]
    rng = np.random.default_rng(0)
    (tmp_path / "scenes").mkdir()
    for index, each in enumerate(simulate_scenes(2).scenes):
        np.save(tmp_path / f"scenes/{index}.npy", each.image)
        for box in each.boxes.long():
            label = rng.choice(list("abcd"))
            lines.append(",".join(map(str, [f"{index}.npy", *box.tolist(), label])))
            x, y = torch.div(box[:2] + box[2:], 2, rounding_mode="floor")
            (tmp_path / f"chips/{label}").mkdir(parents=True, exist_ok=True)
            np.save(tmp_path / f"chips/{label}/{len(lines)}.npy", np.pad(each.image, 48)[y : y + 96, x : x + 96])
    (tmp_path / "scenes/boxes.csv").write_text("\n".join(lines))
    stages = ["experiment=atr", "prescreener=cfar", "discriminator=none", "classifier.recognizer.turns=[]"]
    metrics = train(*stages, "data.root=scenes", "data.chips=chips", "data.scale=amplitude")
    tested = tuple(row["path"] for row in table((tmp_path / "run/files.csv").read_text()) if row["split"] == "test")
    assert metrics["n_library_copies"] == sum(line.startswith(tested) for line in lines)
    assert metrics["pcc"] < 0.6 < 0.8 < metrics["pcc_with_copies"]

    (tmp_path / "scenes/boxes.csv").write_text("\n".join(lines).replace("0.npy", "moved.npy"))
    (tmp_path / "scenes/0.npy").rename(tmp_path / "scenes/moved.npy")
    cli("evaluate", "run", "scenes", "--scale", "amplitude", "-o", "again")
    again = json.loads((tmp_path / "again/metrics.json").read_text())
    assert (again["n_test"], again["n_copies"], again["pcc"]) == (len(tested), metrics["n_train"], metrics["pcc"])


@pytest.mark.slow
def test_the_figures_with_copies_take_no_second_search(train, tmp_path, monkeypatch):
    [first, second, _] = simulate_scenes(2, size=512).scenes
    lines = ["image,xmin,ymin,xmax,ymax"]
    for name, each in {"train/a.npy": first, "test/a.npy": first, "test/b.npy": second}.items():
        write_npy(tmp_path / "data" / name, each.image)
        lines += [",".join(map(str, [name, *box])) for box in each.boxes.tolist()]
    (tmp_path / "data/boxes.csv").write_text("\n".join(lines))
    searched, search = [], scene_tests._search
    monkeypatch.setattr(scene_tests, "_search", lambda *given: searched.append(given[-1].name) or search(*given))
    metrics = train(
        "experiment=atr",
        "prescreener=cfar",
        "discriminator=none",
        "classifier=none",
        "data.root=data",
        "data.scale=amplitude",
    )
    assert searched == ["test/b.npy", "test/a.npy"]
    assert metrics["n_targets"] == len(second.boxes)
    given = read_scenes("data", scale="amplitude").where(lambda scene: scene.split == "test")
    anew = scene_tests.try_detector(load(tmp_path / "run"), given)
    for key in ("n_targets", "found", "false_alarms", "ap"):
        assert metrics["with_copies"][key] == anew.metrics[key]
    assert metrics["f1_with_copies"] == anew.metrics["f1"] > 0
