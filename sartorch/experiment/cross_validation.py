"""The protocol ``all``: a chip model that is fitted on every label, and its figures by cross-validation."""

from dataclasses import replace

import torch

from sartorch.classify.transduction.training import Propagation
from sartorch.core import Pipeline
from sartorch.core.runtime.progress import track
from sartorch.data.chipset import ChipSet
from sartorch.data.protocols.sampling import Split, separated
from sartorch.experiment.chips import Trial, fit_and_test, fit_model, metrics_of
from sartorch.report.chips import Answers

_OF_CHOSEN_LABELS = (
    "The figures are those of the labelled chips, each named by a model that lacked its fold's labels. If `sartorch "
    "suggest` or `sartorch label` chose them, they are the hardest chips and each stands alone for its kind, so the "
    "accuracy on the others is higher, often by far. To measure it, label some chips at random and mark them as test."
)
_OF_PROPAGATION = "The folds were named by the label propagation that taught this model, which it follows closely."


def fit_on_all(model: Pipeline, chips: ChipSet, folds: list[Split]) -> Trial:
    """Fit ``model`` on all but the unlabelled test chips, and name each fold's chips without that fold's labels."""
    everything = Split(chips.where(lambda chip: bool(chip.label) or chip.split != "test"), chips.of([]))
    trained_on, metrics = fit_model(model, everything)
    notes = [note for fold in folds for note in fold.notes]
    if metrics.get("n_propagated") and folds:
        parts = _by_propagation(model, everything.train.readable(), folds)
        notes.append(_OF_PROPAGATION)
    else:
        parts = [_by_clone(model, fold) for fold in track(folds, "Validating")]
    answers = Answers(
        chips.of(chip for part in parts for chip in part.chips),
        [label for part in parts for label in part.truth],
        [label for part in parts for label in part.predicted],
        torch.cat([torch.empty(0, len(model.classes), device="cpu"), *(part.scores for part in parts)]),
    )
    metrics |= {"folds": len(folds), "n_test": len(answers.truth), "accuracy": None}
    if parts:
        metrics |= metrics_of(model, answers)
        if untested := sorted(set(chips.classes) - set(answers.truth)):
            notes.append(
                f"The figures leave out {', '.join(untested)}: a class's only chip or group is never held out."
            )
        if chips.unlabelled:
            notes.append(_OF_CHOSEN_LABELS)
    return Trial(model, answers, metrics, notes, trained_on=trained_on)


def _by_clone(model: Pipeline, fold: Split) -> Answers:
    """Name a fold's chips with a clone of the model that, like it, learns from labels alone."""
    return fit_and_test(model.clone().to(model.fitted_input.device), replace(fold, train=fold.train.labelled)).answers


def _by_propagation(model: Pipeline, chips: ChipSet, folds: list[Split]) -> list[Answers]:
    """Name each fold's chips by propagating the other labels. Fitting on all the chips each time would take minutes."""
    propagation = Propagation(model, chips.images)
    row_of = {chip: row for row, chip in enumerate(chips)}
    parts = []
    for fold in separated(folds):
        seen, held = set(fold.train), fold.test.readable()
        probabilities, _ = propagation(propagation.encoded([chip.label if chip in seen else None for chip in chips]))
        scores = probabilities.cpu()[[row_of[chip] for chip in held]]
        parts.append(Answers(held, held.labels, [model.classes[i] for i in scores.argmax(1).tolist()], scores))
    return parts
