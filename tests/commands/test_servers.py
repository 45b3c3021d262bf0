"""Two CPU processes against one, and the wheel."""

import os
import shutil
from pathlib import Path

import pytest
import torch
from lightning.pytorch.loggers import CSVLogger

import sartorch
from sartorch.classify import MLP
from sartorch.data import simulate_ships
from sartorch.detect import DenseDetector
from sartorch.nn import Trainer
from tests.helpers import blobs, rayleigh, run_python, table, torchrun, write_npy

pytestmark = pytest.mark.slow

CHECKOUT = Path(__file__).parents[2]
SHIPPED = (".py", ".yaml", ".safetensors", ".html", ".css", ".js")


SHARDS = """
import torch, torch.distributed as dist
from sartorch.features import BEST, PCA, TwoStagePCA
x, y = torch.rand(30, 8, 6, generator=torch.Generator().manual_seed(0)).double(), torch.arange(30) % 2
steps = [PCA(4), TwoStagePCA(3), BEST(2)]
alone = [step.clone().fit(x, y)(x) for step in steps]
dist.init_process_group("gloo")
mine = slice(0, 11) if dist.get_rank() else slice(11, 30)
torch.testing.assert_close([step.fit(x[mine], y[mine])(x) for step in steps], alone)
dist.destroy_process_group()
"""


@pytest.mark.usefixtures("workers_end_cleanly")
def test_statistics_are_summed_over_unequal_shards(tmp_path):
    (tmp_path / "shards.py").write_text(SHARDS)
    torchrun(tmp_path / "shards.py")


@pytest.mark.usefixtures("workers_end_cleanly")
def test_training_under_torchrun_gives_the_single_process_model(chip_folder, train, tmp_path):
    words = ["experiment=best_mlp", "protocol=given", f"data.root={chip_folder}", "trainer.max_epochs=4"]
    words += ["steps.best.n_components=2", "trainer.batch_size=32", "device=cpu"]
    train(*words)
    assert torchrun("-m", "sartorch", "train", *words, "hydra.run.dir=two").count("accuracy") == 1
    one, two = (sartorch.load(tmp_path / name / "model.safetensors") for name in ("run", "two"))
    torch.testing.assert_close(two(rayleigh(5, 64, 64)), one(rayleigh(5, 64, 64)), atol=5e-3, rtol=5e-3)


@pytest.mark.usefixtures("workers_end_cleanly")
def test_lightning_ddp_gives_the_single_process_weights_and_each_training_its_own_curve(tmp_path):
    x, y = blobs()
    logger = CSVLogger(tmp_path, name="")
    one, two = (MLP([6], trainer=Trainer(4, 16, devices=devices, logger=logger)).fit(x, y) for devices in (1, 2))
    torch.testing.assert_close(two.state_dict(), one.state_dict())
    rows = table((tmp_path / "version_0/metrics.csv").read_text())
    for name, model in (("training_loss", one), ("training_2/training_loss", two)):
        assert [float(row[name]) for row in rows if row[name]] == pytest.approx(model.history[:, 0].tolist())


@pytest.mark.usefixtures("workers_end_cleanly")
def test_a_dense_detector_trains_in_two_processes_and_resumes(tmp_path, caplog):
    [scene] = simulate_ships(1, size=256, seed=3).scenes[:1]

    def fine_tuned(devices):
        trainer = Trainer(1, 2, 0.002, optimizer="muon", devices=devices, checkpoints=tmp_path / str(devices))
        return DenseDetector(trainer, start=sartorch.load("ships")).fit([scene.image], [scene.boxes]).network

    one, two = fine_tuned(1), fine_tuned(2)
    learnt = (one.head.weight - sartorch.load("ships").network.head.weight).norm()
    assert (two.head.weight - one.head.weight).norm() < 0.05 * learnt
    with caplog.at_level("INFO", "sartorch"):
        torch.testing.assert_close(fine_tuned(1).state_dict(), one.state_dict())
    assert "Resuming" in caplog.text


@pytest.mark.usefixtures("workers_end_cleanly")
def test_scenes_are_shared_out(cli, tmp_path):
    for index in range(3):
        image = rayleigh(100, 100, seed=index)
        image[50:54, 20 * index + 10 : 20 * index + 15] = 40
        write_npy(tmp_path / f"{index}.npy", image.numpy())
    alone = cli("cfar", ".").out
    assert len(table(alone)) == 3
    assert torchrun("-m", "sartorch", "cfar", ".", "--device", "cpu") == alone


def test_the_wheel_trains_and_sweeps_outside_the_checkout(tmp_path, monkeypatch):
    source = tmp_path / "source"
    shutil.copytree(CHECKOUT, source, ignore=shutil.ignore_patterns(".*", "build", "*.egg-info", "outputs", "multirun"))
    run_python("-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source)
    run_python(
        "-m", "pip", "install", "--no-deps", "--no-compile", "--target", tmp_path / "site", *tmp_path.glob("*.whl")
    )
    for name, installed in (("sartorch", "sartorch"), ("conf", "sartorch/conf")):
        wanted = [file.relative_to(source / name) for file in (source / name).rglob("*") if file.suffix in SHIPPED]
        assert [file for file in wanted if not (tmp_path / "site" / installed / file).exists()] == []
    script = "import sartorch.conf, sartorch.cli; assert 'site' in sartorch.conf.__file__.split('/')[-4]\n"
    script += "words = ['train', 'experiment=som_plain']\n"
    script += "assert sartorch.cli.main(words) == sartorch.cli.main([*words, '-m', 'seed=0,1']) == 0"
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    said = run_python("-c", script, cwd=tmp_path)
    assert said.count("report:") == 4
