import numpy as np
import pytest
import torch
from PIL import Image
from skimage.measure import regionprops

from sartorch import InputError, Pipeline
from sartorch.data import simulate_chips
from sartorch.preprocess import CenterCrop, FrameTarget, Resize, TurnLevel, WorkingSize
from sartorch.preprocess.extent import find_extent, moments_of, orientation, rectangle_length
from tests.helpers import hulls, rand, rayleigh


@pytest.fixture(scope="module")
def vehicles():
    return torch.stack(simulate_chips(3).images)


def test_moments_match_scikit_image():
    bar = hulls([40], 64, degrees=25, offset=(3, -6), gain=1e6)[0] > 100
    [theirs] = regionprops(bar.numpy().astype(int))
    ours = moments_of(bar[None].double())
    assert (float(ours.down) + 31.5, float(ours.right) + 31.5) == pytest.approx(theirs.centroid)
    assert float(rectangle_length(ours)) == pytest.approx(theirs.axis_major_length * np.sqrt(12) / 4, rel=0.01)
    assert float(orientation(ours)) == pytest.approx(90 - np.degrees(theirs.orientation), abs=0.01)


@pytest.mark.parametrize(("length", "side"), [(12, 32), (20, 65), (30, 128), (100, 128)])
def test_the_extent_has_the_place_and_length_of_a_bar(length, side):
    extent = find_extent(hulls([length] * 12, side, degrees=15 * torch.arange(12), offset=(3, -2)))
    assert float(extent.down.median()) == pytest.approx(3, abs=0.5)
    assert float(extent.right.median()) == pytest.approx(-2, abs=0.5)
    assert float(extent.length.median()) == pytest.approx(length, rel=0.1, abs=4)  # smoothing adds a few pixels


def test_a_neighbour_does_not_draw_the_extent():
    chips = hulls([30] * 8, 128) + hulls([16] * 8, 128, offset=(-36, 30), seed=1)
    extent = find_extent(chips)
    assert extent.down.abs().max() < 2
    assert extent.length.max() < 40


def test_a_coast_does_not_draw_the_extent():
    chips = hulls([24] * 8, 128, degrees=20 * torch.arange(8))
    chips[:, :, :36] *= 9
    extent = find_extent(chips)
    assert extent.right.abs().max() < 2
    assert extent.length.max() < 34


def test_resize_matches_pillow():
    x = rand(1, 50, 37).float()
    theirs = Image.fromarray(x[0].numpy()).resize((20, 16), Image.Resampling.BILINEAR)
    np.testing.assert_allclose(Resize((16, 20))(x)[0], theirs, atol=1e-5)


@pytest.mark.parametrize(
    ("length", "side", "cut", "working"),
    [(10, 32, 32, 32), (30, 200, 128, 128), (12, 512, 128, 128), (70, 512, 270, 128), (400, 512, 512, 128)],
)
def test_the_working_size_follows_the_targets(length, side, cut, working):
    size = WorkingSize().fit(hulls([length] * 8, side, degrees=22 * torch.arange(8)))
    assert size.sides.tolist() == [pytest.approx(cut, rel=0.15), working]
    assert size(torch.ones(2, 77, 600)).shape == (2, working, working)


def test_chips_without_a_target_are_kept_whole():
    assert WorkingSize().fit(rayleigh(4, 400, 400)).sides.tolist() == [400, 128]


def test_vehicles_that_fit_are_only_cropped(vehicles):
    mixed = [CenterCrop(side)(chip[None])[0] for chip, side in zip(vehicles, [128, 158, 193] * 12, strict=True)]
    assert torch.equal(Pipeline(WorkingSize()).fit_transform(mixed), Pipeline(CenterCrop(128)).fit_transform(mixed))


def test_a_larger_crop_that_follows_keeps_its_pixels(vehicles):
    doubled = Resize(256)(vehicles)
    assert WorkingSize().fit(doubled).sides[1] == 128
    assert torch.equal(WorkingSize(room_for=256).fit_transform(doubled), doubled)
    assert WorkingSize(zoom=0.25).fit(doubled).sides.tolist() == [256, 64]


def test_the_working_size_names_a_chip_that_is_no_image():
    with pytest.raises(InputError, match=r"\[N, H, W\]"):
        WorkingSize().fit([torch.ones(8, 8), torch.ones(8)])


def test_the_frame_ignores_place_gain_and_ground():
    chips = hulls([30] * 6, 96, degrees=30 * torch.arange(6))
    frame = FrameTarget().fit(chips)
    framed = frame(chips)
    torch.testing.assert_close(frame(1e-4 * chips.roll((8, -6), (1, 2))), framed, atol=0.15, rtol=0)
    assert framed[:, 22:26, 22:26].mean() > 0.6
    elsewhere = chips.clone()
    elsewhere[:, :, :16] = elsewhere[:, :, :16].flip(1)
    torch.testing.assert_close(frame(elsewhere), framed, atol=0.02, rtol=0)


def test_longer_targets_stay_longer_in_the_frame():
    chips = hulls([12, 24, 48, 96], 128)
    lengths = rectangle_length(moments_of((FrameTarget(64).fit_transform(chips) > 0.5).float())).flatten()
    assert (lengths.diff() > 3).all()
    assert lengths[0] > 1.5 * lengths[-1] / 8  # the smallest is enlarged


@pytest.mark.parametrize("turns", [1, 2, 3])
def test_the_frame_is_the_same_wherever_the_radar_stands(vehicles, turns):
    upright = FrameTarget().fit_transform(vehicles)
    rotated = FrameTarget().fit_transform(vehicles.rot90(turns, (1, 2)))
    assert (rotated - upright).abs().mean() < 0.1 * upright.mean()


def test_every_heading_comes_out_level():
    chips = hulls([40] * 9, 96, degrees=20 * torch.arange(9) - 80)
    level = Pipeline(FrameTarget(), TurnLevel()).fit_transform(chips)
    assert orientation(moments_of((level > 0.4).float())).abs().max() < 4
