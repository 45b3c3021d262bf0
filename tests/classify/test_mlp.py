import subprocess
import sys

import numpy as np
import pytest
import torch

import sartorch
from sartorch.classify import MLP
from sartorch.nn import Trainer
from tests.helpers import blobs, rand


@pytest.mark.slow
def test_the_default_net_learns_what_no_line_can_and_is_plain_weights(tmp_path):
    x = rand(600, 2) - 0.5
    y = (x.prod(1) > 0).long()
    mlp = MLP(trainer=Trainer(max_epochs=40)).fit(x, y)
    assert (mlp(x).argmax(1) == y).float().mean() > 0.95
    a = ((x - x.mean(0)) / x.std(0, correction=0)).numpy()
    for layer in mlp.network[::2]:
        logits = a @ layer.weight.numpy().T + layer.bias.numpy()
        a = np.tanh(logits)
    np.testing.assert_allclose(mlp(x), logits, atol=1e-10)
    assert len(mlp.network[::2]) == 9
    sartorch.save(mlp, tmp_path / "m")
    script = "import sys, sartorch, torch; sys.modules['lightning'] = None\n"
    script += "sartorch.load(sys.argv[1])(torch.ones(1, 2))"
    subprocess.run([sys.executable, "-c", script, tmp_path / "m"], check=True)


def test_training_stops_early_and_keeps_the_best_epoch():
    x, y = rand(80, 10), torch.arange(80) % 2  # noise, so the validation loss soon rises
    mlp = MLP([32], trainer=Trainer(validation_fraction=0.5, patience=4, weight_decay=0)).fit(x, y)
    best = int(mlp.history[:, 1].argmin())
    assert len(mlp.history) == best + 5 < 100
    loss = torch.nn.functional.cross_entropy(mlp(x), y)  # the mean of the two halves' losses
    assert float(loss) == pytest.approx(float(mlp.history[best + 1, 0] + mlp.history[best, 1]) / 2, rel=1e-5)


def test_any_network_can_use_the_trainer():
    x, y = blobs()
    network = torch.nn.Linear(6, 3).double()
    history = Trainer(30, learning_rate=0.1, validation_fraction=0).fit(network, x, y)
    assert torch.nn.functional.cross_entropy(network(x), y) < 0.5 * history[0, 0]


def test_an_interrupted_training_resumes_to_the_same_weights(tmp_path, monkeypatch, caplog):
    from sartorch.nn import lightning_loop

    x, y = blobs()
    expected = MLP([5], trainer=Trainer(6, 16)).fit(x, y)
    mlp = MLP([5], trainer=Trainer(6, 16, checkpoints=tmp_path))
    step, epochs = lightning_loop._Task.training_step, []

    def counting(task, batch, number):
        epochs.append(task.current_epoch)
        if epochs.count(3) == 2 and len(epochs) < 22:
            raise RuntimeError("power cut")
        return step(task, batch, number)

    monkeypatch.setattr(lightning_loop._Task, "training_step", counting)
    with pytest.raises(RuntimeError, match="power cut"):
        mlp.fit(x, y)
    torch.testing.assert_close(mlp.fit(x, y)(x), expected(x))
    assert epochs.count(0) == epochs.count(5)
