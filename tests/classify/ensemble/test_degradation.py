"""Faint targets, and targets with other parts."""

import pytest
import torch
from torch.testing import assert_close

import sartorch
from sartorch import Pipeline
from sartorch.classify import Degradation, KernelRidge, Member, StackingEnsemble
from sartorch.classify.ensemble.copies import degraded, with_other_parts
from sartorch.data import simulate_chips
from sartorch.features import HOG
from sartorch.preprocess import FrameTarget, QuantileStretch, UnitNorm
from tests.helpers import rand


def test_the_stretch_shows_a_fifth_of_any_chip():
    chips = rand(3, 64, 64) * torch.tensor([1e-3, 1, 1e3])[:, None, None]
    stretched = QuantileStretch()(chips)
    assert (stretched > 0).float().mean((1, 2)).tolist() == pytest.approx([0.2] * 3, abs=0.02)
    assert (stretched > 1).float().mean((1, 2)).tolist() == pytest.approx([0.03] * 3, abs=0.01)


@pytest.mark.parametrize("has_shadow", [True, False])
def test_a_copy_is_foreshortened_along_the_shadow(has_shadow):
    chips = torch.ones(4, 96, 96)
    chips[:, 33:63, 33:63] = 100
    chips[:, 33:63, 63:90] = 0.1 if has_shadow else 1
    bright = degraded(chips.repeat(50, 1, 1), 0)[3::4].mean(0) > 70
    assert int(bright[:, 48].sum()) == 30
    assert int(bright[48].sum()) == pytest.approx(0.72 * 30 if has_shadow else 30, abs=1)


def test_a_part_is_hidden_or_added_and_the_rest_stays_centred():
    chips = torch.zeros(20, 48, 48)
    chips[:, 16:32, 10:38] = 1
    changed = with_other_parts(chips, torch.arange(20))
    shares = changed.sum((1, 2)) / chips.sum((1, 2))
    assert 0.6 < shares[::2].min() <= shares[::2].max() < 0.95
    assert 1.03 < shares[1::2].min() <= shares[1::2].max() < 1.4
    places = torch.arange(48.0) - 23.5
    assert (changed.sum(1) @ places / changed.sum((1, 2))).abs().max() < 1


@pytest.mark.slow
def test_the_gate_gives_faint_chips_to_the_member_that_learnt_them(tmp_path):
    chips = simulate_chips(80, size=64).where(lambda chip: chip.label in ("tank", "truck", "dozer"))
    train, test = (chips.where(lambda chip, side=side: chip.split == side) for side in ("train", "test"))
    faint = degraded(torch.stack(test.images), seed=5)

    def fitted(gated):
        outline, plain = (
            Pipeline(first, HOG(cell=6), UnitNorm(), KernelRidge()) for first in (FrameTarget(), QuantileStretch())
        )
        members = [outline, Member(Degradation(plain), faint_only=True)]
        return Pipeline(StackingEnsemble(members, gated=gated)).fit(train.images, train.labels)

    def accuracy(model, images):
        return sum(map(str.__eq__, model.predict(images), test.labels)) / len(test)

    gated, ungated = fitted(True), fitted(False)
    assert gated[0].shares.tolist() == [1, 0]
    assert accuracy(gated, faint) > accuracy(ungated, faint) + 0.03
    assert accuracy(gated, test.images) > accuracy(ungated, test.images) - 0.02
    sartorch.save(gated, tmp_path / "m")
    sartorch.export(sartorch.load(tmp_path / "m"), tmp_path / "m.pt")
    assert_close(torch.jit.load(tmp_path / "m.pt")(faint), gated(faint))
