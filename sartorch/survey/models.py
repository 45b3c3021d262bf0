"""Opening the model that a command is given."""

import logging
from typing import Any

from sartorch.core import Pipeline
from sartorch.core.devices import resolve_device
from sartorch.errors import InputError
from sartorch.io.model_file import load

log = logging.getLogger(__name__)


def open_model(path: str, device: str = "cpu") -> Any:
    """The model at ``path``, on ``device``."""
    target = resolve_device(device)
    model = load(path)
    if getattr(model, "notes", {}).get("simulated"):
        log.warning("%s was trained on simulated data.", path)
    return model.to(target)


def require_chip_classifier(model: Any, path: str) -> Pipeline:
    """``model``, which must name classes of chips."""
    if not (isinstance(model, Pipeline) and model.classifies and model.classes):
        raise InputError(f"{path} is not a chip classifier. Give one or, for a detector, use `sartorch detect`.")
    return model
