"""The commands ``update`` and ``embed``, and ``predict --scores``."""

import csv
import json

import numpy as np
import pytest
import torch

import sartorch
from sartorch.data import read_chips, simulate_chips
from sartorch.features import HOG
from tests.helpers import write_png


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """A small recogniser of tanks and trucks, whose chips are gone, and folders of the others."""
    root = tmp_path_factory.mktemp("update")
    for number, chip in enumerate(simulate_chips(12, size=64).where(lambda c: c.label in ("tank", "truck", "dozer"))):
        side = "test" if chip.split == "test" else "new" if chip.label == "dozer" else "old"
        write_png(root / side / chip.label / f"{number}.png", (chip.image * 80).clamp(0, 255))
    old = read_chips(root / "old")
    model = sartorch.Recognizer(["edges"], early_exit=None, gated=False).fit(old.images, old.labels)
    sartorch.save(model, root / "model.safetensors")
    (root / "old").rename(root / "gone")
    return root


def test_a_new_class_is_learnt_and_its_chips_are_never_tested_on(cli, folders, tmp_path):
    said = cli("update", folders / "model.safetensors", folders / "new", "-o", "new.safetensors").out.splitlines()
    assert [line.split()[0] for line in said[1:4]] == ["dozer", "tank", "truck"]
    assert "new classes: dozer; held-out accuracy on the old chips" in said[-1]
    new = read_chips(folders / "new")
    assert set(sartorch.load("new.safetensors").predict(new.images)) == {"dozer"}

    for side in ("gone", "new"):
        assert "are training chips" in cli("evaluate", "new.safetensors", folders / side, status=2).err
    cli("evaluate", "new.safetensors", folders / "test", "-o", "tested")
    assert json.loads((tmp_path / "tested/metrics.json").read_text())["n_train"] == 3 * len(new)


def test_an_update_learns_the_unlabelled_chips_and_not_those_marked_for_testing(folders):
    chips = read_chips(folders / "test")
    for chip in chips.chips[1::2]:
        chip.label = ""
    chips.chips[0].split = "test"
    rows = sartorch.update(folders / "model.safetensors", chips).classes
    assert sum(row.labelled for row in rows) == len(chips.labelled) - 1
    assert sum(row.propagated for row in rows) <= len(chips.unlabelled)


@pytest.mark.slow
def test_an_updated_model_exports_without_its_record_of_the_chips(folders, tmp_path):
    model = sartorch.update(folders / "model.safetensors", folders / "new").model
    sartorch.export(model, tmp_path / "model.pt")
    exported = torch.jit.load(tmp_path / "model.pt")
    chips = torch.stack(read_chips(folders / "test").images).float()
    torch.testing.assert_close(exported(chips), model(chips))
    assert not [name for name, values in exported.named_buffers() if name.endswith("marks") and values.numel()]


def test_an_update_keeps_the_model_that_it_is_given_and_refuses_other_kinds(cli, folders):
    model = folders / "model.safetensors"
    assert "which this command reads" in cli("update", model, folders / "new", "-o", model, status=2).err
    assert "sartorch train" in cli("update", "ships", folders / "new", "-o", "new.safetensors", status=2).err


def test_embed_writes_the_features_of_the_files_that_can_be_read(cli, folders, tmp_path):
    (tmp_path / "broken.png").write_bytes(b"\x89PNG")
    cli("embed", folders / "model.safetensors", folders / "new", "broken.png", "-o", "features.npz", status=2)
    chips = read_chips(folders / "new")
    with np.load(tmp_path / "features.npz") as arrays:
        assert arrays["paths"].tolist() == [str(chip.file) for chip in chips]
        roots = torch.stack(chips.images).float().sqrt()
        expected = torch.nn.functional.normalize(HOG(12, sigma=1.2, cell=8)(roots).flatten(1))
        np.testing.assert_allclose(arrays["features"], expected, atol=1e-3)


def test_predict_writes_every_score_when_asked(cli, folders):
    plain = cli("predict", folders / "model.safetensors", folders / "new").out
    assert plain.splitlines()[0] == "path,label,score"
    rows = list(
        csv.DictReader(cli("predict", folders / "model.safetensors", folders / "new", "--scores").out.splitlines())
    )
    scores = [[float(row[f"score_{name}"]) for name in ("tank", "truck")] for row in rows]
    expected = sartorch.load(folders / "model.safetensors").scores(read_chips(folders / "new").images)
    np.testing.assert_allclose(scores, expected, atol=1e-3)
