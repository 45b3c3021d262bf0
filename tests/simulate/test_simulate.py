import math

import pytest
import torch

from sartorch.core.runtime.devices import generator
from sartorch.data import simulate_chips
from sartorch.preprocess import Upright
from sartorch.simulate.radar import focus, speckle
from sartorch.simulate.targets import Box, Target

CENTRED = torch.zeros(1, 2)


def test_seeded():
    first, again, other = (torch.stack(simulate_chips(2, size=32, seed=seed).images) for seed in (3, 3, 4))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_clutter_is_rayleigh_with_correlated_neighbours():
    amplitude = focus(speckle((256, 256), generator(0))).abs()
    assert amplitude.std() / amplitude.mean() == pytest.approx(math.sqrt(4 / math.pi - 1), rel=0.02)
    assert torch.corrcoef(torch.stack([amplitude[1:].flatten(), amplitude[:-1].flatten()]))[0, 1] > 0.2


@pytest.mark.parametrize("depression", [17, 45])
def test_shadow_length_follows_the_geometry(depression):
    shadow = Target("cube", [Box(0, 0, 0, 2, 2, 2)], 0.2).shadow(torch.zeros(1), depression, CENTRED, 128)[0]
    tilt = math.radians(depression)
    assert shadow[:, 64].sum() == pytest.approx((2 + 2 / math.tan(tilt)) * math.cos(tilt) / 0.2, abs=2)
    assert shadow[72:].sum() == 0


def test_turning_by_the_azimuth_puts_the_nose_up():
    azimuth = torch.tensor([65.0])
    echoes = Target("nose", [Box(4, 0, 0, 1, 1, 0.2)], 0.2).echoes(azimuth, 15, CENTRED, 64, generator(0))
    row, column = divmod(int(Upright()(echoes.abs(), azimuth).argmax()), 64)
    assert (row, column) == pytest.approx((12, 32), abs=4)
