"""Opening a user's model, and making sure that it suits the work."""

import logging
from typing import Any

import torch

from sartorch.core import Pipeline
from sartorch.core.devices import resolve_device
from sartorch.detect import Detector
from sartorch.errors import InputError
from sartorch.io.model_file import load

log = logging.getLogger(__name__)


def open_model(path: str, device: str = "cpu") -> Any:
    """The model at ``path``, on ``device``."""
    target = resolve_device(device)
    model = load(path)
    if notes_of(model).get("simulated"):
        log.warning("%s was trained on simulated data.", path)
    return model.to(target)


def open_detector(path: str) -> Detector:
    """The model at ``path``, which must search scenes."""
    model = open_model(path)
    if not isinstance(model, Detector):
        raise InputError(f"{path} holds a chip model. Use `sartorch predict`, or train with experiment=detector.")
    return model


def open_namer(path: str) -> Pipeline:
    """The model at ``path``, which must be able to name detections."""
    model = require_chip_classifier(open_model(path), path)
    if model.uses_azimuth:
        raise InputError(f"{path} needs azimuth, which detections lack. Use a model of the default experiment.")
    return model


def require_chip_classifier(model: Any, path: str) -> Pipeline:
    """``model``, which must name classes of chips."""
    if not (isinstance(model, Pipeline) and model.classifies and model.classes):
        raise InputError(f"{path} is not a chip classifier. Give one or, for a detector, use `sartorch detect`.")
    return model


def notes_of(model: torch.nn.Module) -> dict[str, Any]:
    """What training noted in the model. A step that was saved on its own has no notes."""
    return getattr(model, "notes", {})


def wants_azimuth(model: torch.nn.Module) -> bool:
    """Whether any step uses azimuth, even one that can do with an estimate."""
    return any(getattr(step, "uses_azimuth", False) for step in model.modules())
