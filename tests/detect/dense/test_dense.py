"""The dense detector as a whole. What needs a good network is tried on the built-in one."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import sartorch
from sartorch import InputError, NotFittedError
from sartorch.data import simulate_ships
from sartorch.detect import DenseDetector, tiling
from sartorch.detect.metrics.matching import hits
from sartorch.io.labels.box import rotated_corners
from sartorch.nn import Trainer
from tests.helpers import rayleigh

# x, y, length, width and degrees from the x axis. Some lie across the seams of 256-pixel tiles.
FLEET = [
    (256, 60, 40, 8, 30),
    (100, 256, 24, 6, 90),
    (512, 250, 60, 11, 160),
    (700, 500, 220, 38, 45),
    (90, 520, 12, 4, 0),
]


def sea(fleet=FLEET, shape=(640, 900), decibels=22, seed=0):
    """Amplitude, the boxes, and the corners of the ships."""
    image = rayleigh(*shape, seed=seed)
    down, right = torch.meshgrid(torch.arange(shape[0]) + 0.5, torch.arange(shape[1]) + 0.5, indexing="ij")
    corners = []
    for x, y, length, width, degrees in fleet:
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        along, across = (right - x) * cos + (down - y) * sin, (down - y) * cos - (right - x) * sin
        image[(along.abs() < length / 2) & (across.abs() < width / 2)] *= 10 ** (decibels / 20)
        corners.append(rotated_corners(x, y, length, width, math.radians(degrees)))
    corners = torch.tensor(corners).view(-1, 4, 2)
    return image, torch.cat([corners.amin(1), corners.amax(1)], 1), corners


@pytest.fixture(scope="module")
def ships():
    return sartorch.load("ships")


def test_the_built_in_model_is_small_and_simulated(ships, tmp_path):
    sartorch.save(ships, tmp_path / "m")
    assert (tmp_path / "m").stat().st_size <= 5e6
    assert ships.notes["simulated"]
    assert ships.classes == ["ship"]


def test_each_ship_is_found_once_with_its_outline(ships):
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
        assert_close(ships.find(scene, tile=tile, threshold=0), whole, atol=1e-2, rtol=1e-3)


def test_any_gain_and_range(ships, caplog):
    image, boxes, _ = sea()
    assert_close(ships(1e-5 * image), ships(3e4 * image), atol=1e-2, rtol=1e-3)
    picture = (25 * image).clamp(0, 255).byte()
    counts = (100 * image).numpy().astype(np.uint16)
    for values in (picture, counts, 0.03 * sea(decibels=50)[0]):
        assert hits(ships.detect(values).boxes, boxes).tolist() == [True] * len(FLEET)
    assert not caplog.text


def test_masks_gaps_and_borders_raise_no_alarm(ships):
    image, boxes, _ = sea()
    mask = torch.zeros_like(image)
    mask[:120] = 1
    image[:, 590:] = torch.nan
    image[450:] = 0
    assert hits(ships.detect(image, mask).boxes, boxes[1:3]).tolist() == [True] * 2


def test_a_sliver_that_a_mask_leaves_open_is_no_ship(ships):
    image, _, _ = sea([(100, 100, 70, 6, 45)], (200, 400))
    mask = (image < 4) & (torch.arange(400) < 160)
    assert len(ships.detect(image).boxes) == 1
    assert len(ships.detect(image, mask, threshold=0.2).boxes) == 0


@pytest.mark.parametrize(
    "image", [torch.zeros(50, 50), torch.full((50, 50), torch.nan), torch.ones(1, 1), torch.ones(70, 3)]
)
def test_empty_scenes(ships, image):
    assert ships(image)[0].shape == ships.detect(image).boxes.shape == (0, 4)


def test_false_alarms_are_rare_on_empty_sea(ships):
    """One in 10 Mpx passes four once in 270 samples of this size. The benchmark measures the rate itself."""
    scenes = simulate_ships(26, seed=3, ships=False, land=False)
    assert sum(scene.image.numel() for scene in scenes) > 10e6
    assert sum(len(ships.detect(scene.image).boxes) for scene in scenes) <= 4


def test_a_threshold_only_cuts_the_list(ships):
    image = simulate_ships(1, seed=3).scenes[0].image
    trace = ships.trace(image)
    assert_close(trace.found, ships.find(image))
    assert 0 < trace.ranked.scores.min() < ships.threshold < trace.ranked.scores.max() <= 1
    for threshold in (0.1, float(ships.threshold), 0.7):
        assert_close(
            ships.detect(image, threshold=threshold).boxes, trace.ranked.boxes[trace.ranked.scores >= threshold]
        )


def test_the_export_has_classes_and_outlines(ships, tmp_path):
    sartorch.export(ships, tmp_path / "m.pt")
    deployed, (image, _, _) = torch.jit.load(tmp_path / "m.pt"), sea()
    assert deployed.classes == ["ship"]
    assert_close(tuple(deployed.measure(image)), tuple(ships.find(image)), atol=1e-2, rtol=1e-3)


def brief(steps):
    return Trainer(1, 8, 0.02, min_steps=steps, optimizer="muon")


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


@pytest.mark.parametrize(("degrees", "learnt"), [(30, True), (0, False)])
def test_only_turned_outlines_are_learnt_from_on_any_default_device(degrees, learnt, device):
    image, boxes, corners = sea([(60, 60, 40, 8, degrees)], (130, 130))
    detector = DenseDetector(Trainer(1, 1, optimizer="muon"), widths=[4, 4, 4, 4]).to(device)
    with torch.device("meta"):
        found = detector.fit([image.to(device)], [boxes], outlines=[corners]).find(image, threshold=0)
    assert bool(detector.learnt_outlines) == learnt
    assert found.boxes.device.type == device.type


def test_bad_use():
    image, boxes, _ = sea(FLEET[:1], (100, 300))
    with pytest.raises(NotFittedError):
        DenseDetector().detect(image)
    with pytest.raises(InputError, match="fitted DenseDetector"):
        DenseDetector(start=DenseDetector())
    with pytest.raises(InputError, match="four numbers"):
        DenseDetector(widths=[8, 8])
    with pytest.raises(InputError, match="labels do not match"):
        DenseDetector().fit([image], [boxes], labels=[["a", "b"]])
    with pytest.raises(InputError, match="no area"):
        DenseDetector().fit([image], [[[5, 5, 5, 9]]])
    with pytest.raises(InputError, match="threshold"):
        sartorch.load("ships").detect(image, threshold=math.nan)
