import math
import pickle
import random

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from torch.testing import assert_close

import sartorch
from sartorch import InputError
from sartorch.core.runtime.devices import generator
from sartorch.detect import Instances, tiling
from sartorch.detect.boxes.geometry import min_area_rectangle, of_clusters
from sartorch.detect.dense import scenes
from sartorch.detect.dense.crops import CROP, CropSampler, CrowdSampler, read_crop, with_crowd
from sartorch.detect.dense.encoding import (
    CONTRAST_REACH,
    STRIDE,
    decode_oriented,
    encode_oriented,
    planes,
)
from sartorch.detect.dense.measuring import measure_oriented, sample_points, with_hull_lengths
from sartorch.detect.dense.scenes import Store, mine, prepare
from sartorch.detect.dense.training import CropObjective
from sartorch.detect.levels import scene_white_level, white_level_of
from sartorch.detect.tiling import MaskedImage
from sartorch.io.labels.shapes import rotated_corners
from sartorch.nn.dense_network import DenseNetwork, ResidualFPN
from sartorch.nn.objective import Share
from tests.helpers import hulls, rand, rayleigh


def contrast(image):
    return planes(image, white_level_of(image))[0]


def degrees_apart(first, second):
    return abs((math.degrees(first - second) + 90) % 180 - 90)


def box_around(mask):
    rows, columns = mask.nonzero().T
    return torch.tensor([[columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]]).float()


def test_contrast_is_amplitude_over_the_squared_mean_root():
    expected = 1 / (2**0.25 * math.gamma(1.25)) ** 2  # for a Rayleigh amplitude of scale 1
    image = rayleigh(300, 333)
    assert_close(contrast(image), expected * image, rtol=0.03, atol=0)
    assert_close(contrast(1e-6 * image), contrast(3e4 * image))


def test_borders_and_gaps_leave_the_level_alone():
    image = rayleigh(256, 400)
    bordered = image.clone()
    bordered[:, :150] = 0
    bordered[:100] = torch.nan
    assert_close(contrast(bordered)[100:, 150:], contrast(image)[100:, 150:], rtol=0.05, atol=0)
    assert contrast(bordered)[:100].eq(1).all()
    assert contrast(bordered)[100:, :150].eq(0).all()


@pytest.mark.parametrize("gain", [1, 1 / 255, 257])
def test_only_a_picture_has_a_white_whatever_its_gain(gain, monkeypatch):
    monkeypatch.setattr(tiling, "_STRIP", 5000)
    sea = rayleigh(128, 128)
    sea[:50] = 0
    sea[:, 0] = torch.nan
    sea[100:104, 60:70] = 300
    picture = (3 * sea).round().clamp_max(255)
    for image, white_level in ((picture, 255), ((30 * sea).round(), 0), (sea, 0), (torch.zeros(9, 9), 0)):
        assert float(white_level_of(gain * image)) == pytest.approx(gain * white_level)
        assert float(scene_white_level(MaskedImage(gain * image))) == pytest.approx(gain * white_level)


def test_speckle_is_not_taken_for_white():
    assert float(white_level_of((30 * rayleigh(99, 99)).round())) == 255
    dark = (5 * rayleigh(99, 99)).round()
    assert float(white_level_of(dark)) == pytest.approx(10 * float(dark[dark > 0].mean()))


def network():
    made = DenseNetwork(ResidualFPN([8, 8, 8, 8]))
    made.initialize(1, generator(0))
    return made


def test_the_stated_reaches_hold():
    amplitude = rayleigh(32, 640).add(1)
    changed = amplitude.clone()
    changed[:, : 320 - CONTRAST_REACH] *= 5
    assert torch.equal(contrast(changed)[:, 320:], contrast(amplitude)[:, 320:])
    for cell in range(80, 84):  # the four places within the coarsest stride
        image = torch.ones(1, 2, 32, 640, requires_grad=True)
        every_path = network()
        for weight in every_path.parameters():
            weight.data.abs_()
        every_path(image)[..., cell].sum().backward()
        columns = image.grad[0, 0].sum(0).nonzero()
        assert every_path.reach / 2 < (columns + 0.5 - STRIDE * (cell + 0.5)).abs().max() <= every_path.reach


@pytest.mark.parametrize("degrees", [0, 20, 90, 135])
def test_oriented_boxes_from_polygons_and_from_pixels(degrees):
    corners = np.reshape(rotated_corners(50, 40, 60, 12, math.radians(degrees)), (4, 2))
    *sides, heading = min_area_rectangle([*corners, corners.mean(0)])
    assert degrees_apart(heading, math.radians(degrees)) < 1e-6
    assert sides == pytest.approx([60, 12])

    [image] = hulls([60], 128, 12, degrees, gain=30)
    box = box_around(image > 12)
    [[length, _, angle]] = measure_oriented(image.log1p()[sample_points(box, 128, 128)], box).tolist()
    assert degrees_apart(angle, math.radians(degrees)) < 3
    assert length == pytest.approx(60, rel=0.15)


def test_a_polygon_in_a_line_has_an_oriented_box_and_a_broken_one_is_refused():
    assert min_area_rectangle([[0, 0], [3, 4], [6, 8]]) == pytest.approx((10, 1, math.atan2(4, 3)))
    with pytest.raises(InputError, match="three or more finite points"):
        min_area_rectangle([[0, 0], [1, math.nan], [2, 2]])


def test_an_oriented_box_is_decoded_as_it_was_encoded():
    boxes = torch.tensor([[0.0, 0, 40, 30], [5, 5, 15, 90]])
    oriented = torch.tensor([[44, 8, 0.6], [82, 6, -1.4]])
    assert_close(decode_oriented(encode_oriented(Instances(boxes, oriented=oriented)), boxes), oriented)


def one_ship(folder, length, degrees=30.0):
    """A scene without speckle, prepared for training."""
    image = torch.where(hulls([length], 400, length / 5, degrees, offset=(31, -17), gain=1e9)[0] > 100, 20.0, 1.0)
    targets = Instances(box_around(image > 1), oriented=torch.tensor([[length, length / 5, math.radians(degrees)]]))
    return prepare(MaskedImage(image), targets, range(3), Store(folder))


@pytest.mark.parametrize("length", [60, 240])
def test_boxes_and_oriented_boxes_follow_the_pixels_into_every_crop(length, tmp_path):
    sampler, rng, checked = CropSampler([one_ship(tmp_path, length)]), random.Random(0), 0
    for _ in range(60):
        image, targets = read_crop(sampler.draw(rng))
        if targets.boxes.min() < 0 or targets.boxes.max() > CROP:
            continue
        amplitude = 2 * image[0].exp() - 1
        on_ship = amplitude > 0.35 * amplitude.max()
        assert_close(box_around(on_ship), targets.boxes, atol=3, rtol=0)
        xy = on_ship.nonzero().flip(1).float()
        drawn = of_clusters(xy, torch.zeros(len(xy), dtype=torch.long), torch.tensor([len(xy)]))
        assert degrees_apart(float(drawn[0, 2]), float(targets.oriented[0, 2])) < 3
        assert_close(drawn[:, 0], targets.oriented[:, 0], rtol=0.05, atol=3)
        checked += 1
    assert checked > 20


def test_a_crowd_adds_small_targets_and_nothing_bright_without_a_box(tmp_path):
    scene = one_ship(tmp_path, 40)
    crops, crowds, rng, pasted = CropSampler([scene]), CrowdSampler([scene]), random.Random(0), 0
    for _ in range(12):
        plan = crops.draw(rng)
        crop = read_crop(plan)
        image, targets = with_crowd(crop, crowds.draw(plan, rng))
        assert_close(targets.boxes[:1], crop.targets.boxes)
        added = image[0] - crop.image[0] > 1
        unclaimed = added.clone()
        for left, top, right, bottom in targets.boxes[1:].round().int().tolist():
            assert added[top:bottom, left:right].any()
            assert max(right - left, bottom - top) <= 41
            unclaimed[max(top - 1, 0) : bottom + 1, max(left - 1, 0) : right + 1] = False
        assert not unclaimed.any()
        pasted += len(targets) - 1
    assert pasted > 12


def test_a_scene_is_stored_strip_by_strip_as_it_is_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(scenes, "_STRIP", 1)
    image = rayleigh(450, 70) * torch.linspace(1, 30, 450)[:, None]
    nothing = Instances(torch.zeros(0, 4))
    stored = prepare(MaskedImage(image), nothing, range(1), Store(tmp_path)).images[0]
    assert_close(
        pickle.loads(pickle.dumps(stored)).read(slice(None), slice(None)),
        planes(image, white_level_of(image)),
        rtol=1e-3,
        atol=1e-4,
    )


def test_a_store_that_cannot_be_written_says_what_to_do(tmp_path):
    with pytest.raises(InputError, match="TMPDIR"):
        Store(tmp_path / "missing").add([rand(2, 2, 2)])


def test_the_objective_holds_no_pixels_and_its_shares_add_up(tmp_path):
    objective = CropObjective([one_ship(tmp_path, 60)], 5, torch.device("cpu"))
    assert len(pickle.dumps(objective)) < 400 * 400 / 10

    def loss(share):
        return objective.training_loss(network(), 0, 0, generator(1), share)

    assert_close((loss(Share(0, 2)) + loss(Share(1, 2))) / 2, loss(Share(0, 1)))


def test_mining_weighs_missed_targets_and_notes_hard_negatives_and_shifted_labels(tmp_path):
    truth = torch.tensor([[10.0, 10, 30, 30], [100, 100, 120, 120]])
    targets = Instances(truth)
    scene = prepare(MaskedImage(rayleigh(200, 200)), targets, range(1), Store(tmp_path))
    found = Instances(torch.tensor([[10.5, 10, 30.5, 30], [150, 20, 160, 40]]), torch.tensor([0.9, 0.5]))
    (mined, *_), shift = mine([scene] * 450, lambda scene, scale: [found])
    assert mined.weights[1] > 10 * mined.weights[0]
    assert mined.negatives.centres.tolist() == [[155, 30]]
    assert shift.tolist() == pytest.approx([-0.45, 0, -0.45, 0])  # 450 matches earn nine tenths
    assert_close(mined.targets.boxes + shift, truth)


@pytest.mark.parametrize("axis", [0, 1])
def test_with_four_views_a_mirrored_image_gives_mirrored_targets(axis):
    detector = sartorch.load("ships")
    detector.views = 4
    detector.label_shift.zero_()
    image = hulls([40], 128, width=7, degrees=25, offset=(9, -14))[0]
    found, mirrored = (detector.search(each)[torch.tensor([0])] for each in (image, image.flip(1 - axis)))
    expected = found.boxes.clone()
    expected[:, [axis, axis + 2]] = 128 - found.boxes[:, [axis + 2, axis]]
    torch.testing.assert_close(mirrored.boxes, expected, atol=0.02, rtol=0)
    assert float(found.oriented[0, 2]) == pytest.approx(0.436, abs=0.08)
    assert float(mirrored.oriented[0, 2].tan()) == pytest.approx(-float(found.oriented[0, 2].tan()), abs=0.01)
    detector.views = 1
    torch.testing.assert_close(detector.search(image).boxes[:1], found.boxes, atol=2, rtol=0)


@pytest.mark.parametrize("guess", [27.0, 36.0])
@pytest.mark.parametrize("stern", [1, 10])
def test_a_hull_is_measured_between_its_ends_however_bright_they_glow(guess, stern):
    image = torch.full((40, 80), 0.03)
    image[18:22, 25:55] = 1
    image[18:22, 25:27] = stern
    blurred = torch.from_numpy(gaussian_filter(image.numpy(), 1.0))
    boxes = torch.tensor([[24.0, 17, 56, 23]] * 2)
    found = Instances(boxes, oriented=torch.tensor([[guess, 4, 0], [guess, 4, math.nan]]))
    assert with_hull_lengths(found, blurred).lengths.tolist() == [pytest.approx(30, abs=1.2), guess]
