"""Model files: safetensors, with the structure as JSON in the header. docs/export.md describes the format."""

import importlib
import json
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import nn

import sartorch
from sartorch.core import Step
from sartorch.core.component import Component, arguments_of
from sartorch.errors import InputError, NotFittedError
from sartorch.io.atomic import PathLike, write_file
from sartorch.io.formats.table import format_of
from sartorch.io.formats.unsupported import unsupported
from sartorch.io.models.built_in import model_path

FORMAT = 1
_PACKAGES = ("core", "preprocess", "features", "nn", "classify", "detect")
_LARGEST_TRIAL = 1 << 22  # values in a trial input; a damaged file could otherwise ask for any amount of memory


def catalogue() -> dict[str, type[Component]]:
    """Every public component of sartorch by name: all that a model file can ask for."""
    packages = [importlib.import_module(f"sartorch.{name}") for name in _PACKAGES]
    public = {name: getattr(package, name) for package in packages for name in package.__all__}
    return {name: kind for name, kind in public.items() if isinstance(kind, type) and issubclass(kind, Component)}


def serialise(model: Component) -> bytes:
    """The content of ``model``'s file."""
    if not isinstance(model, Component):
        raise InputError(f"Only sartorch's steps, pipelines and detectors can be saved, got {type(model).__name__}.")
    if not model.is_fitted():
        raise NotFittedError(f"{type(model).__name__} is not fitted. Call fit before saving it.")
    header = {
        "format": FORMAT,
        "written_by": sartorch.__version__,
        "model": _describe(model),
        "notes": getattr(model, "notes", {}),
    }
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in model.state_dict().items()}
    return safetensors.torch.save(tensors, {"sartorch": json.dumps(header)})


def save(model: Component, path: PathLike) -> None:
    """Write a fitted model as a safetensors file, which ``load`` reads.

    Args:
        model: A fitted step, pipeline or detector.
        path: Where to write. A file already there is replaced only once the new one is whole.

    Raises:
        InputError: The model is not one of those, or the file cannot be written.
        NotFittedError: The model is not fitted.
    """
    write_file(path, serialise(model))


def load(path: PathLike, *, steps: Iterable[type[nn.Module]] = ()) -> Any:
    """Read a model that ``save`` or a training run wrote. No code in the file is run.

    Args:
        path: The model file, or ``ships`` for the built-in ship detector. A file of that name comes first.
        steps: The classes of your own steps, detectors and backbones in it. Any other must be one of sartorch's.

    Returns:
        The fitted step, pipeline or detector, on the CPU and in evaluation mode.

    Raises:
        InputError: The file is missing, damaged, of another format version, or names a step that is not known.
    """
    path = model_path(Path(path))
    if not path.is_file():
        what = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"The model {path} {what}. Give the model.safetensors of a training run.")
    if kind := _other_kind(path):
        raise InputError(f"{path} is not a model file: it {kind}")
    try:
        with safetensors.safe_open(path, "pt", device="cpu") as file:
            header = _header(path, file.metadata())
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 - not a dict
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(
            f"{path} is truncated or not a model file ({error}). Give a whole model.safetensors of a training run."
        ) from error
    try:
        known = catalogue() | {kind.__name__: kind for kind in steps}
        model = _build(header["model"], known)
        model.load_state_dict(tensors)
        if not model.is_fitted():
            raise InputError("it holds no fitted state")
        if isinstance(model, Step):
            _try_out(model)
        if hasattr(model, "notes"):
            model.notes = dict(header["notes"])
    except (ValueError, TypeError, LookupError, AttributeError, RuntimeError) as error:
        raise InputError(f"The model {path} is damaged or foreign: {' '.join(str(error).split())}") from error
    return model.eval()


def _other_kind(path: Path) -> str | None:
    """What the file is, if it plainly is no model."""
    with suppress(OSError):  # loading will report it
        return "is an image. Give the model first, and then the images." if format_of(path) else unsupported(path)
    return None


def _try_out(model: Step) -> None:
    """Run one input like those that it was fitted on, which raises unless its tensors fit together."""
    shape = model.fitted_input.shape[1:]
    if shape and 0 < math.prod(shape) <= _LARGEST_TRIAL:
        x = model.fitted_input.new_ones(1, *shape)
        azimuth = model.fitted_input.new_zeros(1)
        model(x, azimuth)


def _header(path: Path, metadata: dict[str, str] | None) -> dict[str, Any]:
    """sartorch's entry in a safetensors file's metadata, which must be of this format."""
    try:
        header = dict(json.loads((metadata or {})["sartorch"]))
        version = int(header["format"])
    except (KeyError, TypeError, ValueError, RecursionError, OverflowError) as error:
        raise InputError(f"{path} is a safetensors file, but not a sartorch model. Give one that it saved.") from error
    if version != FORMAT:
        raise InputError(f"{path} has format version {version}, and this sartorch reads {FORMAT}. Upgrade sartorch.")
    return header


def _describe(value: Any) -> Any:
    """A component, or one of its settings, as JSON values."""
    if isinstance(value, nn.Module):
        own = value.settings() if isinstance(value, Component) else arguments_of(value)
        settings = {name: _describe(setting) for name, setting in own.items()}
        return {"type": type(value).__name__, "settings": settings}
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    return value


def _build(value: Any, known: Mapping[str, type[nn.Module]]) -> Any:
    """The reverse of ``_describe``. Components come out unfitted."""
    if isinstance(value, list):
        return [_build(item, known) for item in value]
    if not isinstance(value, dict):
        return value
    if value["type"] not in known:
        raise InputError(
            f"it names the step {value['type']!r}, which this sartorch does not have. Upgrade sartorch or, if the step "
            "is your own, pass its class in load(path, steps=[...])."
        )
    settings = {name: _build(setting, known) for name, setting in value["settings"].items()}
    kind = known[value["type"]]
    return kind.from_settings(settings) if issubclass(kind, Component) else kind(**settings)
