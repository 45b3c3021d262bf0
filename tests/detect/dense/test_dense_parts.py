import math
import pickle
import random

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from sartorch import InputError
from sartorch.core.runtime.devices import generator
from sartorch.detect import tiling
from sartorch.detect.boxes.instances import Candidates, one_class
from sartorch.detect.boxes.oriented import Outlines, fit_outlines
from sartorch.detect.dense import scenes
from sartorch.detect.dense.cells import STRIDE, outlines_of, shape_codes
from sartorch.detect.dense.contrast import CONTRAST_REACH, planes
from sartorch.detect.dense.crops import CROP, Cutter, read_crop
from sartorch.detect.dense.measure import measure_outlines
from sartorch.detect.dense.merge import merge
from sartorch.detect.dense.mining import review
from sartorch.detect.dense.objective import CropObjective
from sartorch.detect.dense.pictures import scene_white, white_of
from sartorch.detect.dense.scenes import Targets, prepare
from sartorch.detect.dense.store import Store
from sartorch.detect.tiling import MaskedScene
from sartorch.detect.truth import least_rectangle
from sartorch.io.labels.box import rotated_corners
from sartorch.nn.dense_network import NETWORK_REACH, DenseNetwork
from sartorch.nn.objective import Share
from tests.helpers import hulls, rand, rayleigh


def contrast(image):
    return planes(image, white_of(image))[0]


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
    for image, white in ((picture, 255), ((30 * sea).round(), 0), (sea, 0), (torch.zeros(9, 9), 0)):
        assert float(white_of(gain * image)) == pytest.approx(gain * white)
        assert float(scene_white(MaskedScene(gain * image))) == pytest.approx(gain * white)


def test_speckle_is_not_taken_for_white():
    assert float(white_of((30 * rayleigh(99, 99)).round())) == 255
    dark = (5 * rayleigh(99, 99)).round()
    assert float(white_of(dark)) == pytest.approx(10 * float(dark[dark > 0].mean()))


def network():
    made = DenseNetwork()
    made.start([8, 8, 8, 8], 1, generator(0), torch.zeros(()))
    return made


def test_the_stated_reaches_hold():
    amplitude = rayleigh(32, 640).add(1)
    changed = amplitude.clone()
    changed[:, : 320 - CONTRAST_REACH] *= 5
    assert torch.equal(contrast(changed)[:, 320:], contrast(amplitude)[:, 320:])
    for cell in range(80, 84):  # the four places within the coarsest stride
        image = torch.ones(1, 2, 32, 640, requires_grad=True)
        every_path = network()
        for weight in every_path.buffers():
            weight.abs_()
        every_path(image)[..., cell].sum().backward()
        columns = image.grad[0, 0].sum(0).nonzero()
        assert NETWORK_REACH / 2 < (columns + 0.5 - STRIDE * (cell + 0.5)).abs().max() <= NETWORK_REACH


@pytest.mark.parametrize("degrees", [0, 20, 90, 135])
def test_outlines_from_polygons_and_from_pixels(degrees):
    corners = np.reshape(rotated_corners(50, 40, 60, 12, math.radians(degrees)), (4, 2))
    heading, *halves = least_rectangle([*corners, corners.mean(0)])
    assert degrees_apart(heading, math.radians(degrees)) < 1e-6
    assert halves == pytest.approx([30, 6])

    [image] = hulls([60], 128, 12, degrees, gain=30)
    measured = measure_outlines(image.log1p(), box_around(image > 12))
    assert degrees_apart(float(measured.headings), math.radians(degrees)) < 3
    assert float(measured.half_lengths) == pytest.approx(30, rel=0.15)


def test_a_polygon_in_a_line_has_an_outline_and_a_broken_one_is_refused():
    assert least_rectangle([[0, 0], [3, 4], [6, 8]]) == pytest.approx((math.atan2(4, 3), 5, 0.5))
    with pytest.raises(InputError, match="three or more finite points"):
        least_rectangle([[0, 0], [1, math.nan], [2, 2]])


def test_shape_codes_give_the_outline_back():
    boxes = torch.tensor([[0.0, 0, 40, 30], [5, 5, 15, 90]])
    outlines = Outlines(torch.tensor([0.6, -1.4]), torch.tensor([22.0, 41]), torch.tensor([4.0, 3]))
    assert_close(outlines_of(shape_codes(outlines, boxes), boxes), outlines)


def one_ship(folder, length, degrees=30.0):
    """A scene without speckle, prepared for training."""
    image = torch.where(hulls([length], 400, length / 5, degrees, offset=(31, -17), gain=1e9)[0] > 100, 20.0, 1.0)
    outlines = Outlines(*torch.tensor([[math.radians(degrees)], [length / 2], [length / 10]]))
    targets = Targets(box_around(image > 1), torch.zeros(1, dtype=torch.long), outlines)
    return prepare(MaskedScene(image), targets, range(3), Store(folder))


@pytest.mark.parametrize("length", [60, 240])
def test_boxes_and_outlines_follow_the_pixels_into_every_crop(length, tmp_path):
    cutter, rng, checked = Cutter([one_ship(tmp_path, length)]), random.Random(0), 0
    for _ in range(60):
        image, targets = read_crop(cutter.draw(rng))
        if targets.boxes.min() < 0 or targets.boxes.max() > CROP:
            continue
        amplitude = 2 * image[0].exp() - 1
        on_ship = amplitude > 0.35 * amplitude.max()
        assert_close(box_around(on_ship), targets.boxes, atol=3, rtol=0)
        xy = on_ship.nonzero().flip(1).float()
        drawn = fit_outlines(xy, torch.zeros(len(xy), dtype=torch.long), torch.tensor([len(xy)]))
        assert degrees_apart(float(drawn.headings), float(targets.outlines.headings)) < 3
        assert_close(drawn.half_lengths, targets.outlines.half_lengths, rtol=0.05, atol=1.5)
        checked += 1
    assert checked > 20


def test_a_scene_is_stored_strip_by_strip_as_it_is_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(scenes, "_STRIP", 1)
    image = rayleigh(450, 70) * torch.linspace(1, 30, 450)[:, None]
    nothing = Targets(torch.zeros(0, 4), torch.zeros(0).long(), Outlines(*torch.zeros(3, 0)))
    stored = prepare(MaskedScene(image), nothing, range(1), Store(tmp_path)).images[0]
    assert_close(
        pickle.loads(pickle.dumps(stored)).read(slice(None), slice(None)),
        planes(image, white_of(image)),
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


def proposing(boxes, scores):
    """Candidates as a detector would propose them, at the finest scale alone."""
    boxes, scores = torch.tensor(boxes).float().view(-1, 4), torch.tensor(scores)
    passed = torch.ones_like(scores, dtype=torch.bool)
    return Candidates(boxes, scores, passed, passed, Outlines(scores, scores, scores), one_class(scores))


def test_a_review_weighs_missed_targets_and_notes_false_alarms_and_shifted_labels(tmp_path):
    truth = torch.tensor([[10.0, 10, 30, 30], [100, 100, 120, 120]])
    targets = Targets(truth, torch.zeros(2).long(), Outlines(*torch.zeros(3, 2)))
    scene = prepare(MaskedScene(rayleigh(200, 200)), targets, range(1), Store(tmp_path))
    found = proposing([[10.5, 10, 30.5, 30], [150, 20, 160, 40]], [0.9, 0.5])
    (reviewed, *_), shift = review([scene] * 450, lambda contrasts, scale: found)
    assert reviewed.weights[1] > 10 * reviewed.weights[0]
    assert reviewed.lures.centres.tolist() == [[155, 30]]
    assert shift.tolist() == pytest.approx([-0.45, 0, -0.45, 0])  # 450 matches earn nine tenths
    assert_close(reviewed.targets.boxes + shift, truth)


def test_merging_votes_on_boxes_and_drops_parts():
    whole, again, part, other = [0, 0, 100, 20], [10, 0, 110, 20], [30, 2, 50, 18], [0, 22, 100, 42]
    merged = merge(proposing([other, whole, again, part], [0.7, 0.6, 0.6, 0.5]))
    assert_close(merged.boxes, torch.tensor([[5.0, 0, 105, 20], other]))
    assert merged.scores.tolist() == pytest.approx([0.6 + 0.5 * 0.4 * 0.6, 0.7])
