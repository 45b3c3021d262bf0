import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from sartorch import InputError
from sartorch.core.runtime.devices import generator
from sartorch.nn import Trainer
from sartorch.nn.objective import CrossEntropy, Objective, Share, Validation
from tests.helpers import blobs, rand
from tests.nn.networks import blank_line

BATCHES = 5  # the last is held out


class LeastSquares(Objective):
    """A regression whose batches are files, each read when it is wanted. Its figure is the mean absolute error."""

    def __init__(self, folder, validation_steps=1):
        super().__init__(BATCHES - 1, validation_steps, torch.device("cpu"), torch.float64)
        self.folder = folder

    def errors(self, network, rows):
        return network(rows[:, :-1])[:, 0] - rows[:, -1]

    def read(self, number):
        return torch.from_numpy(np.load(self.folder / f"{number}.npy")).to(self.device)

    def training_loss(self, network, epoch, step, rng, share):
        rows = self.read((epoch + step) % self.training_steps)
        return self.errors(network, share.of(rows)).square().sum() * share.processes / len(rows)

    def validate(self, network, step):
        errors = self.errors(network, self.read(BATCHES - 1))
        return Validation(errors.square().mean(), errors.abs().mean(), len(errors))

    def fingerprint(self):
        return [str(self.folder).encode()]


@pytest.fixture
def table(tmp_path):
    """``[BATCHES, 30, 4]``: three inputs and a noisy linear function of them, also written to a file a batch."""
    x = 2 * rand(BATCHES, 30, 3) - 1
    y = x @ x.new_tensor([2, -1, 0.5]) + rand(BATCHES, 30, seed=1)
    rows = torch.cat([x, y[..., None]], 2)
    for number, batch in enumerate(rows):
        np.save(tmp_path / f"{number}.npy", batch.numpy())
    return rows


def test_a_regression_reaches_the_least_squares_solution(table, tmp_path):
    network = blank_line()
    Trainer(60, learning_rate=0.1, weight_decay=0).minimise(network, LeastSquares(tmp_path, validation_steps=0))
    rows = table[:-1].flatten(0, 1).numpy()
    solution = np.linalg.lstsq(np.c_[rows[:, :3], np.ones(len(rows))], rows[:, 3], rcond=None)[0]
    np.testing.assert_allclose(torch.cat([network.weight[0], network.bias]).detach(), solution, atol=2e-3)


def test_the_objectives_validation_chooses_the_epoch(table, tmp_path):
    network, objective = blank_line(), LeastSquares(tmp_path)
    history = Trainer(60, learning_rate=0.1, patience=3).minimise(network, objective)
    best = int(history[:, 1].argmin())
    assert len(history) == best + 4 < 60
    errors = objective.errors(network, table[-1]).detach()
    assert_close(history[best, 1:], torch.stack([errors.square().mean(), errors.abs().mean()]), atol=0, rtol=1e-5)


def test_each_objective_has_its_own_checkpoint(table, tmp_path):
    class Other(LeastSquares):
        def fingerprint(self):
            return [b"other"]

    for kind in (LeastSquares, LeastSquares, Other):
        Trainer(1, checkpoints=tmp_path / "checkpoints").minimise(blank_line(), kind(tmp_path))
    assert len(list((tmp_path / "checkpoints").iterdir())) == 2


def test_an_objective_without_steps_is_refused(tmp_path):
    objective = LeastSquares(tmp_path)
    objective.training_steps = 0
    with pytest.raises(InputError, match="training_steps"):
        Trainer().minimise(blank_line(), objective)


def test_the_shares_of_a_batch_average_to_its_loss_also_in_a_pickled_objective():
    objective, network = CrossEntropy(*blobs(), 16, 0.1, seed=0, augment=None), torch.nn.Linear(6, 3).double()
    whole = objective.training_loss(network, 2, 1, generator(0), Share(0, 1))
    twin = pickle.loads(pickle.dumps(objective))
    twin.training_loss(network, 0, 0, generator(0), Share(0, 1))  # epochs may come in any order
    shares = [twin.training_loss(network, 2, 1, generator(0), Share(rank, 4)) for rank in range(4)]
    assert_close(sum(shares) / 4, whole)
