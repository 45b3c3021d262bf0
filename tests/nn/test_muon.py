import pytest
import torch
from torch import nn
from torch.testing import assert_close

from sartorch.nn import Trainer
from sartorch.nn.muon import Muon, orthogonalised
from tests.helpers import blobs, rand


@pytest.mark.parametrize("shape", [(6, 40), (40, 6)])
def test_a_matrix_keeps_its_singular_vectors_and_its_values_come_near_1(shape):
    matrix = rand(*shape) - 0.4
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalised(matrix) @ right.T
    assert_close(values, values.diag().diag())
    assert 0.65 < values.diag().min() <= values.diag().max() < 1.25


def test_a_large_matrix_gets_the_polynomial_of_its_singular_values():
    matrix = rand(128, 400) - 0.4
    left, values, right = torch.linalg.svd(matrix / matrix.norm(), full_matrices=False)
    for _ in range(4):
        values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
    assert_close(orthogonalised(matrix.float()), (left * values @ right).float(), atol=1e-4, rtol=0)


def layers():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(6, 16), nn.ReLU(), nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 3))


def test_only_the_inner_weights_take_orthogonal_steps():
    network, before = layers(), layers()
    network(blobs()[0].float()).square().sum().backward()
    inner_step = -0.1 * orthogonalised(network[2].weight.grad)
    first_step = -0.03 * network[0].weight.grad.sign()  # Adam's first
    Muon(list(network.parameters()), 0.1, 0.0).step()
    assert_close(network[2].weight - before[2].weight, inner_step, atol=1e-4, rtol=0)
    assert_close(network[0].weight - before[0].weight, first_step, atol=1e-4, rtol=0)


@pytest.mark.parametrize(("precision", "dtype"), [("full", torch.float32), ("mixed", torch.bfloat16)])
def test_training_with_muon_in_either_precision(precision, dtype):
    x, y = blobs()
    network, seen = layers(), set()
    network.register_forward_hook(lambda _network, _inputs, logits: seen.add(logits.dtype))
    history = Trainer(200, validation_fraction=0, optimizer="muon", precision=precision).fit(network, x.float(), y)
    assert seen == {dtype}
    assert history[-1, 0] < history[0, 0] / 2


@pytest.mark.slow
def test_a_compiled_training_gives_the_same_weights_and_its_file_names_no_compiler():
    x, y = blobs()
    networks = {None: layers(), "cudagraphs": layers()}  # which traces the network and, on the CPU, records no graph
    traced = []
    networks["cudagraphs"].register_forward_hook(lambda *_: traced.append(torch.compiler.is_compiling()))
    for compiler, network in networks.items():
        trainer = Trainer(3, validation_fraction=0, optimizer="muon", compiler=compiler)
        trainer.fit(network, x.float(), y)
    assert any(traced)
    assert_close(*(network.state_dict() for network in networks.values()))
    assert "compiler" not in trainer.settings()
