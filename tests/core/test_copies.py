"""Chips are known by their content, and no fold inside a model parts the copies of one."""

import io

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sartorch import Pipeline
from sartorch.classify import LDA, KernelRidge, StackingEnsemble
from sartorch.core.copies import are_among, fingerprints, linked, survey
from sartorch.data import simulate_chips
from sartorch.detect import TrainingSet
from sartorch.detect.boxes.instances import Instances
from sartorch.features import TextureStatistics
from sartorch.preprocess import CenterCrop
from tests.helpers import rayleigh


def noise(count, side=48):
    return [rayleigh(side, side, seed=seed) for seed in range(count)]


def as_jpeg(pixels):
    Image.fromarray(pixels.clip(0, 255).astype(np.uint8)).save(file := io.BytesIO(), "jpeg", quality=60)
    return np.array(Image.open(file))


@pytest.fixture(scope="module")
def vehicles():
    return [(60 * image).clamp(0, 255) for image in simulate_chips(3, size=64).images]


@pytest.mark.parametrize(
    "augment",
    [
        lambda chip: chip,
        lambda chip: as_jpeg(9 * chip**0.7),
        lambda chip: chip.T,
        lambda chip: np.roll(chip[::-1], (3, -4), (0, 1)),
        lambda chip: ndimage.rotate(chip, 217, reshape=False, order=1),
        lambda chip: ndimage.rotate(chip[::-1], 20, reshape=False, order=1),
        lambda chip: ndimage.zoom(chip, 2.3, order=1),
        lambda chip: chip * np.random.default_rng(0).gamma(20, 1 / 20, chip.shape),
    ],
)
def test_copies_are_found_by_their_pixels(augment, vehicles):
    copies = [torch.tensor(augment(chip.numpy()).copy()) for chip in vehicles[10:13]]
    assert survey(vehicles + copies).originals.tolist() == [*range(len(vehicles)), 10, 11, 12]


def test_links_give_the_components_that_scipy_finds():
    some, others = torch.randint(200, (2, 150), generator=torch.Generator().manual_seed(0))
    _, components = connected_components(coo_array((np.ones(150), (some, others)), (200, 200)), directed=False)
    assert linked(torch.arange(200), some, others).tolist() == [list(components).index(each) for each in components]


def test_a_pipeline_knows_its_chips_in_any_type_gain_or_orientation():
    chips = [(50 * chip).clamp(0, 255).byte() for chip in noise(12)]
    model = Pipeline(CenterCrop(4), LDA(0.5)).fit(chips[:8], list("abababab"))
    for change in (torch.clone, lambda chip: chip.double() / 255, torch.rot90, torch.fliplr):
        assert (
            are_among(fingerprints(list(map(change, chips))), model.fingerprints).tolist() == [True] * 8 + [False] * 4
        )
    assert model.fingerprints.nbytes < 64 * 8
    assert not len(model.clone().fingerprints)


def test_small_and_flat_chips_are_known_only_if_identical():
    chips = [*noise(2, side=8), torch.zeros(64, 64), torch.ones(64, 64), torch.ones(64, 64)]
    assert survey([*chips, chips[1]], "aaaaab").originals.tolist() == [0, 1, 2, 3, 3, 1]


def test_copies_do_not_vouch_for_one_another_inside_a_model():
    chips = torch.stack([copy for chip in noise(40) for copy in (chip, chip.flip(0), 2 * chip.flip(1))])
    order = torch.randperm(120, generator=torch.Generator().manual_seed(0))
    ensemble = StackingEnsemble([Pipeline(TextureStatistics(), KernelRidge(None, None))])
    Pipeline(ensemble).fit(chips[order], (torch.arange(120) // 3 % 2)[order])
    assert ensemble.accuracy < 0.7


def test_a_detector_validates_on_scenes_with_their_copies():
    scenes = [copy for scene in noise(6, side=96) for copy in (scene, scene.flip(1))]
    targets = [Instances(torch.tensor([[44.0, 44.0, 52.0, 52.0]]).repeat(10, 1)) for _ in scenes]
    for seed in range(3):
        held = TrainingSet(scenes, targets, []).validation_scenes(0.3, seed)
        assert held
        assert {scene ^ 1 for scene in held} == set(held)
