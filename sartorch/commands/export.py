"""``sartorch export``: write a model that runs where only torch is installed."""

import logging
from pathlib import Path

from sartorch.io import export
from sartorch.io.models.model_file import model_path
from sartorch.io.models.own_code import OwnClasses
from sartorch.io.outputs import require_own_places
from sartorch.survey.models import open_model

log = logging.getLogger(__name__)


def run(model: str, output: str, channel_axis: bool, steps: OwnClasses = ()) -> bool:
    """Export ``model`` in the form that the ending of ``output`` asks for."""
    require_own_places([Path(output)], [model_path(Path(model))])
    export(open_model(model, steps=steps), output, channel_axis=channel_axis)
    log.info("Wrote %s.", output)
    return True
