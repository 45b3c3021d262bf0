import pytest
import torch
from torch.testing import assert_close

import sartorch
from sartorch import InputError, NotFittedError
from sartorch.detect import (
    Detector,
    FixedCFAR,
    Instances,
    MultiscaleDetector,
    Prescreener,
    Tiling,
    TwoStageDetector,
    tiling,
)
from sartorch.detect.evaluation import hits
from sartorch.testing.detectors import CHECKS
from tests.detectors import DETECTORS, SHIPS, boxes_and_scores, sea, stages_of


@pytest.fixture(scope="module", params=DETECTORS)
def detector(request):
    return DETECTORS[request.param]().fit([sea(seed) for seed in range(6)], [SHIPS] * 6)


@pytest.mark.slow
def test_each_ship_is_found_once_whatever_the_tile(detector, monkeypatch):
    image = sea(10)
    whole = detector(image)
    assert hits(whole[0], SHIPS).tolist() == [True] * 4
    monkeypatch.setattr(tiling, "_STRIP", 2000)  # so that strips, bands and halved views come into play
    monkeypatch.setattr(tiling, "_BAND", 256)
    for tile in (128, 200, 2048):
        assert_close(boxes_and_scores(detector.search(image, tile=tile)), whole, atol=1e-3, rtol=1e-3)


def test_masks_and_gaps(detector):
    image, mask = sea(10), torch.zeros(384, 400)
    mask[:100] = 1
    image[:, 280:] = torch.nan
    assert hits(detector.search(image, mask).boxes, SHIPS[1:3]).tolist() == [True] * 2


def test_the_stages_come_from_the_search_that_gives_the_detections(detector):
    image, stages = sea(10), {}
    found = detector.search(image, on_stage=stages.__setitem__)
    assert list(stages) == [*detector.stage_names, "unthresholded"]
    assert found is stages[detector.stage_names[-1]]
    assert_close(vars(found), vars(detector.find(image)), equal_nan=True)
    assert_close(vars(stages["unthresholded"]), vars(detector.search(image, threshold=-torch.inf)), equal_nan=True)


@pytest.mark.slow
@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
def test_the_contract(check, detector):
    check(detector, sea(10))


class ShortSighted(Prescreener):
    def tiling(self):
        return Tiling(0)


def test_a_users_detector_is_told_its_fault():
    with pytest.raises(AssertionError, match=r"fails 1 of .*\n- tile_size: .*halo"):
        sartorch.testing.check_detector(ShortSighted(), skip=["torchscript"])
    sartorch.testing.check_detector(TwoStageDetector(), skip=["torchscript"])


@pytest.mark.slow
@pytest.mark.parametrize("name", DETECTORS)
def test_no_tensor_is_made_on_the_default_device(name, device):
    images, boxes = [sea(seed).to(device) for seed in range(6)], [SHIPS] * 6
    with torch.device("meta"):
        found = DETECTORS[name]().to(device).fit(images, boxes).search(images[0], tile=256)
    assert found.boxes.device.type == device.type
    assert len(found.boxes) == 4


def test_the_multiscale_detector_takes_another_gain_and_size():
    detector = DETECTORS["multiscale"]().fit([sea(seed) for seed in range(6)], [SHIPS] * 6)
    assert_close(detector(1e-4 * sea(10)), detector(sea(10)), atol=1e-3, rtol=1e-3)
    doubled = sea(10).repeat_interleave(2, 0).repeat_interleave(2, 1)
    assert hits(detector(doubled)[0], 2 * SHIPS).tolist() == [True] * 4


def test_touching_targets_are_split():
    def harbour(seed, left):
        ships = torch.cat([SHIPS, torch.tensor([[left, 150.0, left + 24, 158], [left, 160, left + 24, 168]])])
        image = sea(seed, ships)
        image[158:160, left : left + 24] += 3
        return image, ships

    detector = DETECTORS["multiscale"]().fit(*zip(*(harbour(seed, 30 + 7 * seed) for seed in range(8)), strict=True))
    image, ships = harbour(20, 61)
    assert hits(detector(image)[0], ships).tolist() == [True] * 6
    assert len(Prescreener(FixedCFAR(1e-4), min_mass=120)(image)[0]) == 5  # plain clustering joins them


def test_the_mass_threshold_follows_equation_2():
    detector = TwoStageDetector(target_size=(20, 50), resolution=(2, 3)).fit([sea(s) for s in range(6)], [SHIPS] * 6)
    assert len(stages_of(detector, sea(10))["coarse"].boxes) == 7  # 0.3 × 20 × 50 / (2 × 3) is 50 pixels
    finer = TwoStageDetector(target_size=(20, 50), resolution=(1, 2))
    finer.load_state_dict(detector.state_dict())
    assert len(stages_of(finer, sea(10))["coarse"].boxes) == 4  # 150 pixels: the rocks are gone


def test_a_very_different_scale_is_reported(detector, caplog):
    detector.search(2 * sea(10))
    assert "different scale" not in caplog.text
    detector.search(100 * sea(10))
    assert ("different scale" in caplog.text) != isinstance(getattr(detector, "prescreener", detector), Prescreener)


class Staged(Detector):
    """Three candidates, whose scores run against the verdicts on them."""

    needs_fit = False
    stage_names = ["all", "lower", "last"]

    def tiling(self):
        return Tiling(0, level="none")

    def propose_in_stages(self, tile):
        found = Instances(torch.tensor([[0.0, 0, 2, 2], [4, 4, 6, 6], [8, 8, 10, 10]]), torch.tensor([5.0, 1, -9]))
        return [found, found[found.boxes[:, 1] > 0]]

    def postprocess(self, candidates, threshold):
        return candidates[candidates.boxes[:, 1] > 4]


def test_a_detector_says_what_its_stages_are():
    image = torch.ones(16, 16)
    left = {stage: found.boxes[:, 0].tolist() for stage, found in stages_of(Staged(), image).items()}
    assert left == {"all": [0, 4, 8], "lower": [4, 8], "last": [8], "unthresholded": [8]}
    assert Staged()(image)[0].tolist() == Staged().search(image).boxes.tolist() == [[8, 8, 10, 10]]


def test_bad_use():
    with pytest.raises(NotFittedError):
        TwoStageDetector()(sea(0))
    with pytest.raises(InputError, match="no boxes"):
        MultiscaleDetector().fit([sea(0)], [[]])
    with pytest.raises(InputError, match="mask"):
        Prescreener().search(sea(0), torch.ones(3, 3))


@pytest.mark.parametrize("tile", [128, 2048])
def test_a_prescreener_leaves_the_zeros_of_its_caller_and_of_a_subclass(tile):
    class CountsZeros(Prescreener):
        def propose_in_stages(self, tile):
            zeros.append(int((tile.pixels == 0).sum()))
            return super().propose_in_stages(tile)

    zeros = []
    image = torch.as_tensor(sea(0)).clone()
    image[:20] = 0
    before = image.clone()
    boxes = Prescreener().search(image, tile=tile).boxes
    assert_close(CountsZeros().search(image, tile=tile).boxes, boxes)
    assert len(boxes) == len(SHIPS) + 3  # and the rocks
    assert max(zeros) == 20 * image.shape[1]
    assert torch.equal(image, before)
