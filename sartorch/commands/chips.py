"""The commands on chips and on model files: ``predict``, ``embed``, those of labelling, ``export`` and ``info``."""

import logging
from itertools import chain
from pathlib import Path
from typing import Any

import sartorch
from sartorch.commands.console import deliver, print_table
from sartorch.data.chip_tables import TABLE
from sartorch.errors import InputError
from sartorch.io.atomic import write_file
from sartorch.io.data_files import inputs_under
from sartorch.io.files import find_images, named_file
from sartorch.io.geo.layers import frame_csv
from sartorch.io.models.model_file import model_path
from sartorch.io.models.own_code import OwnClasses
from sartorch.io.outputs import require_own_places
from sartorch.io.receipts import require_unedited
from sartorch.io.tables import format_table
from sartorch.survey.models import open_model, reading_for, require_chip_classifier
from sartorch.survey.predict import one_for_each_chip, predict_files

log = logging.getLogger(__name__)


def predict(
    model: str,
    paths: list[str],
    output: str | None,
    band: int | str | None,
    scale: str,
    device: str,
    explain: str | None,
    training: str | None,
    encoding: str | None,
    scores: bool,
    steps: OwnClasses = (),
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


def embed(model: str, paths: list[str], output: str, **options: Any) -> bool:
    """Write the features of every chip that can be read, and report the others."""
    embedding = sartorch.embed(model, paths, output, **options)
    log.info("Wrote %d chips of %d features each to %s.", *embedding.features.shape, output)
    if embedding.unusable:
        log.error("%d files could not be used. The output has the rest.", len(embedding.unusable))
    return not embedding.unusable


def suggest(data: str, output: str | None, **options: Any) -> bool:
    """Write a row for each of the chips or the detections whose labels would help most."""
    rows = sartorch.suggest(data, output=output, **options)
    if output is None:
        deliver(frame_csv(rows))
    return True


def label(**options: Any) -> bool:
    """Serve the labelling page until the user stops it."""
    sartorch.label(**options)
    return True


def update(model: str, data: str, output: str, **options: Any) -> bool:
    """Write the updated model, and print its held-out figures before and after."""
    from sartorch.updating import Update

    def cell(value: str | float | None) -> str:
        return f"{value:.1%}" if isinstance(value, float) else str(value or "")

    result = sartorch.update(model, data, output, **options)
    if isinstance(result, Update):
        header = ("class", "old chips", "before", "after", "labelled", "propagated", "new chips right")
        print_table(header, ([cell(value) for value in row] for row in result.classes))
    else:
        figures = {"targets": "n_targets", "found": "found", "false alarms": "false_alarms", "F1": "f1"}
        stages = {"before": result.gain.before, "after": result.gain.after}
        rows = ([name, *(f"{round(each[key], 3):g}" for key in figures.values())] for name, each in stages.items())
        print_table(("reviewed detections", *figures), rows)
    print(f"model: {output}")
    print(result.headline)
    return True


def export(model: str, output: str, channel_axis: bool, steps: OwnClasses = ()) -> bool:
    """Export ``model`` in the form that the ending of ``output`` asks for."""
    require_own_places([Path(output)], [model_path(Path(model))])
    sartorch.export(open_model(model, steps=steps), output, channel_axis=channel_axis)
    log.info("Wrote %s.", output)
    return True


def info(path: str, output: str | None, **options: Any) -> bool:
    """Print what a model, an image or a data folder holds and, with ``output``, write a contact sheet of it."""
    from sartorch.report.sheet import require_sheet_name, write_sheet
    from sartorch.survey.describe import describe

    if output is not None:
        require_sheet_name(Path(output))
        require_own_places([Path(output)], inputs_under([path]))
    description = describe(Path(path), **options)
    if output is not None and description.data is not None:  # a table may list files outside its folder
        require_own_places([Path(output)], (each.file for each in description.data if each.file))
    for name, value in description.facts.items():
        if value is not None:
            print(f"{name + ':':<14}{value}")
    if description.header:
        print_table(description.header, description.rows)
    if description.structure:
        print(description.structure)
    if output is not None:
        if description.data is None:
            raise InputError(f"{path} is a model, which has nothing to draw. Give a data folder, or leave out -o.")
        write_sheet(Path(output), description.data)
    return True
