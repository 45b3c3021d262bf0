"""Suspect labels, and explanations."""

import shutil

import numpy as np
import pytest
import torch

from sartorch import Pipeline
from sartorch.classify import LDA
from sartorch.classify.explanation import occlusion_map
from sartorch.data import simulate_chips
from sartorch.preprocess import CenterCrop
from tests.helpers import rand, table

FEW_MEMBERS = ["recognizer.without=[level,vehicle,plain]", "recognizer.turns=[]"]


def write_chips(folder, chips, labels):
    for number, (label, image) in enumerate(zip(labels, chips.images, strict=True)):
        (folder / label).mkdir(parents=True, exist_ok=True)
        np.save(folder / label / f"{number}.npy", image.numpy())


@pytest.mark.slow
@pytest.mark.parametrize("validated", [3000, 150])
def test_wrong_labels_come_first_with_the_right_one(validated, train, tmp_path):
    chips = simulate_chips(45, size=64)
    chips = chips.where(lambda chip: chip.label in chips.classes[:3])
    labels = chips.labels
    wrong = {number: chips.labels[(number + 90) % 270] for number in range(5, 270, 37)}
    write_chips(tmp_path / "chips", chips, [wrong.get(number, label) for number, label in enumerate(labels)])
    metrics = train("data.root=chips", "stress=0", *FEW_MEMBERS, f"recognizer.max_validated={validated}")
    rows = table((tmp_path / "run/suspects.csv").read_text())
    assert (list(rows[0]), len(rows)) == (["path", "label", "suggested", "score"], metrics["n_train"])
    numbers = [int(row["path"].split("/")[1].removesuffix(".npy")) for row in rows]
    places = [place for place, number in enumerate(numbers) if number in wrong]
    assert len(places) >= 4
    assert max(places) < 2 * len(places)
    assert [rows[place]["suggested"] for place in places] == [labels[numbers[place]] for place in places]
    assert rows[0]["path"] in (tmp_path / "run/report.html").read_text()


def test_occlusion_finds_the_pixels_that_part_the_classes():
    chips = 1 + 0.1 * rand(40, 40, 40).float()
    chips[:20, 8:12, 28:32] += 3
    model = Pipeline(CenterCrop(40), LDA(0.5)).fit(chips, [0] * 20 + [1] * 20)
    evidence = occlusion_map(model, chips[0], torch.nan, 0, 1)
    assert evidence[8:12, 28:32].min() > 20 * evidence[20:].abs().max()


@pytest.mark.slow
@pytest.mark.parametrize("words", [FEW_MEMBERS, ["experiment=kpca_nn", "protocol=random"]])
def test_a_training_chip_is_its_own_nearest_wherever_the_chips_now_are(words, train, cli, tmp_path):
    chips = simulate_chips(3, size=64)
    write_chips(tmp_path / "chips", chips, chips.labels)
    train("data.root=chips", "stress=0", *words)
    sides = {row["split"]: row["path"] for row in table((tmp_path / "run/files.csv").read_text())}
    for split, name in sides.items():
        shutil.copy(tmp_path / "chips" / name, tmp_path / f"{split}.npy")

    def page(*flags):
        result = cli("predict", "run", "train.npy", "test.npy", "--explain", "why.html", *flags)
        assert len(table(result.out)) == 2
        return (tmp_path / "why.html").read_text()

    first = page()
    assert float(first.partition(f"\n{sides['train']}<")[0].rpartition("distance ")[2]) < 1e-3
    assert f"\n{sides['test']}<" not in first
    (tmp_path / "chips").rename(tmp_path / "moved")
    assert "--training DIR" in page()
    assert page("--training", "moved") == first
    assert "Cannot write" in cli("predict", "run", "test.npy", "--explain", "test.npy", status=2).err
