"""Exporting a chip model or a dense detector to ONNX."""

import importlib.util
import io
import json
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram

from sartorch.core import Pipeline, Step
from sartorch.core.component import Component
from sartorch.detect import DenseDetector, VerdictCascade
from sartorch.detect.boxes.instances import Found
from sartorch.detect.cascade.unrolled import UnrolledCascade
from sartorch.detect.dense.unrolled import UnrolledDetector
from sartorch.errors import InputError, first_line
from sartorch.io.models.lowering import Decompositions, decomposed, promoting_recorded_values
from sartorch.io.models.program import metadata, program_of, traceable, traced

OPSET = 20


def write_onnx(model: Component, file: io.BytesIO, channel_axis: bool) -> None:
    """Write a chip model or a dense detector as ONNX, with the inputs and outputs that docs/export.md names."""
    if importlib.util.find_spec("onnxscript") is None:
        raise InputError("An export to ONNX needs onnxscript. Install sartorch with its extra `onnx`.")
    dense = model.prescreener if isinstance(model, VerdictCascade) else model
    if isinstance(dense, DenseDetector):
        unrolled = UnrolledCascade(model, dense) if isinstance(model, VerdictCascade) else UnrolledDetector(dense)
        graph = _of_detector(unrolled, dense)
        about = {"classes": json.dumps(dense.classes)}
    else:
        step = traceable(model, "ONNX")
        graph = _of_step(step, channel_axis)
        about = metadata(step)
    for name, value in about.items():
        graph.metadata_props.add(key=name, value=value)
    file.write(graph.SerializeToString())


def _of_detector(unrolled: torch.nn.Module, detector: DenseDetector) -> Any:
    example = torch.ones(1000, 1100)  # any size will do that leaves the coarsest scale more than a block
    free_axes = [dict.fromkeys([0, 1], torch.export.Dim.DYNAMIC)]
    try:
        program = program_of(unrolled, [example], free_axes)
        return _converted(program, ["image"], Found._fields)
    except RuntimeError as error:
        backbone = type(detector.network.backbone).__name__
        raise InputError(
            f"ONNX cannot hold this detector's {backbone} ({first_line(error)}). End the name in .pt for TorchScript."
        ) from error


def _of_step(step: Step, channel_axis: bool) -> Any:
    if step.needs_phase:
        *_, culprit = (part.title for part in step.modules() if isinstance(part, Step) and part.needs_phase)
        raise InputError(f"ONNX has no complex chips for {culprit}. End the name in .pt for TorchScript, or in .pt2.")
    try:
        return _converted(traced(step, channel_axis))
    except torch.onnx.OnnxExporterError as error:
        culprit = _culprit(step, step.fitted_input.new_ones(2, *step.fitted_input.shape[1:]))
        raise InputError(
            f"ONNX has no operation for something that {culprit} does. "
            "End the name in .pt for TorchScript, or in .pt2 for torch.export."
        ) from error


def _converted(
    program: ExportedProgram, inputs: Sequence[str] = ("chips", "azimuth"), outputs: Sequence[str] = ("scores",)
) -> Any:
    """Convert a program to an ``onnx.ModelProto``."""
    from onnx_ir.passes.common import ClearMetadataAndDocStringPass
    from onnxscript.optimizer import fold_constants, remove_unused_nodes

    aten = torch.ops.aten
    rewritten: Decompositions = {
        aten.clamp.default: _clamp,
        aten.remainder.Scalar: _remainder,
        aten.median.dim: _median,
        aten.hypot.default: _hypot,
    }
    # The converter calls this method with the decompositions of the operations that it lacks.
    vars(program)["run_decompositions"] = lambda table: decomposed(program, {**table, **rewritten})
    with promoting_recorded_values():
        converted = torch.onnx.export(
            program,
            input_names=inputs[: len(program.graph_signature.user_inputs)],
            output_names=outputs,
            opset_version=OPSET,
            custom_translation_table={operator.floordiv: _floor_divided},
            optimize=False,  # it drops the small numbers that keep a logarithm finite
            dynamo=True,
            verbose=False,
        )
    assert converted is not None
    fold_constants(converted.model)
    remove_unused_nodes(converted.model)
    ClearMetadataAndDocStringPass()(converted.model)  # each node's stack trace has the paths of this machine
    return converted.model_proto


def _clamp(x: Tensor, least: float | None = None, most: float | None = None) -> Tensor:
    """Clamp by a minimum and a maximum. The converter fails where one bound is an integer and the other is not."""
    x = x if least is None else torch.maximum(x, x.new_full((), least))
    return x if most is None else torch.minimum(x, x.new_full((), most))


def _remainder(x: Tensor, divisor: float) -> Tensor:
    """Take a remainder by a tensor. The converter fails on a number that follows from the chips' size."""
    return torch.remainder(x, x.new_full((), divisor))


def _median(x: Tensor, dim: int, keepdim: bool = False) -> tuple[Tensor, Tensor]:
    """Take a median by sorting, as ONNX has none. Of two middle values this is the lower, as torch's is."""
    middle = (x.shape[dim] - 1) // 2
    values, indices = (part.narrow(dim, middle, 1) for part in x.sort(dim))
    return (values, indices) if keepdim else (values.squeeze(dim), indices.squeeze(dim))


def _hypot(x: Tensor, y: Tensor) -> Tensor:
    """Compute a hypotenuse from its squares, as ONNX has no such operation."""
    return (x * x + y * y).sqrt()


def _floor_divided(size: Any, divisor: Any) -> Any:
    """Divide sizes rounding down. The converter rounds towards zero, which would move a small chip by a pixel."""
    from onnxscript import opset20 as op

    return op.Div(op.Sub(size, op.Mod(size, divisor)), divisor)


def _culprit(model: Step, x: Tensor) -> str:
    """Name the first step that cannot be converted by itself, when the model is given ``x``."""
    azimuth = x.new_zeros(len(x))
    for step in model if isinstance(model, Pipeline) else []:
        try:
            _converted(program_of(step, [x, azimuth]))
        except torch.onnx.OnnxExporterError:
            return _culprit(step, x)
        x = step(x, azimuth)
    return type(model).__name__
