"""Loggers, callbacks and schedulers. Each record is read back with its own library."""

import shutil
import sys
from functools import partial
from itertools import cycle

import pytest
import torch
import yaml
from lightning.pytorch.callbacks import (
    EarlyStopping,
    EMAWeightAveraging,
    GradientAccumulationScheduler,
    LambdaCallback,
    LearningRateMonitor,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.optim.lr_scheduler import OneCycleLR

import sartorch
from sartorch import InputError
from sartorch.classify import Network
from sartorch.core.runtime.devices import seeded_globally
from sartorch.nn import Trainer
from tests.helpers import rand, table

QUICK = "data.simulate.per_class=2", "stress=0"
NETWORK = *QUICK, "experiment=aconvnet", "trainer.max_epochs=3", "trainer.min_steps=0"
X, Y = rand(40, 6).float(), torch.arange(40) % 2


def curve(folder, name):
    return [float(row[name]) for row in table((folder / "version_0/metrics.csv").read_text()) if row[name]]


def losses(tmp_path):
    return pytest.approx(sartorch.load(tmp_path / "run")[-1].history[:, 0].tolist())


def fitted(norm=nn.BatchNorm1d, **settings):
    with seeded_globally(0):
        module = nn.Sequential(nn.Linear(6, 4), norm(4), nn.Linear(4, 2))
    return Network(module, Trainer(**{"batch_size": 10, "validation_fraction": 0} | settings)).fit(X, Y)


def test_csv_has_the_configuration_the_curves_and_a_schedulers_rates(train, tmp_path):
    scheduler = "trainer.scheduler={_target_:torch.optim.lr_scheduler.StepLR,step_size:1,gamma:0.5}"
    callbacks = "trainer.callbacks=[{_target_:lightning.pytorch.callbacks.LearningRateMonitor}]"
    metrics = train(*NETWORK, "logger=csv", scheduler, callbacks)
    folder = tmp_path / "run/csv"
    assert yaml.safe_load((folder / "version_0/hparams.yaml").read_text())["trainer.max_epochs"] == 3
    assert curve(folder, "training_loss") == losses(tmp_path)
    assert curve(folder, "lr-AdamW") == pytest.approx([0.001, 0.0005, 0.00025])
    assert curve(folder, "final/accuracy") == [metrics["accuracy"]]


def test_tensorboard_records_an_experiment_without_a_network(train, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    metrics = train(*QUICK, "experiment=binary_svm", "logger=tensorboard", "protocol=few_shot", "protocol.k=1")
    events = EventAccumulator(str(tmp_path / "run/tensorboard/version_0")).Reload()
    assert [each.value for each in events.Scalars("final/accuracy")] == pytest.approx([metrics["accuracy"]])
    accuracies = [repeat["accuracy"] for repeat in metrics["repeats"]]
    assert [each.value for each in events.Scalars("repeats/accuracy")] == pytest.approx(accuracies)


@pytest.mark.slow
def test_mlflow_opens_the_run_as_it_is_with_each_class(train, chip_folder, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    mlflow = pytest.importorskip("mlflow")
    names = ["坦克", "卡车", "A+", "A&"]
    for name, folder in zip(names, cycle(sorted({file.parent for file in chip_folder.rglob("*.png")}))):
        shutil.copytree(folder, tmp_path / "named" / name, ignore=lambda _, files: sorted(files)[4:])
    metrics = train(*NETWORK[2:], "data.root=named", "logger=mlflow")
    client = mlflow.MlflowClient("sqlite:///mlflow.db")  # its default
    [run] = client.search_runs([client.get_experiment_by_name("sartorch").experiment_id])
    assert run.info.status == "FINISHED"
    assert run.data.params["trainer.max_epochs"] == "3"
    assert run.data.metrics["final/accuracy"] == metrics["accuracy"]
    for name in ("坦克", "卡车", "A_2B_", "A_26_"):
        assert any(name in key for key in run.data.metrics)
    assert [each.value for each in client.get_metric_history(run.info.run_id, "training_loss")] == losses(tmp_path)


@pytest.mark.slow
def test_wandb_offline_has_a_run_for_each_job(cli, tmp_path, monkeypatch):
    for name, value in {"MODE": "offline", "ERROR_REPORTING": "false", "CACHE_DIR": str(tmp_path)}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    pytest.importorskip("wandb")
    words = "experiment=binary_svm", "logger=wandb", "logger.offline=true", "seed=0,1", "hydra.sweep.dir=sweep"
    cli("train", "-m", *QUICK, *words)
    for job in "01":
        [record] = (tmp_path / "sweep" / job).glob("wandb/offline-run-*/*.wandb")
        assert b"final/accuracy" in record.read_bytes()
        assert b"steps.classifier._target_" in record.read_bytes()


def test_a_logger_that_is_not_installed_names_its_extra(cli, monkeypatch):
    monkeypatch.setattr("lightning.pytorch.loggers.wandb._WANDB_AVAILABLE", False)
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert "its extra" in " ".join(cli("train", "logger=wandb", status=2).err.split())


def test_a_logger_that_fails_stops_no_training(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert len(fitted(max_epochs=2, logger=CSVLogger(tmp_path / "file", version=0)).history) == 2
    assert "The logger failed" in caplog.text


@pytest.mark.parametrize("accumulated", [1, 2])
def test_a_scheduler_by_steps_is_told_their_number(accumulated, tmp_path):
    callbacks = [LearningRateMonitor("epoch"), GradientAccumulationScheduler({0: accumulated})]
    settings = {"batch_size": 10 // accumulated, "logger": CSVLogger(tmp_path, name="")}
    fitted(max_epochs=5, scheduler=partial(OneCycleLR, max_lr=0.1), callbacks=callbacks, **settings)
    optimizer = torch.optim.AdamW([nn.Parameter(torch.zeros(1))])
    direct, rates = OneCycleLR(optimizer, 0.1, total_steps=20), []
    for _ in range(19):
        rates += direct.get_last_lr()
        optimizer.step()
        direct.step()
    assert curve(tmp_path, "lr-AdamW") == pytest.approx(rates[::4])


@pytest.mark.parametrize("monitor", ["training_loss", "validation_accuracy"])
def test_a_callback_stops_each_training_anew_and_is_not_saved(monitor, tmp_path):
    stop = EarlyStopping(monitor, min_delta=99, patience=2)
    model = fitted(max_epochs=9, callbacks=[stop], validation_fraction=0.2)
    assert len(model.history) == len(model.clone().fit(X, Y).history) == 3
    sartorch.save(model, tmp_path / "m")
    sartorch.export(model, tmp_path / "m.pt")
    assert sartorch.load(tmp_path / "m").trainer.callbacks == []


@pytest.mark.parametrize("held_out", [0, 0.2])
def test_ema_gives_the_model_its_average_also_when_the_run_is_repeated(held_out, tmp_path):
    steps = []
    note = LambdaCallback(on_train_batch_end=lambda _, task, *rest: steps.append(next(task.parameters()).clone()))
    settings = {"max_epochs": 4, "validation_fraction": held_out, "patience": 1, "checkpoints": tmp_path}
    fitted(callbacks=[EMAWeightAveraging(decay=0.5)], **settings)  # whose checkpoint is not this training's
    models = [fitted(callbacks=[note, EMAWeightAveraging(decay=0.8)], **settings) for _ in range(2)]
    average, *later = steps
    for weights in later:
        average = 0.8 * average + 0.2 * weights
    assert len(steps) == 16
    for model in models:
        torch.testing.assert_close(model.module[0].weight, average)
        assert len(model.history) == 4


def test_a_model_checkpoint_keeps_the_best_epoch_beside_the_one_to_resume_from(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    callbacks = [ModelCheckpoint(), ModelCheckpoint(filename="best", monitor="validation_loss")]
    model = fitted(max_epochs=4, validation_fraction=0.2, callbacks=callbacks, checkpoints="kept")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["checkpoints", "kept"]
    stored = torch.load("checkpoints/best.ckpt", weights_only=True)["state_dict"]
    torch.testing.assert_close(stored["network.module.0.weight"], model.module[0].weight)


def test_a_model_checkpoint_writes_into_the_runs_folder(train, tmp_path):
    train(*NETWORK, "trainer.callbacks=[{_target_:lightning.pytorch.callbacks.ModelCheckpoint}]")
    assert [path.parent for path in tmp_path.rglob("*.ckpt")] == [tmp_path / "run/checkpoints"]


@pytest.mark.parametrize("held_out", [0, 0.2])
def test_stochastic_weight_averaging_gives_the_model_its_average(held_out):
    class Kept(StochasticWeightAveraging):
        def __deepcopy__(self, memo):
            return self

    averaging = Kept(0.05, swa_epoch_start=2)
    with_batch_norm = fitted(max_epochs=3, callbacks=[StochasticWeightAveraging(0.05)])  # which gets one more epoch
    assert len(with_batch_norm.history) == 3
    model = fitted(nn.Identity, max_epochs=5, callbacks=[averaging], validation_fraction=held_out, patience=1)
    torch.testing.assert_close(model.module[0].weight, averaging._average_model.network.module[0].weight)


def test_each_fault_names_its_remedy():
    with pytest.raises(InputError, match=r"lightning\.pytorch\.Callback"):
        Trainer(callbacks=[EarlyStopping])
    with pytest.raises(InputError, match="monitors val_loss, and this training has training_loss"):
        fitted(callbacks=[ModelCheckpoint(monitor="val_loss")])
    with pytest.raises(InputError, match="torchrun"):
        fitted(callbacks=[LambdaCallback(on_train_start=lambda *_: None)], devices=2)
    with pytest.raises(InputError, match="step_size"):
        fitted(scheduler=torch.optim.lr_scheduler.StepLR)
