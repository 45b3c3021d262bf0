"""Training on a GPU, as users start it."""

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch.testing import assert_close

import sartorch
from sartorch.detect import DenseDetector
from sartorch.detect.evaluation import hits
from sartorch.experiment import device_check
from sartorch.experiment.job import deterministic
from sartorch.nn import Trainer
from sartorch.nn.lightning_setup import precision
from tests.detectors import SHIPS, sea
from tests.helpers import table, tiny_finetune

pytestmark = [pytest.mark.gpu, pytest.mark.slow]

BRIEF = {
    "recognizer": ["data.simulate.per_class=10", "stress=0"],
    "som": ["data.simulate.per_class=10"],
    "aconvnet": ["data.simulate.per_class=10", "trainer.max_epochs=2", "trainer.min_steps=0"],
    "dense": ["data.simulate.scenes=3", "trainer.max_epochs=2"],
}


def dense(device, epochs, **settings):
    trainer = Trainer(epochs, 16, 0.01, 0.03, validation_fraction=0, optimizer="muon", precision="auto", **settings)
    return DenseDetector(trainer).to(device).fit([sea(seed) for seed in range(6)], [SHIPS] * 6)


def test_dense_trains_in_bfloat16_and_its_file_finds_the_ships_on_the_cpu(gpu, tmp_path):
    types = []
    watch = LambdaCallback(
        on_fit_start=lambda trainer, task: (
            next(task.network.children()).register_forward_hook(lambda *given: types.append(given[-1].dtype)) and None
        )
    )
    detector = dense(gpu, 12, callbacks=[watch])
    is_mixed = precision("auto", torch.float32, gpu) == "bf16-mixed"
    assert is_mixed or gpu.type == "cpu" or torch.cuda.get_device_capability(gpu) < (8, 0)
    assert types[0] == (torch.bfloat16 if is_mixed else torch.float32)
    sartorch.save(detector, tmp_path / "model.safetensors")
    found = sartorch.load(tmp_path / "model.safetensors").search(sea(10))
    assert hits(found.boxes, SHIPS).sum() == 4
    assert_close(found.scores, detector.search(sea(10)).scores.cpu(), atol=1e-3, rtol=0)


def test_a_fine_tuned_network_learns(gpu, train):
    metrics = train("experiment=finetune", *tiny_finetune(), "data.simulate.per_class=20", f"device='{gpu}'")
    assert metrics["accuracy"] > 0.25  # chance is a sixth


def test_a_stopped_training_resumes_to_the_same_scores(gpu):
    assert device_check.compare_resumed(gpu) == {"same_answers": 1, "score_gap": 0, "agrees": True}


def test_dense_resumes_with_muons_state(gpu, tmp_path):
    class Stopped(Exception):
        pass

    def stop(trainer, task):
        if trainer.current_epoch == 1:
            raise Stopped

    with deterministic(True):
        expected = dense(gpu, 3).network.state_dict()
        with pytest.raises(Stopped):
            dense(gpu, 3, checkpoints=tmp_path, callbacks=[LambdaCallback(on_train_epoch_start=stop)])
        assert len(list(tmp_path.glob("*.ckpt"))) == 2  # of the first training, and of the main one's first epoch
        assert_close(dense(gpu, 3, checkpoints=tmp_path).network.state_dict(), expected, atol=0, rtol=0)


@pytest.mark.parametrize("name", BRIEF)
def test_deterministic_gives_the_same_model_twice(name, gpu, train, tmp_path):
    states = []
    for _ in range(2):
        train(f"experiment={name}", *BRIEF[name], "deterministic=true", f"device='{gpu}'")
        states.append(sartorch.load(tmp_path / "run/model.safetensors").state_dict())
    assert_close(*states, atol=0, rtol=0, equal_nan=True)


def test_a_multirun(gpu, cli, tmp_path):
    words = ["experiment=kpca_lda,binary_svm", "seed=0,1", "data.simulate.per_class=20", "protocol=given"]
    cli("train", "-m", *words, f"device='{gpu}'", f"hydra.sweep.dir={tmp_path / 'sweep'}")
    rows = table((tmp_path / "sweep/sweep.csv").read_text())
    assert len(rows) == 4
    assert min(float(row["accuracy"]) for row in rows) > 0.25  # chance is a sixth
