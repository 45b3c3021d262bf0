import json

import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

import sartorch
from tests.format1.make import HERE, outputs
from tests.helpers import EXPERIMENTS

INPUTS = load_file(HERE / "inputs.safetensors")


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_format_1_loads_and_gives_its_stored_outputs_also_as_torchscript(name, tmp_path):
    model, expected = sartorch.load(HERE / f"{name}.safetensors"), load_file(HERE / f"{name}.expected")
    assert expected["scores"].numel() > 0
    assert_close(outputs(model, INPUTS), expected, atol=2e-3, rtol=2e-3, equal_nan=True)
    sartorch.export(model, tmp_path / "m.pt")
    arguments = [INPUTS["scene"].float()] if "boxes" in expected else [INPUTS["chips"].float(), INPUTS["azimuth"]]
    assert_close(torch.jit.load(tmp_path / "m.pt")(*arguments), model(*arguments), atol=1e-3, rtol=1e-3)


def test_a_stored_cascade_gives_its_stored_names():
    model = sartorch.load(HERE / "atr.safetensors")
    names = [model.classes[position] for position in model.find(INPUTS["scene"]).classes]
    assert names == [model.classes[position] for position in load_file(HERE / "atr.expected")["classes"]]
    assert len(set(names)) > 1


@pytest.mark.parametrize("name", sorted(set(EXPERIMENTS) - {"atr", "dense", "detector", "two_stage"}))
def test_torch_export_takes_any_batch_and_chip_size(name, tmp_path):
    model, extra = sartorch.load(HERE / f"{name}.safetensors"), {"classes": ""}
    sartorch.export(model, tmp_path / "m.pt2")
    program = torch.export.load(tmp_path / "m.pt2", extra_files=extra).module()
    assert json.loads(extra["classes"]) == model.classes
    for count, margin in ((1, 0), (6, 0), (3, 21)):
        arguments = [INPUTS["chips"][:count, margin:, 1:].float(), INPUTS["azimuth"][:count]][: 1 + ("kpca" in name)]
        assert_close(program(*arguments), model(*arguments), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", ["kpca_lda", "som"])
def test_a_program_is_moved_with_torchs_pass(name, tmp_path):
    """The meta device stands in for a GPU. ``module().to(...)`` would leave the constants on the CPU."""
    from torch.export.passes import move_to_device_pass

    model = sartorch.load(HERE / f"{name}.safetensors")
    sartorch.export(model, tmp_path / "m.pt2")
    program = move_to_device_pass(torch.export.load(tmp_path / "m.pt2"), "meta")
    assert "'cpu'" not in program.module().code
    arguments = [INPUTS["chips"].float(), INPUTS["azimuth"]][: 1 + ("kpca" in name)]
    scores = program.module()(*(values.to("meta") for values in arguments))
    assert (scores.device.type, scores.shape) == ("meta", (len(INPUTS["chips"]), len(model.classes)))
