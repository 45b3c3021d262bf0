"""Exporting models to files that run where only torch is installed."""

import copy
import io
import json
import math
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from sartorch.core import Pipeline, Step
from sartorch.core.component import Component
from sartorch.errors import InputError, NotFittedError
from sartorch.io.atomic import PathLike, require_writable, write_file
from sartorch.preprocess import CenterCrop


class ChipModel(nn.Module):
    """What a TorchScript file of a chip model holds: amplitude ``[N, H, W]`` in, scores ``[N, classes]`` out."""

    classes: list[str]

    def __init__(self, model: Step) -> None:
        super().__init__()
        self.model = model
        self.classes = list(getattr(model, "classes", []))
        self.uses_azimuth = model.uses_azimuth
        self.unknown_below = -math.inf if (least := model.unknown_below()) is None else least

    def forward(self, x: Tensor, azimuth: Tensor | None = None) -> Tensor:
        if not bool(torch.isfinite(x).all()):
            raise InputError("The chips hold NaN or infinite values. Leave them out, or fill the values.")
        if self.uses_azimuth and azimuth is not None and not bool(torch.isfinite(azimuth).all()):
            raise InputError("An azimuth is NaN or infinite, and this model needs one for every chip.")
        return self.model(x, azimuth)


def export(model: Component, path: PathLike) -> None:
    """Write a fitted model with all its preprocessing: TorchScript for ``.pt``, ``torch.export`` for ``.pt2``."""
    writer = {".pt": _script, ".pt2": _program}.get(Path(path).suffix.lower())
    if writer is None:
        raise InputError(f"Cannot export to {path}: end the name in .pt for TorchScript, or .pt2 for torch.export.")
    if not model.is_fitted():
        raise NotFittedError(f"{type(model).__name__} is not fitted. Call fit before exporting it.")
    require_writable(path)
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.*")  # deprecated, and still what users deploy
        writer(copy.deepcopy(model).cpu().eval(), buffer)
    write_file(path, buffer.getvalue())


def _script(model: Component, file: io.BytesIO) -> None:
    torch.jit.save(torch.jit.script(ChipModel(model) if isinstance(model, Step) else model), file)


def _program(model: Component, file: io.BytesIO) -> None:
    if not isinstance(model, Step) or model.reads_values or model.fitted_input.dim() < 2:
        raise InputError("torch.export takes fitted chip models only. End the name in .pt for TorchScript.")
    shape, free = model.fitted_input.shape[1:], torch.export.Dim
    sizes = {0: free("batch")}
    if isinstance(model, Pipeline) and isinstance(model[0], CenterCrop):
        shape, sizes = torch.Size([200, 216]), sizes | {1: free.DYNAMIC, 2: free.DYNAMIC}
    example: tuple[Tensor, ...] = (model.fitted_input.new_ones(7, *shape),)
    if any(getattr(step, "uses_azimuth", False) for step in model.modules()):
        example += (example[0].new_zeros(7),)
    program = torch.export.export(model, example, dynamic_shapes=[sizes, {0: sizes[0]}][: len(example)], strict=False)
    program.example_inputs = None  # they would be stored as a pickle
    about = {"classes": getattr(model, "classes", []), "unknown_below": model.unknown_below()}
    torch.export.save(program, file, extra_files={name: json.dumps(value) for name, value in about.items()})
