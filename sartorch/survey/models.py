"""Open a user's model, and check that it suits the work."""

import logging
import os
from pathlib import Path
from typing import Any, cast

import torch

from sartorch.core import Pipeline
from sartorch.core.channels import channel_count
from sartorch.core.runtime.devices import resolve_device
from sartorch.data.decoding import Reading
from sartorch.detect import Detector, SceneCFAR
from sartorch.errors import InputError, NotFittedError
from sartorch.io.atomic import PathLike
from sartorch.io.channels import ALL, check_bands, names_the_same
from sartorch.io.learnt import as_learnt
from sartorch.io.models.model_file import load, model_path
from sartorch.io.models.own_code import OwnClasses

log = logging.getLogger(__name__)


def open_model(path: str, device: str = "cpu", steps: OwnClasses = ()) -> Any:
    """Load the model at ``path`` onto ``device``, with a warning if it learnt from simulated data."""
    target = resolve_device(device)
    model = load(path, steps=steps)
    if notes_of(model).get("simulated"):
        log.warning("%s was trained on simulated data.", path)
    return model.to(target)


def open_detector(given: PathLike | torch.nn.Module, steps: OwnClasses) -> Detector:
    """Return a fitted detector, given one, its path or ``cfar``."""
    if given == "cfar" and not Path("cfar").is_file():
        return SceneCFAR()
    model, name = model_and_name(given, steps)
    if not isinstance(model, Detector):
        raise InputError(f"{name} holds a chip model. Use `sartorch predict`, or train with experiment=dense.")
    if not model.is_fitted():
        raise NotFittedError(f"{name} is not fitted. Call fit first, or load a fitted model.")
    return model


def open_classifier(given: PathLike | Pipeline, steps: OwnClasses) -> Pipeline:
    """Return a chip classifier that can name detections, given one or its path."""
    model, name = model_and_name(given, steps)
    require_chip_classifier(model, name)
    if model.uses_azimuth:
        raise InputError(f"{name} needs azimuth, which detections lack. Use a model of the default experiment.")
    return cast(Pipeline, model)


def model_and_name(given: PathLike | torch.nn.Module, steps: OwnClasses, device: str = "cpu") -> tuple[Any, str]:
    """Return a model, given one or its path, and what a message calls it. ``device`` is for one from a file."""
    if isinstance(given, torch.nn.Module):
        return given, f"The {type(given).__name__}"
    return open_model(os.fspath(given), device, steps), os.fspath(given)


def file_of(given: PathLike | torch.nn.Module) -> Path | None:
    """Return the file that a model is read from, or None for one in memory."""
    return None if isinstance(given, torch.nn.Module) else model_path(Path(given))


def require_chip_classifier(model: Any, path: str) -> Pipeline:
    """Return ``model``, and refuse it unless it names classes of chips."""
    if not (isinstance(model, Pipeline) and model.classifies and model.classes):
        raise InputError(f"{path} is not a chip classifier. Give one or, for a detector, use `sartorch detect`.")
    return model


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
        named = f" ({', '.join(model.bands)})" if model.bands else ""
        raise InputError(f"The model takes {count} bands{named}. Leave out --band, or list as many, as --band 2,1.")
    return Reading(None, scale, given, model.needs_phase)


def notes_of(model: torch.nn.Module) -> dict[str, Any]:
    """Return what training noted in a model. A step that was saved on its own has no notes."""
    return getattr(model, "notes", {})


def wants_azimuth(model: torch.nn.Module) -> bool:
    """Tell whether any step uses azimuth, even one that can do with an estimate."""
    return any(getattr(step, "uses_azimuth", False) for step in model.modules())
