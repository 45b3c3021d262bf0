import pytest
import torch
from torch.testing import assert_close

from sartorch.core.linalg import products
from sartorch.core.linalg.products import gram, product
from tests.helpers import rand

pytestmark = pytest.mark.skipif(not hasattr(torch.ops.mkldnn, "_linear_pointwise"), reason="this torch has no oneDNN")

A, B = rand(300, 280, dtype=torch.float32) - 0.5, rand(280, 290, seed=1, dtype=torch.float32) - 0.5


@pytest.fixture
def calls(monkeypatch):
    """Of oneDNN, on a processor where it is the faster."""
    made, original = [], products.through_onednn
    monkeypatch.setattr(products, "onednn_is_faster", lambda: True)
    monkeypatch.setattr(products, "through_onednn", lambda *operands: made.append(1) or original(*operands))
    return made


@pytest.mark.parametrize("b", [B, B.T.contiguous().T], ids=["rows", "columns"])
@pytest.mark.parametrize("offsets", [None, B[0], B[:, 0].repeat(2)[::2][:1], A[:, :1]])
def test_onednn_gives_the_product_to_float32s_precision(b, offsets, calls):
    exact = A.double() @ b.double() + (0 if offsets is None else offsets)
    assert_close(product(A, b, offsets).double(), exact, atol=1e-5, rtol=0)
    assert calls == [1]


def test_a_gram_matrix_goes_that_way_too(calls):
    x = A.repeat(3, 2)
    assert_close(gram(x).double(), x.double() @ x.double().T, atol=2e-4, rtol=0)
    assert calls


def test_gradients_other_types_and_exports_take_the_plain_product(calls):
    class Layer(torch.nn.Module):
        def forward(self, a, b):
            return product(a, b)

    a = A.clone().requires_grad_()
    product(a, B).sum().backward()
    assert_close(a.grad, B.sum(1).expand_as(A))
    assert_close(product(A.double(), B.double()), A.double() @ B.double())
    assert_close(product(A[:4], B), A[:4] @ B)
    assert product(A.to("meta"), B.to("meta")).shape == (300, 290)
    assert "mkldnn" not in str(torch.export.export(Layer(), (A, B), strict=False))
    assert "mkldnn" not in str(torch.jit.script(Layer()).inlined_graph)
    assert calls == []
