"""Open a user's model, and check that it suits the work."""

import hashlib
import logging
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sartorch.core import Pipeline
from sartorch.core.channels import channel_count
from sartorch.core.origin import bytes_of
from sartorch.core.runtime.devices import resolve_device
from sartorch.data import ChipSet, read_chips
from sartorch.data.decoding import Reading
from sartorch.detect import Detector, SceneCFAR
from sartorch.errors import InputError, NotFittedError
from sartorch.io.atomic import PathLike
from sartorch.io.channels import ALL, check_bands, names_the_same
from sartorch.io.learnt import as_learnt
from sartorch.io.models.model_file import load, model_path
from sartorch.io.models.own_code import OwnClasses

log = logging.getLogger(__name__)


def open_model(given: PathLike | torch.nn.Module, device: str = "cpu", steps: OwnClasses = ()) -> Any:
    """Load a model's file onto ``device``, with a warning if it learnt from simulated data. A model stays as it is."""
    if isinstance(given, torch.nn.Module):
        return given
    target = resolve_device(device)
    model = load(given, steps=steps)
    if notes_of(model).get("simulated"):
        log.warning("%s was trained on simulated data.", given)
    return model.to(target)


def open_detector(given: PathLike | torch.nn.Module, steps: OwnClasses, device: str = "cpu") -> Detector:
    """Return a fitted detector, given one, its path or ``cfar``. ``device`` is as for ``open_model``."""
    if given == "cfar" and not Path("cfar").is_file():
        return SceneCFAR().to(resolve_device(device))
    model = open_model(given, device, steps)
    if not isinstance(model, Detector):
        raise InputError(f"{named(given)} holds a chip model. Use `sartorch predict`, or train with experiment=dense.")
    if not model.is_fitted():
        raise NotFittedError(f"{named(given)} is not fitted. Call fit first, or load a fitted model.")
    return model


def require_chip_classifier(model: Any, given: PathLike | torch.nn.Module) -> Pipeline:
    """Return the model that ``open_model`` made of ``given``, and refuse it unless it names classes of chips."""
    if not (isinstance(model, Pipeline) and model.classifies and model.classes):
        raise InputError(
            f"{named(given)} is not a chip classifier. Give one or, for a detector, use `sartorch detect`."
        )
    return model


def named(given: PathLike | torch.nn.Module) -> str:
    """Return what a message calls a model: its path, or else its class."""
    return f"The {type(given).__name__}" if isinstance(given, torch.nn.Module) else str(given)


def file_of(given: PathLike | torch.nn.Module | None) -> Path | None:
    """Return the file that a model is read from, or None if it has none."""
    return None if given is None or isinstance(given, torch.nn.Module) else model_path(Path(given))


def chips_for(model: Pipeline | None, data: Any, band: int | str | None, scale: str, encoding: str | None) -> ChipSet:
    """Return the chips of a folder or a ``ChipSet``, to be read as the model learnt unless the user says otherwise."""
    if not isinstance(data, ChipSet):
        reading = Reading(band, scale) if model is None else reading_for(model, band, scale)
        data = read_chips(data, encoding=encoding, **reading._asdict())
    return data if model is None else data._read_for(model)


def reading_for(model: Pipeline, band: int | str | None, scale: str) -> Reading:
    """Return how to read chips for a model: as it learnt, unless the user says. ``band`` may list one for each."""
    count = channel_count(model.fitted_input)
    one_band, scale = as_learnt(model.notes, band, scale)
    if not model.bands and count == 1:
        return Reading(one_band, scale, phase=model.needs_phase)
    given = check_bands(band)
    if given is None or given == ALL or names_the_same(given, model.bands):
        return Reading(None, scale, model.bands or ALL, model.needs_phase)
    if len(given) != count:
        names = f" ({', '.join(model.bands)})" if model.bands else ""
        raise InputError(f"The model takes {count} bands{names}. Leave out --band, or list as many, as --band 2,1.")
    return Reading(None, scale, given, model.needs_phase)


def notes_of(model: torch.nn.Module | None) -> dict[str, Any]:
    """Return what training noted in a model. A step that was saved on its own has no notes."""
    return getattr(model, "notes", {})


def wants_azimuth(model: torch.nn.Module) -> bool:
    """Tell whether any step uses azimuth, even one that can do with an estimate."""
    return any(getattr(step, "uses_azimuth", False) for step in model.modules())


def tensor_digest(tensors: Iterable[Tensor]) -> str:
    """Return a digest of these tensors' shapes, types and values."""
    found = hashlib.sha256()
    for tensor in tensors:
        found.update(repr((tensor.shape, tensor.dtype)).encode())
        found.update(bytes_of(tensor))
    return found.hexdigest()
