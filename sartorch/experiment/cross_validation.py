"""The protocol ``all``: a chip model that is fitted on every label, and its figures by cross-validation."""

import torch

from sartorch.core import Pipeline
from sartorch.core.runtime.progress import track
from sartorch.data.chipset import ChipSet
from sartorch.data.protocols.sampling import Split
from sartorch.experiment.chips import Trial, fit_and_test, fit_model, metrics_of
from sartorch.report.chips import Answers

_OF_CHOSEN_LABELS = (
    "The figures are those of the labelled chips, each named by a model that lacked its fold's labels. If `sartorch "
    "suggest` or `sartorch label` chose them, they are the hardest chips and each stands alone for its kind, so the "
    "accuracy on the others is higher, often by far. To measure it, label some chips at random and mark them as test."
)


def fit_on_all(model: Pipeline, chips: ChipSet, folds: list[Split]) -> Trial:
    """Test a clone of ``model`` on each fold, and fit the model itself on all but the unlabelled test chips."""
    device = model.fitted_input.device
    everything = Split(chips.where(lambda chip: bool(chip.label) or chip.split != "test"), chips.of([]))
    parts = []
    for each in track([*folds, everything], "Training"):
        if each is everything:
            trained_on, metrics = fit_model(model, each)
        else:
            parts.append(fit_and_test(model.clone().to(device), each).answers)
    answers = Answers(
        chips.of(chip for part in parts for chip in part.chips),
        [label for part in parts for label in part.truth],
        [label for part in parts for label in part.predicted],
        torch.cat([torch.empty(0, len(model.classes), device="cpu"), *(part.scores for part in parts)]),
    )
    metrics |= {"folds": len(folds), "n_test": len(answers.truth), "accuracy": None}
    notes = [note for fold in folds for note in fold.notes]
    if parts:
        metrics |= metrics_of(model, answers)
        if untested := sorted(set(chips.classes) - set(answers.truth)):
            notes.append(
                f"The figures leave out {', '.join(untested)}: a class's only chip or group is never held out."
            )
        if chips.unlabelled:
            notes.append(_OF_CHOSEN_LABELS)
    return Trial(model, answers, metrics, notes, trained_on=trained_on)
