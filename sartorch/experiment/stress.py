"""A trial's model under the stress tests."""

from sartorch.core.pipeline import names_of
from sartorch.core.runtime.devices import permutation
from sartorch.core.runtime.progress import track
from sartorch.core.scale import unchecked_scale
from sartorch.data.protocols.stress import DESCRIPTIONS, stressed
from sartorch.experiment.metrics import accuracy
from sartorch.experiment.trial import Trial

_BATCH = 512  # as many chips as ``stressed`` yields at a time


def stress_test(trial: Trial, count: int, seed: int) -> None:
    """Add the accuracy under each stress, on a seeded ``count`` of the test chips, to the trial's metrics."""
    answers = trial.answers
    drawn = permutation(len(answers.chips), seed)[:count].tolist()
    chips = answers.chips.of(answers.chips.chips[index] for index in drawn)
    truth = [answers.truth[index] for index in drawn]
    predicted = {"unchanged": [answers.predicted[index] for index in drawn]}
    predicted |= {name: [] for name in DESCRIPTIONS}
    azimuths = track(chips.azimuth.split(_BATCH), "Stress tests")
    for azimuth, batch in zip(azimuths, stressed(chips, seed), strict=True):
        for name, images in batch.items():
            trial.stressed.setdefault(name, images[0])
            with unchecked_scale():
                scores = trial.model.scores(images, azimuth)
            predicted[name] += names_of(trial.model, scores)
    trial.metrics["n_stress"] = len(drawn)
    trial.metrics["stress"] = {name: accuracy(truth, names) for name, names in predicted.items()}
