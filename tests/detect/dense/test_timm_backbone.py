"""The dense detector on timm's networks, with random weights from a file."""

import sys

import pytest
import timm
import torch
from torch.testing import assert_close

import sartorch
from sartorch import InputError
from sartorch.detect import DenseDetector
from sartorch.detect.evaluation import hits
from sartorch.nn import TimmBackbone, Trainer
from tests.detect.dense.fleet import sea
from tests.helpers import tiny_weights

pytestmark = pytest.mark.slow


def scene(seed):
    fleet = [(40 + 9 * seed, 50, 30, 7, 25 * seed), (150, 130 - 7 * seed, 22, 6, 40 + 20 * seed)]
    return sea(fleet, (192, 224), seed=seed)[:2]


def steps(count):
    return Trainer(1, 8, 0.01, validation_fraction=0, min_steps=count, optimizer="muon")


@pytest.fixture(scope="module")
def fitted():
    images, boxes = zip(*map(scene, range(6)), strict=True)
    return DenseDetector(steps(200), backbone=TimmBackbone("test_resnet", tiny_weights(), 12), views=2).fit(
        images, boxes
    )


def test_it_finds_ships_in_any_tiles_and_needs_timm_for_training_alone(fitted, tmp_path, monkeypatch):
    image, boxes = scene(7)
    found = fitted.search(image, threshold=0.1)
    assert hits(found.boxes[:2], boxes).all()
    wide = torch.cat([image] * 5, 1)
    assert_close(fitted.search(wide, tile=128).scores, fitted.search(wide).scores, atol=1e-4, rtol=0)

    sartorch.save(fitted, tmp_path / "m")
    monkeypatch.setitem(sys.modules, "timm", None)
    sartorch.export(sartorch.load(tmp_path / "m"), tmp_path / "m.pt")
    assert_close(torch.jit.load(tmp_path / "m.pt").measure(image, 0.1).boxes, found.boxes, atol=1e-3, rtol=0)


def test_a_saved_model_is_fine_tuned_from_where_it_was(fitted, tmp_path):
    sartorch.save(fitted, tmp_path / "m")
    start = sartorch.load(tmp_path / "m")
    image, boxes = scene(7)
    tuned = DenseDetector(Trainer(1, 2, 1e-7, validation_fraction=0), start=start).fit([image], [boxes])
    weights, before = (each.backbone.pyramid.named_weights() for each in (tuned, fitted))
    learnt = [name for name in before if "running_" not in name]
    assert_close([weights[name] for name in learnt], [before[name] for name in learnt], atol=1e-4, rtol=0)
    assert_close(start.backbone.pyramid.weights, fitted.backbone.pyramid.weights)


@pytest.mark.parametrize(("name", "is_local"), [("test_resnet", True), ("test_efficientnet", False)])
def test_the_stages_have_the_files_weights_and_the_reach_is_measured(name, is_local, caplog):
    backbone = TimmBackbone(name, tiny_weights(name))
    backbone._fetch(torch.Generator().manual_seed(0))
    options = {"pretrained_cfg_overlay": {"file": str(tiny_weights(name))}, "features_only": True, "in_chans": 2}
    images = torch.linspace(0, 999, 2 * 32 * 640).sin().view(1, 2, 32, 640)
    theirs = timm.create_model(name, pretrained=True, **options).eval()(images)
    assert_close(backbone.pyramid.stages(images), [maps for maps in theirs if maps.shape[2] in (8, 4, 2)])
    changed = images.clone()
    changed[..., 32 + backbone.reach :] = 5
    assert torch.equal(backbone(changed)[..., :8], backbone(images)[..., :8]) == is_local
    assert ("on the tile" in caplog.text) != is_local


def test_each_fault_names_its_remedy(fitted):
    image, boxes = scene(0)
    with pytest.raises(InputError, match="needs 4, 8 and 16"):
        DenseDetector(backbone="test_vit", backbone_file=tiny_weights("test_vit")).fit([image], [boxes])
    with pytest.raises(InputError, match="Give its name as the backbone"):
        DenseDetector(backbone_file=tiny_weights())
    with pytest.raises(InputError, match="Give one of the two"):
        DenseDetector(backbone="resnet18", start=fitted)
