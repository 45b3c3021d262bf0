import json

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file
from torch.testing import assert_close

import sartorch
from tests.format1.make import HERE, outputs
from tests.format1.own_classes import BrightSpots, Clip
from tests.helpers import EXPERIMENTS
from tests.own_network import Net

INPUTS = load_file(HERE / "inputs.safetensors")


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_format_1_loads_and_gives_its_stored_outputs_also_as_torchscript(name, tmp_path):
    model, expected = sartorch.load(HERE / f"{name}.safetensors"), load_file(HERE / f"{name}.expected")
    assert expected["scores"].numel() > 0
    assert_close(outputs(model, INPUTS), expected, atol=2e-3, rtol=2e-3, equal_nan=True)
    sartorch.export(model, tmp_path / "m.pt")
    arguments = [INPUTS["scene"].float()] if "boxes" in expected else [INPUTS["chips"].float(), INPUTS["azimuth"]]
    assert_close(torch.jit.load(tmp_path / "m.pt")(*arguments), model(*arguments), atol=1e-3, rtol=1e-3)


OTHER_INPUTS = {
    "bands": {"chips": torch.stack([INPUTS["chips"], INPUTS["chips"].flip(2) // 2], 1)},
    "gate": {"scene": INPUTS["scene"].repeat(3, 3)},  # large enough for the gate to be asked
}
LAST = [*EXPERIMENTS, "bands", "gate", "backbone", "own_step", "own_network", "own_detector"]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*EXPERIMENTS, *(f"c83b76f/{name}" for name in LAST)])
def test_a_migrated_file_is_whole_and_gives_its_outputs_again_from_the_present_format(name, tmp_path):
    path, own = HERE / f"{name}.safetensors", [BrightSpots, Clip, Net]
    inputs, expected = INPUTS | OTHER_INPUTS.get(path.stem, {}), load_file(HERE / f"{name}.expected")
    assert expected["scores"].numel() > 0
    sartorch.save(sartorch.load(path, steps=own), tmp_path / "m")
    with safe_open(path, "pt") as old, safe_open(tmp_path / "m", "pt") as new:
        old_header, new_header = (json.loads(file.metadata()["sartorch"]) for file in (old, new))
        assert (old_header["format"], new_header["format"]) == (1, 2)
        assert new_header["notes"] == old_header["notes"]
        assert len(new.keys()) >= len(old.keys())
    model = sartorch.load(tmp_path / "m", steps=own)
    assert_close(outputs(model, inputs), expected, atol=2e-3, rtol=2e-3, equal_nan=True)


def test_the_stored_variants_have_the_parts_that_they_stand_for():
    bands, gate, backbone = (sartorch.load(HERE / f"c83b76f/{name}.safetensors") for name in LAST[-6:-3])
    assert bands.bands == ["VV", "VH"]
    assert gate.gate.is_set()
    assert backbone.backbone.name == "test_resnet"


def test_a_stored_cascade_gives_its_stored_names():
    model = sartorch.load(HERE / "atr.safetensors")
    names = [model.classes[position] for position in model.find(INPUTS["scene"]).classes]
    assert names == [model.classes[position] for position in load_file(HERE / "atr.expected")["classes"]]
    assert len(set(names)) > 1


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(EXPERIMENTS) - {"atr", "dense", "detector", "two_stage"}))
def test_torch_export_takes_any_batch_and_chip_size(name, tmp_path):
    model, extra = sartorch.load(HERE / f"{name}.safetensors"), {"classes": ""}
    sartorch.export(model, tmp_path / "m.pt2")
    program = torch.export.load(tmp_path / "m.pt2", extra_files=extra).module()
    assert json.loads(extra["classes"]) == model.classes
    for count, margin in ((1, 0), (6, 0), (3, 21)):
        arguments = [INPUTS["chips"][:count, margin:, 1:].float(), INPUTS["azimuth"][:count]][: 1 + ("kpca" in name)]
        assert_close(program(*arguments), model(*arguments), atol=1e-3, rtol=1e-3)


@pytest.mark.slow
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
