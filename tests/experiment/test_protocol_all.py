"""``protocol=all`` fits on every label, and measures by cross-validation."""

import csv

import pytest
import torch

import sartorch
from sartorch.data import ChipSet, read_chips, split
from sartorch.data.chipset import Chip
from sartorch.data.protocols.table import training_protocol
from tests.helpers import rand, write_png

QUICK = "recognizer.members=[edges]", "recognizer.other_alpha=0.001"


def noise_folder(root, **counts):
    for number, (label, count) in enumerate(counts.items()):
        for index in range(count):
            write_png(root / label / f"{index}.png", 100 + 20 * rand(8, 8, seed=100 * number + index))
    return root


def rows_of(file):
    return list(csv.DictReader(file.read_text().splitlines()))


def test_few_labels_are_all_learnt_and_each_is_tested_by_a_model_without_it(train, tmp_path):
    root = noise_folder(tmp_path / "chips", a=15, b=15, rare=1, unlabelled=4)
    metrics = train(*QUICK, f"data.root={root}")
    assert (metrics["protocol"], metrics["folds"], metrics["n_train"], metrics["n_test"]) == ("all", 5, 31, 30)
    assert metrics["accuracy"] < 0.75  # of pure noise, which the model knows by heart
    assert len({row["path"] for row in rows_of(tmp_path / "run/predictions.csv")}) == 30
    assert "leave out rare" in metrics["notes"][-2]
    assert "hardest chips" in metrics["notes"][-1]
    labelled = read_chips(root).labelled
    assert sartorch.load(tmp_path / "run").predict(labelled.images) == labelled.labels


@pytest.mark.parametrize(("count", "words"), [(1, []), (3, ["protocol=all", "protocol.folds=0"])])
def test_with_nothing_held_out_there_is_a_model_and_no_figure(train, tmp_path, count, words):
    metrics = train(*QUICK, f"data.root={noise_folder(tmp_path / 'chips', a=count, b=count)}", *words)
    assert (metrics["n_train"], metrics["n_test"], metrics["accuracy"]) == (2 * count, 0, None)
    assert sartorch.load(tmp_path / "run").classes == ["a", "b"]


def test_folds_keep_groups_and_copies_together():
    chips = [
        Chip(f"{index}", "ab"[index % 2], group=f"{index // 4}", image=rand(8, 8, seed=index)) for index in range(40)
    ]
    chips += [
        Chip("copy", "a", image=chips[0].image.clone()),
        Chip("unlabelled copy", "", image=chips[0].image.clone()),
    ]
    folds = split(ChipSet(chips), "all", folds=4)
    assert sorted(chip.name for fold in folds for chip in fold.test) == sorted(chip.name for chip in chips[:-1])
    contradicted = ChipSet([*chips, Chip("other label", "b", image=chips[0].image.clone())])
    assert "different labels" in split(contradicted, "all")[0].notes[0]
    for fold in folds:
        assert not {chip.group for chip in fold.train} & {chip.group for chip in fold.test} - {""}
        assert not any(torch.equal(one.image, other.image) for one in fold.train for other in fold.test)


@pytest.mark.parametrize(
    ("labelled", "unlabelled", "protocol"),
    [(2, 0, "all"), (4, 0, "random"), (40, 1, "all"), (41, 41, "random"), (41, 42, "all")],
)
def test_the_default_draws_a_test_set_only_from_labels_that_can_spare_it(labelled, unlabelled, protocol):
    labels = [*("ab" * labelled)[:labelled], *[""] * unlabelled]
    assert training_protocol(ChipSet([Chip(str(index), label) for index, label in enumerate(labels)])) == protocol


def test_answers_for_the_pool_are_trained_on_beside_a_test_folder(tmp_path):
    noise_folder(tmp_path, unlabelled=3)
    write_png(tmp_path / "test/a/1.png")
    (tmp_path / "chips.csv").write_text("path,label\nunlabelled/0.png,a\n")
    [drawn] = split(read_chips(tmp_path))
    assert (drawn.train.labels, [chip.name for chip in drawn.test]) == (["a", "", ""], ["test/a/1.png"])
