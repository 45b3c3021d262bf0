import subprocess
import sys
from statistics import fmean

import pytest
import timm
import torch
from safetensors.torch import load_file

import sartorch
from sartorch import InputError, Pipeline
from sartorch.classify import KernelRidge
from sartorch.features import Pretrained
from sartorch.nn.frozen import thaw
from sartorch.nn.pretrained import TimmWeights
from tests.helpers import rand, tiny_weights

CHIPS = rand(5, 64, 64).float()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["test_resnet", "test_efficientnet", "test_convnext", "test_vit"])
def test_the_features_are_timms_own_also_in_torchscript(name):
    options = {"pretrained_cfg_overlay": {"file": str(tiny_weights(name))}, "features_only": True}
    theirs = timm.create_model(name, pretrained=True, **options, **({"img_size": 64} if "vit" in name else {})).eval()
    grey = 2.5 * ((CHIPS / CHIPS.mean((1, 2), keepdim=True)).sqrt() - 1)
    picture = 0.449 + 0.226 * grey  # the picture that ImageNet's normalisation makes so
    own = timm.data.resolve_model_data_config(theirs)
    grey = (picture - fmean(own["mean"])) / fmean(own["std"])
    with torch.no_grad():
        expected = torch.cat([maps.mean((2, 3)) for maps in theirs(grey[:, None].expand(-1, 3, -1, -1))[-4:]], 1)
    step = Pretrained(f"timm/{name}", tiny_weights(name), 64).fit(CHIPS)
    torch.testing.assert_close(step(CHIPS), expected, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(torch.jit.script(step)(CHIPS[:1]), expected[:1], atol=1e-3, rtol=1e-3)


@pytest.mark.slow
def test_a_saved_model_needs_neither_timm_nor_the_weights(tmp_path):
    torch.save(load_file(tiny_weights()), tmp_path / "weights.pth")
    model = Pipeline(Pretrained("test_resnet", tmp_path / "weights.pth", 32), KernelRidge()).fit(CHIPS, range(5))
    sartorch.save(model, tmp_path / "model")
    torch.save((CHIPS, model(CHIPS)), tmp_path / "expected")
    (tmp_path / "weights.pth").unlink()
    script = """
import sys; sys.modules["timm"] = sys.modules["huggingface_hub"] = None
import sartorch, torch
model = sartorch.load("model")
sartorch.export(model, "model.pt")
chips, expected = torch.load("expected")
torch.testing.assert_close([model(chips), torch.jit.load("model.pt")(chips)], [expected] * 2, atol=1e-4, rtol=1e-4)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.parametrize("prefix", ["", "module.", "backbone.", "module.encoder_q."])
@pytest.mark.parametrize("options", [{"features_only": True}, {"num_classes": 3}])
def test_a_checkpoints_weights_are_found_under_any_prefix(prefix, options, tmp_path):
    weights = {key: values for key, values in load_file(tiny_weights()).items() if not key.startswith("fc.")}
    stored = {prefix + key: values for key, values in weights.items()} | {"projector.0.weight": torch.ones(2)}
    torch.save({"state_dict": stored, "epoch": 3}, tmp_path / "w.pth")
    loaded = TimmWeights("test_resnet", str(tmp_path / "w.pth"), "file").create(**options).state_dict()
    torch.testing.assert_close({key: loaded[key] for key in weights}, weights)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda weights: {"other": torch.zeros(1)}, "lacks conv1"),
        (lambda weights: {key: each for key, each in weights.items() if "running" not in key}, "running_mean"),
        (lambda weights: weights | {"layer1.1.conv1.weight": torch.zeros(1)}, r"also has layer1\.1"),
    ],
)
def test_weights_that_do_not_fit_are_refused(changed, message, tmp_path):
    torch.save(changed(load_file(tiny_weights())), tmp_path / "w.pth")
    with pytest.raises(InputError, match=message):
        Pretrained("test_resnet", tmp_path / "w.pth", 32).fit(CHIPS)


def test_each_fault_names_its_remedy(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="no network 'resnet19'"):
        Pretrained("resnet19").fit(CHIPS)
    with pytest.raises(InputError, match=r"none\.pth do not exist"):
        Pretrained(file=tmp_path / "none.pth").fit(CHIPS)
    with pytest.raises(InputError, match="holds the weights of test_convnext"):
        Pretrained("test_convnext", tiny_weights()).fit(CHIPS)
    monkeypatch.setitem(sys.modules, "timm", None)
    with pytest.raises(InputError, match="extra `pretrained`"):
        Pretrained("test_resnet", tiny_weights(), 48).fit(CHIPS)


@pytest.mark.parametrize("operation", [["from_file", ["a"], {}], ["__class__", [], {}], ["relu", [], {"a=1); b(c": 0}]])
def test_a_file_gets_only_operations_on_tensors(operation):
    with pytest.raises(InputError, match="operation"):
        thaw([operation])
