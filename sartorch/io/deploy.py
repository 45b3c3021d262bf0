"""Exporting models to files that run where only torch is installed."""

import copy
import io
import math
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from sartorch.core import Step
from sartorch.core.component import Component
from sartorch.errors import InputError, NotFittedError
from sartorch.io.atomic import PathLike, write_file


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
    """Write a fitted model, with all its preprocessing, as TorchScript (``.pt``)."""
    if Path(path).suffix.lower() != ".pt":
        raise InputError(f"Cannot export to {path}: end the name in .pt for TorchScript.")
    if not model.is_fitted():
        raise NotFittedError(f"{type(model).__name__} is not fitted. Call fit before exporting it.")
    model = copy.deepcopy(model).cpu().eval()
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.*")  # deprecated, and still what users deploy
        torch.jit.save(torch.jit.script(ChipModel(model) if isinstance(model, Step) else model), buffer)
    write_file(path, buffer.getvalue())
