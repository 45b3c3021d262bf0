"""Training a recogniser on chips of which only some have labels."""

from typing import Any, cast

import torch
from torch import Tensor

from sartorch.classify.ensemble.stacking import StackingEnsemble
from sartorch.classify.scores import mcnemar_z
from sartorch.classify.transduction.posterior import Posterior
from sartorch.classify.transduction.spaces import BLOCK, comparing_members, feature_spaces
from sartorch.classify.wrappers import Calibrated
from sartorch.core.batches import Samples, samples_at
from sartorch.core.component import unpack
from sartorch.core.pipeline import Pipeline
from sartorch.core.runtime.devices import permutation
from sartorch.core.runtime.progress import track
from sartorch.core.transfer import tensor_on
from sartorch.core.validation import at_most_about

_MOST_PROPAGATED = 4000  # chips; with their augmented copies, kernel ridge regression stays exact
_CLEARLY_BETTER = 1.0  # standard errors by which the labels alone must beat propagation to rule it out


class Propagation:
    """Propagates labels among some chips, in the features of a fitted recogniser's members."""

    def __init__(self, model: Pipeline, chips: Samples) -> None:
        *sizing, calibrated = model
        device = model.fitted_input.device
        to_one_size = Pipeline(*sizing).to(device) if sizing else None
        self.classes = unpack(model.class_table, [])
        self.order = permutation(len(chips), cast(Calibrated, calibrated).seed, device)  # the first are a fair sample
        parts = (samples_at(chips, block.tolist()) for block in track(self.order.split(BLOCK), "Comparing"))
        members = comparing_members(cast(StackingEnsemble, calibrated.classifier))
        self.spaces = feature_spaces(members, (model._run_in_batches(to_one_size, part, None) for part in parts))

    def encoded(self, labels: list[Any]) -> Tensor:
        """Return each label's position among the model's classes, or -1 if it is none of them."""
        position = {label: index for index, label in enumerate(self.classes)}
        return tensor_on(self.order.device, [position.get(label, -1) for label in labels])

    def __call__(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the probabilities and the completed labels that ``Posterior`` gives for these encoded labels."""
        posterior = Posterior(self.spaces, y[self.order], len(self.classes))
        rows = self.order.argsort()
        return posterior.probabilities[rows], posterior.completed()[rows]


def learn_from_unlabelled(model: Pipeline, chips: Samples, labels: list[Any], azimuth: Any, groups: Any) -> None:
    """Fit a recogniser again with propagated labels, if the given ones show that they help.

    The model must just have been fitted on the labelled chips alone. The accuracies and the held-out scores of that
    fit are kept: a propagated label hands on the given one, so the second fit can hold nothing out.

    Args:
        model: The recogniser.
        chips: All of them.
        labels: One for each, or None.
        azimuth: As for ``Pipeline.fit``.
        groups: Likewise.
    """
    calibrated = cast(Calibrated, model[-1])
    ensemble = cast(StackingEnsemble, calibrated.classifier)
    if not comparing_members(ensemble):
        return
    propagation = Propagation(model, chips)
    y = propagation.encoded(labels)
    probabilities, completed = propagation(y)

    is_given = y >= 0
    right_alone = ensemble.held_out.argmax(1) == y[is_given]
    right_by_propagation = probabilities[is_given].argmax(1) == y[is_given]
    propagated = (completed != y).nonzero()[:, 0]
    if not len(propagated) or mcnemar_z(right_alone, right_by_propagation) > _CLEARLY_BETTER:
        return

    is_learnt = is_given.index_fill(0, propagated[at_most_about(_MOST_PROPAGATED, completed[propagated])], True)
    names = [*propagation.classes, None]
    figures = ensemble.accuracies, ensemble.accuracy, ensemble.target_accuracy, ensemble.held_out
    model._fit_labelled(chips, [names[i] for i in completed.where(is_learnt, -1).tolist()], azimuth, groups)

    # The scores are calibrated to the propagated probabilities, since the propagated labels are only the likeliest.
    one_hot = torch.eye(len(model.classes), dtype=probabilities.dtype, device=y.device)[y]
    calibrated._calibrate(ensemble.held_out, one_hot.where(is_given[:, None], probabilities)[is_learnt], True)
    calibrated._set_threshold(ensemble.held_out)
    ensemble.accuracies, ensemble.accuracy, ensemble.target_accuracy, ensemble.held_out = figures
    ensemble.propagated = ~is_given[is_learnt]
