"""Exporting models to files that run without sartorch."""

import copy
import gc
import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

import torch

from sartorch.classify import Member, StackingEnsemble
from sartorch.core.component import Component
from sartorch.core.runtime.precision import without_autocast
from sartorch.detect.cascade.verdicts import Examples, VerdictCascade
from sartorch.errors import InputError, NotFittedError
from sartorch.io.atomic import PathLike, require_writable, write_file
from sartorch.io.learnt import as_learnt
from sartorch.io.models.model_file import PATH_SETTINGS
from sartorch.io.models.onnx import write_onnx
from sartorch.io.models.program import metadata, traceable, traced
from sartorch.io.models.torchscript import write_torchscript

M = TypeVar("M", bound=Component)

#: The buffers that tell of the training data, for a report or an update.
_OF_TRAINING = {
    Member: ("image", "features", "sources"),
    StackingEnsemble: ("labels", "groups", "marks", "propagated", "held_out"),
    VerdictCascade: Examples._fields,
}


@without_autocast()
def export(model: Component, path: PathLike, *, channel_axis: bool = False) -> None:
    """Write a fitted model with all its preprocessing, as a file that runs without sartorch.

    Args:
        model: A fitted step, pipeline or detector. A copy of it on the CPU is exported.
        path: Where to write: TorchScript if it ends in ``.pt``, ``torch.export`` if in ``.pt2``, and ONNX if in
            ``.onnx``. The last two take chip models, and ONNX also a ``DenseDetector``.
        channel_axis: Have those two take chips as ``[N, 1, H, W]``, and not as ``[N, H, W]``. Their number of axes is
            fixed, where TorchScript takes both.

    Raises:
        InputError: The ending is another, the format cannot hold the model, or the file cannot be written.
        NotFittedError: The model is not fitted.
    """
    writers: dict[str, Callable[[Component, io.BytesIO], None]] = {
        ".pt": write_torchscript,
        ".pt2": partial(_program, channel_axis=channel_axis),
        ".onnx": partial(write_onnx, channel_axis=channel_axis),
    }
    writer = writers.get(Path(path).suffix.lower())
    if writer is None:
        raise InputError(
            f"Cannot export to {path}: end the name in .pt for TorchScript, .pt2 for torch.export, or .onnx."
        )
    if not model.is_fitted():
        raise NotFittedError(f"{type(model).__name__} is not fitted. Call fit before exporting it.")
    require_writable(path)
    buffer = io.BytesIO()
    with warnings.catch_warnings(), _without_collecting():
        warnings.filterwarnings("ignore", message=".*torch.jit.*")  # deprecated, and still what users deploy
        writer(_bare(model), buffer)
    write_file(path, buffer.getvalue())


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector, which would search a trace's many live objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _bare(model: M) -> M:
    """Return a copy on the CPU without the notes, the paths and the traces of the data that no answer needs."""
    model = copy.deepcopy(model).cpu().eval()
    band, _ = as_learnt(getattr(model, "notes", {}), None, "auto")
    if band is not None:
        vars(model)["bands"] = [str(band)]
    for part in model.modules():
        if isinstance(part, Component):
            vars(part).update({name: None for name in PATH_SETTINGS if isinstance(vars(part).get(name), str)})
            vars(part).pop("notes", None)
            vars(part).pop("fingerprints", None)
            part._set_trainable(False)  # or every output would carry a gradient
        for name in (name for kind, names in _OF_TRAINING.items() if isinstance(part, kind) for name in names):
            setattr(part, name, torch.empty(0, device="cpu"))
        for name, values in part.named_buffers(recurse=False):
            setattr(part, name, values.clone())  # a view would be written with all that it is cut from
    return model


def _program(model: Component, file: io.BytesIO, channel_axis: bool) -> None:
    step = traceable(model, "torch.export")
    program = traced(step, channel_axis)
    program.example_inputs = None  # they would be stored as a pickle
    for graph in program.graph_module.modules():
        for node in graph.graph.nodes:
            node.meta.pop("stack_trace", None)  # it has the paths of this machine
    torch.export.save(program, file, extra_files=metadata(step))
