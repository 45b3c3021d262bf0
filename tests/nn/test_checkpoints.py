"""Stopping a training, and finding its checkpoint again."""

import itertools
import signal
import subprocess
import sys
import time

import pytest
import torch
from torch.testing import assert_close

from sartorch import InputError, Pipeline, Step
from sartorch.classify import MLP, ConvNet
from sartorch.nn import Trainer, lightning_loop
from sartorch.preprocess import Power
from tests.helpers import blobs, rand
from tests.nn.networks import blank_line

STEPS = 6  # of an epoch, with these samples and this trainer


def mlp(folder=None, **settings):
    return MLP([5], trainer=Trainer(4, 16, checkpoints=folder, **settings))


@pytest.fixture
def steps(monkeypatch):
    """The steps that are taken. ``signals`` names a signal to raise during a step, by its count."""

    class Taken(list):
        signals = {}

    taken, step = Taken(), lightning_loop._Task.training_step

    def watched(task, batch, number):
        if len(taken) in taken.signals:
            signal.raise_signal(taken.signals[len(taken)])
        taken.append((task.current_epoch, number))
        return step(task, batch, number)

    monkeypatch.setattr(lightning_loop._Task, "training_step", watched)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts without it
    yield taken
    signal.signal(signal.SIGINT, before)


@pytest.fixture(scope="module")
def expected():
    return mlp().fit(*blobs())


@pytest.mark.slow
@pytest.mark.parametrize("count", [0, STEPS + 2, 2 * STEPS - 2, 2 * STEPS - 1, 4 * STEPS - 1])
@pytest.mark.parametrize(("number", "stop"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)])
def test_a_stopped_training_goes_on_at_its_next_step(number, stop, count, expected, steps, tmp_path):
    x, y = blobs()
    steps.signals = {count: number}
    handler = signal.getsignal(number)
    with pytest.raises(stop) as stopped:
        mlp(tmp_path).fit(x, y)
    assert stop is KeyboardInterrupt or stopped.value.code == 143
    assert len(steps) == count + 1
    assert signal.getsignal(number) == handler
    assert_close(mlp(tmp_path).fit(x, y).state_dict(), expected.state_dict(), equal_nan=True)
    assert steps == list(itertools.product(range(4), range(STEPS)))


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_the_command_does_not_pass_a_stop_for_success(number, status, steps, cli, tmp_path):
    steps.signals = {1: number}
    words = ["experiment=aconvnet", "data.simulate.per_class=2", "hydra.run.dir=run"]
    assert "trainer.checkpoints=DIR" in cli("train", *words, status=status).err
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("workers_end_cleanly")
def test_sigterm_to_the_parent_has_its_workers_save_and_end(tmp_path):
    words = ["experiment=best_mlp", "data.simulate.per_class=20", "data.simulate.scenes=2", "device=cpu"]
    words += ["trainer.devices=2", "trainer.max_epochs=100000", "trainer.patience=100000", "trainer.checkpoints=kept"]
    command = [sys.executable, "-m", "sartorch", "train", *words]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not list(tmp_path.glob("kept/*.ckpt")) and process.poll() is None:
                time.sleep(0.1)
            process.terminate()
            _, said = process.communicate(timeout=120)  # the pipe closes once the workers are gone too
        finally:
            process.kill()
    assert process.returncode == 143, said
    assert "it goes on from" in said
    assert "Traceback" not in said
    [checkpoint] = tmp_path.glob("kept/*.ckpt")
    assert torch.load(checkpoint)["global_step"] > 0


class Unsteady(Step):
    """Never gives the same result twice, as a GPU may not."""

    noise = 1e-6

    def _forward(self, x):
        return x + self.noise * torch.randn_like(x)


def test_a_checkpoint_is_found_by_the_inputs_of_the_whole_model(steps, tmp_path, monkeypatch, caplog):
    x, y = blobs()

    def steps_of(x, exponent=1.0, **settings):
        steps.clear()
        Pipeline(Power(exponent), Unsteady(), mlp(tmp_path, **settings)).fit(x.abs(), y)
        return len(steps)

    assert [steps_of(x), steps_of(x), steps_of(x, precision="auto")] == [4 * STEPS, 0, 0]
    assert [steps_of(x + 1e-3), steps_of(x, exponent=1.001)] == [4 * STEPS] * 2
    assert len(list(tmp_path.iterdir())) == 3
    monkeypatch.setattr(Unsteady, "noise", 1.0)  # more than rounding, and in no setting
    assert steps_of(x) == 4 * STEPS
    assert "other samples" in caplog.text


def test_augmentation_is_part_of_the_name(steps, tmp_path):
    def doubled(batch, rng):
        return 2 * batch

    def fit(augment):
        steps.clear()
        network = blank_line(2, 2, torch.float32)
        Trainer(1, checkpoints=tmp_path).fit(network, torch.eye(2), torch.arange(2), augment=augment)
        return len(steps)

    assert [fit(doubled), fit(lambda batch, rng: batch), fit(doubled)] == [1, 1, 0]


def test_a_damaged_checkpoint_is_named(tmp_path):
    mlp(tmp_path).fit(*blobs())
    [path] = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match=f"{path.name} is damaged. Delete it"):
        mlp(tmp_path).fit(*blobs())


def test_a_convolutional_network_resumes_to_the_same_weights(steps, tmp_path):
    def fitted(folder):
        return ConvNet([4, 4], trainer=Trainer(3, 8, checkpoints=folder)).fit(rand(24, 8, 8), torch.arange(24) % 2)

    expected = fitted(None)
    steps.clear()
    steps.signals = {4: signal.SIGTERM}
    with pytest.raises(SystemExit):
        fitted(tmp_path)
    assert_close(fitted(tmp_path).state_dict(), expected.state_dict(), atol=0, rtol=0)
    assert len(steps) == 9
