"""``sartorch detect``: find targets with a trained detector."""

from typing import Any

from sartorch.detect import Detector
from sartorch.errors import InputError
from sartorch.survey.models import open_model, require_chip_classifier
from sartorch.survey.search import Search


def run(model: str, classify: str | None, **options: Any) -> bool:
    """Search every image and, with ``classify``, name what is found."""
    detector = open_model(model)
    if not isinstance(detector, Detector):
        raise InputError(f"{model} holds a chip model. Use `sartorch predict`, or train with experiment=detector.")
    namer = None if classify is None else require_chip_classifier(open_model(classify), classify)
    if namer is not None and namer.uses_azimuth:
        raise InputError(f"{classify} needs azimuth, which detections lack. Use a model of the default experiment.")
    return Search(**options).run(detector, namer)
