"""``sartorch predict``: classify the target in each chip."""

import logging
from itertools import chain
from pathlib import Path

from sartorch.commands.console import deliver
from sartorch.data.chip_tables import TABLE
from sartorch.errors import InputError
from sartorch.io.atomic import write_file
from sartorch.io.data_files import inputs_under
from sartorch.io.files import find_images, named_file
from sartorch.io.models.model_file import model_path
from sartorch.io.models.own_code import OwnClasses
from sartorch.io.outputs import require_own_places
from sartorch.io.receipts import require_unedited
from sartorch.io.tables import format_table
from sartorch.survey.models import open_model, reading_for, require_chip_classifier
from sartorch.survey.predict import one_for_each_chip, predict_files

log = logging.getLogger(__name__)


def run(
    model: str,
    paths: list[str],
    output: str | None,
    band: int | str | None,
    scale: str,
    device: str,
    explain: str | None = None,
    training: str | None = None,
    steps: OwnClasses = (),
    encoding: str | None = None,
    scores: bool = False,
) -> bool:
    """Write ``path,label,score`` for every chip that can be read, and report the others.

    With ``scores``, a column ``score_CLASS`` follows for each class.
    """
    if training and not explain:
        raise InputError("--training names the chips that --explain shows. Add --explain FILE.html.")
    if outputs := [Path(each) for each in (output, explain) if each]:
        tables = (named_file(folder, TABLE) for path in paths for folder in Path(path).absolute().parents)
        require_own_places(outputs, chain(inputs_under([model_path(Path(model)), *paths, training]), tables))
    if output:
        require_unedited([Path(output)])
    classifier = require_chip_classifier(open_model(model, device, steps), model)
    reading = reading_for(classifier, band, scale)
    files = one_for_each_chip(find_images(paths), reading)
    if explain:
        from sartorch.experiment import explanation  # which brings in Hydra

        trained_on = explanation.training_chips(classifier, model_path(Path(model)).parent, training, reading, encoding)
    predictions = predict_files(classifier, files, reading, encoding)
    unusable = len(files) - len(predictions)
    if predictions:
        header = ["path", "label", "score", *(f"score_{name}" for name in classifier.classes if scores)]
        rows = ([each.path, each.label, each.score, *(each.scores if scores else [])] for each in predictions)
        deliver(format_table(header, rows), output)
        if explain:
            write_file(explain, explanation.explain(classifier, predictions, reading, trained_on, encoding).html())
        if unusable:
            log.error("%d of %d files could not be used. The output has the rest.", unusable, len(files))
    return not unusable
