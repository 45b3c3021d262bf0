"""What makes the recogniser fast and small: a member that answers alone, and samples stored in float16."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import sartorch
from sartorch import Pipeline
from sartorch.classify import KernelRidge, Member, StackingEnsemble, TestTimeAugmentation
from sartorch.classify.ensemble.weighting import estimate, fit_exit_terms, is_confident
from sartorch.core.linalg.ranks import kth_highest, row_medians
from sartorch.features import PCA
from sartorch.preprocess import CenterCrop
from sartorch.preprocess.target import half_size
from tests.helpers import rand


def chips(count, seed=0, gain=1.5):
    y = torch.arange(count) % 3
    noise = torch.from_numpy(np.random.default_rng(seed).normal(size=(count, 6, 6))).float()
    return noise + gain * (rand(3, 6, 6, dtype=torch.float32) > 0.5)[y], y


def ensemble(early_exit):
    ridge = KernelRidge(1.0, closeness=True, rank=8)
    return StackingEnsemble(
        [Member(Pipeline(CenterCrop(5), ridge.clone()), "near"), Member(ridge, "wide")], early_exit=early_exit
    )


@pytest.fixture(scope="module")
def fitted():
    return Pipeline(ensemble("near")).fit(*chips(1500))


def test_the_other_members_see_only_the_samples_that_the_first_doubts(fitted):
    x, _ = chips(300, seed=1)
    near, wide = fitted[0]
    seen = []
    with wide.register_forward_pre_hook(lambda _, inputs: seen.append(len(inputs[0]))):
        scores = fitted(x)
    uncertain = ~is_confident(near(x), fitted[0].exit_terms)
    assert 0 < sum(seen) == uncertain.sum() < 200
    whole = ensemble(None).fit(*chips(1500))(x)
    assert_close(scores[uncertain], whole[uncertain])
    assert torch.equal(scores.argmax(1), whole.argmax(1))
    assert_close(torch.cat([fitted(chip[None]) for chip in x[:20]]), scores[:20])


@pytest.mark.parametrize(
    ("count", "gain", "early_exit"), [(300, 1.5, "near"), (1500, 0.2, "near"), (1500, 1.5, "absent")]
)
def test_no_member_answers_alone_without_evidence(count, gain, early_exit):
    assert ensemble(early_exit).fit(*chips(count, gain=gain)).exit_terms.numel() == 0


def test_a_confident_disagreement_raises_the_bar_and_the_estimate_is_the_regression():
    own = torch.eye(3)[torch.arange(900) % 3] * (0.2 + 2 * rand(900, 1)) + 0.1 * rand(900, 1, seed=1)
    closeness = own.mean(1, keepdim=True)
    together = 0.7 * (own - closeness) + 2 * closeness - 0.3
    own[0], together[0] = own.new_tensor([0.6, 0, 0]), own.new_tensor([0, 1, 0])
    terms = fit_exit_terms(own, together)
    assert_close(terms, own.new_tensor([0.9, 0.7, 2, -0.3]))
    assert_close(estimate(own[1:], terms), together[1:])


@pytest.mark.slow
def test_it_is_saved_in_few_bits_and_exported_with_the_same_scores(fitted, tmp_path):
    x, _ = chips(40, seed=2)
    stored = [values for name, values in fitted.state_dict().items() if name.endswith((".samples", ".basis"))]
    assert [values.dtype for values in stored] == [torch.int8, torch.float16] * 2
    sartorch.save(fitted, tmp_path / "m.safetensors")
    assert torch.equal(sartorch.load(tmp_path / "m.safetensors")(x), fitted(x))
    sartorch.export(fitted, tmp_path / "m.pt")
    sartorch.export(fitted, tmp_path / "m.pt2")
    for deployed in (torch.jit.load(tmp_path / "m.pt"), torch.export.load(tmp_path / "m.pt2").module()):
        assert_close(deployed(x), fitted(x), atol=1e-4, rtol=0)


def test_samples_that_were_not_rounded_are_stored_whole():
    ridge = KernelRidge(rank=8).fit(*chips(100))
    ridge.ridge.samples += 1e-5
    assert torch.equal(ridge.state_dict()["ridge.samples"], ridge.ridge.samples)


def test_a_confident_chip_costs_tta_one_call():
    x, y = chips(90, gain=9)
    search, calls = TestTimeAugmentation(Pipeline(PCA(4), KernelRidge()), sure_lead=0.1).fit(x, y), []
    search.classifier.register_forward_pre_hook(lambda *_: calls.append(1))
    search(x)
    assert calls == [1]


@pytest.mark.parametrize("shape", [(6, 8), (5, 8), (1, 1)])
def test_the_fast_routes_give_torchs_values(shape):
    x = rand(3, *shape)
    assert_close(half_size(x), torch.nn.functional.avg_pool2d(x, 2, ceil_mode=True))
    assert torch.equal(row_medians(x.flatten(1)), x.flatten(1).median(1).values)
    for k in (1, x[0].numel()):
        assert torch.equal(kth_highest(x.flatten(1), k), x.flatten(1).topk(k).values[:, -1])
