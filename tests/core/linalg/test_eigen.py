from functools import cache

import numpy as np
import pytest
import scipy.linalg
import torch

from sartorch import InputError
from sartorch.core.linalg import eigen
from sartorch.core.linalg.products import gram, require_gram_fits
from tests.helpers import assert_same_up_to_sign, rand


@cache
def orthonormal(size):
    return torch.linalg.qr(rand(size, size) - 0.5).Q


def with_spectrum(values, dtype=torch.float64):
    basis = orthonormal(len(values))
    return ((basis * torch.as_tensor(values, dtype=torch.float64)) @ basis.T).to(dtype)


def test_descending_with_fixed_signs():
    matrix = with_spectrum([5, -1, 3, 2])
    values, vectors = eigen.eigh(matrix)
    np.testing.assert_allclose(values, [5, 3, 2, -1])
    assert_same_up_to_sign(vectors, scipy.linalg.eigh(matrix)[1][:, ::-1])
    assert (vectors.gather(0, vectors.abs().argmax(0, keepdim=True)) > 0).all()


@pytest.mark.parametrize(("energy", "count"), [(0.4, 1), (0.51, 2), (0.85, 3), (1.0, 3)])
def test_energy_rule_counts_the_positive_part(energy, count):
    assert len(eigen.leading(with_spectrum([5, 3, 2, 0, -4]), energy=energy).values) == count


def test_more_components_than_rank(caplog):
    assert len(eigen.leading(with_spectrum([5, 3, 0, 0], torch.float32), n_components=4).values) == 2
    assert "rank 2" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-2), (torch.float64, 1e-6)])
@pytest.mark.parametrize("rank", [1300, 25])
def test_partial_solver_finds_the_leading_pairs(dtype, tolerance, rank, monkeypatch):
    spectrum = torch.zeros(1300, dtype=torch.float64)
    spectrum[:rank] = 1 / torch.arange(1, rank + 1)
    spectrum[-1] = -2  # large, and not wanted
    matrix = with_spectrum(spectrum, dtype)
    monkeypatch.setattr(eigen, "eigh", None)  # the full solver must not be what answers
    values, vectors, _ = eigen.leading(matrix, n_components=20)
    np.testing.assert_allclose(values, spectrum[:20], rtol=1e-4)
    assert_same_up_to_sign(vectors, orthonormal(1300)[:, :20], atol=tolerance)


def test_gram_equals_the_plain_product():
    x = rand(50, 7)
    torch.testing.assert_close(gram(x), x @ x.T)
    torch.testing.assert_close(gram(x.requires_grad_(), block=16), x @ x.T)  # which NumPy may not take


def test_gram_limit_names_the_remedy():
    with pytest.raises(InputError, match=r"20,001.*Do this"):
        require_gram_fits(20_001, "Step", "Do this.")
