"""Explaining a saved model's answers. Its file holds no pictures of the training chips, so they are read again."""

import logging
import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import yaml
from omegaconf import OmegaConf
from torch import Tensor

from sartorch.classify.explanation import occlusion_map
from sartorch.core import Pipeline
from sartorch.core.runtime.progress import track
from sartorch.core.scale import unchecked_scale
from sartorch.data import ChipSet, read_chips
from sartorch.data.decoding import Reading
from sartorch.data.names import canonical_labels
from sartorch.data.protocols.rejection import CLASSES, as_two_classes
from sartorch.experiment.evaluation import learnt_chips
from sartorch.experiment.load import load_chips
from sartorch.experiment.outcome import CONFIG
from sartorch.report.explanation import Explanation, Neighbour, explanation_page
from sartorch.report.page import Page
from sartorch.survey.predict import Prediction, usable_chips

log = logging.getLogger(__name__)

MOST_EXPLAINED = 200  #: chips; each takes some 400 more predictions
_NEIGHBOURS = 3  # of each class


def training_chips(
    model: Pipeline, run: Path, folder: str | None, reading: Reading, encoding: str | None = None
) -> ChipSet | None:
    """Find the model's training chips by their content, in ``folder`` or where the folder of its ``run`` says.

    Warn and return None if they are not there.
    """
    source = model.notes.get("source", {})
    data = source.get("data") or {"band": reading.band, "scale": reading.scale, "bands": reading.bands}
    root = folder
    with suppress(OSError, ValueError, LookupError, TypeError, yaml.YAMLError):  # as plain text: nothing is resolved
        root = folder or os.fspath(yaml.safe_load((run / CONFIG).read_bytes())["data"]["root"])
    if root is None and source and model.notes.get("simulated"):
        chips = load_chips(OmegaConf.create(source), model.needs_phase)
    elif root is not None and (folder or Path(root).exists()):
        options = {name: data[name] for name in ("band", "scale", "bands")}
        chips = read_chips(root, **options, phase=model.needs_phase, encoding=encoding)
    else:
        chips = ChipSet([])
    if len(model.fingerprints):
        chips = learnt_chips(model, chips.labelled)
    chips = (chips.where(lambda chip: chip.split != "test") or chips).labelled.readable()
    if not chips:
        place = f"are not in {root}" if root else "are known only to the folder of the model's run"
        log.warning("The training chips %s, so none is shown. Give their folder with --training DIR.", place)
        return None
    return as_two_classes(chips) if model.classes == CLASSES else chips


def explain(
    model: Pipeline,
    predictions: Sequence[Prediction],
    reading: Reading,
    training: ChipSet | None,
    encoding: str | None = None,
) -> Page:
    """Return a page that explains the predictions, or the ``MOST_EXPLAINED`` least confident of them."""
    notes = [] if training else ["The training chips were not found. Give their folder with --training DIR."]
    if len(predictions) > MOST_EXPLAINED:
        notes.append(f"These are the {MOST_EXPLAINED} least sure of {len(predictions)} answers.")
        predictions = sorted(predictions, key=lambda prediction: prediction.score)[:MOST_EXPLAINED]
    answers = {prediction.path: prediction.label for prediction in predictions}
    chips = [chip for batch in usable_chips(model, list(map(Path, answers)), reading, encoding) for chip in batch]
    explanations = []
    with unchecked_scale():  # the prediction has warned already
        features = model.embed(training.images, training.azimuth).cpu() if training else None
        for chip in track(chips, "Explaining"):
            azimuth = chip.metadata.get("azimuth", math.nan)
            scores, places = (values.tolist() for values in model.scores([chip.image], [azimuth])[0].topk(2))
            best = [(model.classes[place], score) for place, score in zip(places, scores, strict=True)]
            nearest = []
            if training and features is not None:
                distances = (features - model.embed([chip.image], [azimuth]).cpu()).norm(dim=1)
                nearest = [each for name, _ in best for each in _nearest(model, training, distances, name)]
            occlusion = occlusion_map(model, chip.image, azimuth, *places)
            explanations.append(
                Explanation(str(chip.file), chip.image, answers[str(chip.file)], best, occlusion, nearest)
            )
    return explanation_page(explanations, notes)


def _nearest(model: Pipeline, training: ChipSet, distances: Tensor, label: str) -> list[Neighbour]:
    """Return the training chips of one of the model's classes that have the least ``distances``."""
    labels = training.labels
    spelling = canonical_labels(labels, model.classes)
    rows = [row for row in distances.argsort().tolist() if spelling[labels[row]] == label][:_NEIGHBOURS]
    chips = training.of(training.chips[row] for row in rows)
    found = zip(chips, chips.images, distances[rows].tolist(), strict=True)
    return [Neighbour(chip.name, label, image, distance) for chip, image, distance in found]
