"""What keeps an export to ONNX short, and the first calls of a TorchScript file."""

import pytest
import torch
from torch.export.passes import move_to_device_pass
from torch.testing import assert_close

import sartorch
from sartorch.io.models.lowering import decomposed
from sartorch.io.models.program import program_of
from sartorch.preprocess import GaussianSmooth, UnitNorm
from tests.helpers import rand

aten = torch.ops.aten


class Private(torch.nn.Module):
    def forward(self, x):
        return torch.hypot((2 * x).add_(1).relu_(), x).flatten()


class ThroughView(torch.nn.Module):
    def forward(self, x):
        doubled = 2 * x
        doubled[:, 0].add_(1)
        return torch.hypot(doubled, x)


class AfterView(torch.nn.Module):
    def forward(self, x):
        doubled = 2 * x
        column = doubled[:, :1]
        return torch.hypot(doubled.add_(1), column)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "is_traced_again"), [(Private(), False), (ThroughView(), True), (AfterView(), True)]
)
def test_a_decomposed_program_computes_the_same_with_nothing_in_place(module, is_traced_again):
    program = program_of(module, [rand(3, 4)], [{0: torch.export.Dim.DYNAMIC}])
    result = decomposed(program, {aten.hypot.default: lambda x, y: (x * x + y * y).sqrt()})
    assert (result is not program) == is_traced_again
    assert not {aten.hypot.default, aten.add_.Tensor} & {node.target for node in result.graph.nodes}
    assert_close(result.module()(rand(5, 4)), module(rand(5, 4)))


@pytest.mark.slow
def test_a_blur_is_exported_as_a_constant_that_stays_usable(tmp_path):
    chips, blur = rand(3, 13, 13), GaussianSmooth(1.234)
    program = program_of(blur, [chips], [{0: torch.export.Dim.DYNAMIC}])
    assert aten.exp.default not in {node.target for node in program.graph.nodes}
    torch.export.save(program, tmp_path / "m.pt2")
    moved = move_to_device_pass(torch.export.load(tmp_path / "m.pt2"), "cpu").module()
    assert_close(moved(chips[:2]), blur(chips[:2]))
    assert move_to_device_pass(program, "meta").module()(chips.to("meta")).is_meta


class Inverse(UnitNorm):
    def _forward(self, x):
        return torch.linalg.inv(x)


@pytest.mark.parametrize(("step", "keeps_calls"), [(UnitNorm(), True), (Inverse(), False)])
def test_a_loaded_step_is_not_inlined_and_one_that_refuses_blank_chips_loads_too(step, keeps_calls, tmp_path):
    chips = rand(2, 4, 4)
    sartorch.export(step.fit(chips), tmp_path / "m.pt")
    deployed = torch.jit.load(tmp_path / "m.pt")
    assert_close([deployed(chips) for _ in range(3)], [step(chips)] * 3)
    [plan] = deployed.model.step.get_debug_state().execution_plans.values()
    assert ("prim::CallMethod" in str(plan.graph)) == keeps_calls
