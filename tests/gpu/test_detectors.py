"""Every detector in float32 on a GPU, against float64 on the CPU."""

import copy
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

import sartorch
from sartorch.data import simulate_ships
from sartorch.detect import SceneCFAR
from sartorch.detect.evaluation import hits
from tests.detectors import DETECTORS, SHIPS, sea

pytestmark = [pytest.mark.gpu, pytest.mark.slow]

STORED = Path(__file__).parents[1] / "format1"


def assert_agrees(detector, image, on_gpu):
    """Whole, and in tiles. ``search`` would round the reference's pixels to float32, so it is given them directly."""
    with torch.no_grad():
        expected = copy.deepcopy(detector).double()._search_whole(image.double(), None)
    assert len(expected) > 0
    with on_gpu() as gpu:
        detector.to(gpu)
        searches = [detector.search(image), detector.search(image, tile=256)]
        results = [detector(image.to(gpu)), *((found.boxes, found.scores) for found in searches)]
        assert {boxes.device for boxes, _ in results} == {gpu}
        results = [(boxes.cpu(), scores.cpu()) for boxes, scores in results]
    for boxes, scores in results:
        assert len(boxes) == len(expected)
        partner = torch.cdist(expected.boxes.double(), boxes.double()).argmin(1)  # near ties may swap places
        assert_close(boxes[partner], expected.boxes.float(), atol=0.02, rtol=0)
        assert_close(scores[partner], expected.scores.float(), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", DETECTORS)
def test_a_detector_fitted_on_the_cpu(name, on_gpu):
    assert_agrees(DETECTORS[name]().fit([sea(seed) for seed in range(6)], [SHIPS] * 6), sea(10), on_gpu)


@pytest.mark.parametrize("name", DETECTORS)
def test_a_detector_fitted_on_the_gpu_finds_each_ship(name, on_gpu):
    with on_gpu() as gpu:
        detector = DETECTORS[name]().to(gpu).fit([sea(seed) for seed in range(6)], [SHIPS] * 6)
        boxes = detector.search(sea(10)).boxes.cpu()
    assert hits(boxes, SHIPS).tolist() == [True] * 4


@pytest.mark.parametrize("method", ["ca", "two-parameter", "os", "fixed"])
def test_each_cfar(method, on_gpu):
    assert_agrees(SceneCFAR(method), sea(10), on_gpu)


@pytest.mark.parametrize("name", ["atr", "dense", "detector", "two_stage"])
def test_a_stored_detector(name, on_gpu):
    scene = load_file(STORED / "inputs.safetensors")["scene"].float()
    assert_agrees(sartorch.load(STORED / f"{name}.safetensors"), scene, on_gpu)


@pytest.mark.parametrize("exhaustive", [False, True])
def test_ships_with_and_without_its_gate(exhaustive, on_gpu):
    images = [scene.image / scene.image.nanmean() for scene in simulate_ships(4, land=False).scenes[:6]]
    ships = sartorch.load("ships")
    ships.exhaustive = exhaustive
    assert_agrees(ships, torch.cat([torch.cat(images[:3], 1), torch.cat(images[3:], 1)]), on_gpu)
