"""``sartorch predict``: name the target in each chip."""

import logging
from itertools import chain
from pathlib import Path

from sartorch.commands.console import deliver
from sartorch.data.chips.tables import TABLE
from sartorch.io.data_files import inputs_under
from sartorch.io.files import find_images, named_file
from sartorch.io.models.built_in import model_path
from sartorch.io.outputs import require_own_places
from sartorch.io.text.tables import format_table
from sartorch.survey.models import open_model, require_chip_classifier
from sartorch.survey.predict import Prediction, predict_files

log = logging.getLogger(__name__)


def run(model: str, paths: list[str], output: str | None, band: int | str | None, scale: str, device: str) -> bool:
    """Write ``path,label,score`` for every chip that can be read, and name the others."""
    if output:
        tables = (named_file(folder, TABLE) for path in paths for folder in Path(path).absolute().parents)
        require_own_places([Path(output)], chain(inputs_under([model_path(Path(model)), *paths]), tables))
    classifier = require_chip_classifier(open_model(model, device), model)
    files = find_images(paths)
    predictions = predict_files(classifier, files, band, scale)
    unusable = len(files) - len(predictions)
    if predictions:
        deliver(format_table(Prediction._fields, predictions), output)
        if unusable:
            log.error("%d of %d files could not be used. The output has the rest.", unusable, len(files))
    return not unusable
