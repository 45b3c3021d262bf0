"""Model files and exports between a GPU and the CPU."""

import pytest
import torch
from safetensors.torch import load_file
from torch.export.passes import move_to_device_pass
from torch.testing import assert_close

import sartorch
from tests.format1.make import HERE, outputs
from tests.helpers import EXPERIMENTS

pytestmark = [pytest.mark.gpu, pytest.mark.slow]

INPUTS = load_file(HERE / "inputs.safetensors")
OF_SCENES = ("atr", "dense", "detector", "two_stage")
CLOSE = {"atol": 2e-3, "rtol": 2e-3, "equal_nan": True, "check_device": False}


def arguments(name, device):
    names = ["scene"] if name in OF_SCENES else ["chips", "azimuth"]
    return [INPUTS[each].float().to(device) for each in names]


@pytest.fixture
def without_tf32(gpu):
    """An export cannot switch TF32 off for itself."""
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        yield


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_file_of_the_cpu_runs_on_the_gpu_and_comes_back(name, gpu, tmp_path):
    expected = load_file(HERE / f"{name}.expected")
    model = sartorch.load(HERE / f"{name}.safetensors").to(gpu)
    assert_close(outputs(model, {key: values.to(gpu) for key, values in INPUTS.items()}), expected, **CLOSE)
    sartorch.save(model, tmp_path / "model.safetensors")
    assert_close(outputs(sartorch.load(tmp_path / "model.safetensors"), INPUTS), expected, **CLOSE)


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_torchscript(name, gpu, without_tf32, tmp_path):
    model = sartorch.load(HERE / f"{name}.safetensors")
    expected = model(*arguments(name, "cpu"))
    sartorch.export(model.to(gpu), tmp_path / "model.pt")
    assert_close(torch.jit.load(tmp_path / "model.pt", map_location=gpu)(*arguments(name, gpu)), expected, **CLOSE)


def test_torchscript_behind_the_gate_of_ships(gpu, without_tf32, tmp_path):
    ships = sartorch.load("ships")
    scene = INPUTS["scene"].float().repeat(3, 3)  # large enough for the gate to be used
    expected = ships(scene)
    sartorch.export(ships, tmp_path / "model.pt")
    deployed = torch.jit.load(tmp_path / "model.pt", map_location=gpu)
    for _ in range(3):  # the third call runs the kernels that TorchScript has fused
        boxes, scores = deployed(scene.to(gpu))
        assert len(boxes) == len(expected[0]) > 0
        assert_close(scores, expected[1], **CLOSE)


@pytest.mark.parametrize("name", ["aconvnet", "best_mlp", "cepstrum_svm", "kpca_lda", "recognizer", "som"])
def test_a_program_of_torch_export(name, gpu, without_tf32, tmp_path):
    model = sartorch.load(HERE / f"{name}.safetensors")
    expected = model(*arguments(name, "cpu"))
    sartorch.export(model.to(gpu), tmp_path / "model.pt2")
    program = move_to_device_pass(torch.export.load(tmp_path / "model.pt2"), gpu).module()
    assert_close(program(*arguments(name, gpu)[: 1 + ("kpca" in name)]), expected, **CLOSE)
