"""The dense detector as a whole. What needs a good network is tried on the built-in one."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import sartorch
from sartorch import InputError, NotFittedError
from sartorch.data import simulate_ships
from sartorch.detect import DenseDetector, tiling
from sartorch.detect.boxes.geometry import centres
from sartorch.detect.boxes.instances import as_found
from sartorch.detect.dense.unrolled import UnrolledDetector
from sartorch.detect.evaluation import hits
from sartorch.io import open_scene
from sartorch.nn import Trainer
from tests.detect.dense.fleet import FLEET, sea
from tests.detectors import boxes_and_scores, stages_of
from tests.helpers import assert_close


@pytest.fixture(scope="module")
def ships():
    return sartorch.load("ships")


def test_the_built_in_model_is_small_and_simulated(ships, tmp_path):
    sartorch.save(ships, tmp_path / "m")
    assert (tmp_path / "m").stat().st_size <= 5e6
    assert ships.notes["simulated"]
    assert ships.classes == ["ship"]


def test_each_ship_is_found_once_with_its_oriented_box(ships):
    image, boxes, _ = sea()
    found = ships.find(image)
    assert hits(found.boxes, boxes).tolist() == [True] * len(FLEET)
    for x, y, length, _, degrees in FLEET[:4]:
        own = ((found.boxes[:, :2] + found.boxes[:, 2:]) / 2 - torch.tensor([x, y])).norm(dim=1).argmin()
        assert abs((found.headings[own] - degrees) % 180 - 90) < 6  # from up, not from the x axis
        assert float(found.lengths[own]) == pytest.approx(length, rel=0.12, abs=4)


def test_the_tile_does_not_matter_even_to_the_weakest_candidates(ships, monkeypatch):
    [scene] = [each.image for each in simulate_ships(1, size=900, seed=3)][:1]
    whole = ships.measure(scene, 0.0)
    assert len(whole.boxes) > 20
    monkeypatch.setattr(tiling, "_BAND", 512)
    for tile in (448, 2048):
        assert_close(as_found(ships.search(scene, tile=tile, threshold=0)), whole, atol=1e-2, rtol=1e-3)


def test_any_gain_and_range(ships, caplog):
    image, boxes, _ = sea()
    assert_close(ships(1e-5 * image), ships(3e4 * image), atol=1e-2, rtol=1e-3)
    picture = (25 * image).clamp(0, 255).byte()
    counts = (100 * image).numpy().astype(np.uint16)
    for values in (picture, counts, 0.03 * sea(decibels=50)[0]):
        assert hits(ships.search(values).boxes, boxes).tolist() == [True] * len(FLEET)
    assert not caplog.text


def test_unrolled_for_onnx_it_finds_the_same_among_crowds():
    detector = sartorch.load("ships")
    detector.threshold.fill_(0.1)
    for scene in simulate_ships(2, size=301, seed=4):
        expected = detector.measure(scene.image)
        assert len(expected.boxes) > 2
        with torch.no_grad():
            found = UnrolledDetector(detector)(scene.image)
        torch.testing.assert_close(found, tuple(expected), atol=1e-3, rtol=1e-4, equal_nan=True)


def test_masks_gaps_and_borders_raise_no_alarm(ships):
    image, boxes, _ = sea()
    mask = torch.zeros_like(image)
    mask[:120] = 1
    image[:, 590:] = torch.nan
    image[450:] = 0
    assert hits(ships.search(image, mask).boxes, boxes[1:3]).tolist() == [True] * 2


def test_a_sliver_that_a_mask_leaves_open_is_no_ship(ships):
    image, _, _ = sea([(100, 100, 70, 6, 45)], (200, 400))
    mask = (image < 4) & (torch.arange(400) < 160)
    assert len(ships.search(image).boxes) == 1
    assert len(ships.search(image, mask).boxes) == 0


@pytest.mark.parametrize(
    "image", [torch.zeros(50, 50), torch.full((50, 50), torch.nan), torch.ones(1, 1), torch.ones(70, 3)]
)
def test_empty_scenes(ships, image):
    assert ships(image)[0].shape == ships.search(image).boxes.shape == (0, 4)


@pytest.mark.slow
def test_false_alarms_are_rare_on_empty_sea(ships):
    """One in 10 Mpx passes four once in 270 samples of this size. The benchmark measures the rate itself."""
    scenes = simulate_ships(26, seed=3, ships=False, land=False)
    assert sum(scene.image.numel() for scene in scenes) > 10e6
    assert sum(len(ships.search(scene.image).boxes) for scene in scenes) <= 4


def test_a_threshold_only_cuts_the_list(ships):
    image = simulate_ships(1, seed=3).scenes[0].image
    stages = stages_of(ships, image)
    every = stages["unthresholded"]
    assert_close(vars(stages["fine"]), vars(ships.search(image)))
    assert 0 < every.scores.min() < ships.threshold < every.scores.max() <= 1
    for threshold in (0.1, float(ships.threshold), 0.7):
        assert_close(ships.search(image, threshold=threshold).boxes, every.boxes[every.scores >= threshold])


def test_the_export_has_classes_and_oriented_boxes(ships, tmp_path):
    sartorch.export(ships, tmp_path / "m.pt")
    deployed, (image, _, _) = torch.jit.load(tmp_path / "m.pt"), sea()
    assert deployed.classes == ["ship"]
    assert_close(tuple(deployed.measure(image)), tuple(as_found(ships.search(image))), atol=1e-2, rtol=1e-3)


def brief(steps):
    return Trainer(1, 8, 0.02, min_steps=steps, optimizer="muon")


@pytest.mark.slow
def test_fine_tuning_learns_classes_and_leaves_its_start_alone(ships, tmp_path):
    def scene(seed):
        return sea([(60, 60 + seed, 56, 8, 37 * seed), (150, 140 - seed, 22, 12, 53 * seed)], (200, 200), seed=seed)

    before = ships.network.output.weight.clone()
    images, boxes, _ = zip(*map(scene, range(8)), strict=True)
    tuned = DenseDetector(brief(100), start=ships).clone().fit(images, boxes, labels=[["tanker", "barge"]] * 8)
    assert torch.equal(ships.network.output.weight, before)
    sartorch.save(tuned, tmp_path / "m")
    tuned = sartorch.load(tmp_path / "m")
    found = tuned.find(scene(9)[0])
    left_to_right = found.boxes[:, 0].argsort()
    assert [tuned.classes[each] for each in found.classes[left_to_right]] == ["tanker", "barge"]
    assert not tuned.learnt_outlines
    assert abs((found.headings[left_to_right[0]] - 37 * 9) % 180 - 90) < 5  # so it was measured from the pixels


@pytest.mark.slow
@pytest.mark.parametrize(("degrees", "learnt"), [(30, True), (0, False)])
def test_only_rotated_polygons_are_learnt_from_on_any_default_device(degrees, learnt, device):
    image, boxes, corners = sea([(60, 60, 40, 8, degrees)], (130, 130))
    detector = DenseDetector(Trainer(1, 1, optimizer="muon"), widths=[4, 4, 4, 4]).to(device)
    with torch.device("meta"):
        found = detector.fit([image.to(device)], [boxes], outlines=[corners]).find(image, threshold=0)
    assert bool(detector.learnt_outlines) == learnt
    assert found.boxes.device.type == device.type


class Tiny(torch.nn.Sequential):
    """A backbone as a user would write it, with batch norm."""

    def __init__(self, out_channels=12, stride=4):
        first = torch.nn.Conv2d(2, out_channels, 8, stride, 2)
        second = torch.nn.Conv2d(out_channels, out_channels, 7, padding=3)
        super().__init__(first, torch.nn.BatchNorm2d(out_channels), torch.nn.ReLU(), second, torch.nn.ReLU())
        self.out_channels, self.stride, self.reach = out_channels, stride, 16


@pytest.mark.slow
def test_a_backbone_of_the_users_trains_saves_and_exports(tmp_path):
    def scene(seed):
        return sea([(60, 60 + seed, 20, 8, 37 * seed), (150, 140 - seed, 22, 10, 53 * seed)], (200, 200), seed=seed)

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        backbone = Tiny()
    first_weights = backbone[0].weight.clone()
    images, boxes, _ = zip(*map(scene, range(6)), strict=True)
    detector = DenseDetector(brief(200), backbone=backbone).fit(images, boxes)
    assert not torch.equal(backbone[0].weight, first_weights)
    image, truth, _ = scene(9)
    assert hits(detector(image)[0], truth).tolist() == [True, True]

    sartorch.save(detector, tmp_path / "m")
    sartorch.export(detector, tmp_path / "m.pt")
    with pytest.raises(InputError, match="Tiny"):
        sartorch.load(tmp_path / "m")
    for twin in (sartorch.load(tmp_path / "m", steps=[Tiny]), torch.jit.load(tmp_path / "m.pt")):
        assert_close(twin(image), detector(image), atol=1e-3, rtol=1e-3)
    assert_close(boxes_and_scores(detector.search(image, tile=64)), detector(image), atol=1e-2, rtol=1e-3)


def test_the_network_is_an_ordinary_module_and_answers_hold_no_graph(ships):
    assert sum(each.numel() for each in ships.network.parameters() if each.requires_grad) > 200_000
    assert not list(ships.network.buffers())
    assert not ships(sea(FLEET[:1], (100, 300))[0])[1].requires_grad


@pytest.mark.parametrize(
    ("changes", "more"), [({"score_thresh": 0.3}, False), ({"nms_thresh": 1, "containment_thresh": 1}, True)]
)
def test_the_thresholds_are_arguments(ships, changes, more):
    changed = DenseDetector(**ships.settings() | changes)
    changed.load_state_dict(ships.state_dict())
    image = simulate_ships(1, seed=3).scenes[0].image
    usual, other = (len(each.search(image, threshold=0)) for each in (ships, changed))
    assert other > usual if more else other < usual


def test_bad_use():
    image, boxes, _ = sea(FLEET[:1], (100, 300))
    with pytest.raises(NotFittedError):
        DenseDetector().search(image)
    with pytest.raises(InputError, match="fitted DenseDetector"):
        DenseDetector(start=DenseDetector())
    with pytest.raises(InputError, match="four numbers"):
        DenseDetector(widths=[8, 8])
    with pytest.raises(InputError, match="out_channels"):
        DenseDetector(backbone=torch.nn.Identity())
    with pytest.raises(InputError, match=r"backbone must map .* to \[1, 12, 32, 32\]"):
        DenseDetector(backbone=Tiny(stride=2)).fit([image], [boxes])
    with pytest.raises(InputError, match="labels do not match"):
        DenseDetector().fit([image], [boxes], labels=[["a", "b"]])
    with pytest.raises(InputError, match="no area"):
        DenseDetector().fit([image], [[[5, 5, 5, 9]]])
    with pytest.raises(InputError, match="threshold"):
        sartorch.load("ships").search(image, threshold=math.nan)


@pytest.mark.slow
def test_real_ships_are_as_long_as_their_ais_says(ships, real_data):
    chips = pd.read_csv(real_data / "ais/chips.csv").query("length_m > 0")
    lengths = []
    for path in chips.path:
        with open_scene(real_data / "ais" / path, scale="power") as scene:
            found = ships.search(scene)
            distances = (centres(found.boxes) - torch.tensor(scene.shape).flip(0) / 2).norm(dim=1)
        lengths.append(10 * float(found.lengths[distances <= 15][0]))
    errors = lengths - chips.length_m
    assert errors.abs().mean() <= 15
    assert errors.groupby(chips.group).mean().abs().max() <= 5
