"""Model files: safetensors, with the structure as JSON in the header. docs/export.md describes the format."""

import importlib
import json
import math
from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

import sartorch
from sartorch.core import Step
from sartorch.core.component import Component, arguments_of
from sartorch.core.copies import joined
from sartorch.core.runtime.devices import seeded_globally
from sartorch.core.runtime.precision import without_autocast
from sartorch.errors import InputError, NotFittedError, first_line
from sartorch.io.atomic import PathLike, write_file
from sartorch.io.formats.table import format_of, unsupported
from sartorch.io.models.migrations import FORMAT, migrated
from sartorch.io.models.own_code import first_loss, is_own, with_frozen_networks
from sartorch.nn.frozen import FrozenModule

NAMES = ("ships",)  #: the models that come with sartorch
RUN_MODEL = "model.safetensors"
PATH_SETTINGS = ("file", "network_file", "checkpoints")  #: those that training alone needs, and that name a place
_BUILT_IN_FOLDER = Path(__file__).parents[2] / "models"
_PACKAGES = ("core", "preprocess", "features", "nn", "classify", "detect")
_FINGERPRINTS = "training.fingerprints"  # the one tensor that is not of the model's state
_LARGEST_TRIAL = 1 << 22  # values in a trial input; a damaged file could otherwise ask for any amount of memory


def model_path(name: Path) -> Path:
    """Return the file that a run's folder or a built-in model's name stands for. Any other path stays as it is."""
    if (name / RUN_MODEL).is_file():
        return name / RUN_MODEL
    return _BUILT_IN_FOLDER / f"{name}.safetensors" if str(name) in NAMES and not name.is_file() else name


class _UnknownClassError(InputError):
    """A file names a class that is neither sartorch's nor given."""


@cache
def catalogue() -> dict[str, type[Component]]:
    """Return every public component of sartorch by name, which is all that a model file can ask for."""
    packages = [importlib.import_module(f"sartorch.{name}") for name in _PACKAGES]
    public = {name: getattr(package, name) for package in packages for name in package.__all__}
    return {name: kind for name, kind in public.items() if isinstance(kind, type) and issubclass(kind, Component)}


def serialise(model: Component) -> bytes:
    """Return the content of a model's file."""
    if not isinstance(model, Component):
        raise InputError(f"Only sartorch's steps, pipelines and detectors can be saved, got {type(model).__name__}.")
    if not model.is_fitted():
        raise NotFittedError(f"{type(model).__name__} is not fitted. Call fit before saving it.")
    model = with_frozen_networks(model, lambda module: _lost_in_saving(module) is not None)
    if any(map(is_own, model.modules())) and (loss := _lost_in_saving(model)):
        raise InputError(
            f"This model would not come back from a file as it is: {loss}. Keep each constructor argument, as plain "
            "data, in the attribute of its name, and all that is drawn or learnt as parameters or buffers."
        )
    header = {
        "format": FORMAT,
        "written_by": sartorch.__version__,
        "model": _without_paths(_describe(model)),
        "notes": getattr(model, "notes", {}),
    }
    tensors = {name: value.detach().cpu().contiguous().clone() for name, value in model.state_dict().items()}
    if len(fingerprints := getattr(model, "fingerprints", [])):
        tensors[_FINGERPRINTS] = torch.from_numpy(fingerprints)
    return safetensors.torch.save(tensors, {"sartorch": json.dumps(header)})


@without_autocast()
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
        path: The model file, a run's folder, or ``ships`` for the built-in detector. A file of that name comes first.
        steps: The classes of your own steps, detectors and backbones in it. Any other must be one of sartorch's.

    Returns:
        The fitted step, pipeline or detector, on the CPU and in evaluation mode.

    Raises:
        InputError: The file is missing, damaged, of a newer format version, or names a step that is not known.
    """
    path = model_path(Path(path))
    if not path.is_file():
        what = "is a folder without a model" if path.is_dir() else "does not exist"
        raise InputError(f"The model {path} {what}. Give the model.safetensors of a training run.")
    with suppress(OSError):  # loading will report it
        if kind := "is an image. Give the model first, and then the images." if format_of(path) else unsupported(path):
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
        fingerprints = tensors.pop(_FINGERPRINTS, None)
        description, tensors = migrated(header["format"], header["model"], tensors)
        with seeded_globally(0):  # a user's layers draw their first weights
            model = _build(description, list(steps))
        _take_types(model, tensors)
        model.load_state_dict(tensors)
        if not model.is_fitted():
            raise InputError("it holds no fitted state")
        if isinstance(model, Step):
            _try_out(model)
        if hasattr(model, "notes"):
            model.notes = dict(header["notes"])
            with suppress(LookupError, TypeError):  # format 1 noted the folder of the training chips
                model.notes["source"]["data"]["root"] = None
        if fingerprints is not None:
            model.fingerprints = joined(fingerprints)
    except _UnknownClassError as error:
        raise InputError(f"The model {path} {error}") from error
    except (ValueError, TypeError, LookupError, AttributeError, RuntimeError) as error:
        raise InputError(f"The model {path} is damaged or foreign: {' '.join(str(error).split())}") from error
    return model.eval()


def _try_out(model: Step) -> None:
    """Run one input like those that it was fitted on, which raises unless its tensors fit together."""
    shape = model.fitted_input.shape[1:]
    if shape and 0 < math.prod(shape) <= _LARGEST_TRIAL:
        x = model.fitted_input.new_ones(1, *shape)
        azimuth = model.fitted_input.new_zeros(1)
        model(torch.complex(x, x) if model.needs_phase else x, azimuth)


def _header(path: Path, metadata: dict[str, str] | None) -> dict[str, Any]:
    """Return sartorch's entry in a safetensors file's metadata, which must be of a known format."""
    try:
        header = dict(json.loads((metadata or {})["sartorch"]))
        version = int(header["format"])
    except (KeyError, TypeError, ValueError, RecursionError, OverflowError) as error:
        raise InputError(f"{path} is a safetensors file, but not a sartorch model. Give one that it saved.") from error
    if not 1 <= version <= FORMAT:
        raise InputError(
            f"{path} has format version {version}, and this sartorch reads 1 to {FORMAT}. Upgrade sartorch."
        )
    return header | {"format": version}


def _lost_in_saving(module: nn.Module) -> str | None:
    """Rebuild a module as loading would, and say what is then missing or otherwise."""
    try:
        with seeded_globally(0x5EED):  # no seed that the user is likely to have drawn the first one with
            twin = _build(json.loads(json.dumps(_describe(module))), set(map(type, filter(is_own, module.modules()))))
        _take_types(twin, module.state_dict())
        twin.load_state_dict(module.state_dict())
        attribute = first_loss(module, twin)
    except Exception as error:  # the user's constructor may raise anything
        return first_line(error).rstrip(".")
    return attribute and f"{attribute} is lost"


def _describe(value: Any) -> Any:
    """Describe a component, or one of its settings, in JSON values."""
    if isinstance(value, nn.Module):
        own = value.settings() if isinstance(value, Component) else arguments_of(value)
        settings = {name: _describe(setting) for name, setting in own.items()}
        home = type(value).__module__
        is_ours = home.partition(".")[0] == "sartorch"
        return {"type": type(value).__name__, "settings": settings} | ({} if is_ours else {"module": home})
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    return value


def _without_paths(value: Any) -> Any:
    """Take this machine's folders out of a description. Of a file of weights, which the model holds, the name stays."""
    if isinstance(value, list):
        return list(map(_without_paths, value))
    if not (isinstance(value, dict) and {"type", "settings"} <= value.keys()):
        return value
    settings = {name: _without_paths(setting) for name, setting in value["settings"].items()}
    for name in PATH_SETTINGS if "module" not in value else ():
        if settings.get(name):
            settings[name] = stored_path(name, settings[name])
    return value | {"settings": settings}


def stored_path(setting: str, path: str) -> str | None:
    """Return what a model file keeps of one of the ``PATH_SETTINGS``: a file's name, and nothing of a folder."""
    return None if setting == "checkpoints" else Path(path).name


def _take_types(model: nn.Module, tensors: dict[str, Tensor]) -> None:
    """Give the model's tensors the file's types. Torch's own layers would round float64 weights to theirs."""
    for name, part in model.named_modules():
        for key, values in chain(part.named_parameters(name, recurse=False), part.named_buffers(name, recurse=False)):
            if key in tensors and not nn.parameter.is_lazy(values):
                values.data = values.data.to(tensors[key].dtype)


def _build(value: Any, given: Collection[type[nn.Module]]) -> Any:
    """Build the unfitted components that ``_describe`` has described."""
    if isinstance(value, list):
        return [_build(item, given) for item in value]
    if not (isinstance(value, dict) and {"type", "settings"} <= value.keys()):
        return value
    kind = _class_named(value["type"], value.get("module", "sartorch"), given)
    settings = {name: _build(setting, given) for name, setting in value["settings"].items()}
    return kind.from_settings(settings) if issubclass(kind, Component) else kind(**settings)


def _class_named(name: str, home: str | None, given: Iterable[type[nn.Module]]) -> type[nn.Module]:
    """Find a class by its name and its module ``home``. Where that is unknown, the user's comes before sartorch's."""
    if home != "sartorch" and (own := [kind for kind in given if kind.__name__ == name]):
        return min(own, key=lambda kind: kind.__module__ != home)
    if home in ("sartorch", None):
        if ours := (catalogue() | {"FrozenModule": FrozenModule}).get(name):
            return ours
        raise _UnknownClassError(
            f"names the step {name!r}, which this sartorch does not have. Upgrade sartorch or, if it is your own, "
            "give its module with --import, or its class in load(path, steps=[...])."
        )
    module = "MODULE" if home == "__main__" else home
    raise _UnknownClassError(
        f"has a part of the class {name}, which is not sartorch's. If you trust its code, give --import {module}, or "
        f"in Python load(path, steps=[{name}])."
    )
