import pytest
import torch

from sartorch.preprocess import CenterOnTarget
from sartorch.preprocess.target import chip_levels, despeckled, root, shadow_mask, target_centre, target_mask
from tests.helpers import rayleigh

BODY = (slice(None), slice(46, 62), slice(36, 56))
SHADOW = (slice(None), slice(22, 46), slice(36, 56))
GROUND = (slice(None), slice(76, None))


def chips():
    """Speckle with a bright block off the centre, and its shadow above it."""
    x = rayleigh(8, 96, 96)
    x[BODY] *= 8
    x[SHADOW] *= 0.1
    return x


def test_the_masks_cover_the_target_and_its_shadow_and_not_the_ground():
    smooth = despeckled(root(chips()))
    levels = chip_levels(smooth, area=150)
    on_target = target_mask((smooth - levels.ground) / (levels.target - levels.ground), threshold=0.25)
    in_shadow = shadow_mask(smooth, levels.ground)
    assert on_target[BODY].mean() > 0.95
    assert in_shadow[SHADOW].mean() > 0.7
    assert on_target[GROUND].max() < 0.01
    assert in_shadow[GROUND].mean() < 0.01


def test_the_centre_is_the_blocks():
    assert (target_centre(chips(), reach=24) - torch.tensor([53.5, 45.5])).abs().max() < 1


@pytest.mark.parametrize(("turns", "offset"), [(0, [-5, 0]), (1, [0, -5]), (2, [5, 0]), (3, [0, 5])])
def test_the_window_moves_toward_the_shadow(turns, offset):
    assert CenterOnTarget(toward_shadow=5).fit(chips().rot90(turns, (1, 2))).offset.tolist() == offset


def test_the_window_stays_where_there_is_no_shadow():
    x = rayleigh(8, 96, 96)
    x[BODY] *= 8
    assert CenterOnTarget().fit(x).offset.tolist() == [0, 0]
