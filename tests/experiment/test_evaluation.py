"""A score never counts what the model learnt from."""

import json

import numpy as np
import pytest

import sartorch
from sartorch.classify import LDA, MLP, Member, StackingEnsemble
from sartorch.data import ChipSet, read_chips, split
from sartorch.data.chipset import Chip
from sartorch.data.protocols.sampling import separated
from sartorch.errors import InputError
from sartorch.experiment.evaluation import evaluate
from sartorch.nn import Trainer
from sartorch.preprocess import CenterCrop
from tests.helpers import rayleigh, table, write_png

QUICK = ["experiment=kpca_nn", "steps.crop.size=32", "data.root=chips"]


def speckle(seed):
    return (50 * rayleigh(40, 40, seed=seed)).clamp(0, 255).byte().numpy()


@pytest.fixture
def noise(tmp_path):
    """Forty chips of two classes, with nothing to learn."""
    for index in range(40):
        write_png(tmp_path / f"chips/{'ab'[index % 2]}/{index}.png", speckle(index))
    return tmp_path / "chips"


def numbers(folder, side):
    rows = table((folder / "files.csv").read_text())
    return {int(row["path"].rpartition("/")[2].partition(".")[0]) for row in rows if row["split"] == side}


def test_a_model_is_evaluated_without_a_word(posed_run, chip_folder, capsys):
    capsys.readouterr()
    outcome = evaluate(str(posed_run / "model.safetensors"), str(chip_folder))
    assert outcome.metrics["confusion"] == json.loads((posed_run / "metrics.json").read_text())["confusion"]
    assert tuple(capsys.readouterr()) == ("", "")


def test_only_one_protocol_takes_a_value(posed_run, chip_folder):
    with pytest.raises(InputError, match="Only eoc_depression"):
        evaluate(str(posed_run), str(chip_folder), protocol="random:3")


def test_training_chips_stay_out_after_they_are_relabelled_converted_and_added_to(noise, train, cli, tmp_path):
    train(*QUICK, "protocol=random")
    first, second, third, *_ = numbers(tmp_path / "run", "train")
    [moved] = noise.glob(f"*/{first}.png")
    moved.rename(noise / "ba"[first % 2] / moved.name)
    (noise / f"{'ab'[second % 2]}/{second}.png").unlink()
    np.save(noise / f"a/{second}.npy", speckle(second)[::-1] / 255)
    write_png(noise / f"{'ab'[third % 2]}/100.png", np.roll(speckle(third).T, 2, 0))
    write_png(noise / "a/101.png", speckle(101))
    assert "without 29 that the model learnt from" in cli("evaluate", "run", "chips", "-o", "again").out
    assert numbers(tmp_path / "again", "test") == numbers(tmp_path / "run", "test") | {101}


def test_a_model_that_python_fitted_knows_its_chips_too(noise, tmp_path):
    chips = read_chips(noise)
    half = chips.of(chips.chips[::2])
    sartorch.save(sartorch.Pipeline(CenterCrop(32), LDA(0.1)).fit(half), tmp_path / "half.safetensors")
    metrics = evaluate(str(tmp_path / "half.safetensors"), str(noise)).metrics
    assert (metrics["n_test"], metrics["n_copies"]) == (20, 20)
    assert metrics["accuracy_with_copies"] == pytest.approx((1 + metrics["accuracy"]) / 2)
    sartorch.save(sartorch.Pipeline(CenterCrop(32), LDA(0.1)).fit(chips), tmp_path / "all.safetensors")
    with pytest.raises(InputError, match="All 40 test chips are training chips"):
        evaluate(str(tmp_path / "all.safetensors"), str(noise))


@pytest.mark.parametrize("protocol", ["random", "random_fraction", "few_shot"])
def test_a_drawn_split_keeps_copies_on_one_side(protocol):
    chips = [
        Chip(f"{index}/{turn}", "ab"[index % 2], image=(1 + turn % 3) * rayleigh(40, 40, seed=index).rot90(turn))
        for turn in (0, 1, 2, 12)
        for index in range(20)
    ]
    for each in split(ChipSet(chips), protocol):
        sources = [{chip.name.partition("/")[0] for chip in side} for side in (each.train, each.test)]
        assert all(sources)
        assert set.isdisjoint(*sources)


def test_an_unlabelled_copy_of_a_test_chip_is_not_learnt_from():
    sides = ["train", "train", "test", "test"]
    chips = [Chip(side, "ab"[n % 2], split=side, image=rayleigh(40, 40, seed=n)) for n, side in enumerate(sides)]
    chips += [Chip(f"as {n}", "", image=rayleigh(40, 40, seed=n).flip(0)) for n in (3, 4)]
    assert [chip.name for chip in split(ChipSet(chips))[0].train] == ["train", "train", "as 4"]


@pytest.mark.parametrize(("groups", "tested"), [("xyxz", ["3"]), ("xyxy", ["2", "3"])])
def test_a_given_split_loses_the_test_chips_of_training_groups_unless_it_has_no_others(groups, tested):
    chips = [
        Chip(str(n), "ab"[n % 2], split="train" if n < 2 else "test", image=rayleigh(8, 8, seed=n), group=group)
        for n, group in enumerate(groups)
    ]
    assert [chip.name for chip in separated(split(ChipSet(chips)))[0].test] == tested


def test_a_users_split_is_scored_without_its_copies_and_with_them(noise, train, cli, tmp_path):
    noise.rename(tmp_path / "train")
    noise.mkdir()
    (tmp_path / "train").rename(noise / "train")
    for index in range(30, 50):
        write_png(noise / f"test/{'ab'[index % 2]}/{index}.png", speckle(index))
    metrics = train(*QUICK, "protocol=given")
    assert (metrics["n_test"], metrics["n_copies"]) == (10, 10)
    assert metrics["accuracy_with_copies"] == pytest.approx((1 + metrics["accuracy"]) / 2)
    assert numbers(tmp_path / "run", "copy") == set(range(30, 40))
    out = cli("evaluate", "run", "chips/test").out
    assert f"accuracy {metrics['accuracy']:.2%}" in out
    assert f"({metrics['accuracy_with_copies']:.2%} with them)" in out


def test_a_model_file_holds_no_example_chip(tmp_path):
    ensemble = StackingEnsemble([Member(sartorch.Pipeline(CenterCrop(4), LDA(0.5)))])
    model = sartorch.Pipeline(ensemble).fit(rayleigh(20, 8, 8), [0, 1] * 10)
    sartorch.save(model, tmp_path / "model.safetensors")
    assert ensemble.members[0].image.numpy().tobytes() not in (tmp_path / "model.safetensors").read_bytes()


@pytest.mark.slow
def test_a_model_file_does_not_name_the_folder_of_its_checkpoints(tmp_path):
    network = MLP(trainer=Trainer(max_epochs=1, min_steps=0, checkpoints=tmp_path / "checkpoints"))
    sartorch.save(network.fit(rayleigh(20, 4), [0, 1] * 10), tmp_path / "model.safetensors")
    assert tmp_path.name.encode() not in (tmp_path / "model.safetensors").read_bytes()


def test_a_second_run_keeps_the_first_and_no_model_holds_a_path(noise, train, tmp_path):
    run = tmp_path / "run"
    train(*QUICK, "protocol=random")
    train(*QUICK, "protocol=random")
    assert not (run / "earlier").exists()
    (run / "suspects.csv").write_text("checked")
    first = {path.name: path.read_bytes() for path in run.iterdir()}
    train(*QUICK, "protocol=random", "seed=1")
    assert {path.name: path.read_bytes() for path in (run / "earlier/1").iterdir()} == first
    assert not (run / "suspects.csv").exists()
    assert first["model.safetensors"] != (run / "model.safetensors").read_bytes()
    assert tmp_path.name.encode() not in first["model.safetensors"]


@pytest.mark.parametrize(
    "words", [["experiment=atr", "data.chips=chips"], ["experiment=pca_svm", "data.clutter=chips"]]
)
def test_the_simulators_figure_is_not_given_for_real_data(words, noise, cli):
    assert "data.root" in cli("train", *words, status=2).err
