import json
import shutil
import subprocess
import sys

import numpy as np
import pytest

from tests.helpers import EXPERIMENTS, table, tiny_finetune, tiny_pretrained, write_png

FEW = [
    "protocol.train_random=300",
    "protocol.train_brightest=60",
    "protocol.test_random=300",
    "protocol.test_brightest=30",
]
ONE_MEMBER = ["recognizer.members=[edges]", "recognizer.turns=[]"]
FEW_CHIPS = ["data.simulate.per_class=6", "stress=0"]
QUICK = {
    "best_mlp": ["protocol.repeats=2", "protocol.fraction=0.4"],
    "cepstrum_svm": FEW,
    "pca_svm": FEW,
    "recognizer": [*FEW_CHIPS, "recognizer.turns=[]"],
    "pretrained": [*FEW_CHIPS, "recognizer.turns=[]", *tiny_pretrained()],
    "finetune": tiny_finetune(),
    "aconvnet": ["trainer.min_steps=0", "trainer.max_epochs=4", "trainer.batch_size=8", "steps.crop.size=88"],
    "atr": [
        "prescreener=two_stage",
        "cascade.folds=2",
        *(f"{stage}.{word}" for stage in ("discriminator", "classifier") for word in ONE_MEMBER),
    ],
    "dense": ["trainer.max_epochs=10", "trainer.batch_size=8", "data.simulate.shapes=vehicles"],
    "detector": ["trainer.min_steps=100", "detector.max_clutter=1500", "trainer.max_epochs=1"],
}


@pytest.mark.slow
@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_every_experiment_runs_on_simulated_data_and_says_so(experiment, train, cli, tmp_path):
    metrics = train(
        f"experiment={experiment}", "data.simulate.per_class=36", "data.simulate.scenes=3", *QUICK.get(experiment, [])
    )
    assert metrics["simulated"]
    if "f1" in metrics:
        assert metrics["f1"] > 0.4
        assert metrics["found"] + metrics["false_alarms"] == len(table((tmp_path / "run/detections.csv").read_text()))
    else:
        assert metrics["accuracy"] > 1.5 / len(metrics["classes"])
        assert (
            np.sum(metrics["confusion"])
            == metrics["n_test"]
            == len(table((tmp_path / "run/predictions.csv").read_text()))
        )
    assert "simulated" in (tmp_path / "run/report.html").read_text()
    assert "simulated" in cli("info", "run/model.safetensors").out


@pytest.mark.slow
def test_evaluate_and_predict_agree_with_training(posed_run, chip_folder, cli, tmp_path):
    trained = table((posed_run / "predictions.csv").read_text())
    cli("evaluate", posed_run / "model.safetensors", chip_folder, "-o", "again")
    assert table((tmp_path / "again/predictions.csv").read_text()) == trained
    predicted = table(cli("predict", posed_run / "model.safetensors", chip_folder / "test").out)
    assert {row["path"]: row["label"] for row in predicted} == {
        str(chip_folder / r["path"]): r["label"] for r in trained
    }
    metrics = json.loads((posed_run / "metrics.json").read_text())
    assert metrics["accuracy"] == np.mean([row["label"] == row["truth"] for row in trained]) > 0.8


@pytest.mark.slow
def test_the_export_runs_with_torch_alone(posed_run, chip_folder, cli, tmp_path):
    import torch

    from sartorch.data import read_chips

    cli("export", posed_run / "model.safetensors", "-o", "model.pt")
    chips = read_chips(chip_folder).where(lambda chip: chip.split == "test")
    torch.save(([image.float() for image in chips.images], chips.azimuth), tmp_path / "chips.pt")
    script = """
import sys; sys.modules["sartorch"] = None
import torch
model = torch.jit.load("model.pt")
for chip, azimuth in zip(*torch.load("chips.pt")):
    print(model.classes[model(chip[None], azimuth[None]).argmax()])
"""
    labels = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert labels == [row["label"] for row in table((posed_run / "predictions.csv").read_text())]


@pytest.mark.parametrize(
    ("word", "named"),
    [
        ("data.root=/no such, place", "/no such, place"),
        ("experiment=kpca_ldb", "kpca_ldb"),
        ("protocol=nope", "nope"),
        ("sede=1", "sede"),
        ("seed=x", "seed"),
        ("device=cuda:99", "cuda:99"),
        ("recognizer.crop=-1", "recognizer: crop"),
    ],
)
def test_a_fault_gets_one_message_and_leaves_nothing(word, named, cli, tmp_path):
    result = cli("train", word, status=2)
    assert named in result.err
    assert len(result.err.splitlines()) == 1
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_truncated_chip_stops_strict_training_but_not_prediction(posed_run, chip_folder, cli, tmp_path):
    root = shutil.copytree(chip_folder, tmp_path / "data")
    broken = root / "test/tank/0003.png"
    broken.write_bytes(broken.read_bytes()[:200])
    assert str(broken) in cli("train", f"data.root={root}", "data.strict=true", "hydra.run.dir=run", status=2).err
    assert not (tmp_path / "run").exists()
    result = cli("predict", posed_run / "model.safetensors", root / "test", status=2)
    assert str(broken) in result.err
    assert len(table(result.out)) == 119


def test_a_chip_without_the_needed_azimuth_is_named(posed_run, cli, tmp_path):
    assert (
        "lone.png has no azimuth"
        in cli("predict", posed_run / "model.safetensors", write_png(tmp_path / "lone.png"), status=2).err
    )


@pytest.mark.slow
def test_names_stay_text_and_leaks_are_reported(chip_folder, train, tmp_path):
    for source, name in (
        ("train/tank", "train/=1+1"),
        ("train/truck", "train/<img src=x>"),
        ("train/tank", "test/=1+1"),
        ("test/dozer", "test/new"),
    ):
        shutil.copytree(chip_folder / source, tmp_path / "data" / name)
    notes = " ".join(train("data.root=data", "stress=2", *ONE_MEMBER)["notes"])
    assert "40 test chips, such as test/=1+1/" in notes
    assert "not trained on new" in notes
    assert "<img src=x>" not in (tmp_path / "run/report.html").read_text()
    assert table((tmp_path / "run/predictions.csv").read_text())[0]["label"] in ("'=1+1", "<img src=x>")
    assert table((tmp_path / "run/files.csv").read_text())[-1]["label"] == "'=1+1"


@pytest.mark.slow
def test_a_repeated_protocol_reports_mean_and_spread(chip_folder, train):
    metrics = train(f"data.root={chip_folder}", "protocol=few_shot", "protocol.repeats=3", "stress=2", *ONE_MEMBER)
    each = [repeat["accuracy"] for repeat in metrics["repeats"]]
    assert (metrics["accuracy"], metrics["accuracy_std"]) == pytest.approx((np.mean(each), np.std(each)))


def test_info(chip_folder, cli):
    assert "labels:       none" in cli("info", chip_folder / "train/tank").out
    assert "240 in 3 classes" in cli("info", chip_folder).out
    assert "88 × 88" in cli("info", chip_folder / "train/tank/0000.png").out


def test_help_imports_no_torch():
    script = "import sys; sys.modules['torch'] = None; from sartorch.cli import main; main(['--help'])"
    assert (
        "predict" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    )


@pytest.mark.slow
@pytest.mark.parametrize("reduce", ["none", "pca", "2dpca", "a2dpca"])
def test_best_mlp_with_every_reduction_and_more_than_two_classes(reduce, chip_folder, train):
    words = ["experiment=best_mlp", f"reduce={reduce}", "protocol=given", "steps.best.n_components=4"]
    assert train(*words, f"data.root={chip_folder}")["accuracy"] > 0.6


@pytest.mark.slow
def test_a_false_alarm_rate_can_be_asked_for(train, cli, chip_folder, tmp_path):
    metrics = train("experiment=cepstrum_svm", "pfa=0.2", "data.simulate.per_class=12", "data.simulate.scenes=3", *FEW)
    assert 0.05 < metrics["pf"] == metrics["false_alarms"] / metrics["n_clutter"] < 0.45
    assert "ROC" in (tmp_path / "run/report.html").read_text()
    assert "Pd" in cli("evaluate", "run/model.safetensors", chip_folder).out


@pytest.mark.slow
def test_stress_tests_unknown_answers_and_estimated_azimuth(train, cli, chip_folder, tmp_path):
    metrics = train("experiment=kpca_nn", "protocol=given", "reject_rate=0.3", f"data.root={chip_folder}")
    assert 0.1 < metrics["rejected"] < 0.6
    assert "background_only" in cli("evaluate", "run/model.safetensors", chip_folder, "--stress", "-o", "s").out
    stress = json.loads((tmp_path / "s/metrics.json").read_text())["stress"]
    assert stress["unchanged"] == metrics["accuracy"] > stress["background_only"]
    result = cli("predict", "run/model.safetensors", shutil.copytree(chip_folder / "test/tank", tmp_path / "lone"))
    assert "estimated" in result.err
    assert {row["label"] for row in table(result.out)} >= {"tank", "unknown"}


@pytest.mark.slow
def test_the_same_seed_gives_the_same_model_file(chip_folder, train, tmp_path):
    def model(seed):
        train(
            "experiment=best_mlp",
            f"data.root={chip_folder}",
            "protocol.repeats=1",
            "trainer.max_epochs=3",
            f"seed={seed}",
        )
        return (tmp_path / "run/model.safetensors").read_bytes()

    assert model(1) == model(1) != model(2)
